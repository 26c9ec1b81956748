"""Give a trained controller integral action, where it can measure its error and that does no harm.

An optimal controller trades a small steady error for cheaper control, and a network is exact only on what it has met.
The integrator removes both. It is tuned as a plant is: from step responses of the closed loop. See Davison (1976),
"Multivariable tuning regulators: the feedforward and robust control of a general servomechanism problem".
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.control.policies.integrator import Integrator
from codesign.control.policies.limiter import FAR
from codesign.errors import InputError
from codesign.initialization.hardware import Hardware
from codesign.initialization.quadratic_cost import is_affine_in_set_points, set_point_cost
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Paths, run_agent
from codesign.rollouts.streams import Stream, comfortable_chunk

HORIZONS, ROLLOUTS = 5, 32
TEST_STEP = 0.1
"""The size of a step, as a share of the usual drive."""
WEAKEST = 0.05
"""Errors that trims move by less than this share of the most are left alone, since removing them would cost dearly."""
RATES = (2.0, 1.0, 0.5)
"""The integrator's rates to try, per horizon. The first that does no harm is kept."""
HARMLESS = 0.05
"""The share by which the integrator may raise the state cost, since it also sums noise."""
USUAL_ERRORS, LEAST_ERROR = 2.0, 0.02
"""Errors count up to so many times the usual one, or to that share of the readings' size if this is more."""


class Errors(NamedTuple):
    """The errors that a controller can measure:  (seen[chosen] - set points @ slopes - goals) * weights."""

    chosen: Tensor
    slopes: Tensor
    goals: Tensor
    weights: Tensor

    def table(self, seen: int, steps: Tensor) -> Tensor:
        """Return the matrix and the shift of an integrator that adds  errors @ steps."""
        weighted = self.weights[:, None] * steps
        from_seen = weighted.new_zeros(seen, steps.shape[1]).index_copy(0, self.chosen, weighted)
        return torch.cat([from_seen, -self.slopes @ weighted, -self.goals[None] @ weighted])


@torch.no_grad()
def tuned_integrator(loop: ClosedLoop, seed: int) -> Tensor | None:
    """Return the table for `Design.integrator`, or None if the design is better off without."""
    if not (loop.design.policy.memory_size and loop.design.must_settle) or (errors := _measurable_errors(loop)) is None:
        return None
    try:
        return _Tuning(loop, errors, seed).best_table()
    except InputError:  # the problem is not defined past its horizon
        return None


def _measurable_errors(loop: ClosedLoop) -> Errors | None:
    """Find the sensors or the nodes that lie on targets. Those must be steady, and affine in the set points."""
    cost = loop.task.exact.state_cost
    weight, told = cost.quadratic.weight.expand_as(cost.quadratic.centre), set_point_cost(cost, None)
    importance = weight.mean(0)
    slopes = (told.pulls.mean(0) / importance).nan_to_num()
    goals = cost.quadratic.centre + loop.level.flatten().cpu() - told.means @ slopes
    if not (torch.allclose(goals, goals[-1], atol=1e-9 * goals.abs().max().item()) and is_affine_in_set_points(cost)):
        return None
    rows = torch.cat([torch.ones_like(importance)[None], importance[None], goals[-1:], slopes]) * (importance > 0)
    if loop.design.sensors.exist:
        hardware = Hardware(loop.task.exact, loop.design)
        rows = hardware.measurement_model(torch.from_numpy(loop.design.sensor_layout))(rows.unflatten(1, cost.shape))
    chosen = (rows[0] >= 0.5).nonzero()[:, 0]  # a sensor must read the targets more than anything else
    _, importance, goals, *_ = rows = rows[:, chosen] / rows[0, chosen]
    return Errors(chosen, rows[3:], goals, importance.sqrt()) if len(chosen) else None


class _Tuning:
    """Runs the closed loop for several horizons on one noise, under different integrators."""

    def __init__(self, loop: ClosedLoop, errors: Errors, seed: int) -> None:
        self.errors, self.steps, self.samples = errors, loop.task.steps, loop.task.steps / loop.design.period
        self.size = loop.design.network.input_scale[: loop.design.network.readings].max().item()
        design = loop.design.with_state(loop.design.snapshot())
        self.level = loop.level_seen(loop.measurement()[1])
        self.seen, commands = len(self.level), design.actuated.command_count
        design.integrator = self.level.new_zeros(self.seen + len(errors.slopes) + 2, commands)
        design.integrator[-1] = FAR
        self.loop = long = ClosedLoop(loop.task, design).longer(HORIZONS)
        rollouts = range(min(ROLLOUTS, max(2, comfortable_chunk(long.task.problem))))
        self.noise, self.agent = long.sample((seed, Stream.VALIDATION, 0), rollouts), long.agent()

    def best_table(self) -> Tensor | None:
        resting = self.agent.feedback.integrator
        assert resting is not None
        untrimmed = self._run(resting)
        usual, state_cost = self._errors(untrimmed), self._state_cost(untrimmed)
        responses, trims = self._step_responses(resting, untrimmed, usual.mean(0))
        if not responses.isfinite().all() or not responses.any():
            return None
        to_trims = -torch.linalg.pinv(responses, rtol=WEAKEST) @ trims
        least = LEAST_ERROR * self.size * (self.errors.weights @ to_trims.abs())
        longest = torch.maximum(USUAL_ERRORS * (usual @ to_trims).square().mean(0).sqrt(), least).clamp(min=1 / FAR)
        whole = torch.cat([self.errors.table(self.seen, to_trims), longest[None]]).to(self.level)
        for table in (min(rate / self.samples, 0.5) * whole for rate in RATES):
            tuned = Integrator.of(table, self.level, resting.shift.dtype)._replace(is_active=resting.is_active)
            if self._state_cost(self._run(tuned)) <= state_cost + HARMLESS * abs(state_cost):
                return table
        return None

    def _step_responses(self, resting: Integrator, untrimmed: Paths, before: Tensor) -> tuple[Tensor, Tensor]:
        """Step each drive as the horizon ends. Return the changes of the steady errors, and the steps as trims."""
        size = TEST_STEP * self._last(untrimmed.drives).square().mean().sqrt()
        trims, at_once = size * untrimmed.basis.to_commands, torch.zeros_like(resting.is_active)
        at_once[self.steps // self.loop.design.period * self.loop.design.period] = 1
        after = [self._errors(self._run(resting._replace(shift=own.clone(), is_active=at_once))) for own in trims]
        return torch.stack(after).mean(1) - before, trims.cpu().double()

    def _run(self, integrator: Integrator) -> Paths:
        feedback = replace(self.agent.feedback, integrator=integrator)
        return run_agent(self.loop.task, self.noise, self.agent._replace(feedback=feedback))

    def _last(self, history: Tensor) -> Tensor:
        return history[-self.steps :]

    def _state_cost(self, paths: Paths) -> float:
        return self._last(paths.terms().state_cost).double().mean().item()

    def _errors(self, paths: Paths) -> Tensor:
        """Return the (steps * rollouts, errors) measured errors of the last horizon."""
        states, (chosen, slopes, goals, weights) = paths.states[:-1], self.errors
        has_sensors = self.loop.design.sensors.exist
        seen = self.agent.measurement.along(states, paths.noise.sensors) if has_sensors else states.flatten(2)
        physical = self._last(seen).cpu()[..., chosen] + self.level.cpu()[chosen]
        told = self._last(paths.noise.set_points).cpu().double()
        return ((physical - told @ slopes - goals) * weights).flatten(0, 1)
