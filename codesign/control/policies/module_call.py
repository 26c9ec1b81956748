"""One step of any `nn.Module`, as a part of a feedback."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from codesign.control.policies.interface import Shapes
from codesign.control.policies.part import Signals, joined, within_horizon


@dataclass(frozen=True)
class ModuleCall:
    """Scales a module's inputs, shapes them as it expects, and turns its commands into drives."""

    module: nn.Module
    shapes: Shapes
    memory_size: int
    shift: Tensor
    factor: Tensor
    """The module gets  shift + factor * [readings, set points]."""
    to_drives: Tensor
    windows: Tensor | None
    """For a local module, the weights that give each actuator's neighbourhood from one field's readings."""
    sees_time: bool
    times: Any = None
    """The (steps, 1) times that it is told, where steps are given by their number."""

    @classmethod
    def of(cls, stored: dict[str, Any], module: nn.Module) -> "ModuleCall":
        return replace(cls(module, **stored), shapes=stored_shapes(stored))

    def time_at(self, progress: Tensor) -> Tensor:
        return (within_horizon(progress) if self.sees_time else torch.full_like(progress, 0.5))[:, None]

    def __call__(self, readings: Tensor, signals: Signals, memory: Tensor, when: int | Tensor) -> tuple[Tensor, Tensor]:
        batch, count, (fields, *points) = readings.shape[0], readings.shape[1], self.shapes.readings
        scaled = torch.addcmul(self.shift, joined(readings, signals.set_points), self.factor)
        readings, set_points = scaled[:, :count], scaled[:, count:]
        t = (self.time_at(when) if isinstance(when, Tensor) else self.times[when]).expand(batch, 1)
        copies = len(self.to_drives) // self.shapes.commands
        if self.windows is not None:  # each actuator becomes a row of the batch
            readings = readings.reshape(batch * fields, len(self.windows)) @ self.windows
            readings = readings.view(batch, fields, copies, -1).transpose(1, 2)
            set_points, t = (own[:, None].expand(batch, copies, own.shape[1]).flatten(0, 1) for own in (set_points, t))
        rows = batch * copies
        readings = readings.reshape(rows, fields, *points).contiguous()
        own_memory = memory.reshape(rows, self.memory_size // copies).contiguous()
        commands, following = self.module(readings, set_points, own_memory, t[:, 0].contiguous())
        drives = commands.reshape(batch, len(self.to_drives)) @ self.to_drives
        return drives, following.reshape(batch, self.memory_size) if self.memory_size else memory


def stored_shapes(stored: dict[str, Any]) -> Shapes:
    readings, signals, commands = stored["shapes"]
    return Shapes(tuple(readings), signals, commands)
