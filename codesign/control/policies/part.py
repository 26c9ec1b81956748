"""What the parts of a policy have in common."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor


class Signals(NamedTuple):
    """All that a part is told beside its readings, as (batch, any) values."""

    set_points: Tensor
    estimate: Tensor
    """The linear feedback's estimate of the state."""
    actuators: Tensor
    """What the limiter knows of the actuators."""


class Part(Protocol):
    """(readings, signals, memory, t) -> (output, next memory).  The time is the step's number, or t / horizon."""

    @property
    def memory_size(self) -> int: ...

    def __call__(self, readings: Tensor, signals: Signals, memory: Tensor, when: Any, /) -> tuple[Tensor, Tensor]: ...


def joined(*pieces: Tensor) -> Tensor:
    """Put (batch, any) values side by side, without a copy if only one has any."""
    filled = [piece for piece in pieces if piece.shape[1]]
    return torch.cat(filled, dim=1) if len(filled) > 1 else (filled or pieces)[0]


def within_horizon(progress: Tensor) -> Tensor:
    """Replace each t / horizon outside [0, 1] by the middle, since a network has learned no other time."""
    return torch.where((progress >= 0) & (progress <= 1), progress, 0.5)
