"""The weights by which sensors read a field, and by which a fine field is averaged down."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.control.hardware.shapes import NUDGE, bell, outer_product
from codesign.devices import upload
from codesign.space.axis import Axis
from codesign.space.grid_domain import GridDomain
from codesign.space.mesh.domain import MeshDomain


class GridProbes:
    """Computes the sensors' weights on a float64 grid, given one width per sensor."""

    def __init__(self, domain: GridDomain, widths: list[float]) -> None:
        self.domain, self.widths, self.averages = domain, domain.tensor(widths)[:, None], any(widths)
        self.nodes = [domain.tensor(axis.nodes) for axis in domain.axes]
        self.volumes = [domain.tensor(axis.volumes) for axis in domain.axes]

    def __call__(self, positions: Tensor, on_host: np.ndarray | None = None) -> Tensor:
        """Return (..., sensors, nodes) weights that sum to one, for (..., sensors, dims) positions."""
        profiles = []
        for index, axis in enumerate(self.domain.axes):
            offsets = self.nodes[index] - positions[..., index, None]
            profile = _interpolation(axis, offsets)
            if self.averages:
                distances = axis.separation(offsets) / self.widths.clamp(min=axis.dx / 2)
                spread = bell(distances**2) * self.volumes[index]
                profile = torch.where(self.widths > 0, spread / spread.sum(-1, keepdim=True), profile)
            profiles.append(profile)
        return outer_product(profiles)

    def pools(self, resolution: int) -> list[Tensor]:
        """Return each axis's (points, fewer points) averaging weights, or none if the grid is coarse enough."""
        if max(self.domain.shape) <= resolution:
            return []
        pairs = [(axis, replace(axis, points=min(resolution, axis.points))) for axis in self.domain.axes]
        return [self.domain.tensor(axis.hats(coarse.nodes, coarse.dx)) for axis, coarse in pairs]


def _interpolation(axis: Axis, offsets: Tensor) -> Tensor:
    """Return linear interpolation weights. On a node, their gradient is the mean of the slopes on either side."""

    def hats(offsets: Tensor) -> Tensor:
        weights = (1 - axis.separation(offsets) / axis.dx).clamp(min=0)
        return weights / weights.sum(-1, keepdim=True)

    if not offsets.requires_grad:
        return hats(offsets)
    both_sides = (hats(offsets + NUDGE * axis.dx) + hats(offsets - NUDGE * axis.dx)) / 2
    return hats(offsets.detach()) + (both_sides - both_sides.detach())


class MeshProbes:
    """Computes the sensors' weights on a float64 mesh, given one width per sensor."""

    def __init__(self, domain: MeshDomain, widths: list[float]) -> None:
        self.domain, self.widths, self.averages = domain, domain.tensor(widths)[:, None], any(widths)
        self.volumes = domain.tensor(domain.volumes)
        self.latest: dict[tuple[Any, ...], Tensor] = {}

    def __call__(self, positions: Tensor, on_host: np.ndarray | None = None) -> Tensor:
        domain = self.domain
        on_host = positions.detach().cpu().numpy() if on_host is None else on_host
        weights, *slopes = self._hats(on_host, with_slopes=positions.requires_grad)
        for slope, moves in zip(slopes, (positions - positions.detach()).unbind(-1), strict=False):
            weights = weights + moves[..., None] * slope
        if not self.averages:
            return weights
        squares = domain.squared_distances(positions, domain.mesh.nearest_nodes(on_host))
        squares = squares / self.widths.clamp(min=domain.narrowest) ** 2
        spread = bell(squares - squares.detach().amin(-1, keepdim=True)) * self.volumes
        return torch.where(self.widths > 0, spread / spread.sum(-1, keepdim=True), weights)

    def _hats(self, positions: np.ndarray, with_slopes: bool) -> Tensor:
        """The weights that interpolate, and their slope along each axis: the mean over the cells around a node."""
        domain, key = self.domain, (positions.shape, positions.tobytes(), with_slopes)
        if key not in self.latest:
            hats = domain.mesh.interpolation(positions.reshape(-1, domain.dims))
            matrices = [hats, *(hats @ slope for slope in domain.scheme.forms.slopes if with_slopes)]
            dense = np.stack([matrix.toarray() for matrix in matrices])
            self.latest = {own: kept for own, kept in self.latest.items() if own[:2] == key[:2]}
            with torch.inference_mode(False):
                self.latest[key] = upload(dense.reshape(-1, *positions.shape[:-1], domain.size), domain.device)
        return self.latest[key]

    def pools(self, resolution: int) -> list[Tensor]:
        count = resolution**self.domain.dims
        if self.domain.size <= count:
            return []
        weights = np.eye(count)[self.domain.distances.patches(count)] * self.domain.volumes[:, None]
        return [self.domain.tensor(weights / weights.sum(0))]
