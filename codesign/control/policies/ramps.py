"""Piecewise-linear functions of time, which stand in for tables with a row for each sample."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Ramps(NamedTuple):
    """One ramp from 0 to 1 between each two neighbouring knots, rising away from the first knot.

    A piecewise-linear function is then its value at the first knot, plus  ramps(t) @ increments.
    """

    starts: Tensor
    slopes: Tensor

    @classmethod
    def between(cls, times: Tensor, knots: Sequence[int]) -> "Ramps":
        """Place the knots at those entries of the times."""
        inner, outer = _ends(knots)
        return cls(times[inner], 1 / (times[outer] - times[inner]))

    def __call__(self, times: Tensor) -> Tensor:
        """Return the (times, ramps) heights."""
        return ((times[:, None] - self.starts) * self.slopes).clamp(0, 1)


def increments(values: Tensor, knots: Sequence[int]) -> Tensor:
    """Return by how much the (samples, ...) values change along each ramp."""
    inner, outer = _ends(knots)
    return values[outer] - values[inner]


def best_knots(values: Tensor, first: int, most: int, tolerance: float = 0.0) -> list[int]:
    """Add knots to the first, each where the (samples, any) values lie farthest from the line through the others.

    This is the rule of Douglas and Peucker (1973). It stops early once no distance exceeds the tolerance.
    """
    times, knots = torch.arange(len(values)).to(values), [first]
    tolerance = max(tolerance, torch.finfo(torch.float32).eps * values.norm(dim=1).max().item())
    while len(knots) < most:
        line = values[first] + Ramps.between(times, knots)(times) @ increments(values, knots)
        distances = (values - line).norm(dim=1)
        if not distances.max() > tolerance:
            break
        knots.append(int(distances.argmax()))
    return knots


def _ends(knots: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the knots at which each ramp begins and ends."""
    ordered = np.sort(knots)
    is_later = ordered[1:] > knots[0]
    return np.where(is_later, ordered[:-1], ordered[1:]), np.where(is_later, ordered[1:], ordered[:-1])
