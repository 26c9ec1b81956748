"""Draws all that is random in a batch, keeps each use of randomness apart, and keeps batches within memory."""

import math
from dataclasses import replace
from enum import IntEnum

from codesign.control.hardware.ratings import Ratings
from codesign.control.problem import Problem
from codesign.control.task import Task
from codesign.spde.noise import NoiseSample
from codesign.spde.profiles.expressions import DRAWS

CHUNK_NUMBERS = 1 << 24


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


def draw(
    task: Task, ratings: Ratings, error_count: int, key: tuple[int, ...], rollouts: range, antithetic: bool = False
) -> NoiseSample:
    """Draw the numbered rollouts' noise, with their sensors' errors, their set points and their actuators' gains."""
    counts = [task.set_points.draw_count, ratings.gains.draw_count]
    noise = task.noise.sample(key, rollouts, error_count, antithetic, sum(counts))
    if not (task.set_points or ratings.gains):
        return noise
    draws, for_set_points, for_gains = noise.draws.split([DRAWS, *counts], dim=1)
    gains = ratings.gains(for_gains)[:1].repeat_interleave(ratings.repeats, dim=2).expand(task.steps, -1, -1)
    return replace(noise, draws=draws, set_points=task.set_points(for_set_points), gains=gains)


def chunks(rollouts: range, size: int) -> list[range]:
    return [rollouts[start : start + size] for start in range(0, len(rollouts), size)]


def comfortable_chunk(problem: Problem, at_nodes: bool = False) -> int:
    """How many rollouts to simulate at once where nothing is trained. `at_nodes` is for those that are drawn."""
    values = len(problem.fields.parts) * math.prod(problem.geometry.shape) if at_nodes else problem.unknowns
    per_rollout = problem.steps * values
    return max(1, min(500, CHUNK_NUMBERS // per_rollout))
