"""One step of a controller. Training, the linear controllers, `codesign.load` and the exports all run this one."""

from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from codesign.control.policies.integrator import Integrator
from codesign.control.policies.limiter import Limiter
from codesign.control.policies.part import Part, Signals, joined


class Law(Protocol):
    """A linear feedback with a state of its own, such as an LQG controller. It sees all that it is told in one row.

    One whose `intake` is not None also has `corrected`, by which it learns what drives really acted.
    """

    @property
    def memory_size(self) -> int: ...

    def __call__(self, seen: Tensor, memory: Tensor, when: Any, /) -> tuple[Tensor, Tensor]:
        """Return the drives and the next memory. `when` is the step's number, or a tensor of t / horizon."""


@dataclass(frozen=True)
class Feedback:
    """drives = limiter(network + linear feedback + integral action),  where any part may be absent.

    The memory holds each part's own, in the order of `memory_sizes`. A network may return more than its own memory.
    What comes first is then added to the linear feedback's estimate of the state.
    """

    network: Part | None = None
    linear: Law | None = None
    linear_sees_state: bool = False
    """Whether the linear feedback sees the state and the lagging commands, in place of the readings."""
    limiter: Limiter | None = None
    integrator: Integrator | None = None
    """It sees what the linear feedback sees, without the lagging commands. It needs the limiter."""

    @property
    def memory_sizes(self) -> list[int]:
        parts = (self.linear, self.network, self.limiter, self.integrator)
        return [0 if part is None else part.memory_size for part in parts]

    @property
    def memory_size(self) -> int:
        return sum(self.memory_sizes)

    def __call__(
        self, readings: Tensor, state: Tensor | None, set_points: Tensor, memory: Tensor, when: int | Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the drives within their limits, the next memory, and the physical commands."""
        estimate, learned, actuators, trims = memory.split(self.memory_sizes, dim=1)
        signals, linear, limiter = Signals(set_points, estimate, actuators), self.linear, self.limiter
        seen, lagged, written = readings, actuators[:, :0], estimate[:, :0]
        if self.linear_sees_state and state is not None:
            seen, lagged = state.flatten(1), actuators[:, : limiter.lagged_size if limiter else 0]

        if self.network is not None:
            asked, following = self.network(readings, signals, learned, when)
            written, learned = following.split([following.shape[1] - learned.shape[1], learned.shape[1]], dim=1)
        if linear is not None:
            linear_drives, estimate = linear(joined(seen, set_points, lagged), estimate, when)
            asked = linear_drives if self.network is None else asked + linear_drives
        if self.integrator and limiter:
            trimming, summed = self.integrator(seen, signals, trims, when)
            asked = torch.addmm(asked, trimming, limiter.from_commands)

        drives, actuators, commands = limiter(asked, actuators) if limiter else (asked, actuators, asked)
        if self.integrator and limiter:
            trims = limiter.without_windup(trims, summed, commands)
        if getattr(linear, "intake", None) is not None:
            estimate = linear.corrected(estimate, drives - linear_drives, when)  # type: ignore[union-attr]
        estimate = estimate + written if written.shape[1] else estimate
        return drives, joined(estimate, learned, actuators, trims), commands
