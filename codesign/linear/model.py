"""A discrete-time linear model with a quadratic cost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class QuadraticCost(NamedTuple):
    """A step's cost as  Σ weight (z - centre)² + floor,  for a flat state z.

    The shapes are (unknowns,), (steps, unknowns) and (steps,). Targets that overlap and disagree make the floor.
    """

    weight: Tensor
    centre: Tensor
    floor: Tensor


@dataclass(frozen=True)
class LinearModel:
    """z' = A z + G (Φ + noise) + c, at a cost z'ᵀ Q z' - 2 qᵀ z' + k, for flat float64 states.

    Lists hold one entry per step; steps with equal matrices share them.
    """

    dt: float
    transition: list[Tensor]
    """The state matrices A."""
    forcing: list[Tensor]
    """The input matrices G."""
    noise_covariance: list[Tensor]
    offset: Tensor
    """The (steps, order) offsets c."""
    quadratic: Tensor
    """The cost's matrix Q."""
    linear: Tensor
    """The cost's (steps, order) vectors q."""
    constant: float
    """The sum of the cost's constants k."""
    initial_mean: Tensor
    initial_moment: Tensor
    """E[z zᵀ] at the start."""
    to_state: Tensor | None = None
    """The task's flat state is  to_state z + rest[step].  None is the identity."""
    rest: Tensor | None = None
    """The (steps, unknowns) part of the task's state that z does not hold. None is zero."""

    def readout(self, probes: Tensor) -> Tensor:
        """Convert (..., unknowns) rows that read the task's state to rows that read z."""
        return probes if self.to_state is None else probes @ self.to_state


def each(matrices: list[Tensor], change: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """Apply a function to each step's matrix, only once where steps share one."""
    done = {key: change(matrix) for key, matrix in {id(matrix): matrix for matrix in matrices}.items()}
    return [done[id(matrix)] for matrix in matrices]
