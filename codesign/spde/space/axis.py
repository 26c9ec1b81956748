"""One axis of a domain: its nodes, quadrature weights and difference matrices."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse
from torch import Tensor

from codesign.spde.space.boundary import Boundary

Array = TypeVar("Array", np.ndarray, Tensor)


class Tableau(NamedTuple):
    """Differences that sum by parts under their own weights, in units of dx.

    So diffusion is symmetric and conserves, waves keep their energy, and a flux through an end is exact.
    `stiffness` is minus the weights times the second derivative. Each list of rows begins at an end, and
    each stencil begins at the centre.
    """

    end_weights: list[float]
    slope_stencil: list[float]
    slope_rows: list[list[float]]
    pointwise_slope_rows: list[list[float]]
    """These do not sum by parts, but are of only one order less."""
    stiffness_stencil: list[float]
    stiffness_rows: list[list[float]]


TABLEAUS = {
    2: Tableau([1 / 2], [0, 1 / 2], [[-1, 1]], [[-1, 1]], [2, -1], [[1, -1]]),
    4: Tableau(  # the diagonal-norm operators of Mattsson and Nordström
        [17 / 48, 59 / 48, 43 / 48, 49 / 48],
        [0, 2 / 3, -1 / 12],
        [
            [-24 / 17, 59 / 34, -4 / 17, -3 / 34],
            [-1 / 2, 0, 1 / 2],
            [4 / 43, -59 / 86, 0, 59 / 86, -4 / 43],
            [3 / 98, 0, -59 / 98, 0, 32 / 49, -4 / 49],
        ],
        [[-11 / 6, 3, -3 / 2, 1 / 3], [-1 / 3, -1 / 2, 1, -1 / 6]],
        [5 / 2, -4 / 3, 1 / 12],
        [
            [9 / 8, -59 / 48, 1 / 12, 1 / 48],
            [-59 / 48, 59 / 24, -59 / 48],
            [1 / 12, -59 / 48, 55 / 24, -59 / 48, 1 / 12],
            [1 / 48, 0, -59 / 48, 59 / 24, -4 / 3, 1 / 12],
        ],
    ),
}


class Links(NamedTuple):
    """The pairs of nodes between which something flows, and each pair's conductance at unit diffusivity."""

    first: np.ndarray
    second: np.ndarray
    conductance: np.ndarray


@dataclass(frozen=True)
class Axis:
    length: float
    points: int
    low: Boundary
    high: Boundary
    origin: float = 0.0
    order: int = 2

    @property
    def periodic(self) -> bool:
        return self.low.kind == "periodic"

    @property
    def cells(self) -> int:
        return self.points if self.periodic else self.points - 1

    @property
    def dx(self) -> float:
        return self.length / self.cells

    @property
    def ends(self) -> tuple[tuple[int, Boundary], tuple[int, Boundary]]:
        """(node, condition) of the low and the high end."""
        return (0, self.low), (self.points - 1, self.high)

    @cached_property
    def nodes(self) -> np.ndarray:
        return self.origin + np.arange(self.points) / self.cells * self.length

    @cached_property
    def volumes(self) -> np.ndarray:
        """The length that each node stands for: dx inside, and at second order dx/2 at an end."""
        shares = np.ones(self.points)
        if not self.periodic:
            for node, share in enumerate(TABLEAUS[self.order].end_weights):
                shares[node] = shares[-1 - node] = share
        return shares * self.dx

    @cached_property
    def weights(self) -> np.ndarray:
        """The volumes, but 0 at a Dirichlet end."""
        weights = self.volumes.copy()
        for node, end in self.ends:
            if end.kind == "dirichlet":
                weights[node] = 0
        return weights

    @cached_property
    def inverse_weights(self) -> np.ndarray:
        """1 / weights, and 0 at a Dirichlet end."""
        return np.divide(1, self.weights, out=np.zeros(self.points), where=self.weights > 0)

    @cached_property
    def face_difference(self) -> sparse.csr_array:
        """(cells, points): the derivative midway between neighbouring nodes."""
        nodes = sparse.eye_array(self.points, format="csr")
        faces = np.arange(self.cells)
        return (nodes[(faces + 1) % self.points] - nodes[faces]) / self.dx

    @cached_property
    def faces(self) -> Links:
        """The links between neighbours, in order."""
        first = np.arange(self.cells)
        return Links(first, (first + 1) % self.points, np.full(self.cells, 1 / self.dx))

    @cached_property
    def links(self) -> Links:
        """Those of the second derivative. At fourth order they reach past the neighbours."""
        if self.order == 2:
            return self.faces
        tableau = TABLEAUS[self.order]
        stiffness = self._banded(tableau.stiffness_stencil, tableau.stiffness_rows, parity=1)
        pairs = sparse.triu(stiffness, k=1, format="coo")
        return Links(pairs.row, pairs.col, -pairs.data / self.dx)

    @cached_property
    def central_difference(self) -> sparse.csr_array:
        """(points, points): the derivative at each node, one-sided at an end."""
        tableau = TABLEAUS[self.order]
        return self._banded(tableau.slope_stencil, tableau.pointwise_slope_rows, parity=-1) / self.dx

    @cached_property
    def summing_difference(self) -> sparse.csr_array:
        """The same, in the form that sums by parts."""
        tableau = TABLEAUS[self.order]
        return self._banded(tableau.slope_stencil, tableau.slope_rows, parity=-1) / self.dx

    def _banded(self, stencil: list[float], end_rows: list[list[float]], parity: int) -> sparse.csr_array:
        """`parity` is the sign that the operator takes in a mirror."""
        end_rows = [] if self.periodic else end_rows
        inner = np.arange(len(end_rows), self.points - len(end_rows))
        matrix = sparse.lil_array((self.points, self.points))
        for offset, value in enumerate(stencil):
            matrix[inner, (inner + offset) % self.points] = value
            matrix[inner, (inner - offset) % self.points] = parity * value
        for row, values in enumerate(end_rows):
            for column, value in enumerate(values):
                matrix[row, column], matrix[-1 - row, -1 - column] = value, parity * value
        return matrix.tocsr()

    def integration_weights(self, low: float, high: float) -> np.ndarray:
        """How much of each node's cell lies between low and high."""
        if high == low:
            return self.hats(np.array([low]), self.dx)[:, 0]
        if high - low >= self.length * (1 - 1e-9):
            return self.volumes
        copies = self.nodes + self.length * np.arange(1 + self.periodic)[:, None]
        return (np.minimum(copies + self.dx / 2, high) - np.maximum(copies - self.dx / 2, low)).clip(min=0).sum(0)

    def hats(self, centres: np.ndarray, half_width: float) -> np.ndarray:
        """(points, centres): triangular weights that sum to one around each centre."""
        hats = np.maximum(0, 1 - self.separation(self.nodes[:, None] - centres) / half_width)
        return hats / hats.sum(axis=0)

    def separation(self, offset: Array) -> Array:
        """|offset| of an array or tensor, the short way round on a periodic axis."""
        if self.periodic:
            offset = (offset + self.length / 2) % self.length - self.length / 2
        return abs(offset)
