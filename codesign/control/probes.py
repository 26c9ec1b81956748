"""The weights by which sensors read a field, and by which a fine field is averaged down."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from codesign.control.shapes import bell
from codesign.spde.space.axis import Axis
from codesign.spde.space.grid_domain import GridDomain
from codesign.spde.space.mesh.domain import MeshDomain

NUDGE = 1e-3
"""Of a cell."""


class GridProbes:
    """For a float64 domain, and one width per sensor."""

    def __init__(self, domain: GridDomain, widths: list[float]) -> None:
        self.domain, self.widths, self.averages = domain, domain.tensor(widths)[:, None], any(widths)
        self.nodes = [domain.tensor(axis.nodes) for axis in domain.axes]
        self.volumes = [domain.tensor(axis.volumes) for axis in domain.axes]

    def __call__(self, positions: Tensor) -> Tensor:
        """(..., sensors, nodes) weights that sum to one, for (..., sensors, dims) positions."""
        product = positions.new_ones(*positions.shape[:-1], 1)
        for index, axis in enumerate(self.domain.axes):
            offsets = self.nodes[index] - positions[..., index, None]
            profile = _interpolation(axis, offsets)
            if self.averages:
                spread = (
                    bell((axis.separation(offsets) / self.widths.clamp(min=axis.dx / 2)) ** 2) * self.volumes[index]
                )
                profile = torch.where(self.widths > 0, spread / spread.sum(-1, keepdim=True), profile)
            product = (product[..., None] * profile[..., None, :]).flatten(-2)
        return product

    def pools(self, resolution: int) -> list[Tensor]:
        """Per axis of a field, (points, fewer points) averaging weights; none if it is coarse enough."""
        if max(self.domain.shape) <= resolution:
            return []
        pairs = [(axis, replace(axis, points=min(resolution, axis.points))) for axis in self.domain.axes]
        return [self.domain.tensor(axis.hats(coarse.nodes, coarse.dx)) for axis, coarse in pairs]


def _interpolation(axis: Axis, offsets: Tensor) -> Tensor:
    """Linear. On a node, where learned sensors stand, its gradient is the mean of the slopes on either side."""

    def hats(offsets: Tensor) -> Tensor:
        weights = (1 - axis.separation(offsets) / axis.dx).clamp(min=0)
        return weights / weights.sum(-1, keepdim=True)

    if not offsets.requires_grad:
        return hats(offsets)
    both_sides = (hats(offsets + NUDGE * axis.dx) + hats(offsets - NUDGE * axis.dx)) / 2
    return hats(offsets.detach()) + (both_sides - both_sides.detach())


class MeshProbes:
    """The same on a mesh."""

    def __init__(self, domain: MeshDomain, widths: list[float]) -> None:
        self.domain, self.widths, self.averages = domain, domain.tensor(widths)[:, None], any(widths)
        self.volumes = domain.tensor(domain.volumes)

    def __call__(self, positions: Tensor) -> Tensor:
        domain, shape = self.domain, (*positions.shape[:-1], self.domain.size)
        hats = domain.mesh.interpolation(positions.detach().cpu().numpy().reshape(-1, domain.dims))
        weights = domain.tensor(hats.toarray()).view(shape)
        if positions.requires_grad:  # the slope is the mean over the cells around a node
            for slope, moves in zip(
                domain.scheme.forms.slopes, (positions - positions.detach()).unbind(-1), strict=True
            ):
                weights = weights + moves[..., None] * domain.tensor((hats @ slope).toarray()).view(shape)
        if not self.averages:
            return weights
        squares = domain.squared_distances(positions) / self.widths.clamp(min=domain.narrowest) ** 2
        spread = bell(squares - squares.detach().amin(-1, keepdim=True)) * self.volumes
        return torch.where(self.widths > 0, spread / spread.sum(-1, keepdim=True), weights)

    def pools(self, resolution: int) -> list[Tensor]:
        count = resolution**self.domain.dims
        if self.domain.size <= count:
            return []
        weights = np.eye(count)[self.domain.distances.patches(count)] * self.domain.volumes[:, None]
        return [self.domain.tensor(weights / weights.sum(0))]
