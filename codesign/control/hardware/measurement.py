"""What the policy sees of a state: a few sensors, or the field at a limited resolution."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.control.hardware.connections import SensedFields
from codesign.control.hardware.probes import GridProbes, MeshProbes
from codesign.linear.kalman import delayed
from codesign.primitives import STEADY
from codesign.space.domain import Domain
from codesign.space.grid import Grid
from codesign.space.mesh.domain import MeshDomain
from codesign.space.mesh.mesh import Mesh
from codesign.space.sparse_map import linear_map
from codesign.space.transforms import transform, transform_axes

DEFAULT_RESOLUTION = {1: 64, 2: 16, 3: 6}


@dataclass(frozen=True)
class Measurement:
    """A linear map from (batch, parts, *grid) states to (batch, readings), with the readings' noise and delay."""

    probes: Tensor | None
    """The (nodes, sensors) weights by which sensors read each part, or (flat state, readings) ones; or None."""
    pools: list[Tensor] = field(metadata=STEADY)
    """Per axis, (points, resolution) averaging weights."""
    parts: list[int] | None = None
    """The parts of the state that are read; None is all."""
    errors: Tensor | None = None
    """The standard deviation of each reading's error."""
    delay: int = 0
    gives_state: bool = False
    """Whether the readings are the state as the controller knows it, where the system has other coordinates."""

    def __call__(self, state: Tensor) -> Tensor:
        """Return the readings without delay or noise."""
        state = self.parts_read(state)
        if self.probes is not None:
            state = transform(state.flatten(1).unflatten(1, (-1, len(self.probes))), self.probes, -1)
        elif self.pools:
            state = transform_axes(state, self.pools)
        return state.flatten(1)

    def parts_read(self, state: Tensor) -> Tensor:
        return state if self.parts is None else torch.stack([state[:, part] for part in self.parts], dim=1)

    def first_queue(self, state: Tensor) -> Tensor:
        """Return the (batch, delay, readings) readings in transit at first, as if the field had been at rest."""
        return self(state)[:, None].expand(-1, self.delay, -1) if self.delay else state.new_zeros(len(state), 0)

    def read(self, state: Tensor, queue: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Return the readings that arrive now, given standard normal `draws` for their errors, and the next queue."""
        readings = self(state)
        if self.delay:
            readings, queue = queue[:, 0], torch.cat([queue[:, 1:], readings[:, None]], dim=1)
        return readings if self.errors is None else torch.addcmul(readings, draws, self.errors), queue

    def reader(self, draws: Tensor) -> Callable[[Tensor], Tensor]:
        """Return a function that reads a batch's states in turn. `draws` is (steps, batch, readings)."""
        remaining, queue = itertools.chain(draws, itertools.repeat(draws[-1])), None

        def read(state: Tensor) -> Tensor:
            nonlocal queue
            readings, queue = self.read(state, self.first_queue(state) if queue is None else queue, next(remaining))
            return readings

        return read

    def along(self, states: Tensor, draws: Tensor) -> Tensor:
        """Return the sensors' readings of all (steps, batch, ...) states at once."""
        readings = delayed(self(states.flatten(0, 1)).unflatten(0, states.shape[:2]), self.delay)
        return readings if self.errors is None else torch.addcmul(readings, draws, self.errors)


class MeasurementModel:
    """Makes the Measurement for sensors at float64 (sensors, dims) positions, differentiably."""

    def __init__(self, sensed: SensedFields, resolution: int | None, domain: Domain) -> None:
        self.sensed, self.domain = sensed, domain
        kind: Any = MeshProbes if isinstance(domain, MeshDomain) else GridProbes
        self.probes = kind(domain.to(domain.device, torch.float64), sensed.widths)
        self.errors = domain.tensor(sensed.errors).repeat_interleave(sensed.count) if sensed.error_count else None
        self.resolution = resolution or DEFAULT_RESOLUTION[domain.dims]
        self.readouts = [linear_map(matrix.T, domain.device) for matrix in sensed.readouts] if sensed.count else []
        self._pools: dict[torch.dtype, list[Tensor]] = {}

    def __call__(
        self, positions: Tensor, dtype: torch.dtype | None = None, on_host: np.ndarray | None = None
    ) -> Measurement:
        dtype, sensors = dtype or self.domain.dtype, self.sensed.sensors
        if not self.sensed.count:
            return Measurement(None, self.pools(dtype))
        parts = self.sensed.parts if sensors.fields and not self.readouts else None
        probes = self.probes(positions, on_host)
        probes = self._of_flat_state(probes) if self.readouts else probes
        return Measurement(probes.T.to(dtype).contiguous(), [], parts, self.errors, sensors.delay)

    def rows(self, positions: Tensor, parts: int) -> Tensor:
        """Return (..., readings, unknowns) rows that read a flat state of so many parts, on the CPU."""
        weights = self.probes(positions)
        if self.readouts:
            return self._of_flat_state(weights)
        chosen = torch.eye(parts, dtype=torch.float64)[self.sensed.parts]
        return (chosen[:, None, :, None] * weights[..., None, :, None, :]).flatten(-2).flatten(-3, -2)

    def _of_flat_state(self, weights: Tensor) -> Tensor:
        return torch.cat([readout(weights) for readout in self.readouts], dim=-2)

    def pools(self, dtype: torch.dtype) -> list[Tensor]:
        if self.sensed.reduction:  # its modes are few enough
            return []
        if dtype not in self._pools:
            with torch.inference_mode(False):
                self._pools[dtype] = [pool.to(dtype) for pool in self.probes.pools(self.resolution)]
        return self._pools[dtype]


def points_read(sensors: int, geometry: Grid | Mesh, resolution: int | None) -> int:
    """Count the values that the policy sees of each part of the state."""
    resolution = resolution or DEFAULT_RESOLUTION[geometry.dims]
    most = resolution ** (geometry.dims // len(geometry.shape))  # a mesh's fields have a single axis
    return sensors or math.prod(min(most, points) for points in geometry.shape)
