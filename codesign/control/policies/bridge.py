"""Carries a finished controller over values that are NaN, infinite or absurd. Training runs without it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from codesign.control.policies.limiter import Limiter
from codesign.control.policies.part import Part, Signals, joined, within_horizon
from codesign.control.policies.ramps import Ramps

ABSURD = 1e9
"""A reading or a set point is bad beyond this, and beyond this many times the usual ones."""
OVERFLOWING = 1e25
"""A time, a drive or a number in the memory is bad beyond this, since its products may overflow."""


def is_sound(values: Tensor, bound: float = OVERFLOWING) -> Tensor:
    return values.abs() <= bound  # the C export turns this form into a test that -ffast-math cannot remove


def sound_or(values: Tensor, otherwise: Tensor | float, bound: float = OVERFLOWING) -> Tensor:
    return torch.where(is_sound(values, bound), values, otherwise) if values.shape[-1] else values


class StandIns(NamedTuple):
    """The readings that the controller expects:  shift + [set points, memory, ramps(t / horizon)] @ matrix.

    They are flat, and measured from the level. Without sensors, they are the state at the nodes.
    """

    shift: Tensor
    matrix: Tensor | None = None
    ramps: Any = ()
    """The two parts of its `Ramps`, if it follows the time."""
    bounds: Any = ()
    """The lowest and the highest stand-ins, if it reads the memory, to which they feed back."""

    def __call__(self, set_points: Tensor, memory: Tensor, progress: Tensor) -> Tensor:
        if self.matrix is None:
            return self.shift
        features = [set_points, memory] if self.bounds else [set_points]
        if self.ramps:
            features.append(Ramps(*self.ramps)(within_horizon(progress)).expand(memory.shape[0], -1))
        expected = torch.addmm(self.shift, joined(*features), self.matrix)
        return expected.clamp(*self.bounds) if self.bounds else expected


@dataclass(frozen=True)
class Bridge:
    """Says which inputs are bad, and what stands in for them."""

    largest: float
    """The bound on sound readings and set points."""
    stand_ins: StandIns
    usual_set_points: Tensor

    @classmethod
    def of(cls, parts: dict[str, Any]) -> "Bridge":
        centres, sizes = parts["usual"]["centres"], parts["usual"]["sizes"]
        usual = max(map(abs, centres)) + max(sizes[: len(centres)])
        largest = min(ABSURD * max(usual, 1.0), torch.finfo(torch.float32).max)
        readings = len(centres) - len(parts["set_points"])
        stored = parts.get("stand_ins")
        stand_ins = StandIns(**stored) if stored else StandIns(_usual_readings(parts, centres[:readings]))
        return cls(largest, stand_ins, parts["level"].new_tensor(centres[readings:]))


def _usual_readings(parts: dict[str, Any], centres: list[float]) -> Tensor:
    """Return the centres of the network's inputs as stand-ins, for a run that has measured none."""
    level = parts["level" if parts["probes"] is None else "sensor_level"][0].flatten(1)
    if parts["to_modes"] is not None or not any(centres):
        return torch.zeros_like(level).flatten()
    usual = level.new_tensor(centres).view(len(level), -1)
    return ((usual if usual.shape == level.shape else usual.mean(1, keepdim=True)) - level).flatten()


class GuardedLimiter(Limiter):
    """A limiter that takes a bad drive for zero, so that its commands are within their limits whatever is asked."""

    def __call__(self, drives: Tensor, memory: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return super().__call__(sound_or(drives, 0.0), memory)


@dataclass(frozen=True)
class GuardedIntegrator:
    """An integrator that rests while one of its readings is bad, since it would sum a stand-in's error for ever."""

    integrator: Part
    missing: Tensor
    """(batch,): how many of its readings are bad."""

    @property
    def memory_size(self) -> int:
        return self.integrator.memory_size

    def __call__(self, seen: Tensor, signals: Signals, trims: Tensor, progress: Tensor) -> tuple[Tensor, Tensor]:
        return self.integrator(seen, signals, trims, torch.where(self.missing > 0, 0.0, progress))
