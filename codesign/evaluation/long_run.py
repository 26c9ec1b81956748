"""Run a controller for ten times the horizon on which it was trained."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from codesign.control.task import Task
from codesign.evaluation.horizons import over_horizons
from codesign.rollouts.growth import HEADROOM
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Paths
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import budget_of, comfortable_chunk, efficient_chunk, make_room
from codesign.spde.noise import NoiseSample
from codesign.spde.normal_numbers import standard_normal
from codesign.waiting import waiting_for

HORIZONS = 10
"""For how many horizons a loop is run to see what becomes of it."""
ROLLOUTS, FEWEST_ROLLOUTS = 32, 4


@dataclass(frozen=True)
class LongRun:
    """What becomes of rollouts that go on for HORIZONS times the horizon."""

    costs: Tensor
    """The (horizons, 2, rollouts) shares of the state cost and of the control cost that fall in each horizon."""
    unbounded: int
    """How many rollouts end up HEADROOM times beyond all that the first horizon reached, and beyond the targets."""
    steady_errors: list[float]
    """For each target, the root mean square over the rollouts of its mean error in the last horizon."""


@torch.no_grad()
def long_run(loop: ClosedLoop, seed: int, rollouts: int = ROLLOUTS) -> LongRun:
    """Simulate the long rollouts. An InputError means that the problem is not defined past its horizon."""
    make_room(loop.task.problem)
    with waiting_for(f"running for {HORIZONS} horizons"):
        found = (_one_by_one if loop.task.has_past else _all_at_once)(loop, seed, rollouts)
    costs, peaks, errors = (own.double().cpu() for own in (found.costs, found.peaks, found.last_errors))
    usual = max(peaks[0].nan_to_num(0, 0).max().item(), found.largest_goal)
    is_bounded = peaks[-1] <= HEADROOM * usual
    return LongRun(costs, int((~is_bounded).sum()), errors.square().mean(1).sqrt().tolist())


class _Stretch(NamedTuple):
    """What is kept of some horizons in a row."""

    costs: Tensor
    peaks: Tensor
    """The (horizons, rollouts) largest size of any value."""
    last_errors: Tensor
    largest_goal: float


def _one_by_one(loop: ClosedLoop, seed: int, rollouts: int) -> _Stretch:
    """In the long run one horizon follows another, so memory need hold only one."""
    noise = loop.sample((seed, Stream.ROBUSTNESS, 1), range(min(rollouts, comfortable_chunk(loop.task.problem))))
    stretches = over_horizons(loop.run, noise, HORIZONS, partial(_stretch, horizons=1))
    costs, peaks, *_ = zip(*stretches, strict=True)
    return stretches[-1]._replace(costs=torch.cat(costs), peaks=torch.cat(peaks))


def _all_at_once(loop: ClosedLoop, seed: int, rollouts: int) -> _Stretch:
    long = loop.longer(HORIZONS)
    problem = long.task.problem
    count = min(rollouts, max(comfortable_chunk(problem), min(FEWEST_ROLLOUTS, efficient_chunk(problem, itemsize=8))))
    noise = (loop if budget_of(problem).repeats_noise else long).sample((seed, Stream.ROBUSTNESS, 1), range(count))
    if budget_of(problem).repeats_noise:  # drawing the noise takes as long as the run, so one horizon's is repeated
        repeated: Any = {name: own.repeat(HORIZONS, 1, 1) for name, own in noise.exogenous._asdict().items()}
        noise = _with_signals_going_on(long.task, replace(noise, **repeated), seed)
    return _stretch(long.run(noise), HORIZONS)


def _stretch(paths: Paths, horizons: int) -> _Stretch:
    sizes, terms = torch.linalg.vector_norm(paths.states[1:].flatten(2), torch.inf, dim=2), paths.terms()
    by_step = torch.stack([terms.state_cost, terms.control_cost], dim=1)
    costs, peaks = by_step.unflatten(0, (horizons, -1)).sum(1), sizes.unflatten(0, (horizons, -1)).amax(1)
    return _Stretch(costs, peaks, _last_errors(paths, horizons), paths.task.state_cost.goals.abs().max().item())


def _with_signals_going_on(task: Task, noise: NoiseSample, seed: int) -> NoiseSample:
    """Draw the signals for the whole of a long task, since a recipe or a load must not come again with the noise."""
    draws, needed = noise.signal_draws, task.signals.draw_count
    if draws.shape[1] != needed:
        draws = standard_normal((seed, Stream.ROBUSTNESS, 5), range(len(draws)), needed, task.domain)
    return replace(noise, signal_draws=draws).with_signals(task.signals(draws, noise.parameters))


def _last_errors(paths: Paths, horizons: int) -> Tensor:
    """Return the (targets, rollouts) errors, averaged over the last horizon and over each target by its weights."""
    cost, first = paths.task.state_cost, paths.task.steps - paths.task.steps // horizons
    means = paths.states.new_zeros(len(cost.targets), paths.states.shape[1])
    for number, target in enumerate(cost.targets):
        errors = cost.errors(
            number, paths.states[first + 1 :], first + 1, paths.noise.signals[first:], paths.noise.parameters
        )
        weights = target.weights.mean(0).flatten().to(errors)
        means[number] = (errors.mean(0).flatten(2) @ weights / weights.sum()).square().mean(1).sqrt()
    return means
