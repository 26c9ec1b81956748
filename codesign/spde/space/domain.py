"""A grid with its boundary conditions: everything an equation may ask about space."""

import math
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.errors import InputError
from codesign.spde.profiles.expressions import parse, scalar
from codesign.spde.profiles.profile import Profile, inline_files, interpolate
from codesign.spde.space import operators
from codesign.spde.space.axis import Axis
from codesign.spde.space.boundary import BoundarySpec, parse_boundaries
from codesign.spde.space.grid import Grid, Region
from codesign.spde.space.operators import Operator

CPU = torch.device("cpu")
MAX_DENSE_POINTS = 256


class Domain:
    """Tensors come on `device` in `dtype`; operators are sparse float64 matrices."""

    def __init__(
        self, grid: Grid, boundary: BoundarySpec, device: torch.device = CPU, dtype: torch.dtype = torch.float64
    ) -> None:
        self.grid, self.boundary, self.device, self.dtype = grid, boundary, device, dtype
        self.shape, self.dims, self.size = grid.shape, grid.dims, math.prod(grid.shape)
        ends = parse_boundaries(boundary, grid.dims)
        self.axes = [Axis(length, n, *pair) for length, n, pair in zip(grid.lengths, grid.shape, ends, strict=True)]

    def to(self, device: torch.device, dtype: torch.dtype) -> "Domain":
        return Domain(self.grid, self.boundary, device, dtype)

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=self.dtype, device=self.device).contiguous()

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

    def diffusion(self, diffusivity: float | Tensor) -> Operator:
        """∇·(D ∇u), for a number or a field D."""
        return operators.diffusion(self.axes, diffusivity)

    def derivative(self, axis: int = 0) -> Operator:
        """∂u/∂x as an operator, for `Equation.linear`."""
        return operators.derivative(self.axes, axis)

    def gradient(self, values: Tensor, axis: int = 0) -> Tensor:
        """∂/∂x of (..., *grid) values, for `Equation.nonlinear`: central, one-sided at an end."""
        dim, line = axis - self.dims, self.axes[axis]
        if axis in self._differences:
            return transform(values, self._differences[axis], dim)
        if line.periodic:
            return (values.roll(-1, dim) - values.roll(1, dim)) / (2 * line.dx)
        return torch.gradient(values, spacing=line.dx, dim=dim)[0]

    @cached_property
    def _differences(self) -> dict[int, Tensor]:
        small = [(index, axis) for index, axis in enumerate(self.axes) if axis.points <= MAX_DENSE_POINTS]
        return {index: self.tensor(axis.central_difference.toarray().T) for index, axis in small}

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
            values = self.tensor(interpolate(profile, self.axes, window))
        else:
            if t is not None:
                variables["t"] = scalar(t)
            if draws is not None:
                variables["draws"] = draws.T.reshape(-1, len(draws), *[1] * self.dims)
            values = self.tensor(parse(str(profile), tuple(variables))(variables))
        if draws is not None:
            return values.expand(len(draws), *shape)
        if values.device == CPU and not values.isfinite().all():
            raise InputError("is not finite at every node. Look for NaN, 1/0 or log(0) in it.")
        return values.expand(shape)


def transform(values: Tensor, transposed: Tensor, dim: int) -> Tensor:
    """Apply a matrix, given as its transpose, along the negative dimension `dim`."""
    if dim == -1:
        return torch.nn.functional.linear(values, transposed.T)  # torch 2.6 cannot export `values @ transposed`
    return (transposed.T @ values.flatten(dim + 1)).unflatten(-1, values.shape[dim + 1 :])
