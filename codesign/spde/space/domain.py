"""A grid with its boundary conditions: everything an equation may ask about space."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.errors import InputError, require
from codesign.spde.profiles.expressions import evaluate, scalar
from codesign.spde.profiles.profile import Profile, inline_files, sample
from codesign.spde.space import averages, stencils
from codesign.spde.space.axis import Axis
from codesign.spde.space.bending import bending
from codesign.spde.space.boundary import BoundarySpec, parse_boundaries
from codesign.spde.space.grid import Grid, Region
from codesign.spde.space.operators import Operator, Slope, Stencil, Term, on_grid, operator_of
from codesign.spde.space.stencils import Affine, Axes

CPU = torch.device("cpu")
MAX_DENSE_POINTS = 256


class Domain:
    """Tensors come on `device` in `dtype`; operators do not depend on either."""

    def __init__(
        self, grid: Grid, boundary: BoundarySpec, device: torch.device = CPU, dtype: torch.dtype = torch.float64
    ) -> None:
        self.grid, self.boundary, self.device, self.dtype = grid, boundary, device, dtype
        self.shape, self.dims, self.size = grid.shape, grid.dims, math.prod(grid.shape)
        ends = parse_boundaries(boundary, grid.dims)
        self.axes = [
            Axis(length, points, *pair, origin, grid.order)
            for length, points, pair, origin in zip(grid.lengths, grid.shape, ends, grid.origins, strict=True)
        ]
        self._remembered: dict[Hashable, Any] = {}

    def to(self, device: torch.device, dtype: torch.dtype) -> "Domain":
        return Domain(self.grid, self.boundary, device, dtype)

    def tensor(self, values: Any) -> Tensor:
        """In this domain's precision. Complex values stay complex."""
        is_complex = values.is_complex() if isinstance(values, Tensor) else np.iscomplexobj(values)
        dtype = self.dtype.to_complex() if is_complex else self.dtype
        return torch.as_tensor(values, dtype=dtype, device=self.device).contiguous()

    def remember(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """What `make` returns, made once: for a constant that `nonlinear` or `gain` needs at every step."""
        if key not in self._remembered:
            self._remembered[key] = make()
        return self._remembered[key]

    @cached_property
    def coordinates(self) -> dict[str, Tensor]:
        """x, y and z as tensors that broadcast against a field."""
        nodes = np.ix_(*(axis.nodes for axis in self.axes))
        return {name: self.tensor(values) for name, values in zip("xyz", nodes, strict=False)}

    @cached_property
    def weights(self) -> np.ndarray:
        """Quadrature weights: <a, b> = Σ w a b. Zero marks a Dirichlet node."""
        return reduce(np.multiply.outer, [axis.weights for axis in self.axes])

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
        return self._operator(Stencil(partial(self._diffusion, rows, matrix), 2, is_uniform, np.iscomplexobj(matrix)))

    def derivative(self, axis: int = 0, order: int = 1) -> Operator:
        """∂u/∂x, or a higher derivative, for `Equation.linear`. `derivative(0) @ derivative(1)` is the mixed one."""
        self._require_axis(axis)
        require(isinstance(order, int) and order >= 1, "", f"a derivative's order is 1 or more, not {order}.")
        return reduce(Operator.__matmul__, [self._operator(Slope(axis % self.dims))] * order)

    def bending(self, stiffness: Any = 1.0, poisson: float = 0.3) -> Operator:
        """(D u'')'' of a beam, or its like for a plate, with the boundary's clamped, pinned and free ends."""
        at_nodes = self.cell_means(stiffness, harmonic=True)
        return self._operator(
            Stencil(partial(bending, stiffness=at_nodes, poisson=poisson), 4, is_complex=np.iscomplexobj(at_nodes))
        )

    def cell_means(self, profile: Any, harmonic: bool = False) -> np.ndarray:
        """A material's property around each node, which counts a jump wherever it lies."""
        if isinstance(profile, str | dict) and self.grid.order == 2:
            return averages.on_nodes(partial(self._sample, profile), self.axes, harmonic)
        return self._at_nodes(profile)

    def _operator(self, factor: Slope | Stencil) -> Operator:
        return operator_of([Term(1.0, (factor,))], self.axes)

    def _diffusion(self, rows: list[list[Any]], matrix: np.ndarray, axes: Axes) -> Affine:
        total = stencils.zero(axes)
        for i, j in np.ndindex(self.dims, self.dims):
            if i == j:
                is_material = isinstance(rows[i][i], str | dict) and np.isrealobj(matrix) and (matrix[i, i] >= 0).all()
                at_faces = averages.on_faces(partial(self._sample, rows[i][i]), axes, i) if is_material else None
                total += stencils.second(axes, i, matrix[i, i], at_faces)
            elif matrix[i, j].any():
                total += stencils.cross(axes, i, j, matrix[i, j])
        return total

    def _at_nodes(self, coefficient: Any) -> np.ndarray:
        if isinstance(coefficient, str | dict):
            coefficient = self._sample(coefficient, [axis.nodes for axis in self.axes])
        return on_grid(coefficient, self.shape)

    def _sample(self, profile: Profile, lines: Sequence[np.ndarray]) -> np.ndarray:
        return _finite(sample(profile, self.axes, lines)).expand([len(line) for line in lines]).resolve_conj().numpy()

    def _require_axis(self, axis: int) -> None:
        require(-self.dims <= axis < self.dims, "", f"asks for axis {axis} of a {self.dims}D grid. Axes count from 0.")

    def gradient(self, values: Tensor, axis: int = 0) -> Tensor:
        """∂/∂x of (..., *grid) values, for `Equation.nonlinear`: central, one-sided at an end."""
        self._require_axis(axis)
        if values.is_complex():
            return torch.complex(self.gradient(values.real, axis), self.gradient(values.imag, axis))
        dim, line = axis - self.dims, self.axes[axis]
        if axis in self._differences:
            return transform(values, self._differences[axis], dim)
        if line.periodic:
            return (values.roll(-1, dim) - values.roll(1, dim)) / (2 * line.dx)
        return torch.gradient(values, spacing=line.dx, dim=dim)[0]

    @cached_property
    def _differences(self) -> dict[int, Tensor]:
        return {
            index: self.tensor(axis.central_difference.toarray().T)
            for index, axis in enumerate(self.axes)
            if axis.points <= MAX_DENSE_POINTS or axis.order > 2
        }

    def window(self, region: Region | None) -> tuple[slice, ...]:
        """The index of the nodes inside a region, edges included; None is the whole domain."""
        if region is None:
            return (slice(None),) * self.dims
        window = []
        for axis, (low, high) in zip(self.axes, self.grid.box(region), strict=True):
            inside = np.flatnonzero(abs(axis.nodes - (low + high) / 2) <= (high - low) / 2 + 1e-9 * axis.dx)
            if not inside.size:
                raise InputError(
                    f"{region} covers no grid node (they are {axis.dx:.3g} apart). Widen it, or add points."
                )
            window.append(slice(int(inside[0]), int(inside[-1]) + 1))
        return tuple(window)

    def quadrature(self, region: Region | None) -> tuple[tuple[slice, ...], np.ndarray]:
        """A window, and weights on it that integrate over the region. Along a range of no width, they interpolate."""
        whole = [(axis.origin, axis.origin + axis.length) for axis in self.axes]
        window, lines = [], []
        for axis, (low, high) in zip(self.axes, whole if region is None else self.grid.box(region), strict=True):
            weights = axis.integration_weights(low, high)
            covered = np.flatnonzero(weights > 1e-9 * weights.max())
            window.append(slice(int(covered[0]), int(covered[-1]) + 1))
            lines.append(weights[window[-1]])
        return tuple(window), reduce(np.multiply.outer, lines)

    def field(
        self,
        profile: Profile,
        t: float | None = None,
        *,
        draws: Tensor | None = None,
        window: tuple[slice, ...] | None = None,
    ) -> Tensor:
        """A profile's values on the grid, or in a window of it.

        With (batch, DRAWS) `draws` an expression may be random, and the result has a batch axis.
        """
        window = window or self.window(None)
        variables = {name: x.expand(self.shape)[window] for name, x in self.coordinates.items()}
        shape = variables["x"].shape
        profile = inline_files(profile)
        if isinstance(profile, dict):
            lines = [axis.nodes[part] for axis, part in zip(self.axes, window, strict=True)]
            values = self.tensor(sample(profile, self.axes, lines))
        else:
            if t is not None:
                variables["t"] = scalar(t)
            if draws is not None:
                variables["draws"] = draws.T.reshape(-1, len(draws), *[1] * self.dims)
            values = self.tensor(evaluate(profile, variables))
        if draws is not None:
            return values.expand(len(draws), *shape)
        return (_finite(values) if values.device == CPU else values).expand(shape)


def _finite(values: Tensor) -> Tensor:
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
