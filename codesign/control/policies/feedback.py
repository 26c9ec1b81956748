"""One step of a policy, as the closed loop and the trained controller both take it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from codesign.control.policies.network import Layers
from codesign.linear.gains import Gains


@dataclass(frozen=True)
class Feedback:
    """The network sees the readings and the memory. That holds the linear feedback's estimate, then the filters'."""

    layers: Layers
    linear: Gains | None
    filters: Gains | None
    linear_sees_state: bool
    """Otherwise it sees the readings."""

    @property
    def memory_sizes(self) -> list[int]:
        return [0 if part is None else part.memory_size for part in (self.linear, self.filters)]

    @property
    def memory_size(self) -> int:
        return sum(self.memory_sizes)

    def inputs(self, readings: Tensor, memory: Tensor) -> Tensor:
        return torch.cat([readings, memory], dim=1) if self.memory_size else readings

    def __call__(
        self, inputs: Tensor, state: Tensor | None, when: int | Tensor, first_bias: Tensor
    ) -> tuple[list[Tensor], Tensor]:
        """Each layer's result, of which the last is the drives; and the next memory."""
        results = self.layers(inputs, first_bias)
        readings, estimate, filtered = inputs.split([inputs.shape[1] - self.memory_size, *self.memory_sizes], dim=1)
        if self.linear is not None:
            seen = state if self.linear_sees_state and state is not None else readings
            linear_drives, estimate = self.linear(seen, estimate, when)
            results[-1] = results[-1] + linear_drives
        if self.filters is None:
            return results, estimate
        return results, torch.cat([estimate, self.filters(readings, filtered, when)[1]], dim=1)
