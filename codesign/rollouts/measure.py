"""Monte Carlo estimates of how well a feedback performs."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from codesign.errors import warn
from codesign.rollouts.diagnosis import undefined_term
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Paths
from codesign.rollouts.streams import chunks, comfortable_chunk
from codesign.spde.noise import NoiseSample


@dataclass(frozen=True)
class Performance:
    rollouts: int
    objective: float
    objective_stderr: float
    state_cost: float
    control_cost: float
    rms_error: list[float]
    """Per target."""
    mean_command: list[float]
    """Per actuator, the mean of |u|."""
    peak_command: list[float]
    """Per actuator, the largest |u| in any rollout."""
    command_waste: float
    """What the actuators' fields would cost one by one, over what their sum costs."""


@torch.no_grad()
def measure(loop: ClosedLoop, run: Callable[[NoiseSample], Paths], key: tuple[int, ...], rollouts: int) -> Performance:
    """The performance of `run` on independent rollouts."""
    rows, fault = [], None
    apart = together = 0.0
    for chunk in chunks(range(rollouts), comfortable_chunk(loop.task.problem)):
        paths = run(loop.sample(key, chunk))
        terms, errors = paths.terms(), loop.task.state_cost.mean_squares(paths.states[1:])
        sizes = paths.commands.unflatten(-1, (loop.design.actuators.count, -1)).norm(dim=-1)
        rows.append((terms.state_cost.sum(0), terms.control_cost.sum(0), errors, sizes.mean(0), sizes.amax(0)))
        own_costs = (paths.basis.from_commands @ paths.basis.gram * paths.basis.from_commands).sum(1)
        apart += loop.task.dt * (paths.commands.square() * own_costs).sum().item()
        together += terms.control_effort.sum().item()
        if not (fault or terms.state_cost.isfinite().all()):
            fault = undefined_term(paths) or "some rollouts blow up. Lower model.problem.dt."
    state, control, squared_errors, means, peaks = (torch.cat(column).double() for column in zip(*rows, strict=True))
    objective = state + control
    if fault:
        warn(f"the objective is not finite: {fault}")
    return Performance(
        rollouts=rollouts,
        objective=objective.mean().item(),
        objective_stderr=objective.std().item() / math.sqrt(rollouts),
        state_cost=state.mean().item(),
        control_cost=control.mean().item(),
        rms_error=squared_errors.mean(0).sqrt().tolist(),
        mean_command=means.mean(0).tolist(),
        peak_command=peaks.amax(0).tolist(),
        command_waste=apart / together if together > 0 else 1.0,
    )
