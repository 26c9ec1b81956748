"""One step of a policy, as the closed loop and the trained controller both take it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from codesign.control.linear_feedback import Gains
from codesign.control.policy import Layers


@dataclass(frozen=True)
class Feedback:
    """The network sees the readings and the memory. That holds the linear feedback's estimate, then the filters'."""

    layers: Layers
    linear: Gains | None
    filters: Gains | None

    @property
    def memory_sizes(self) -> list[int]:
        return [0 if part is None else part.memory_size for part in (self.linear, self.filters)]

    @property
    def memory_size(self) -> int:
        return sum(self.memory_sizes)

    def inputs(self, readings: Tensor, memory: Tensor) -> Tensor:
        return torch.cat([readings, memory], dim=1) if self.memory_size else readings

    def __call__(
        self,
        inputs: Tensor,
        state: Tensor | None,
        when: int | Tensor,
        first_bias: Tensor,
        outs: tuple[Tensor | None, ...] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The drives and the next memory. Only a linear feedback with a projection needs the state."""
        drives = self.layers(inputs, first_bias, outs)
        readings, estimate, filtered = inputs.split([inputs.shape[1] - self.memory_size, *self.memory_sizes], dim=1)
        if self.linear is not None:
            seen = readings if self.linear.projection is None or state is None else state
            linear_drives, estimate = self.linear(seen, estimate, when)
            drives += linear_drives
        if self.filters is None:
            return drives, estimate
        return drives, torch.cat([estimate, self.filters(readings, filtered, when)[1]], dim=1)
