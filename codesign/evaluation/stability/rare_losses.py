"""Measure the chance that a rollout runs away, where it can."""

import itertools
import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from codesign.errors import InputError
from codesign.evaluation.long_run import HORIZONS
from codesign.evaluation.stability.quiet_run import then_quiet
from codesign.evaluation.stability.randomness import Randomness
from codesign.evaluation.stability.splitting import Chance, chance_by_splitting, counted_chance
from codesign.initialization.linearization import has_affine_step
from codesign.rollouts.growth import HEADROOM, RUNAWAY
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import Performance
from codesign.rollouts.paths import run_agent
from codesign.rollouts.streams import Stream
from codesign.rollouts.varied_signals import without_loads
from codesign.rollouts.workload import efficient_chunk

FEWEST_ROWS, MOST_ROWS, MOST_NUMBERS = 128, 512, 1 << 26
"""How many rollouts are split at once, and the most random numbers that they may hold in all."""
ESCAPE = 1000.0
"""The factor by which an unstable system must have had time to grow, to show that a rollout is past recovery."""


@torch.no_grad()
def loss_record(loop: ClosedLoop, seed: int, measured: Performance, free_growth: float) -> dict[str, Any] | None:
    """Return the chance of a loss with its upper bound, or None if the system cannot run away.

    Args:
        measured: The design's performance on ordinary rollouts, whose number sets the effort.
        free_growth: The logarithm of the factor by which the system grows in one horizon without control.
    """
    if not _can_run_away(loop, free_growth):
        return None
    counted, randomness = counted_chance(measured.blown_up, measured.rollouts), Randomness(loop)
    rows = min(max(measured.rollouts // 4, FEWEST_ROWS), MOST_ROWS, MOST_NUMBERS // randomness.width)
    if rows >= FEWEST_ROWS and _can_be_magnified(loop):
        with suppress(InputError):  # the equation may refuse what is drawn, or the time past its horizon
            is_lost = _Losses(loop, randomness, measured.costs.sum(0), free_growth)
            normals = (randomness.rows((seed, Stream.ROBUSTNESS, 4, number), rows) for number in itertools.count())
            split = chance_by_splitting(is_lost, normals)
            if measured.blown_up < 3 or split.bound >= measured.blown_up / measured.rollouts:
                return _record(split, "splitting", is_lost.rollouts)
    return _record(counted, "counting", measured.rollouts)


@torch.no_grad()
def chance_of_loss(loop: ClosedLoop, key: tuple[int, ...], free_growth: float = 0.0) -> float:
    """Estimate the chance of a loss to a factor of about two, which is enough to rank designs.

    It is 0 if the chance is well under one in 100,000, or cannot be found by splitting.
    """
    randomness = Randomness(loop)
    can_split = _can_be_magnified(loop) and FEWEST_ROWS * randomness.width <= MOST_NUMBERS
    if not (can_split and _can_run_away(loop, free_growth)):
        return 0.0
    normals = (randomness.rows((*key, number), FEWEST_ROWS) for number in itertools.count())
    try:
        ordinary = loop.run(loop.sample(key, range(16))).terms().costs.sum(0)
        return chance_by_splitting(_Losses(loop, randomness, ordinary, free_growth), normals).estimate or 0.0
    except InputError:  # the equation may refuse what is drawn, or the time past its horizon
        return 0.0


class _Losses:
    """Tells which rows of random numbers make a rollout blow up.

    Limited commands can also lose an unstable system for good, long before it blows up. Such a system runs on without
    noise, and a rollout is lost too if it ends far beyond all that it reached within the horizon.
    """

    def __init__(self, loop: ClosedLoop, randomness: Randomness, ordinary_costs: Tensor, free_growth: float) -> None:
        self.randomness, self.steps, self.rollouts = randomness, loop.task.steps, 0
        self.most = RUNAWAY * (ordinary_costs.nan_to_num(math.inf, math.inf).abs().median().item() or math.inf)
        runs_on = free_growth > 0 and loop.design.actuators.is_limited
        self.horizons = min(1 + math.ceil(math.log(ESCAPE) / free_growth), HORIZONS) if runs_on else 1
        self.loop = loop.longer(self.horizons) if runs_on else loop
        self.agent = self.loop.agent()

    def __call__(self, rows: Tensor) -> Tensor:
        self.rollouts += len(rows)
        at_once = efficient_chunk(self.loop.task.problem)
        return torch.cat([self._are_lost(chunk) for chunk in rows.chunk(math.ceil(len(rows) / at_once))])

    def _are_lost(self, rows: Tensor) -> Tensor:
        noise = self.randomness.sample(rows)
        if self.horizons > 1:
            noise = without_loads(self.randomness.loop.task, then_quiet(noise, self.horizons), self.steps)
        paths = run_agent(self.loop.task, noise, self.agent)
        costs = paths.terms().objective[: self.steps].sum(0)
        is_sound = costs.isfinite() & (costs.abs() <= self.most) & paths.states[-1].flatten(1).isfinite().all(1)
        if self.horizons > 1:
            reached = paths.states[: self.steps + 1].flatten(2).abs().amax((0, 2))
            is_sound &= paths.states[-1].flatten(1).abs().amax(1) <= HEADROOM * reached
        return ~is_sound


def _record(chance: Chance, method: str, rollouts: int) -> dict[str, Any]:
    return {"chance": chance.estimate, "upper_bound": chance.bound, "method": method, "rollouts": rollouts}


def _can_be_magnified(loop: ClosedLoop) -> bool:
    """A black box is not given more than its own noise, and each value of some parameters needs a system of its own."""
    parametric = loop.task._parametric
    return not (loop.task.problem.equation.is_black_box or (parametric and parametric.works_value_by_value))


def _can_run_away(loop: ClosedLoop, free_growth: float) -> bool:
    """A linear system cannot, if its commands are bounded and it does not grow, or if its stable feedback is linear."""
    if not has_affine_step(loop.task):
        return True
    design, ratings = loop.design, loop.ratings
    if free_growth <= 0 and all(map(math.isfinite, itertools.chain(*design.actuators.limits))):
        return False
    is_certain = not (loop.task.problem.is_uncertain or ratings.gains.draw_count)
    return (
        not (design.network.is_silent and is_certain) or design.actuators.is_limited or bool(design.actuators.dynamics)
    )
