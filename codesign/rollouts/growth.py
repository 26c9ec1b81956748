"""Measure how far rollouts go, also where some or all of them run away."""

from typing import NamedTuple

import torch
from torch import Tensor

from codesign.rollouts.paths import Paths

RUNAWAY = 1e6
"""Rollouts run away if they grow to this many times their first size."""
import os
HEADROOM = float(os.environ.get("HR",10.0))
"""The factor by which a rollout may exceed the usual size and still count as calm."""


class Growth(NamedTuple):
    """The part of a batch of rollouts that says something about the system: all of it, unless rollouts run away."""

    steps: int
    """For how many steps the median rollout stays calm."""
    size: float
    """The largest value that it reaches by then, or that a target asks for."""
    is_calm: Tensor
    """Whether each rollout stays under `bound` for those steps."""

    @property
    def bound(self) -> float:
        return HEADROOM * self.size

    def of(self, history: Tensor) -> Tensor:
        """Select that part of (steps, batch, ...) values."""
        return history[: self.steps, self.is_calm]


@torch.no_grad()
def growth_of(paths: Paths) -> Growth:
    peaks = paths.states.flatten(2).abs().amax(2).double().nan_to_num(torch.inf, torch.inf).cummax(0).values
    usual = peaks.median(1).values.clamp(min=paths.task.state_cost.goals.abs().max())
    is_usual = usual <= (RUNAWAY if usual[-1] <= RUNAWAY * usual[1] else HEADROOM) * usual[1]
    steps = int(is_usual.sum()) - 1
    size = usual[steps].item() or 1.0
    return Growth(steps, size, peaks[steps] <= HEADROOM * size)
