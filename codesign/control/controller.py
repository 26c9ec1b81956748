"""The trained controller, which needs neither the equation nor Lightning."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from codesign.control.linear_feedback import Gains
from codesign.control.observer import Observer
from codesign.control.policy import Layers
from codesign.inputs.nested import map_leaves
from codesign.spde.fields import join_complex, split_complex


def saturate(commands: Tensor, limits: list[float]) -> Tensor:
    """Squeeze commands into [low, high] smoothly, so that a saturated one still has a gradient."""
    low, high = limits
    middle, half = (high + low) / 2, (high - low) / 2
    # One rounding error inside, since float32 may not hold the limits themselves.
    margin = torch.finfo(commands.dtype).eps
    squeezed = middle + half * torch.tanh((commands - middle) / half)
    return squeezed.clamp(low + margin * abs(low), high - margin * abs(high))


def in_two_terms(level: Tensor, dtype: torch.dtype) -> Tensor:
    """float64 values as a sum of two that float32 holds, so that no change of precision moves them."""
    rounded = level.float().double()
    return torch.stack([rounded, level - rounded]).to(dtype)


class Controller(nn.Module):
    """Feedback from a state and a time to physical commands. Get one from `codesign.load`."""

    def __init__(self, parts: dict[str, Any]) -> None:
        super().__init__()
        self._parts = _map_tensors(parts, lambda tensor: tensor.detach().to("cpu", copy=True))

    @property
    def positions(self) -> Tensor:
        """(actuators, dims), in the domain's units."""
        return self._parts["positions"]

    @property
    def widths(self) -> Tensor:
        """(actuators,), in the domain's units."""
        return self._parts["widths"]

    def forward(self, state: Tensor, t: float | Tensor = 0.0) -> Tensor:
        """(batch, actuators) commands for (batch, fields, *grid) states at one time, or one per state.

        Complex states give complex commands. They may also be given as real numbers, with each field's
        real and imaginary part in turn, and the commands then come likewise.
        """
        parts = self._parts
        state, is_complex = self._relative(state, parts["level"], "state has", "(batch, fields, *grid)")
        commands = self._act(Observer(parts["probes"], parts["pools"], points=0)(state), t, state)
        return join_complex(commands) if is_complex else commands

    def from_sensors(self, readings: Tensor, t: float | Tensor = 0.0) -> Tensor:
        """The commands for (batch, fields, sensors) readings, if the design has sensors."""
        if self._parts["probes"] is None:
            raise ValueError("this design has no sensors. Call the controller with the state.")
        level = self._parts["sensor_level"]
        readings, is_complex = self._relative(readings, level, "readings have", "(batch, fields, sensors)")
        commands = self._act(readings.flatten(1), t)
        return join_complex(commands) if is_complex else commands

    def _relative(self, given: Any, level: Tensor, subject: str, layout: str) -> tuple[Tensor, bool]:
        """The real values less the level, which comes off before float32 can round them; and if they were complex."""
        values = given if isinstance(given, Tensor) else torch.from_numpy(np.array(given))
        is_complex, shape = values.is_complex(), tuple(values.shape)
        if is_complex and not self._parts["is_complex"]:
            raise ValueError(f"{subject} complex values, but this design's fields are real.")
        values = split_complex(values) if is_complex and values.dim() > 1 else values
        if values.shape[1:] != level.shape[1:]:
            fields = level.shape[1] // 2 if is_complex else level.shape[1]
            expected = ", ".join(map(str, ["batch", fields, *level.shape[2:]]))
            raise ValueError(f"{subject} shape {shape}, not {layout} = ({expected}).")
        values = values.to(level.device)
        if self._parts["has_level"]:
            values = values - level[0] - level[1]
        return values.to(level.dtype), is_complex

    def _act(self, readings: Tensor, t: float | Tensor, state: Tensor | None = None) -> Tensor:
        parts = self._parts
        layers = Layers(parts["weights"], parts["biases"], parts["time_weight"])
        t = torch.as_tensor(t, dtype=readings.dtype, device=readings.device).reshape(-1)
        drives = layers(readings, layers.first_bias(t / parts["horizon"]))
        if parts["linear"] is not None and state is not None:
            drives = drives + _linear_drives(Gains(**parts["linear"]), state, t / parts["horizon"])
        commands = drives @ parts["to_commands"]
        return commands if parts["command_limits"] is None else saturate(commands, parts["command_limits"])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Controller":
        """Makes .to(), .cuda() and .double() reach the parts."""
        self._parts = _map_tensors(self._parts, fn)
        return self

    def get_extra_state(self) -> dict[str, Any]:
        return self._parts

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._parts = state


def _linear_drives(gains: Gains, state: Tensor, progress: Tensor) -> Tensor:
    """Gains fade as the horizon nears its end. Past it, those of its middle serve."""
    steps = len(gains.shifts)
    step = (progress * steps + 0.01).floor().long()
    step = torch.where((step >= 0) & (step < steps), step, steps // 2)
    features = state.flatten(1) @ gains.projection
    return (features[..., None] * gains.matrices[step]).sum(1) + gains.shifts[step]


def _map_tensors(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    return map_leaves(value, lambda leaf: function(leaf) if isinstance(leaf, Tensor) else leaf)
