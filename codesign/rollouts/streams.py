"""Draws all that is random in a batch, keeps each use of randomness apart, and keeps batches within memory."""

import math
from dataclasses import replace
from enum import IntEnum

from torch import Tensor

from codesign.backends.native.allocator import release_freed_memory
from codesign.control.hardware.ratings import Ratings
from codesign.control.problem import Problem
from codesign.control.settings import DataSettings
from codesign.control.task import Task
from codesign.profiles.expressions import DRAWS, quasi_random_draws
from codesign.spde.noise import NoiseSample

CHUNK_NUMBERS = 1 << 24
FULL_BATCH, LARGEST_CHUNK_BYTES = 32, 1 << 29
"""The rollouts that fill the kernels' vectors on two threads, and the most that their states may take to do so."""
FIRST_STATES, HUGE = 1024, 50_000
MOST_WORK = 9e8
"""On a mesh, the most values that the rollouts which measure a design may hold in all, unless the user says."""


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
    task: Task,
    ratings: Ratings,
    error_count: int,
    key: tuple[int, ...],
    rollouts: range,
    antithetic: bool = False,
    switched: int = 0,
) -> NoiseSample:
    """Draw the numbered rollouts' noise, with their sensors' errors, set points, actuators' gains and parameters.

    In the rollouts numbered below `switched`, the set points jump to those of the opposite draws halfway through.
    """
    counts = [task.set_points.draw_count, ratings.gains.draw_count, task.problem.named.draw_count]
    noise = task.noise.sample(key, rollouts, error_count, antithetic, sum(counts))
    if not (task.set_points or ratings.gains or task.problem.named.varying):
        return noise
    draws, for_set_points, for_gains, for_parameters = noise.draws.split([DRAWS, *counts], dim=1)
    parameters = task.draw_parameters(for_parameters)
    gains = (
        ratings.gains(for_gains, parameters)[:1].repeat_interleave(ratings.repeats, dim=2).expand(task.steps, -1, -1)
    )
    set_points = task.set_points(for_set_points, parameters)
    if task.set_points and (count := switched - rollouts.start) > 0:
        set_points, later = set_points.clone(), slice(task.steps // 2, None)
        set_points[later, :count] = task.set_points(-for_set_points, parameters)[later, :count]
    return replace(noise, draws=draws, set_points=set_points, gains=gains, parameters=parameters)


def chunks(rollouts: range, size: int) -> list[range]:
    return [rollouts[start : start + size] for start in range(0, len(rollouts), size)]


def comfortable_chunk(problem: Problem, at_nodes: bool = False) -> int:
    """How many rollouts to simulate at once where nothing is trained. `at_nodes` is for those that are drawn."""
    values = len(problem.fields.parts) * math.prod(problem.geometry.shape) if at_nodes else problem.unknowns
    per_rollout = problem.steps * values
    return max(1, min(500, CHUNK_NUMBERS // per_rollout))


def efficient_chunk(problem: Problem, itemsize: int = 4) -> int:
    """How many rollouts to simulate at once where many are needed. On a large problem, one costs as much as 32."""
    count, fitting = comfortable_chunk(problem), LARGEST_CHUNK_BYTES // (itemsize * problem.steps * problem.unknowns)
    return count if count > 4 * FULL_BATCH else max(1, min(FULL_BATCH * max(1, count // FULL_BATCH), fitting))


def is_huge(problem: Problem) -> bool:
    """Tell whether a problem is on a mesh so large that one rollout takes seconds, and checks must be few."""
    return problem.mesh is not None and problem.reduction is None and problem.mesh.shape[0] > HUGE


def make_room(problem: Problem) -> None:
    """Before a stage that takes much memory on a huge problem, free what earlier ones have left."""
    if is_huge(problem):
        release_freed_memory()


def first_draws(problem: Problem) -> Tensor:
    """Return evenly spread draws for many first states, from which to take their moments."""
    return quasi_random_draws(FIRST_STATES // 4 if is_huge(problem) else FIRST_STATES)


def affordable_rollouts(problem: Problem) -> int:
    """How many rollouts measure a design, unless the user says."""
    batches = int(MOST_WORK / (problem.steps * problem.unknowns * FULL_BATCH))
    usual = DataSettings.test_rollouts
    return min(usual, FULL_BATCH * max(2, batches)) if problem.mesh else usual
