"""PID loops, one for each command, with filtered readings, a feedforward and anti-windup."""

from typing import NamedTuple

import torch
from torch import Tensor


class Pid(NamedTuple):
    """A feedback law. Its gains are per sample, and its errors are in the units of the commands."""

    references: Tensor
    """The (steps, commands) errors if all readings and set points were zero."""
    to_errors: Tensor
    """What the readings and then the set points add to those."""
    planned: Tensor
    """The (steps, commands) feedforward, likewise."""
    feedforward: Tensor
    smoothing: Tensor
    """The (2, commands) shares of the way that each of two filters in a row goes in a sample."""
    proportional: Tensor
    integral: Tensor
    derivative: Tensor
    unwinding: Tensor
    """The share of what the limits cut off that is taken from the integral."""
    low: Tensor
    high: Tensor
    to_drives: Tensor

    @property
    def memory_size(self) -> int:
        return 3 * len(self.low)

    def __call__(self, seen: Tensor, memory: Tensor, step: int) -> tuple[Tensor, Tensor]:
        errors = torch.addmm(self.references[step], seen, self.to_errors)
        rough, earlier, sums = memory.split(len(self.low), dim=1)
        rough = rough + self.smoothing[0] * (errors - rough)
        smooth = earlier + self.smoothing[1] * (rough - earlier)
        asked = torch.addmm(self.planned[step], seen, self.feedforward) + sums
        asked = asked + self.proportional * smooth + self.derivative * (smooth - earlier)
        commands = asked.clamp(self.low, self.high)
        sums = sums + self.integral * smooth + self.unwinding * (commands - asked)
        return commands @ self.to_drives, torch.cat([rough, smooth, sums], dim=1)
