"""What the policy sees of a state: a few sensors, or the field at a limited resolution."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from codesign.control.sensors import Sensors as Sensors
from codesign.control.wiring import Sensing
from codesign.spde.space.axis import Axis
from codesign.spde.space.domain import Domain, transform, transform_axes

DEFAULT_RESOLUTION = {1: 64, 2: 16, 3: 6}
NUDGE = 1e-3
"""Of a cell."""


@dataclass(frozen=True)
class Observer:
    """A linear map from (batch, parts, *grid) states to (batch, readings), and what befalls those on their way."""

    probes: Tensor | None
    """(nodes, sensors) weights."""
    pools: list[Tensor]
    """Per axis, (points, resolution) averaging weights."""
    parts: list[int] | None = None
    """Those that are read; None is all."""
    errors: Tensor | None = None
    """Per reading, the standard deviation."""
    delay: int = 0

    @property
    def is_identity(self) -> bool:
        return self.probes is None and not self.pools

    def matrix(self, parts: int) -> Tensor | None:
        """The map of a flat state; None for the identity. Pools must be those of one axis."""
        if self.is_identity:
            return None
        one_part = self.pools[0] if self.probes is None else self.probes
        blocks = torch.block_diag(*[one_part] * parts).chunk(parts, dim=1)
        return torch.cat([blocks[part] for part in self.parts or range(parts)], dim=1)

    def __call__(self, state: Tensor) -> Tensor:
        """At once, and without errors."""
        if self.parts is not None:
            state = torch.stack([state[:, part] for part in self.parts], dim=1)
        if self.probes is not None:
            state = transform(state.flatten(2), self.probes, -1)
        elif self.pools:
            state = transform_axes(state, self.pools)
        return state.flatten(1)

    def reader(self, draws: Tensor) -> Callable[[Tensor], Tensor]:
        """Takes a batch's states in turn, and gives the readings that arrive. `draws` is (steps, batch, readings).

        The field is taken to have rested in its first state before the start.
        """
        taken: list[Tensor] = []

        def read(state: Tensor) -> Tensor:
            step = len(taken)
            taken.append(self(state))
            readings = taken[max(step - self.delay, 0)]
            if self.errors is None:
                return readings
            return torch.addcmul(readings, draws[min(step, len(draws) - 1)], self.errors)

        return read

    def along(self, states: Tensor, draws: Tensor) -> Tensor:
        """The same for all (steps, batch, ...) states at once."""
        readings = delayed(self(states.flatten(0, 1)).unflatten(0, states.shape[:2]), self.delay)
        return readings if self.errors is None else torch.addcmul(readings, draws, self.errors)


def delayed(history: Tensor, steps: int) -> Tensor:
    if not steps:
        return history
    return torch.cat([history[:1].expand(steps, *history.shape[1:]), history])[: len(history)]


class Optics:
    """Makes the Observer for sensors at float64 (sensors, dims) positions, differentiably."""

    def __init__(self, sensing: Sensing, resolution: int | None, domain: Domain) -> None:
        self.sensing, self.domain = sensing, domain
        exact = domain.to(domain.device, torch.float64)
        self.nodes = [exact.tensor(axis.nodes) for axis in domain.axes]
        self.volumes = [exact.tensor(axis.volumes) for axis in domain.axes]
        self.widths = exact.tensor(sensing.widths)[:, None]
        self.errors = domain.tensor(sensing.errors).repeat_interleave(sensing.count) if sensing.error_count else None
        self.pools: list[Tensor] = []
        resolution = resolution or DEFAULT_RESOLUTION[domain.dims]
        if not sensing.count and max(domain.shape) > resolution:
            for axis in domain.axes:
                coarse = replace(axis, points=min(resolution, axis.points))
                self.pools.append(exact.tensor(axis.hats(coarse.nodes, coarse.dx)))
        self.points = sensing.count or math.prod(min(resolution, points) for points in domain.shape)
        """Readings per part."""

    def __call__(self, positions: Tensor, dtype: torch.dtype | None = None) -> Observer:
        dtype, sensors = dtype or self.domain.dtype, self.sensing.sensors
        if not self.sensing.count:
            return Observer(None, [pool.to(dtype) for pool in self.pools])
        parts = self.sensing.parts if sensors.fields else None
        return Observer(self.probes(positions).T.to(dtype).contiguous(), [], parts, self.errors, sensors.delay)

    def probes(self, positions: Tensor) -> Tensor:
        """(..., sensors, nodes) weights that sum to one, for (..., sensors, dims) positions."""
        product = positions.new_ones(*positions.shape[:-1], 1)
        for index, axis in enumerate(self.domain.axes):
            offsets = self.nodes[index] - positions[..., index, None]
            profile = _interpolation(axis, offsets)
            if any(self.sensing.widths):
                bell = torch.exp(-0.5 * (axis.separation(offsets) / self.widths.clamp(min=axis.dx / 2)) ** 2)
                bell = torch.threshold(bell, 1e-20, 0.0) * self.volumes[index]  # subnormal tails are slow
                profile = torch.where(self.widths > 0, bell / bell.sum(-1, keepdim=True), profile)
            product = (product[..., None] * profile[..., None, :]).flatten(-2)
        return product


def _interpolation(axis: Axis, offsets: Tensor) -> Tensor:
    """Linear. On a node, where learned sensors stand, its gradient is the mean of the slopes on either side."""

    def hats(offsets: Tensor) -> Tensor:
        weights = (1 - axis.separation(offsets) / axis.dx).clamp(min=0)
        return weights / weights.sum(-1, keepdim=True)

    if not offsets.requires_grad:
        return hats(offsets)
    both_sides = (hats(offsets + NUDGE * axis.dx) + hats(offsets - NUDGE * axis.dx)) / 2
    return hats(offsets.detach()) + (both_sides - both_sides.detach())
