"""The trained controller, which needs neither the equation nor Lightning."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from codesign.control.observer import Observer
from codesign.control.policy import Layers
from codesign.inputs.nested import map_leaves


def saturate(commands: Tensor, limits: list[float]) -> Tensor:
    """Squeeze commands into [low, high] smoothly, so that a saturated one still has a gradient."""
    low, high = limits
    middle, half = (high + low) / 2, (high - low) / 2
    # One rounding error inside, since float32 may not hold the limits themselves.
    margin = torch.finfo(commands.dtype).eps
    squeezed = middle + half * torch.tanh((commands - middle) / half)
    return squeezed.clamp(low + margin * abs(low), high - margin * abs(high))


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
        """(batch, actuators) commands for (batch, fields, *grid) states at one time, or one per state."""
        parts = self._parts
        state = torch.as_tensor(state).to(parts["to_commands"])
        if list(state.shape[1:]) != parts["state_shape"]:
            expected = ", ".join(map(str, ["batch", *parts["state_shape"]]))
            raise ValueError(f"state has shape {tuple(state.shape)}, not (batch, fields, *grid) = ({expected}).")
        return self._act(Observer(parts["probes"], parts["pools"], points=0)(state), t)

    def from_sensors(self, readings: Tensor, t: float | Tensor = 0.0) -> Tensor:
        """The commands for (batch, fields, sensors) readings, if the design has sensors."""
        parts = self._parts
        if parts["probes"] is None:
            raise ValueError("this design has no sensors. Call the controller with the state.")
        readings = torch.as_tensor(readings).to(parts["to_commands"])
        expected = (parts["state_shape"][0], parts["probes"].shape[1])
        if tuple(readings.shape[1:]) != expected:
            raise ValueError(f"readings have shape {tuple(readings.shape)}, not (batch, *{expected}).")
        return self._act(readings.flatten(1), t)

    def _act(self, readings: Tensor, t: float | Tensor) -> Tensor:
        parts = self._parts
        layers = Layers(parts["weights"], parts["biases"], parts["time_weight"])
        t = torch.as_tensor(t, dtype=readings.dtype, device=readings.device).reshape(-1)
        commands = layers(readings, layers.first_bias(t / parts["horizon"])) @ parts["to_commands"]
        return commands if parts["command_limits"] is None else saturate(commands, parts["command_limits"])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Controller":
        """Makes .to(), .cuda() and .double() reach the parts."""
        self._parts = _map_tensors(self._parts, fn)
        return self

    def get_extra_state(self) -> dict[str, Any]:
        return self._parts

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._parts = state


def _map_tensors(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    return map_leaves(value, lambda leaf: function(leaf) if isinstance(leaf, Tensor) else leaf)
