"""The trained controller, which needs neither the equation nor Lightning."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from codesign.control.hardware.measurement import Measurement
from codesign.control.policies.bridge import Bridge, GuardedIntegrator, GuardedLimiter, is_sound, sound_or
from codesign.control.policies.feedback import Feedback
from codesign.control.policies.integrator import Integrator
from codesign.control.policies.module_call import ModuleCall
from codesign.control.policies.network import Layers
from codesign.control.policies.scaled import in_precision
from codesign.inputs.nested import map_leaves
from codesign.linear.gains import Gains
from codesign.spde.fields import join_complex, split_complex


def in_two_terms(level: Tensor, dtype: torch.dtype) -> Tensor:
    """Split float64 values into a float32 part and a remainder, so that a change of precision keeps their sum."""
    rounded = level.float().double()
    return torch.stack([rounded, level - rounded]).to(dtype)


class _Seen(NamedTuple):
    """Readings or states, measured from their level."""

    values: Tensor
    is_sound: Tensor
    is_complex: bool
    """Whether they were given as complex numbers."""


class Controller(nn.Module):
    """A trained feedback from states or sensor readings to physical commands. Get one from `codesign.load`.

        commands, memory' = limited(network + linear feedback)(readings, set points, memory, t)

    States are (batch, fields, *grid), readings (batch, fields, sensors) and commands (batch, actuators).
    Actuators that are wired as `zones` have one command for each zone.
    Inputs may be tensors or NumPy arrays, in the problem's own units. A reading that is NaN, infinite or absurd is
    replaced by the one that the controller expects, and the commands are always within their limits.

    Args:
        parts: The weights, gains and positions, as a checkpoint stores them.
        network: The trained module, if the network is not the default one. It keeps a copy.

    Example:
        >>> import tempfile, torch, codesign
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     brief = {"trainer.max_steps": 1, "trainer.default_root_dir": folder, "model.problem.grid.points": 32}
        ...     controller = codesign.load(codesign.fit("heat", brief))
        >>> controller(torch.zeros(5, 1, 32), t=0.0).shape
        torch.Size([5, 3])
    """

    def __init__(self, parts: dict[str, Any], network: nn.Module | None = None) -> None:
        super().__init__()
        self.set_extra_state(_map_tensors(parts, lambda tensor: tensor.detach().to("cpu", copy=True)))
        self.network = None if network is None else copy.deepcopy(network).cpu().eval().requires_grad_(False)

    @property
    def positions(self) -> Tensor:
        """The actuators' (actuators, dims) positions, in the domain's units."""
        return self._parts["positions"]

    @property
    def zones(self) -> list[int]:
        """The number of the command that drives each actuator, from 1. Actuators in one zone share a command."""
        return list(self._parts.get("zones") or range(1, len(self.positions) + 1))

    @property
    def sensor_positions(self) -> Tensor:
        """The sensors' (sensors, dims) positions, in the domain's units."""
        return self._parts["sensor_positions"]

    @property
    def widths(self) -> Tensor:
        """The (actuators,) widths of the footprints, in the domain's units."""
        return self._parts["widths"]

    @property
    def period(self) -> float:
        """The time from one call of `step` to the next."""
        return self._parts["period"]

    @property
    def set_point_names(self) -> list[str]:
        """The names of the set points, in the order in which the controller takes them."""
        return list(self._parts["set_points"])

    def forward(self, state: Tensor, t: float | Tensor = 0.0, set_points: Tensor | None = None) -> Tensor:
        """Return the (batch, actuators) commands for whole states. A controller with memory needs `step`.

        Complex states give complex commands. They may also be given as real numbers, with each field's
        real and imaginary part in turn, and the commands then come likewise.

        Args:
            state: The (batch, fields, *grid) states. Sensors of values or strain read them without noise or delay.
            t: The time, as one number or one per state.
            set_points: The (batch, set points) values to hold, or one row for all, if the design has any.
        """
        return self._on_state(state, t, None, set_points)[0]

    def from_sensors(self, readings: Tensor, t: float | Tensor = 0.0, set_points: Tensor | None = None) -> Tensor:
        """Return the (batch, actuators) commands for sensor readings. A controller with memory needs `step`.

        Args:
            readings: The (batch, fields, sensors) readings.
            t: The time, as one number or one per row.
            set_points: The (batch, set points) values to hold, or one row for all, if the design has any.
        """
        if self._parts["probes"] is None:
            raise ValueError("this design has no sensors. Call the controller with the state.")
        return self._on_readings(readings, t, None, set_points)[0]

    def initial_memory(self, batch: int = 1) -> Tensor:
        """Return the (batch, size) memory for the first step. The size is 0 if the design has no memory."""
        return self._parts["level"].new_zeros(batch, self._feedback.memory_size)

    def step(
        self, readings: Tensor, t: float | Tensor, memory: Tensor, set_points: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the (batch, actuators) commands and the next memory. Call it once per `period`.

        Args:
            readings: The (batch, fields, sensors) readings; without sensors, the (batch, fields, *grid) states.
            t: The time, as one number or one per row.
            memory: The (batch, size) result of `initial_memory`, or of the previous step.
            set_points: The (batch, set points) values to hold, or one row for all, if the design has any.
        """
        act = self._on_state if self._parts["probes"] is None else self._on_readings
        return act(readings, t, memory, set_points)

    @property
    def _feedback(self) -> Feedback:
        return feedback_of(self._parts, self.network)

    def _on_state(self, given: Any, t: float | Tensor, memory: Any, set_points: Any) -> tuple[Tensor, Tensor]:
        parts = self._parts
        if reads_acceleration(parts):
            raise ValueError("a state does not tell what accelerometers read. Pass their readings to `from_sensors`.")
        seen = self._seen(given, parts["level"], "state has", "(batch, fields, *grid)")
        if parts["probes"] is not None:  # a sensor's reading is bad if it touches a bad node
            state, is_bad = torch.where(seen.is_sound, seen.values, 0.0), (~seen.is_sound).to(seen.values)
            readings = Measurement(parts["probes"], [], parts["read_parts"])(state)
            touched = Measurement(parts["probes"].abs(), [], parts["read_parts"])(is_bad)
            seen = _Seen(readings, touched == 0, seen.is_complex)
        return self._act(seen, t, memory, set_points)

    def _on_readings(self, given: Any, t: float | Tensor, memory: Any, set_points: Any) -> tuple[Tensor, Tensor]:
        seen = self._seen(given, self._parts["sensor_level"], "readings have", "(batch, fields, sensors)")
        return self._act(seen, t, memory, set_points)

    def _seen(self, given: Any, level: Tensor, subject: str, layout: str) -> _Seen:
        """Check an input's shape, and subtract the level before float32 can round it."""
        values = _as_tensor(given)
        is_complex, shape = values.is_complex(), tuple(values.shape)
        if is_complex and not self._parts["is_complex"]:
            raise ValueError(f"{subject} complex values, but this design's fields are real.")
        values = split_complex(values) if is_complex and values.dim() > 1 else values
        if values.shape[1:] != level.shape[1:]:
            fields = level.shape[1] // 2 if is_complex else level.shape[1]
            expected = ", ".join(map(str, ["batch", fields, *level.shape[2:]]))
            raise ValueError(f"{subject} shape {shape}, not {layout} = ({expected}).")
        values = values.to(level.device, torch.float64 if values.dtype == torch.float64 else level.dtype)
        sound = is_sound(values, self._bridge.largest)
        if self._parts["has_level"]:
            values = values - level[0] - level[1]
        return _Seen(values.to(level.dtype), sound, is_complex)

    def _act(self, seen: _Seen, t: float | Tensor, memory: Any, set_points: Any) -> tuple[Tensor, Tensor]:
        parts, feedback, values, sound = self._parts, self._feedback, seen.values.flatten(1), seen.is_sound.flatten(1)
        bridge = self._bridge
        memory = sound_or(self._remembered(memory, feedback.memory_size, values), 0.0)
        set_points = sound_or(self._told(set_points, values), bridge.usual_set_points, bridge.largest)
        t = torch.as_tensor(t, dtype=values.dtype, device=values.device).reshape(-1)
        progress = torch.where(is_sound(t), t / parts["horizon"], -1.0)
        readings, state = torch.where(sound, values, bridge.stand_ins(set_points, memory, progress)), None
        if parts["probes"] is None:
            state = readings.reshape(seen.values.shape) if parts["to_modes"] is None else readings @ parts["to_modes"]
            readings = Measurement(None, parts["pools"])(state)
        if feedback.integrator is not None:
            guarded: Any = GuardedIntegrator(feedback.integrator, self._missed(sound, values))
            feedback = replace(feedback, integrator=guarded)
        _, following, commands = feedback(readings, state, set_points, memory, progress)
        return join_complex(commands) if seen.is_complex else commands, following

    def _missed(self, sound: Tensor, like: Tensor) -> Tensor:
        """Count in each row the bad readings that the integrator reads. Modes are made of all nodes."""
        matrix, count = self._parts["integrator"]["matrix"], sound.shape[1]
        is_read = matrix[:count].abs().sum(1) > 0 if self._parts["to_modes"] is None else like.new_ones(count)
        return ((~sound).to(like) @ is_read.to(like)[:, None])[:, 0]

    def _remembered(self, given: Any, size: int, readings: Tensor) -> Tensor:
        """Check the memory, which may be None if the controller keeps none."""
        if given is None and size:
            raise ValueError(
                "this controller has memory. Start with `memory = controller.initial_memory(batch)`, "
                "and then call `commands, memory = controller.step(readings, t, memory)` once per period."
            )
        expected = (readings.shape[0], size)
        memory = readings.new_zeros(expected) if given is None else _as_tensor(given).to(readings)
        if memory.shape != expected:
            raise ValueError(f"memory has shape {tuple(memory.shape)}, not {expected}. Use `initial_memory`.")
        return memory

    def _told(self, given: Any, readings: Tensor) -> Tensor:
        """Check the set points, and return them with one row for each of the readings."""
        names, batch = self.set_point_names, readings.shape[0]
        if given is None and names:
            raise ValueError(f"this controller needs its set points, {', '.join(names)}. Pass them as `set_points`.")
        values = readings.new_zeros(batch, 0) if given is None else _as_tensor(given).to(readings)
        values = values.reshape(1, -1) if values.dim() < 2 else values
        if values.shape[1:] != (len(names),) or not (values.shape[0] == batch or values.shape[0] == 1):
            shape = tuple(values.shape)
            raise ValueError(f"set_points has shape {shape}, not (batch, set points) = ({batch}, {len(names)}).")
        return values.expand(batch, -1)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Controller":
        """Make .to(), .cuda() and .double() reach the parts."""
        self.set_extra_state(_map_tensors(self._parts, fn))
        if self.network is not None:
            like = self._parts["level"]
            self.network._apply(lambda values: in_precision(values, like.dtype).to(like.device))
        return self

    def train(self, mode: bool = True) -> "Controller":
        """Leave the network in evaluation mode, in which it was trained."""
        self.training = mode
        return self

    def get_extra_state(self) -> dict[str, Any]:
        return self._parts

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._parts, self._bridge = state, Bridge.of(state)


def feedback_of(parts: dict[str, Any], module: nn.Module | None) -> Feedback:
    """Build the feedback that a controller's parts describe, around its module if it has one."""
    network = Layers.of(parts) if module is None else ModuleCall.of(parts["network"], module)
    linear = None if parts["linear"] is None else Gains(**parts["linear"])
    integrator = None if parts["integrator"] is None else Integrator(**parts["integrator"])
    return Feedback(network, linear, parts["probes"] is None, GuardedLimiter(**parts["limiter"]), integrator)


def reads_acceleration(parts: dict[str, Any]) -> bool:
    return parts.get("reads_acceleration", False)


def _as_tensor(given: Any) -> Tensor:
    return given if isinstance(given, Tensor) else torch.from_numpy(np.array(given))


def _map_tensors(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    return map_leaves(value, lambda leaf: function(leaf) if isinstance(leaf, Tensor) else leaf)
