"""What the policy sees of a state: a few sensors, or the field at a limited resolution."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from codesign.control.probes import GridProbes, MeshProbes
from codesign.control.sensors import Sensors as Sensors
from codesign.control.wiring import Sensing
from codesign.spde.space.domain import Domain, transform, transform_axes
from codesign.spde.space.grid import Grid
from codesign.spde.space.mesh.domain import MeshDomain
from codesign.spde.space.mesh.mesh import Mesh

DEFAULT_RESOLUTION = {1: 64, 2: 16, 3: 6}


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
        kind: Any = MeshProbes if isinstance(domain, MeshDomain) else GridProbes
        self.probes = kind(domain.to(domain.device, torch.float64), sensing.widths)
        self.errors = domain.tensor(sensing.errors).repeat_interleave(sensing.count) if sensing.error_count else None
        resolution = resolution or DEFAULT_RESOLUTION[domain.dims]
        self.pools: list[Tensor] = [] if sensing.count else self.probes.pools(resolution)
        self.points = sensing.count or points_seen(domain.geometry, resolution)
        """Readings per part."""

    def __call__(self, positions: Tensor, dtype: torch.dtype | None = None) -> Observer:
        dtype, sensors = dtype or self.domain.dtype, self.sensing.sensors
        if not self.sensing.count:
            return Observer(None, [pool.to(dtype) for pool in self.pools])
        parts = self.sensing.parts if sensors.fields else None
        return Observer(self.probes(positions).T.to(dtype).contiguous(), [], parts, self.errors, sensors.delay)


def points_seen(geometry: Grid | Mesh, resolution: int) -> int:
    """Of each part of the state, by a policy without sensors."""
    most = resolution ** (geometry.dims // len(geometry.shape))  # a mesh's fields have a single axis
    return math.prod(min(most, points) for points in geometry.shape)
