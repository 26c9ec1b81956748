"""One step of a controller. Training, the linear controllers and `codesign.load` all run this one."""

from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from codesign.control.policies.integrator import Integrator
from codesign.control.policies.limiter import Limiter
from codesign.control.policies.network import Layers
from codesign.linear.gains import Gains


class Law(Protocol):
    """A feedback with a state of its own, such as an LQG controller or a recurrent memory."""

    @property
    def memory_size(self) -> int: ...

    def __call__(self, seen: Tensor, memory: Tensor, when: Any, /) -> tuple[Tensor, Tensor]:
        """Return the drives and the next memory. `when` is the step's number, or a tensor of t / horizon."""


@dataclass(frozen=True)
class Feedback:
    """drives = limiter(network + linear feedback + integral action),  where any part may be absent.

    The network sees the readings, the set points, the memory and t. The linear feedback sees the readings or the state,
    and the set points. The memory holds its estimate of the state, what the learned `filters` keep, what the limiter
    knows of the actuators, and last the integrator's trims, which the network does not see.
    """

    layers: Layers | None = None
    linear: Law | None = None
    filters: Law | None = None
    linear_sees_state: bool = False
    """Whether the linear feedback sees the state and the lagging commands, in place of the readings."""
    limiter: Limiter | None = None
    integrator: Integrator | None = None
    """It sees what the linear feedback sees, without the lagging commands. It needs the limiter."""

    @property
    def memory_sizes(self) -> list[int]:
        parts = (self.linear, self.filters, self.limiter, self.integrator)
        return [0 if part is None else part.memory_size for part in parts]

    @property
    def memory_size(self) -> int:
        return sum(self.memory_sizes)

    def __call__(
        self, readings: Tensor, state: Tensor | None, set_points: Tensor, memory: Tensor, when: int | Tensor
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Return the drives within their limits, the next memory, and the activations.

        The activations are the network's input and each layer's result. The last is the drives before their limits.
        """
        told = _joined(readings, set_points)
        inputs = _joined(told, memory)
        estimate, filtered, tracked, trims = memory.split(self.memory_sizes, dim=1)
        activations = [inputs, *self.layers(inputs[:, : len(self.layers.weights[0])], when)] if self.layers else []
        seen, lagged = told, tracked[:, :0]
        if self.linear_sees_state and state is not None:
            seen = _joined(state.flatten(1), set_points)
            lagged = tracked[:, : self.limiter.lagged_size] if self.limiter else lagged
        if self.linear is not None:
            linear_drives, estimate = self.linear(_joined(seen, lagged), estimate, when)
            activations.append(activations.pop() + linear_drives if activations else linear_drives)
        if self.integrator and self.limiter:
            activations.append(torch.addmm(activations.pop(), trims, self.limiter.from_commands))
            trims = self.integrator(seen, trims, self.commands(activations, memory), self.limiter, when)
        drives, tracked = self.limiter(activations[-1], tracked) if self.limiter else (activations[-1], tracked)
        if isinstance(self.linear, Gains) and self.linear.intake is not None:
            estimate = self.linear.corrected(estimate, drives - linear_drives, when)
        learned = estimate if self.filters is None else _joined(estimate, self.filters(told, filtered, when)[1])
        if self.layers and self.layers.writer:
            learned = self.layers.written(learned, activations[-2][:, : len(self.layers.weights[-1])])
        return drives, _joined(learned, tracked, trims), activations

    def commands(self, activations: list[Tensor], memory: Tensor) -> Tensor:
        """Return a step's physical commands, from its activations and the memory with which it began."""
        assert self.limiter is not None
        return self.limiter.commands(activations[-1], memory.split(self.memory_sizes, dim=1)[2])


def _joined(*pieces: Tensor) -> Tensor:
    """Put (batch, any) values side by side, without a copy if only one has any."""
    filled = [piece for piece in pieces if piece.shape[1]]
    return torch.cat(filled, dim=1) if len(filled) > 1 else (filled or pieces)[0]
