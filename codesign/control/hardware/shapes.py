"""The shape of each actuator's footprint, on a grid or on a mesh."""

from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.control.actuators import Actuators
from codesign.spde.space.grid_domain import GridDomain
from codesign.spde.space.mesh.domain import MeshDomain
from codesign.spde.space.solvers import Solver

BLUR = 0.2
"""The length δ over which footprints on a mesh are smoothed, as a share of the narrowest width."""


def bell(squared_distances: Tensor) -> Tensor:
    """Evaluate a Gaussian at squared distances in units of its width."""
    return torch.threshold(torch.exp(-0.5 * squared_distances), 1e-20, 0.0)  # subnormal tails are slow


def outer_product(profiles: list[Tensor]) -> Tensor:
    """Multiply one (..., points) profile per axis into a flat (..., nodes) field."""
    return reduce(lambda product, profile: (product[..., None] * profile[..., None, :]).flatten(-2), profiles)


def _box(distances: Tensor, widths: Tensor, cell: Tensor | float) -> Tensor:
    """The share of each cell that is covered, which has a gradient at the edges."""
    return ((widths - distances) / cell + 0.5).clamp(0, 1)


class GridShapes:
    """Footprints on a grid, as products of one profile per axis. `fields` holds each actuator's domain."""

    def __init__(self, domain: GridDomain, fields: list[GridDomain], actuators: Actuators) -> None:
        self.axes, self.gaussian = domain.axes, actuators.footprint == "gaussian"
        self.nodes = [domain.tensor(axis.nodes) for axis in domain.axes]
        self.kept, self.deltas = [], []
        for index in range(domain.dims):
            axes = [own.axes[index] for own in fields]
            kept = np.array([axis.weights > 0 for axis in axes])
            delta = np.zeros(kept.shape)
            for number, side in enumerate(actuators.sides or []):
                if side and (end := domain.end_of(side))[0] == index:  # a delta function across it, so u is a flux
                    kept[number], delta[number, end[1]] = False, axes[number].inverse_weights[end[1]]
            self.kept.append(domain.tensor(kept))
            self.deltas.append(domain.tensor(delta))

    def __call__(self, positions: Tensor, widths: Tensor, on_host: np.ndarray | None = None) -> Tensor:
        profiles = []
        for index, axis in enumerate(self.axes):
            distance = axis.separation(self.nodes[index] - positions[..., index, None])
            profile = bell((distance / widths) ** 2) if self.gaussian else _box(distance, widths, axis.dx)
            profiles.append(torch.addcmul(self.deltas[index], profile, self.kept[index]))
        return outer_product(profiles)


class MeshShapes:
    """Footprints on a mesh, as functions of the distance inside it. A side only holds an actuator's centre.

    Correlated noise prices a footprint's curvature, which the boundary and uneven cells would make depend on the
    mesh. So each is passed through (1 - δ² Δ)⁻¹ for a small δ, and a Gaussian is narrowed to make up for that.
    """

    def __init__(self, domain: MeshDomain, fields: list[MeshDomain], actuators: Actuators) -> None:
        self.domain, self.fields, self.gaussian = domain, fields, actuators.footprint == "gaussian"
        self.blur = BLUR * actuators.narrowest
        self.cell, self.volumes = domain.tensor(domain.mesh.spacings), domain.tensor(domain.volumes)

    def __call__(self, positions: Tensor, widths: Tensor, on_host: np.ndarray | None = None) -> Tensor:
        nearest = self.domain.nearest_nodes(positions, on_host).reshape(-1, len(self.fields))
        shapes = []
        for own, points, nodes, width in zip(self.fields, positions.unbind(-2), nearest.T, widths, strict=True):
            solve = own.remember(("blur", self.blur, self.domain.device), partial(self._solver, own))
            points = points.reshape(-1, self.domain.dims)
            numbers: Any = slice(None)
            if len(points) > 1:  # the layouts of a search share most of their points
                _, first, numbers = np.unique(points.numpy(), axis=0, return_index=True, return_inverse=True)
                points, nodes, numbers = points[first], nodes[first], numbers.ravel()
            shapes.append(solve(self.volumes * self._sharp(points, nodes, width))[numbers])
        return torch.stack(shapes, dim=1).view(*positions.shape[:-1], -1)

    def _solver(self, field: MeshDomain) -> Solver:
        with torch.inference_mode(False):
            return Solver(field.scheme.smoothing(self.blur), field.scheme.free, self.domain)

    def _sharp(self, points: Tensor, nodes: np.ndarray, width: Tensor) -> Tensor:
        squares, dims = self.domain.squared_distances(points, nodes), self.domain.dims
        if self.gaussian:
            variance = width**2 - 2 * self.blur**2
            return bell(squares / variance) * (width**2 / variance) ** (dims / 2)
        shapes = 1.0 * (squares <= dims * (width + self.cell) ** 2)  # as far as a corner
        for axis, line in enumerate(self.domain.coordinates.values()):
            shapes = shapes * _box((line - points[:, axis, None]).abs(), width, self.cell)
        return shapes
