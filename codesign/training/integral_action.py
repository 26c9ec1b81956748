"""Give a trained controller integral action, where it can measure its error and that does no harm.

An optimal controller trades a small steady error for cheaper control, and a network is exact only on what it has met.
The integrator removes both. It is tuned as a plant is: from step responses of the closed loop. See Davison (1976),
"Multivariable tuning regulators: the feedforward and robust control of a general servomechanism problem".
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.control.hardware.measurement import MeasurementModel
from codesign.control.policies.integrator import Integrator
from codesign.control.policies.limiter import FAR
from codesign.errors import InputError
from codesign.initialization.hazards import Hazard, Judge
from codesign.initialization.quadratic_cost import is_affine_in_set_points, set_point_cost
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Paths, run_agent
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import comfortable_chunk
from codesign.spde.noise import NoiseSample

HORIZONS, ROLLOUTS = 6, 32
TEST_STEP = 0.1
"""The size of a step, as a share of the usual command."""
WEAKEST = 0.05
"""Errors that trims move by less than this share of the most are left alone, since removing them would cost dearly."""
RATES = (2.0, 1.0, 0.5)
"""The integrator's rates to try, per horizon. The fastest that does no harm is kept."""
HARMLESS = 0.05
"""The share by which the integrator may raise the state cost over the least, since it also sums noise."""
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
def tuned_integrator(loop: ClosedLoop, seed: int, judge: Judge) -> Tensor | None:
    """Return the table for `Design.integrator`, or None if the design is better off without."""
    if loop.task.has_past:  # it would start at a certain time
        return None
    if not (loop.design.policy.memory_size and loop.design.must_settle) or (errors := _measurable_errors(loop)) is None:
        return None
    try:
        tables = _Tuning(loop, errors, seed).harmless_tables()
    except InputError:  # the problem is not defined past its horizon
        return None

    def hazard(table: Tensor | None) -> Hazard:
        design = loop.design.with_state(loop.design.snapshot())
        design.integrator = table
        return judge.instability(ClosedLoop(loop.task, design))

    return next((table for table in tables if not hazard(table).is_worse_than(hazard(None))), None)


def _measurable_errors(loop: ClosedLoop) -> Errors | None:
    """Find the sensors or the nodes that lie on targets. Those must be steady, and affine in the set points."""
    cost, sensed = loop.task.exact.state_cost.nodal, loop.design.sensed
    if sensed.strain or (sensed.reduction and not sensed.count):
        return None
    level = loop.task.stepping.level
    weight, told = cost.quadratic.weight.expand_as(cost.quadratic.centre), set_point_cost(cost, None)
    importance = weight.mean(0)
    slopes = (told.pulls.mean(0) / importance).nan_to_num()
    goals = cost.quadratic.centre + (0 if level is None else level.flatten()) - told.means @ slopes
    if not (torch.allclose(goals, goals[-1], atol=1e-9 * goals.abs().max().item()) and is_affine_in_set_points(cost)):
        return None
    rows = torch.cat([torch.ones_like(importance)[None], importance[None], goals[-1:], slopes]) * (importance > 0)
    if loop.design.sensors.exist:
        measurement_model = MeasurementModel(sensed.at_nodes(), None, loop.task.exact.domain)
        rows = measurement_model(torch.from_numpy(loop.design.sensor_layout))(rows.unflatten(1, cost.shape))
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

    def harmless_tables(self) -> list[Tensor]:
        """Return the integrators that do no harm to the cost, with the fastest first."""
        resting = self.agent.feedback.integrator
        assert resting is not None
        untrimmed = self._run(resting, self.noise)
        usual = self._errors(untrimmed)
        responses, trims = self._step_responses(resting, untrimmed, usual.mean(0))
        if not responses.isfinite().all() or not responses.any():
            return []
        to_trims = -torch.linalg.pinv(responses, rtol=WEAKEST) @ trims
        least = LEAST_ERROR * self.size * (self.errors.weights @ to_trims.abs())
        longest = torch.maximum(USUAL_ERRORS * (usual @ to_trims).square().mean(0).sqrt(), least).clamp(min=1 / FAR)
        whole = torch.cat([self.errors.table(self.seen, to_trims), longest[None]]).to(self.level)
        tables = [min(rate / self.samples, 0.5) * whole for rate in RATES]
        tuned = [Integrator.of(table, self.level, resting.shift.dtype) for table in tables]
        costs = [self._cost_after_a_change(own._replace(is_active=resting.is_active)) for own in [*tuned, resting]]
        harmless = min(costs) + HARMLESS * abs(min(costs))
        return [table for table, cost in zip(tables, costs, strict=False) if cost <= harmless < math.inf]

    def _step_responses(self, resting: Integrator, untrimmed: Paths, before: Tensor) -> tuple[Tensor, Tensor]:
        """Step each command as the horizon ends. Return the changes of the steady errors, and the steps.

        They are single commands, so that each trim pushes the right way even while others wait at their limits.
        """
        norms = untrimmed.basis.from_commands.norm(dim=1)
        usual = (self._last(untrimmed.commands) * norms).square().mean().sqrt()
        trims, at_once = torch.diag(TEST_STEP * usual / norms), torch.zeros_like(resting.is_active)
        at_once[math.ceil(self.samples) * self.loop.design.period] = 1
        steps = [resting._replace(shift=own.clone(), is_active=at_once) for own in trims]
        after = [self._errors(self._run(step, self.noise)).mean(0) for step in steps]
        return torch.stack(after) - before, trims.cpu().double()

    def _cost_after_a_change(self, integrator: Integrator) -> float:
        """Return the state cost of the last horizon, when the rollouts swap their set points after the second."""
        first, later = self.noise.set_points.tensor_split([2 * self.steps])
        paths = self._run(integrator, replace(self.noise, set_points=torch.cat([first, later.flip(1)])))
        return self._last(paths.state_costs()).double().mean().nan_to_num(math.inf).item()

    def _run(self, integrator: Integrator, noise: NoiseSample) -> Paths:
        feedback = replace(self.agent.feedback, integrator=integrator)
        return run_agent(self.loop.task, noise, self.agent._replace(feedback=feedback))

    def _last(self, history: Tensor) -> Tensor:
        return history[-self.steps :]

    def _errors(self, paths: Paths) -> Tensor:
        """Return the (steps * rollouts, errors) measured errors of the last horizon."""
        states, (chosen, slopes, goals, weights) = paths.states[:-1], self.errors
        has_sensors = self.loop.design.sensors.exist
        seen = self.agent.measurement.along(states, paths.noise.sensors) if has_sensors else states.flatten(2)
        physical = self._last(seen).cpu()[..., chosen] + self.level.cpu()[chosen]
        told = self._last(paths.noise.set_points).cpu().double()
        return ((physical - told @ slopes - goals) * weights).flatten(0, 1)
