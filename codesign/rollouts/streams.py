"""Keeps each use of randomness apart, and batches of rollouts within memory."""

import math
from enum import IntEnum

from codesign.control.problem import Problem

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


def chunks(rollouts: range, size: int) -> list[range]:
    return [rollouts[start : start + size] for start in range(0, len(rollouts), size)]


def comfortable_chunk(problem: Problem) -> int:
    """How many rollouts to simulate at once where nothing is trained."""
    per_rollout = problem.steps * len(problem.fields.parts) * math.prod(problem.geometry.shape)
    return max(1, min(500, CHUNK_NUMBERS // per_rollout))
