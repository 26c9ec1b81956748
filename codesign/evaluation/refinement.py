"""Run a design on a finer grid and step, driven by the same noise as far as the coarse grid can hold it."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from codesign.control.hardware.actuation import Actuation
from codesign.control.hardware.connections import actuated_fields, sensed_fields
from codesign.control.hardware.footprints import Footprints
from codesign.control.hardware.measurement import Measurement, MeasurementModel
from codesign.control.hardware.placement import Placement
from codesign.control.hardware.ratings import Ratings
from codesign.control.policies.feedback import Feedback
from codesign.control.problem import Problem
from codesign.control.task import Task
from codesign.evaluation.horizons import measured_horizon
from codesign.evaluation.restriction import restriction
from codesign.rollouts.agent import Agent
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.pasts import Settling
from codesign.rollouts.paths import Paths, run_agent
from codesign.rollouts.rollout import rollout
from codesign.rollouts.sensing import felt_by
from codesign.rollouts.streams import Stream, draw
from codesign.rollouts.workload import budget_of
from codesign.space.domain import CPU
from codesign.spde.noise import NoiseSample
from codesign.spde.normal_numbers import standard_normal

Law = Callable[[Tensor, int, Tensor], Tensor]
"""(what the design measures, its step, the set points) -> commands. It measures sensors, or its own nodes."""
Commands = Law | Tensor
"""A feedback law, or a tensor of constant commands."""
MAX_NODES, MAX_POINTS = 40_000, 1100
"""The most nodes of the finer grid, and of one of its axes, for which a check of the grid is still cheap."""


def can_refine(problem: Problem) -> bool:
    """Tell whether a check may refine the problem unasked: it has an equation, and is not very large."""
    return not (problem.equation.is_black_box or problem.reduction) and budget_of(problem).checks_discretisation


def can_refine_grid(problem: Problem) -> bool:
    grid = problem.geometry
    is_short = problem.mesh is not None or 2 * max(grid.shape) <= MAX_POINTS
    return is_short and math.prod(grid.shape) * 2**grid.dims <= MAX_NODES


def refined(problem: Problem, space: int, time: int) -> Problem:
    """Return the problem on a grid `space` (1 or 2) and a step `time` times finer, which include its own."""
    domain, problem = problem.domain(), replace(problem, dt=problem.dt / time)
    if space == 1:
        return problem
    if problem.mesh:
        return replace(problem, mesh=problem.mesh.refined())
    points = [2 * count - (not is_ring) for count, is_ring in zip(domain.shape, domain.periodic, strict=True)]
    return replace(problem, grid=replace(problem.grid, points=points))


@dataclass(frozen=True)
class Outcome:
    costs: Tensor
    """Each rollout's state cost and control cost, (2, rollouts)."""
    states: Tensor
    """The physical states, at the design's own nodes and steps."""
    spec_excesses: dict[str, Tensor]
    """Each rollout's, in tolerances, at all nodes and steps."""

    @property
    def objectives(self) -> Tensor:
        return self.costs.sum(0)


class Resolution:
    """The design's actuators on its problem, `space` and `time` times finer, in float64 on the CPU.

    Commands are still held for the design's own period.
    """

    def __init__(self, loop: ClosedLoop, space: int = 1, time: int = 1) -> None:
        design, problem = loop.design, refined(loop.task.problem, space, time)
        self.space, self.time, self.actuators = space, time, design.actuators
        self.task = loop.task.exact
        if (space, time) != (1, 1):
            self.task = _laid_out(self.task, problem, is_grid_finer=space > 1)
        footprints = Footprints(Placement(design.actuators, actuated_fields(problem, design.actuators)), CPU)
        fields = footprints(torch.from_numpy(design.actuator_layout), design.widths.detach().cpu())
        self.basis = footprints.basis(fields, self.task.noise, orthonormal=False)
        own = [slice(loop.task.domain.size)] if problem.mesh else [slice(None, None, space)] * problem.grid.dims
        self.coarse_places = _coarse_places(loop.task, self.task, time, own)
        self.sensed, self.clips = design.sensed, loop.trained is not loop
        self.ratings = Ratings(design.actuators, design.actuated.command_count, design.period * time, self.task)
        sensed = sensed_fields(problem, design.sensors, design.actuators)
        sensed = replace(sensed, accelerometers=design.sensed.accelerometers)  # they are read at the design's steps
        measurement_model = MeasurementModel(sensed.at_nodes(), None, self.task.domain)
        self.measurement = measurement_model(torch.from_numpy(design.sensor_layout))

    def coarsened(self, states: Tensor) -> Tensor:
        """Return the values of (..., parts, *grid) states that the design's own states hold."""
        return states.flatten(-self.coarse_places.dim())[..., self.coarse_places]

    @torch.no_grad()
    def run(self, noise: NoiseSample, commands: Commands, coarse: "Resolution") -> Outcome:
        task = self.task
        if isinstance(commands, Tensor):  # known beforehand, they can join the noise
            recording = rollout(task, replace(noise, forcing=noise.forcing + commands @ self.basis.fields))
            held = commands.expand(*noise.forcing.shape[:2], -1)
            paths = Paths(task, noise, recording, Actuation(self.basis, task.dt, self.actuators.command_price), held)
        else:
            feedback = Feedback(linear=_Sampled(commands, self, noise))
            actuation = self.ratings.actuation(self.basis, self.clips)
            paths = run_agent(task, noise, Agent(Measurement(None, []), feedback, actuation))
        terms, sampled = paths.terms(), self.coarsened(task.stepping.physical(paths.states[:: self.time]))
        state_cost = terms.state_cost
        if (
            task.problem.cost.weight is None and self is not coarse
        ):  # kappa's sum runs over the design's own nodes and steps
            states, signals = coarse.task.stepping.relative(sampled[1:]), noise.signals[:: self.time]
            state_cost = coarse.task.state_cost(states, 1, signals, paths.commands[:: self.time], noise.parameters)
            state_cost = task.as_reported(state_cost)
        return Outcome(terms._replace(state_cost=state_cost).costs, sampled, paths.spec_excesses())


def _laid_out(coarse: Task, finer: Problem, is_grid_finer: bool) -> Task:
    """Keep the substeps, unless the shorter waves of a finer grid need more."""
    substeps = coarse.stepping.substeps
    if is_grid_finer and finer.family.nominal_system().has_explicit_derivatives:
        task = coarse.with_problem(finer)
        if task.stepping.substeps >= substeps:
            return task
    return coarse.with_problem(finer, substeps)


def _coarse_places(coarse: Task, fine: Task, time: int, nodes: list[slice]) -> Tensor:
    """Return the (parts, *grid) places of a coarse state's values in a flat fine one, whose `nodes` it shares."""
    is_coarse, fields = np.zeros(fine.domain.shape, dtype=bool), coarse.stepping.fields
    is_coarse[tuple(nodes)] = True
    is_present = np.tile(is_coarse.ravel(), len(fields.present.parts))
    history = len(is_present) + fields.history.places_in(fine.stepping.fields.history, time, is_coarse.ravel())
    return torch.from_numpy(np.concatenate([np.flatnonzero(is_present), history])).view(-1, *coarse.domain.shape)


class _Sampled:
    """Runs a law at the design's own samples, on what the design would measure."""

    memory_size = 0

    def __init__(self, law: Law, resolution: Resolution, noise: NoiseSample) -> None:
        self.law, self.resolution = law, resolution
        self.steps = itertools.count()
        """The design's steps, which go on through any horizons in which the loop settles."""
        measurement, felt = resolution.measurement, felt_by(resolution.measurement, resolution.task, noise)
        # The errors are held over each of the design's steps, and the supports' acceleration counts by its mean.
        felt = felt.unflatten(0, (len(felt) // resolution.time, resolution.time)).mean(1)
        self.read = measurement.reader(felt.repeat(1 + measured_horizon(resolution.task), 1, 1))  # for each horizon

    def __call__(self, seen: Tensor, memory: Tensor, step: int) -> tuple[Tensor, Tensor]:
        resolution, task, sensors = self.resolution, self.resolution.task, self.resolution.sensed.count
        state, set_points = seen.tensor_split([seen.shape[1] - len(task.set_points)], dim=1)
        if step % resolution.time == 0:
            state = task.stepping.physical(state.unflatten(1, task.state_cost.shape))
            measured = self.read(state).view(len(state), -1, sensors) if sensors else resolution.coarsened(state)
            own_step = next(self.steps)
            if step % resolution.ratings.period == 0:
                self.commands = self.law(measured, own_step, set_points)
        return self.commands, memory


class Refinement:
    """Runs the same commands at two resolutions. Their shared noise makes the difference of two costs precise."""

    def __init__(self, coarse: Resolution, fine: Resolution) -> None:
        self.coarse, self.fine = coarse, fine
        length = coarse.task.problem.correlation_length
        self.restrictions = [
            restriction(ours.domain, theirs.domain, length)
            for ours, theirs in zip(coarse.task.noise.channels, fine.task.noise.channels, strict=True)
        ]

    def noise(self, key: tuple[int, ...], rollouts: range) -> tuple[NoiseSample, NoiseSample]:
        """Draw coupled coarse and fine noise, each with exactly its own task's distribution."""
        coarse, fine = self.coarse.task, self.fine.task
        shared = draw(coarse, self.coarse.ratings, self.coarse.sensed.error_count, key, rollouts)
        numbers = standard_normal((*key, 1), rollouts, fine.steps * fine.noise.size, fine.domain)
        numbers = numbers.view(len(rollouts), fine.steps, -1).transpose(0, 1)
        summed = numbers.unflatten(0, (coarse.steps, self.fine.time)).sum(1) / math.sqrt(self.fine.time)
        spares = summed  # only a finer mesh uses them
        if self.fine.space > 1:
            spares = standard_normal((*key, 2), rollouts, coarse.steps * fine.noise.size, fine.domain)
            spares = spares.view(len(rollouts), coarse.steps, -1).transpose(0, 1)
        by_channel = (values.split(fine.domain.size, -1) for values in (summed, spares))
        restricted = [restrict(*own) for restrict, *own in zip(self.restrictions, *by_channel, strict=True)]
        errors, gains = (own.repeat_interleave(self.fine.time, dim=0) for own in (shared.sensors, shared.gains))
        finer = shared.with_signals(fine.signals(shared.signal_draws, shared.parameters))
        return (
            replace(shared, forcing=coarse.noise.colour(torch.cat(restricted, -1))),
            replace(finer, forcing=fine.noise.colour(numbers), sensors=errors, gains=gains),
        )

    def settling_noise(self, key: tuple[int, ...], rollouts: range) -> tuple[NoiseSample, NoiseSample]:
        """Draw `noise` for the long run, whose earlier horizons are coupled likewise. It suits only a law."""

        def earlier(side: int, number: int) -> NoiseSample:
            has_noise = self.fine.task.forced.has_noise
            return (self.noise((*key, Stream.LIVES, number), rollouts) if has_noise else pair)[side]

        coarse, fine = pair = self.noise(key, rollouts)
        return (
            replace(coarse, past=Settling(partial(earlier, 0), self.coarse.task.signals)),
            replace(fine, past=Settling(partial(earlier, 1), self.fine.task.signals)),
        )

    def run(self, noise: tuple[NoiseSample, NoiseSample], commands: Commands) -> tuple[Outcome, Outcome]:
        return self.coarse.run(noise[0], commands, self.coarse), self.fine.run(noise[1], commands, self.coarse)
