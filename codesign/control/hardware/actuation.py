"""The way from a policy's output to the field: the command limits, and then the actuators' own dynamics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from codesign.control.actuators import Actuators
from codesign.control.hardware.footprints import Basis
from codesign.errors import require, under
from codesign.native.kernel import STEADY
from codesign.spde.stepping.methods import call


@dataclass(frozen=True)
class Actuation:
    """Turns the drives that a policy asks for into those that act. Drives are commands, expressed in `basis`."""

    basis: Basis
    dt: float
    command_price: float = 0.0
    limits: list[float] | None = None
    first_states: Sequence[Tensor] = ()
    stages: Sequence[Callable[[Tensor, Tensor, float], tuple[Tensor, Tensor]]] = field(default=(), metadata=STEADY)
    """The `step` of each of the actuators' dynamics."""

    @classmethod
    def of(cls, actuators: Actuators, basis: Basis, dt: float, is_limited: bool = True) -> "Actuation":
        states = [stage.initial_state(basis.gram.new_zeros(1, len(basis.gram))) for stage in actuators.dynamics]
        limits = actuators.command_limits if is_limited else None
        return cls(basis, dt, actuators.command_price, limits, states, [stage.step for stage in actuators.dynamics])

    def limited(self, drives: Tensor) -> Tensor:
        if self.limits is None:
            return drives
        return saturate(drives @ self.basis.to_commands, self.limits) @ self.basis.from_commands

    def at_rest(self, batch: int) -> list[Tensor]:
        """Return the actuators' states before the first step of a batch."""
        return [state.expand(batch, *state.shape[1:]) for state in self.first_states]

    def step(self, drives: Tensor, states: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """Pass one step's limited (batch, commands) drives through the dynamics. Return what acts, and their states."""
        if not self.stages:
            return drives, []
        commands, following = drives @ self.basis.to_commands, []
        for stage, state in zip(self.stages, states, strict=True):
            commands, state = stage(commands, state, self.dt)
            following.append(state)
        return commands @ self.basis.from_commands, following

    def along(self, drives: Tensor) -> Tensor:
        """Pass the (steps, batch, commands) drives of whole rollouts through the dynamics."""
        if not self.stages:
            return drives
        states, history = self.at_rest(drives.shape[1]), []
        for requested in drives:
            applied, states = self.step(requested, states)
            history.append(applied)
        return torch.stack(history)


@under("actuators.dynamics")
def check_dynamics(actuators: Actuators, command_count: int) -> None:
    """Take one step of each of the actuators' dynamics, and refuse one that fails or changes a shape."""
    commands, shapes = torch.zeros(1, command_count), f"Commands are (batch, {command_count})."
    for stage in actuators.dynamics:
        state = call(stage, "initial_state", shapes, commands)
        results = call(stage, "step", shapes, commands, state, 1.0)
        found = [getattr(each, "shape", None) for each in results] if isinstance(results, tuple) else None
        message = f"{type(stage).__name__}.step() must return (applied, state), shaped like its arguments. {shapes}"
        require(isinstance(state, Tensor) and found == [commands.shape, state.shape], "", message)


def saturate(commands: Tensor, limits: list[float]) -> Tensor:
    """Squeeze commands into [low, high] smoothly, so that a saturated one still has a gradient."""
    low, high = limits
    middle, half = (high + low) / 2, (high - low) / 2
    # One rounding error inside, since float32 may not hold the limits themselves.
    margin = torch.finfo(commands.dtype).eps
    squeezed = middle + half * torch.tanh((commands - middle) / half)
    return squeezed.clamp(low + margin * abs(low), high - margin * abs(high))
