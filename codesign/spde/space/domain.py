"""A grid or a mesh with its boundary conditions: everything an equation may ask about space."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from codesign.errors import require
from codesign.spde.profiles.expressions import evaluate, scalar
from codesign.spde.profiles.profile import Profile, Span, inline_files
from codesign.spde.space.boundary import Boundary, BoundarySpec
from codesign.spde.space.grid import Region
from codesign.spde.space.operators import Operator, Slope, Stencil, Term, on_grid, operator_of
from codesign.spde.space.stencils import Affine, Scheme

if TYPE_CHECKING:
    from typing_extensions import Self

CPU = torch.device("cpu")

Window = tuple[Any, ...]
"""An index into a field."""


class Domain(ABC):
    """`Domain(grid, boundary)` makes the kind that suits a Grid or a Mesh.

    Tensors come on `device` in `dtype`; operators do not depend on either.
    """

    geometry_type: ClassVar[type]
    """The class of geometry for which `Domain(...)` makes this subclass."""
    scheme: Scheme
    points: np.ndarray
    """(size, dims): the nodes, in the order of a flat field."""
    weights: np.ndarray
    """Quadrature weights: <a, b> = Σ w a b. Zero marks a Dirichlet node."""
    periodic: np.ndarray
    cell: np.ndarray
    """Per axis: whether it is a ring, and the usual distance between nodes."""
    finest: float
    """The least distance between neighbours."""
    narrowest: float
    """The least width of a footprint that it resolves."""

    def __new__(cls, grid: Any = None, *_: Any, **__: Any) -> "Domain":
        if cls is not Domain:
            return super().__new__(cls)
        for kind in cls.__subclasses__():
            if isinstance(grid, kind.geometry_type):
                return super().__new__(kind)
        raise TypeError(f"a Domain needs a Grid or a Mesh, not {grid!r:.40}.")

    def __init__(
        self, grid: Any, boundary: BoundarySpec, device: torch.device = CPU, dtype: torch.dtype = torch.float64
    ) -> None:
        self.geometry, self.boundary, self.device, self.dtype = grid, boundary, device, dtype
        self.shape: tuple[int, ...] = grid.shape
        self.dims: int = grid.dims
        self.size = math.prod(self.shape)
        self.origins, self.lengths = np.array(grid.origins), np.array(grid.lengths)
        self._remembered: dict[Hashable, Any] = {}
        self._lay_out()
        self._spans = list(map(Span, self.origins, self.lengths, self.cell))

    def __reduce__(self) -> tuple[Any, ...]:
        return Domain, (self.geometry, self.boundary, self.device, self.dtype)

    def to(self, device: torch.device, dtype: torch.dtype) -> "Self":
        is_same = (device, dtype) == (self.device, self.dtype)
        return self if is_same else type(self)(self.geometry, self.boundary, device, dtype)

    def with_boundary(self, boundary: BoundarySpec) -> "Self":
        return self if boundary == self.boundary else type(self)(self.geometry, boundary, self.device, self.dtype)

    def tensor(self, values: Any) -> Tensor:
        """In this domain's precision. Complex values stay complex."""
        is_complex = values.is_complex() if isinstance(values, Tensor) else np.iscomplexobj(values)
        dtype = self.dtype.to_complex() if is_complex else self.dtype
        if isinstance(values, Tensor) and values.is_cpu and not values.dim() and self.device != CPU:
            values = values.item()
        if isinstance(values, int | float | complex):  # a copy to the device would wait for it
            return torch.full((), values, dtype=dtype, device=self.device)
        return torch.as_tensor(values, dtype=dtype, device=self.device).contiguous()

    def remember(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """What `make` returns, made once: for a constant that `nonlinear` or `gain` needs at every step."""
        if key not in self._remembered:
            self._remembered[key] = make()
        return self._remembered[key]

    @cached_property
    @abstractmethod
    def coordinates(self) -> dict[str, Tensor]:
        """x, y and z as tensors that broadcast against a field."""

    @cached_property
    def variables(self) -> dict[str, Tensor]:
        """What an expression may name: the coordinates, and on a mesh its groups."""
        return self.coordinates

    @cached_property
    def laplacian(self) -> Operator:
        return self.diffusion(1.0)

    def diffusion(self, diffusivity: Any) -> Operator:
        """∇·(D ∇u). D is a profile or a field, a list with one per axis, or a symmetric matrix of them.

        A profile is sampled between the nodes too, so that a thin layer is not missed.
        """
        rows: Any = diffusivity if isinstance(diffusivity, list | tuple) else [diffusivity] * self.dims
        if not any(isinstance(row, list | tuple) for row in rows):
            rows = [[entry if i == j else 0.0 for j in range(len(rows))] for i, entry in enumerate(rows)]
        is_square = [isinstance(row, list | tuple) and len(row) for row in rows] == [self.dims] * self.dims
        require(is_square, "", f"needs one profile, or {self.dims}, or {self.dims} rows of {self.dims}.")
        matrix = np.array([[self._at_nodes(entry) for entry in row] for row in rows])
        require(np.allclose(matrix, matrix.swapaxes(0, 1), rtol=1e-9, atol=0), "", "must be a symmetric matrix.")
        is_uniform = not any(isinstance(entry, str | dict) for row in rows for entry in row)
        is_uniform &= all((entry == entry.flat[0]).all() for row in matrix for entry in row)
        return self._operator(Stencil(self._diffusion(rows, matrix), 2, is_uniform, np.iscomplexobj(matrix)))

    def derivative(self, axis: int = 0, order: int = 1) -> Operator:
        """∂u/∂x, or a higher derivative, for `Equation.linear`. `derivative(0) @ derivative(1)` is the mixed one."""
        self._require_axis(axis)
        require(isinstance(order, int) and order >= 1, "", f"a derivative's order is 1 or more, not {order}.")
        return reduce(Operator.__matmul__, [self._operator(Slope(axis % self.dims))] * order)

    @abstractmethod
    def bending(self, stiffness: Any = 1.0, poisson: float = 0.3) -> Operator:
        """(D u'')'' of a beam, or its like for a plate, with the boundary's clamped, pinned and free ends."""

    @abstractmethod
    def cell_means(self, profile: Any, harmonic: bool = False) -> np.ndarray:
        """A material's property around each node, which counts a jump wherever it lies."""

    def gradient(self, values: Tensor, axis: int = 0) -> Tensor:
        """∂/∂x of (..., *grid) values, for `Equation.nonlinear`: central, one-sided at an end."""
        self._require_axis(axis)
        if values.is_complex():
            return torch.complex(self.gradient(values.real, axis), self.gradient(values.imag, axis))
        return self._gradient(values, axis)

    def field(
        self, profile: Profile, t: float | None = None, *, draws: Tensor | None = None, window: Window | None = None
    ) -> Tensor:
        """A profile's values at the nodes, or in a window of them.

        With (batch, DRAWS) `draws` an expression may be random, and the result has a batch axis.
        """
        window = window or self.window(None)
        variables = {name: values.expand(self.shape)[window] for name, values in self.variables.items()}
        shape = variables["x"].shape
        profile = inline_files(profile)
        if isinstance(profile, dict):
            values = self._sampled(profile, window, lambda part: self.field(part, t, draws=draws, window=window))
        else:
            if t is not None:
                variables["t"] = scalar(t)
            if draws is not None:
                variables["draws"] = draws.T.reshape(-1, len(draws), *[1] * len(shape))
            values = self.tensor(evaluate(profile, variables))
        if draws is not None:
            return values.expand(len(draws), *shape)
        return (finite(values) if values.device == CPU else values).expand(shape)

    @abstractmethod
    def window(self, region: Region | None) -> Window:
        """The index of the nodes inside a region, edges included; None is the whole domain."""

    @abstractmethod
    def node_counts(self, window: Window) -> np.ndarray | float:
        """What each node counts in a plain sum; 1 on average."""

    @abstractmethod
    def quadrature(self, region: Region | None) -> tuple[Window, np.ndarray]:
        """A window, and weights on it that integrate over the region. Along a range of no width, they interpolate."""

    @abstractmethod
    def covers(self, region: Region, points: np.ndarray) -> np.ndarray:
        """Whether each of (count, dims) points lies in the region, edges included."""

    @abstractmethod
    def extent(self, region: Region) -> np.ndarray:
        """Its length along each axis."""

    @abstractmethod
    def check_side(self, side: str, takes_flux: bool) -> None:
        """Refuse a name that is no side, or a side through which no flux can enter."""

    @abstractmethod
    def is_on(self, side: str, points: np.ndarray) -> np.ndarray:
        """Whether each of (count, dims) points lies on it."""

    def cell_at(self, points: np.ndarray) -> np.ndarray:
        """The distance between nodes along each axis, near each of (..., dims) points."""
        return np.broadcast_to(self.cell, points.shape)

    def detours(self, start: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """What the square of the way inside the domain exceeds that of the straight line by."""
        return np.zeros(len(ends))

    @abstractmethod
    def conditions(self) -> Iterator[tuple[int, Window, Boundary]]:
        """Each part of the boundary: its number among the scheme's sides, its nodes and its condition."""

    @abstractmethod
    def upwinding(self, terms: Sequence[Term]) -> tuple[Affine, dict[int, np.ndarray]]:
        """The diffusion that keeps those terms' transport monotone; and on a grid, its diffusivity by axis."""

    @abstractmethod
    def _lay_out(self) -> None: ...

    @abstractmethod
    def _diffusion(self, rows: list[list[Any]], at_nodes: np.ndarray) -> Callable[[Any], Affine]: ...

    @abstractmethod
    def _gradient(self, values: Tensor, axis: int) -> Tensor: ...

    @abstractmethod
    def _sampled(self, profile: dict[str, Any], window: Window, own: Callable[[Profile], Tensor]) -> Tensor: ...

    def _operator(self, factor: Slope | Stencil) -> Operator:
        return operator_of([Term(1.0, (factor,))], self.scheme)

    def _at_nodes(self, coefficient: Any) -> np.ndarray:
        if isinstance(coefficient, str | dict):
            coefficient = self.to(CPU, torch.float64).field(coefficient)
        return on_grid(coefficient, self.shape)

    def _require_axis(self, axis: int) -> None:
        require(
            -self.dims <= axis < self.dims, "", f"asks for axis {axis} of a {self.dims}D domain. Axes count from 0."
        )


def finite(values: Tensor) -> Tensor:
    require(values.isfinite().all(), "", "is not finite at every node. Look for NaN, 1/0 or log(0) in it.")
    return values


def transform(values: Tensor, transposed: Tensor, dim: int) -> Tensor:
    """Apply a matrix, given as its transpose, along the negative dimension `dim`."""
    if dim == -1:
        rows = values.reshape(-1, values.shape[-1])  # torch 2.6 cannot export the product with more dimensions
        return (rows @ transposed).view(*values.shape[:-1], transposed.shape[1])
    return (transposed.T @ values.flatten(dim + 1)).unflatten(-1, values.shape[dim + 1 :])


def transform_axes(values: Tensor, transposed: list[Tensor]) -> Tensor:
    """Apply one matrix along each of the last axes."""
    for dim, matrix in enumerate(transposed, start=-len(transposed)):
        values = transform(values, matrix, dim)
    return values
