"""What the policy sees of a state: a few sensors, or the field at a limited resolution."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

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
    """A linear map from (batch, parts, *grid) states to (batch, readings), with the readings' noise and delay.

    Its queue holds the velocities that accelerometers remember, and then the readings that are on their way.
    """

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
    window: int = 0
    """The steps over which accelerometers average. Their probes give a velocity over that time. Others have none."""
    from_base: Tensor | None = None
    """The (displacements, readings) share of one step's acceleration of the supports in them, if those move."""

    def __call__(self, state: Tensor) -> Tensor:
        """Return the readings of a state that stays as it is, without noise."""
        return torch.zeros_like(self._probed(state)) if self.window else self._probed(state)

    def _probed(self, state: Tensor) -> Tensor:
        state = self.parts_read(state)
        if self.probes is not None:
            state = transform(state.flatten(1).unflatten(1, (-1, len(self.probes))), self.probes, -1)
        elif self.pools:
            state = transform_axes(state, self.pools)
        return state.flatten(1)

    def parts_read(self, state: Tensor) -> Tensor:
        return state if self.parts is None else torch.stack([state[:, part] for part in self.parts], dim=1)

    def first_queue(self, state: Tensor) -> Tensor:
        """Return the (batch, window + delay, readings) queue at first, as if the field had been at rest."""
        if self.window:
            return pad(self._probed(state)[:, None].expand(-1, self.window, -1), (0, 0, 0, self.delay))
        return self(state)[:, None].expand(-1, self.delay, -1) if self.delay else state.new_zeros(len(state), 0)

    def read(self, state: Tensor, queue: Tensor, felt: Tensor) -> tuple[Tensor, Tensor]:
        """Return the readings that arrive now, and the next queue.

        Args:
            felt: All that reaches the sensors beside the state. That is the supports' acceleration in the coming
                step, if there is a `from_base`, and then standard normal draws, if there are `errors`.
        """
        readings, remembered = self._probed(state), []
        if self.window:
            # Velocities are measured from the supports, so whatever those gain, the remembered ones lose.
            remembered = [*(queue[:, row] for row in range(1, self.window)), readings]
            if self.from_base is not None:
                remembered = [own - felt[:, : len(self.from_base)] @ self.from_base for own in remembered]
            readings = readings - queue[:, 0]
        following = [own[:, None] for own in remembered]
        if self.delay:
            following += [queue[:, self.window + 1 :], readings[:, None]]
            readings = queue[:, self.window]
        return self._with_errors(readings, felt), torch.cat(following, dim=1) if following else queue

    def _with_errors(self, readings: Tensor, felt: Tensor) -> Tensor:
        if self.errors is None:
            return readings
        draws = felt if self.from_base is None else felt[..., len(self.from_base) :]
        return torch.addcmul(readings, draws, self.errors)

    def reader(self, felt: Tensor) -> Callable[[Tensor], Tensor]:
        """Return a function that reads a batch's states in turn. `felt` is (steps, batch, any)."""
        remaining, queue = itertools.chain(felt, itertools.repeat(felt[-1])), None

        def read(state: Tensor) -> Tensor:
            nonlocal queue
            readings, queue = self.read(state, self.first_queue(state) if queue is None else queue, next(remaining))
            return readings

        return read

    def along(self, states: Tensor, felt: Tensor) -> Tensor:
        """Return the sensors' readings of all (steps, batch, ...) states at once."""
        readings = self._probed(states.flatten(0, 1)).unflatten(0, states.shape[:2])
        if self.from_base is not None:
            gained = felt[..., : len(self.from_base)] @ self.from_base
            readings = readings + gained.cumsum(0) - gained
        if self.window:
            readings = readings - delayed(readings, self.window)
        return self._with_errors(delayed(readings, self.delay), felt)

    def without(self, sensor: int, count: int) -> "Measurement":
        """Let one of so many sensors read the level from which states are measured, whatever the field does."""

        def silenced(columns: Tensor | None) -> Tensor | None:
            if columns is not None:
                columns = columns.clone()
                columns[:, sensor::count] = 0
            return columns

        return replace(self, probes=silenced(self.probes), from_base=silenced(self.from_base))


class MeasurementModel:
    """Makes the Measurement for sensors at float64 (sensors, dims) positions, differentiably."""

    def __init__(self, sensed: SensedFields, resolution: int | None, domain: Domain) -> None:
        self.sensed, self.domain = sensed, domain
        kind: Any = MeshProbes if isinstance(domain, MeshDomain) else GridProbes
        self.probes = kind(domain.to(domain.device, torch.float64), sensed.widths)
        self.errors = domain.tensor(sensed.errors).repeat_interleave(sensed.count) if sensed.error_count else None
        self.resolution = resolution or DEFAULT_RESOLUTION[domain.dims]
        self.readouts = [linear_map(matrix.T, domain.device) for matrix in sensed.readouts] if sensed.count else []
        self.from_base: Tensor | None = None
        if sensed.accelerometers and (along := sensed.accelerometers.from_base) is not None:
            self.from_base = domain.to(domain.device, torch.float64).tensor(along.repeat(sensed.count, axis=1))
        self._pools: dict[torch.dtype, list[Tensor]] = {}

    def __call__(
        self, positions: Tensor, dtype: torch.dtype | None = None, on_host: np.ndarray | None = None
    ) -> Measurement:
        dtype, sensors = dtype or self.domain.dtype, self.sensed.sensors
        if not self.sensed.count:
            return Measurement(None, self.pools(dtype))
        accelerometers = self.sensed.accelerometers
        parts = self.sensed.parts if self.sensed.reads_some and not self.readouts else None
        probes = self.probes(positions, on_host)
        probes = self._of_flat_state(probes) if self.readouts else probes
        if self.sensed.own_parts:
            parts, probes = self.sensed.own_parts, torch.block_diag(*probes)
        window, span = (accelerometers.window, accelerometers.window * accelerometers.dt) if accelerometers else (0, 1)
        from_base = None if self.from_base is None else (self.from_base / window).to(dtype)
        probes = (probes / span if window else probes).T.to(dtype).contiguous()
        return Measurement(probes, [], parts, self.errors, sensors.delay, window=window, from_base=from_base)

    def rows(self, positions: Tensor, parts: int) -> Tensor:
        """Return (..., readings, unknowns) rows that read a flat state of so many parts, on the CPU.

        Accelerometers on moving supports also read those, as `with_accelerations` appends them to the state.
        """
        weights = self.probes(positions)
        if self.readouts:
            rows = self._of_flat_state(weights)
        elif self.sensed.own_parts:
            rows = (
                torch.eye(parts, dtype=torch.float64)[self.sensed.own_parts, :, None] * weights[..., None, :]
            ).flatten(-2)
        else:
            chosen = torch.eye(parts, dtype=torch.float64)[self.sensed.parts]
            rows = (chosen[:, None, :, None] * weights[..., None, :, None, :]).flatten(-2).flatten(-3, -2)
        if self.from_base is None:
            return rows
        return torch.cat([rows, self.from_base.T.expand(*rows.shape[:-1], -1)], dim=-1)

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
