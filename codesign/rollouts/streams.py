"""Draws all that is random in a batch, and keeps each use of randomness apart."""

from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum
from functools import partial

from torch import Tensor

from codesign.control.hardware.ratings import Ratings
from codesign.control.task import Task
from codesign.profiles.expressions import DRAWS
from codesign.profiles.parameters import Values
from codesign.spde.noise import NoiseSample


class Stream(IntEnum):
    """The independent uses of randomness. A noise key is (seed, stream, update)."""

    TRAINING = 0
    VALIDATION = 1
    TEST = 2
    PILOT = 3
    EVALUATION = 4
    FIGURES = 5
    REFINEMENT = 6
    INITIALIZATION = 7
    RACE = 8
    ROBUSTNESS = 9
    USAGE = 10
    RIVAL = 11
    LIVES = 12


def draw(
    task: Task,
    ratings: Ratings,
    error_count: int,
    key: tuple[int, ...],
    rollouts: range,
    antithetic: bool = False,
    switched: int = 0,
) -> NoiseSample:
    """Draw the numbered rollouts' noise, with their sensors' errors, signals, actuators' gains and parameters.

    In the rollouts numbered below `switched`, the measured signals jump to those of the opposite draws halfway.
    """
    noise = task.noise.sample(key, rollouts, error_count, antithetic, sum(condition_counts(task, ratings)))
    return with_conditions(task, ratings, noise, partial(task.parameters_of, key, rollouts), switched - rollouts.start)


def condition_counts(task: Task, ratings: Ratings) -> list[int]:
    """Count a rollout's draws for its conditions: the signals, the actuators' gains and the parameters."""
    return [task.signals.draw_count, ratings.gains.draw_count, task.problem.named.draw_count]


def with_conditions(
    task: Task,
    ratings: Ratings,
    noise: NoiseSample,
    parameters_of: Callable[[Tensor], Values],
    switched: int = 0,
    ages: Tensor | None = None,
) -> NoiseSample:
    """Turn the draws that follow those of the first state into conditions.

    Args:
        switched: How many of the first rows have signals that switch.
        ages: The horizons for which each rollout has run already, and its noise in a band with it.
    """
    if not (task.signals or ratings.gains or task.problem.named.varying):
        return noise
    draws, for_signals, for_gains, for_parameters = noise.draws.split([DRAWS, *condition_counts(task, ratings)], dim=1)
    parameters = parameters_of(for_parameters)
    if ages is not None and task.signals.has_noise:
        for_signals = task.signals.later(for_signals, ages)
    gains = (
        ratings.gains(for_gains, parameters)[:1].repeat_interleave(ratings.repeats, dim=2).expand(task.steps, -1, -1)
    )
    set_points, disturbances = task.signals(for_signals, parameters).tensor_split([len(task.set_points)], dim=2)
    if task.set_points and switched > 0:
        set_points, later = set_points.clone(), slice(task.steps // 2, None)
        set_points[later, :switched] = task.signals(-for_signals, parameters)[later, :switched, : len(task.set_points)]
    noise = replace(noise, set_points=set_points, disturbances=disturbances, signal_draws=for_signals)
    return replace(noise, draws=draws, gains=gains, parameters=parameters)
