"""Run experiments on the real system: try a linear feedback, and identify a model in closed loop under it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from codesign.errors import InputError
from codesign.initialization.galerkin import QUICK_UNKNOWNS, model_of
from codesign.initialization.hardware import Hardware
from codesign.initialization.linearization import NoExactOptimum, NotLinear, about_targets, has_affine_step
from codesign.initialization.quadratic_cost import quadratic_cost
from codesign.initialization.start import OPTIMAL_OUTPUT_SHARE
from codesign.linear.gains import Gains
from codesign.linear.identification import MAX_ORDER, Identified, Known, identify
from codesign.rollouts.growth import RUNAWAY, growth_of
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Paths, run_agent, run_uncontrolled
from codesign.rollouts.pilot import rescale
from codesign.rollouts.streams import Stream, draw
from codesign.rollouts.workload import budget_of, comfortable_chunk, efficient_chunk, first_draws
from codesign.space.multifrontal import rough_solves
from codesign.spde.noise import NoiseSample

SAMPLES, TRIAL_ROLLOUTS = 8000, 128
SUPERPOSED = 1e-3
"""The share by which the effects of control may fail to add up. That leaves room for rough solves."""


class NoFit(Exception):
    """No model can be identified: the rollouts blow up even without excitation, or do not move at all."""


@dataclass(frozen=True)
class Candidate:
    """A layout and a linear feedback that training might start from."""

    layout: np.ndarray
    gains: Gains | None
    """The feedback, which gives physical commands. None is no control."""
    objective: float = math.inf
    error: float = 0.0
    """The objective's standard error."""
    reads_sensors: bool = False
    """Whether the gains act on sensor readings. Otherwise they act on the state."""


class Experiments:
    """Runs the real system, in float64 on the CPU, under candidates for the start.

    Args:
        keeps_layout: Whether the classical designs are to stay at the design's layout, and not to search.
    """

    def __init__(self, loop: ClosedLoop, seed: int, keeps_layout: bool = False) -> None:
        self.loop, self.seed, self.keeps_layout, design = loop, seed, keeps_layout, loop.design
        self.task = task = loop.task.exact
        self.hardware = Hardware(task, design)
        unknowns, level = task.problem.unknowns, task.stepping.level
        self.level = torch.zeros(unknowns, dtype=torch.float64) if level is None else level.flatten()
        self.most_rollouts = max(4, min(comfortable_chunk(task.problem), efficient_chunk(task.problem)))
        self.trial_noise = self._noise(0, min(TRIAL_ROLLOUTS, self.most_rollouts))
        self.starts = self._first_states()
        self.idle = self.trial(Candidate(design.layout, None))
        self.growth = growth_of(self.idle)
        self.searches_are_complete = True

    def _noise(self, number: int, count: int) -> NoiseSample:
        errors = self.loop.design.sensed.error_count
        return draw(self.task, self.hardware.ratings, errors, (self.seed, Stream.INITIALIZATION, number), range(count))

    def trial(self, candidate: Candidate) -> Paths:
        return self._run(candidate, self.trial_noise)

    def tried(self, candidate: Candidate) -> Candidate:
        """Return the candidate with its measured objective. All meet the same noise, without the command limits."""
        try:
            objectives = (self.idle if candidate.gains is None else self.trial(candidate)).terms().objective.sum(0)
        except InputError:  # a plant or an equation may refuse the states of a bad candidate
            return replace(candidate, objective=math.inf)
        if not objectives.isfinite().all():
            return replace(candidate, objective=math.inf)
        return replace(
            candidate, objective=objectives.mean().item(), error=objectives.std().item() / len(objectives) ** 0.5
        )

    def adopt(self, candidate: Candidate, is_optimal: bool = False) -> None:
        """Give the design a candidate's layout and feedback, and scale its network for those.

        Beside the optimum of a linear problem, the network has next to nothing to do. Beside the Kalman filter of a
        linear system, what it writes to the memory gains nothing, and can make the controller oscillate by itself.
        """
        loop, design = self.loop, self.loop.design
        if is_optimal:
            design.network.switch_off(time=not design.policy.sees_time, nonlinear_memory=True)
        elif candidate.gains is not None and design.network.has_nonlinear_memory and self._filter_suffices:
            design.network.switch_off(nonlinear_memory=True)
        design.place(candidate.layout)
        if design.linear is not None and candidate.gains is not None:
            level = loop.measurement()[1] if design.sensors.exist else self.level
            design.linear.set(candidate.gains.times(loop.basis().from_commands.double().cpu()), level)
        rescale(loop, self.seed, OPTIMAL_OUTPUT_SHARE if is_optimal else 1.0)

    @cached_property
    def _filter_suffices(self) -> bool:
        try:
            return not self.loop.design.actuators.dynamics and has_affine_step(self.task)
        except InputError:  # the equation may refuse huge states
            return False

    @rough_solves(False)
    def is_linear(self) -> bool:
        """Tell whether twice the forcing has twice the effect, from one start, under forcing as strong as control."""
        if self.task.problem.is_uncertain:
            return False
        task, noise = self.task, self.trial_noise
        pushes = self._excitation(self.idle, 1, 0, is_gentle=False).mean(0) * math.sqrt(task.steps)
        simulator, multiples = task.simulator_of(noise, 0), torch.arange(3.0, dtype=torch.float64)[:, None]
        state = self.starts[:1].repeat_interleave(3, dim=0)
        try:
            for step, forcing in enumerate(noise.forcing[:, 0]):
                state = simulator.step(state, multiples * (forcing + pushes), step)
                if not state.abs().max() < RUNAWAY * self.growth.bound:
                    break
        except InputError:
            return False
        free, once, twice = state
        return bool((twice - 2 * once + free).norm() <= 1e-5 * (once - free).norm())

    def require_superposition(self, candidate: Candidate) -> None:
        """Raise NotLinear unless half of a candidate's control has half of its effect, at the states that it visits."""
        if not math.isfinite(candidate.objective):
            return
        paths, calm = self.trial(candidate), slice(self.growth.steps + 1)
        forcing = self.trial_noise.forcing + paths.drives @ paths.basis.fields / 2
        halved = run_uncontrolled(self.task, replace(self.trial_noise, forcing=forcing), paths.basis)
        free, half, whole = (each.states[calm] for each in (self.idle, halved, paths))
        if (whole - 2 * half + free).norm() > SUPERPOSED * (whole - free).norm():
            raise NotLinear

    def linearised(self) -> Identified | None:
        """Return the Jacobian linearisation about the targets, unless identification would be much quicker."""
        if self.starts[0].numel() > (QUICK_UNKNOWNS if self.growth.runs_away else MAX_ORDER):
            return None
        try:
            model = about_targets(self.task, self.starts, self.growth.bound)
        except InputError:
            return None
        is_defined = model.transition[0].isfinite().all() and model.offset.isfinite().all()
        return Identified(model, None, is_faithful=False) if is_defined else None

    def probe(self, layout: np.ndarray | None) -> Identified | None:
        """Read off the model of a system that has proved linear, or return None if that fails.

        A large one is reduced, to a model that is best at `layout`, or with None as good anywhere.
        """
        try:
            return model_of(self.task, self.loop.design, layout, True, QUICK_UNKNOWNS)
        except NotLinear:
            if not self.task.problem.equation.is_black_box:  # a plant with a hidden state fails the probes too
                raise
        except (NoExactOptimum, InputError):
            pass
        return None

    def fit(self, candidate: Candidate, number: int) -> Identified:
        """Identify a linear model from rollouts under the candidate, with random extra forcing at random places."""
        task = self.task
        count = min(max(SAMPLES // task.steps, 32), self.most_rollouts)
        noise = self._noise(number + 1, count)
        noise = task.at_means(noise, task.problem.loads)  # or what they do would be taken for the system's own motion
        excitation = self._excitation(self.trial(candidate), count, number)
        for strength in (1.0, 0.2, 0.0):
            excited = replace(noise, forcing=noise.forcing + strength * excitation)
            try:
                paths = self._run(candidate, excited)
            except InputError:
                continue
            calm = growth_of(paths)
            if calm.steps == task.steps and paths.states.var(1).any():
                forcing = calm.of(excited.forcing + paths.drives @ paths.basis.fields)
                known = Known(
                    task.dt, partial(quadratic_cost, task.state_cost), [self.starts], task.noise.covariance_along
                )
                return identify(paths.states[:, calm.is_calm], forcing, known)
        raise NoFit

    def _run(self, candidate: Candidate, noise: NoiseSample) -> Paths:
        agent = self.hardware.agent(candidate.layout, candidate.gains, candidate.reads_sensors)
        if candidate.gains is None:
            return run_uncontrolled(self.task, noise, agent.actuation.basis)
        return run_agent(self.task, noise, agent)

    def _excitation(self, paths: Paths, count: int, number: int, is_gentle: bool = True) -> Tensor:
        """Draw (steps, count, size) forcing that suits those paths: random commands, at places that keep changing."""
        task, placement = self.task, self.loop.design.placement
        random = np.random.default_rng([self.seed, number])
        spells = min(task.steps, 16)
        allowed = placement.allowed[: placement.actuators.count]
        places = [nodes[random.integers(len(nodes), size=(spells, count))] for nodes in allowed]
        footprints = self.hardware.fields(np.stack(places, axis=2))
        prices = self.hardware.footprints.gram(footprints, task.noise).diagonal(dim1=-2, dim2=-1)
        footprints = self.hardware.footprints.forcing(footprints) / prices.sqrt()[..., None]
        drives = torch.from_numpy(random.standard_normal((task.steps, count, 1, footprints.shape[2])))
        calm = growth_of(paths)
        rate = calm.of(paths.terms().objective).mean().item() / task.dt
        size = 0.2 * math.sqrt(abs(rate))  # which costs a small part of the objective
        drives *= self._gentle(size, calm.of(paths.states[1:]), footprints[0, :, 0]) if is_gentle else size
        return torch.stack(
            [(drive @ footprints[step * spells // task.steps])[:, 0] for step, drive in enumerate(drives)]
        )

    def _gentle(self, drive: float, states: Tensor, fields: Tensor) -> float:
        """Lower a drive until one step of it moves the state by less than the state's own spread."""
        task = self.task
        simulator = task.simulator_of(self.trial_noise, 0)
        start = simulator.reset(self.trial_noise.draws[:1].expand(len(fields), -1))
        moved = simulator.step(start, drive * fields, 0) - simulator.step(start, 0 * fields, 0)
        spread = states.std(1).transpose(0, 1).flatten(1).amax(1)
        overshoot = (moved.transpose(0, 1).flatten(1).abs().amax(1) / spread).nan_to_num(0, 0).max().item()
        is_free = self.hardware.footprints.is_free  # then only its effect sizes a drive
        return drive / (overshoot if is_free and overshoot > 0 else max(1.0, overshoot))

    def _first_states(self) -> Tensor:
        """Sample first states: many if they are random, since the best layout depends on their spread."""
        task, noise = self.task, self.trial_noise
        first = task.simulator_for(noise).reset(noise.draws)
        if (first == first[0]).all() or task.problem.is_uncertain:
            return first
        draws = first_draws(task.problem)[: budget_of(task.problem).kept_first_states]
        return torch.cat([task.simulator.reset(chunk) for chunk in draws.split(len(first))])
