"""What the policy sees of a state: a few point sensors, or the field at a limited resolution."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from codesign.errors import require, require_non_negative, under
from codesign.spde.space.domain import Domain, transform, transform_axes
from codesign.spde.space.grid import Point

DEFAULT_RESOLUTION = {1: 64, 2: 16, 3: 6}


@dataclass
class Sensors:
    """Point measurements, which then are all that the policy sees.

    Args:
        positions: Where each sensor reads every field; with none, the policy sees the whole state.
        noise: The standard deviation of each reading's error.
    """

    positions: list[Point] = field(default_factory=list)
    noise: float = 0.0

    def __post_init__(self) -> None:
        require_non_negative(noise=self.noise)
        require(self.positions or not self.noise, "noise", "needs sensors. Set sensors.positions too.")


@dataclass(frozen=True)
class Observer:
    """A linear map from (batch, fields, *grid) states to (batch, fields * points) readings."""

    probes: Tensor | None
    """(nodes, sensors) interpolation weights."""
    pools: list[Tensor]
    """Per axis, (points, resolution) averaging weights."""
    points: int
    noise: float = 0.0

    @property
    def is_identity(self) -> bool:
        return self.probes is None and not self.pools

    def matrix(self, fields: int) -> Tensor | None:
        """The map of a flat 1D state, or None for the identity."""
        if self.is_identity:
            return None
        one_field = self.pools[0] if self.probes is None else self.probes
        return torch.block_diag(*[one_field] * fields)

    def __call__(self, state: Tensor) -> Tensor:
        if self.probes is not None:
            state = transform(state.flatten(2), self.probes, -1)
        elif self.pools:
            state = transform_axes(state, self.pools)
        return state.flatten(1)


def make_observer(sensors: Sensors, resolution: int | None, domain: Domain) -> Observer:
    if sensors.positions:
        with under("sensors.positions"):
            points = np.array([domain.grid.point(point) for point in sensors.positions])
        probes = np.ones((1, len(points)))
        for axis, centres in zip(domain.axes, points.T, strict=True):
            probes = (probes[:, None] * axis.hats(centres, axis.dx)).reshape(-1, len(points))
        return Observer(domain.tensor(probes), [], len(points), sensors.noise)
    resolution = resolution or DEFAULT_RESOLUTION[domain.dims]
    if max(domain.shape) <= resolution:
        return Observer(None, [], domain.size)
    pools = []
    for axis in domain.axes:
        coarse = replace(axis, points=min(resolution, axis.points))
        pools.append(axis.hats(coarse.nodes, coarse.dx))
    return Observer(None, [domain.tensor(pool) for pool in pools], int(np.prod([p.shape[1] for p in pools])))
