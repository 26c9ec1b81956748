"""One axis of a domain: its nodes, quadrature weights and difference matrices."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse
from torch import Tensor

from codesign.spde.space.boundary import Boundary

Array = TypeVar("Array", np.ndarray, Tensor)


@dataclass(frozen=True)
class Axis:
    length: float
    points: int
    low: Boundary
    high: Boundary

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
        return np.arange(self.points) / self.cells * self.length

    @cached_property
    def weights(self) -> np.ndarray:
        """dx inside, dx/2 at a Neumann or Robin end, 0 at a Dirichlet end."""
        weights = np.full(self.points, self.dx)
        for node, end in self.ends:
            weights[node] *= {"periodic": 1.0, "dirichlet": 0.0}.get(end.kind, 0.5)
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
    def face_mean(self) -> sparse.csr_array:
        """(cells, points): the value midway between neighbouring nodes."""
        return abs(self.face_difference) * (self.dx / 2)

    @cached_property
    def central_difference(self) -> sparse.csr_array:
        """(points, points): the derivative at each node, one-sided at an end."""
        faces_per_node = 2 * self.face_mean.sum(axis=0)
        return sparse.diags_array(2 / faces_per_node) @ self.face_mean.T @ self.face_difference

    def separation(self, offset: Array) -> Array:
        """|offset| of an array or tensor, the short way round on a periodic axis."""
        if self.periodic:
            offset = (offset + self.length / 2) % self.length - self.length / 2
        return abs(offset)
