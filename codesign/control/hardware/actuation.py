"""The way from a controller's commands to the field: the hold, the actuators' own dynamics, their lag and gain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from codesign.control.actuators import Actuators
from codesign.control.hardware.footprints import Basis
from codesign.errors import require, under
from codesign.primitives import STEADY
from codesign.spde.stepping.methods import call


@dataclass(frozen=True)
class Actuation:
    """Turns the drives that a controller gives into those that act. Drives are commands, expressed in `basis`."""

    basis: Basis
    dt: float
    command_price: float = 0.0
    is_sample: Tensor | None = None
    """(steps, 1): 1 where a new command is taken, and 0 where the last is held. None takes one at every step."""
    clipping: Sequence[Tensor] = ()
    """The lowest and highest command, and the lowest and highest change of one, if those are enforced here."""
    response: Tensor | None = None
    """The share of the way to its command that each actuator goes in one step, if any lags."""
    first_states: Sequence[Tensor] = ()
    stages: Sequence[Callable[[Tensor, Tensor, float], tuple[Tensor, Tensor]]] = field(default=(), metadata=STEADY)
    """The `step` of each of the actuators' dynamics."""

    def passes_drives(self, gains: Tensor) -> bool:
        """Tell whether drives act as they are, under those (..., commands or 0) gains."""
        return self.is_sample is None and self.response is None and not self.stages and not gains.shape[-1]

    def commands(self, results: Sequence[Tensor]) -> Tensor:
        """Return the physical commands that are in force, from the results of `step`."""
        return results[0] if len(results) > 1 else results[0] @ self.basis.to_commands

    def at_rest(self, batch: int) -> list[Tensor]:
        """Return the actuators' states before the first step: the held command, those of `stages`, and the lag's."""
        zeros = self.basis.gram.new_zeros(batch, len(self.basis.gram))
        own = [state.expand(batch, *state.shape[1:]) for state in self.first_states]
        return [zeros] * (self.is_sample is not None) + own + [zeros] * (self.response is not None)

    def sampled(self, new: Tensor, held: Tensor, step: int) -> Tensor:
        """Return the new values if this step is a sample, and otherwise the held ones."""
        if self.is_sample is None or not new.shape[1]:
            return new
        return torch.where(self.is_sample[step] > 0, new, held)

    def step(
        self, drives: Tensor, states: Sequence[Tensor], gains: Tensor, step: int
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Take one step's (batch, commands) drives, and return its results and the next states.

        The results are the commands in force and the drives that act; or the drives alone, if they act as they are.
        """
        if self.passes_drives(gains):
            return [drives], []
        commands, remaining, following = drives @ self.basis.to_commands, iter(states), []
        if self.is_sample is not None:
            held = next(remaining)
            if self.clipping:
                commands = (held + (commands - held).clamp(*self.clipping[2:])).clamp(*self.clipping[:2])
            commands = self.sampled(commands, held, step)
            following.append(commands)
        acting = commands
        for stage in self.stages:
            acting, state = stage(acting, next(remaining), self.dt)
            following.append(state)
        if self.response is not None:
            lagged = next(remaining)
            acting = torch.addcmul(lagged, acting - lagged, self.response)
            following.append(acting)
        acting = acting * gains if gains.shape[1] else acting
        return [commands, acting @ self.basis.from_commands], following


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
