"""One step of a controller. Training, the linear controllers and `codesign.load` all run this one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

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
    """drives = network(readings, memory, t) + linear(readings or state, its memory, t),  where either may be absent.

    The memory holds the linear feedback's estimate of the state, and then what the learned `filters` keep.
    """

    layers: Layers | None = None
    linear: Law | None = None
    filters: Law | None = None
    linear_sees_state: bool = False

    @property
    def memory_sizes(self) -> list[int]:
        return [0 if part is None else part.memory_size for part in (self.linear, self.filters)]

    @property
    def memory_size(self) -> int:
        return sum(self.memory_sizes)

    def __call__(
        self,
        readings: Tensor,
        state: Tensor | None,
        memory: Tensor,
        when: int | Tensor,
        limited: Callable[[Tensor], Tensor],
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Return the drives within their limits, the next memory, and the activations.

        The activations are the network's input and each layer's result. The last is the drives before their limits.
        """
        inputs = torch.cat([readings, memory], dim=1) if self.memory_size else readings
        activations = [inputs, *self.layers(inputs, when)] if self.layers else []
        readings, estimate, filtered = inputs.split([readings.shape[1], *self.memory_sizes], dim=1)
        if self.linear is not None:
            seen = state if self.linear_sees_state and state is not None else readings
            linear_drives, estimate = self.linear(seen, estimate, when)
            activations.append(activations.pop() + linear_drives if activations else linear_drives)
        drives = limited(activations[-1])
        if isinstance(self.linear, Gains) and self.linear.intake is not None:
            estimate = self.linear.corrected(estimate, drives - linear_drives, when)
        memory = estimate
        if self.filters is not None:
            memory = torch.cat([estimate, self.filters(readings, filtered, when)[1]], dim=1)
        if self.layers and self.layers.writer:
            memory = self.layers.written(memory, activations[-2])
        return drives, memory, activations
