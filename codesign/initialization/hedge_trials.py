"""Try hedges of one classical design on the real system with its limits, also with gains that are off."""

import copy
import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.errors import InputError
from codesign.initialization.classical import REGULARISATION, Classical, feedback_at, without_needless_time
from codesign.initialization.experiments import TRIAL_ROLLOUTS, Candidate, Experiments, NoFit
from codesign.initialization.hedge import NO_HEDGE, Hedge, Usage
from codesign.initialization.loads import with_unknown_loads
from codesign.initialization.lqg_search import best_lqg_layout
from codesign.initialization.lqg_solver import LQGSolver
from codesign.profiles.expressions import quasi_random_draws
from codesign.rollouts.estimates import value_of
from codesign.rollouts.growth import growth_of
from codesign.rollouts.paths import Paths
from codesign.rollouts.streams import Stream
from codesign.spde.noise import NoiseSample

TRIED_ERROR = 0.2
"""The share by which gains are off where robustness is measured."""
NOISE_NUMBER = 100
"""The experiments count their own samples up from 0."""


class Trial(NamedTuple):
    hedge: Hedge
    candidate: Candidate
    objective: float
    with_errors: float
    """The objective where the gains are off. It is the plain one unless robustness is sought."""


class HedgeTrials:
    """Measures each hedge once, and all on the same noise. That changes the loop's design."""

    def __init__(self, experiments: Experiments, classical: Classical, is_optimal: bool) -> None:
        self.experiments, self.model, self.is_optimal = experiments, classical.model, is_optimal
        self.loop, self.design, self.layout = experiments.loop, experiments.loop.design, classical.candidate.layout
        self.blank, rollouts = self.design.snapshot(), min(TRIAL_ROLLOUTS, experiments.most_rollouts)
        self.noise = self.loop.sample((experiments.seed, Stream.INITIALIZATION, NOISE_NUMBER), range(rollouts))
        seeks_robustness = self.design.sensors.exist and self.loop.task.problem.model_error != 0
        self.errors = with_gains_off(self.noise, self.design.actuated.command_count) if seeks_robustness else None
        self.usage: Usage | None = None
        self.plain = self._measured(NO_HEDGE, classical.candidate)
        self.made = {NO_HEDGE: self.plain}
        """The trials so far, by their hedges without the usage."""

    def __call__(self, hedge: Hedge) -> Trial:
        has_filter = self.design.sensors.exist
        keeps_all_states = hedge.keeps_all_states and has_filter and self.design.policy.memory is True
        key = hedge._replace(pushes=hedge.pushes * has_filter, keeps_all_states=keeps_all_states, usage=None)
        if key not in self.made:
            hedge = key._replace(usage=self.usage)
            try:
                candidate = feedback_at(self.experiments, self.model, self.layout, hedge=hedge)
                self.made[key] = self._measured(hedge, candidate)
            except (NoFit, torch.linalg.LinAlgError):
                self.made[key] = Trial(hedge, self.plain.candidate, math.inf, math.inf)
        return self.made[key]

    def adopt(self, candidate: Candidate) -> None:
        self.design.load_state_dict(self.blank)
        self.experiments.adopt(candidate, self.is_optimal)

    def with_sensors_placed_for(self, hedge: Hedge) -> "HedgeTrials":
        """Return further trials, in which the sensors that are left to the search suit the hedged model."""
        rows = [row for row in self.design.placement.searched if row >= self.design.actuators.count]
        if not rows:
            return self
        other = copy.copy(self)
        other.made = {NO_HEDGE: self.plain}
        with suppress(torch.linalg.LinAlgError):
            model = with_unknown_loads(self.loop, self.model, self.layout)
            solver = LQGSolver(self.loop, hedge.pushed(self.loop, model, self.layout), added_price=hedge.added_price)
            other.layout = best_lqg_layout(solver, self.layout, 1, REGULARISATION, rows, polish=False).layout
        return other

    def _measured(self, hedge: Hedge, candidate: Candidate) -> Trial:
        """Measure a candidate as it would start. The first is the plain one, which also gives hedges their units."""
        candidate = self._with_its_time(hedge, candidate)
        try:
            self.adopt(candidate)
            paths = self.loop.run(self.noise)
            self.usage = self.usage or self._usage_in(paths)
            with_errors = self.loop.run(self.errors) if self.errors else paths
        except InputError:  # a plant or an equation may refuse the states of a bad design
            return Trial(hedge, candidate, math.inf, math.inf)
        objective = self.loop.task.problem.cost.objective
        return Trial(hedge, candidate, *(value_of(objective, own.terms().costs) for own in (paths, with_errors)))

    def _with_its_time(self, hedge: Hedge, candidate: Candidate) -> Candidate:
        """Freeze the gains where no training will. The plain optimum has been through that."""
        must_freeze = self.design.policy.sees_time is False
        if must_freeze or (self.is_optimal and hedge is not NO_HEDGE):
            return without_needless_time(self.experiments, self.experiments.tried(candidate))
        return candidate

    def _usage_in(self, paths: Paths) -> Usage:
        calm = growth_of(paths)
        objective = calm.of(paths.terms().objective).sum(0).mean().item()
        return Usage.of(calm.of(paths.commands), objective, calm.steps * self.loop.task.dt)


def with_gains_off(noise: NoiseSample, commands: int) -> NoiseSample:
    """Return the noise with gains that are off, in part all alike, as under `model_error`."""
    draws: Tensor = 2 * torch.special.ndtr(quasi_random_draws(len(noise.draws), 1 + commands)) - 1
    return noise.with_gains_times(1 + TRIED_ERROR * (draws[:, :1] + draws[:, 1:]).clamp(-1, 1))
