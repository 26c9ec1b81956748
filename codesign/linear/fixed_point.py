"""Find a fixed point of a map, also where it is unstable or one of many.

The method is pseudo-transient continuation: Kelley and Keyes (1998), "Convergence analysis of pseudo-transient
continuation". It takes implicit steps of the motion itself, as long as the linearisation allows. A very long one is
Newton's step, and unlike that it keeps whatever the map conserves.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

LONGEST, SHORTEST = 1e8, 1.0
"""The lengths of an implicit step, in applications of the map."""
MOST_JACOBIANS, TOLERANCE = 20, 1e-7
FURTHEST = 10.0
"""How far from its guess a search may go, unless Newton's whole steps take it there."""


class FixedPoint(NamedTuple):
    point: Tensor
    jacobians: int
    """How many it took. An affine map needs at most two."""


def fixed_point(
    advance: Callable[[Tensor], Tensor], jacobian: Callable[[Tensor], Tensor], guess: Tensor
) -> FixedPoint | None:
    """Return a point that `advance` leaves in place, or None if none is found. Its entries should be of order 1."""
    point, residual, length = guess, advance(guess) - guess, LONGEST
    identity = torch.eye(len(guess), dtype=guess.dtype)
    for count in range(MOST_JACOBIANS):
        if not residual.isfinite().all() or (length < LONGEST and (point - guess).abs().max() > FURTHEST):
            return None
        if residual.abs().max() <= TOLERANCE**2:
            return FixedPoint(point, count)
        slope = identity - jacobian(point)
        while True:
            factors, pivots, _ = torch.linalg.lu_factor_ex(slope + identity / length)
            change = torch.linalg.lu_solve(factors, pivots, residual[:, None])[:, 0]
            following = advance(point + change) - point - change
            correction = torch.linalg.lu_solve(factors, pivots, (following - change / length)[:, None])
            is_as_predicted = correction.norm() <= change.norm() / 2
            if is_as_predicted or following.norm() <= residual.norm() / 10 or length <= SHORTEST:
                break
            length = max(length / 30, SHORTEST)
        if following.abs().max() <= TOLERANCE:
            return FixedPoint(point + change, count + 1)
        if length == LONGEST and (following - residual).norm() <= residual.norm() / 100:
            return None  # it drifts, and nothing pushes back
        point, residual, length = point + change, following, min(10 * length, LONGEST)
    return None
