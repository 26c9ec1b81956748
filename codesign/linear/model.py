"""A discrete-time linear model with a quadratic cost."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

Given = TypeVar("Given")
Changed = TypeVar("Changed")


class SetPointCost(NamedTuple):
    """What set points r add to a step's cost:  -2 (r - mean) @ pulls @ z',  and a part that no control changes."""

    pulls: Tensor
    """(steps, set points, order)."""
    means: Tensor
    """(steps, set points)."""
    variances: Tensor
    constant: float
    """The expected sum of the parts that no control changes."""


class Told(NamedTuple):
    """How the measured signals r read a model's state:  r = levels + rows @ z + an error.  A row may be zero."""

    rows: Tensor
    levels: Tensor
    variances: Tensor


class ModelCost(NamedTuple):
    """The cost of a LinearModel, which describes the fields."""

    quadratic: list[Tensor]
    linear: Tensor
    constant: float
    set_points: SetPointCost


@dataclass(frozen=True)
class LinearModel:
    """z' = A z + G (Φ + noise) + c, at a cost z'ᵀ Q z' - 2 qᵀ z' + k, for flat float64 states.

    Lists hold one entry per step; steps with equal matrices share them. Once actuators are part of the state,
    A, G and Q may have a leading axis, for several layouts.
    """

    dt: float
    transition: list[Tensor]
    """The state matrices A."""
    forcing: list[Tensor]
    """The input matrices G."""
    noise_covariance: list[Tensor]
    offset: Tensor
    """The (steps, order) offsets c."""
    quadratic: list[Tensor]
    """The cost's matrices Q. One that is diagonal may be held as a vector."""
    linear: Tensor
    """The cost's (steps, order) vectors q."""
    constant: float
    """The sum of the cost's constants k."""
    set_points: SetPointCost
    initial_mean: Tensor
    initial_moment: Tensor
    """E[z zᵀ] at the start."""
    to_state: Tensor | None = None
    """The task's flat state is  to_state z + rest[step].  None is the identity."""
    rest: Tensor | None = None
    """The (steps, unknowns) part of the task's state that z does not hold. None is zero."""
    told: Told | None = None
    """It is None unless a state stands for a measured signal."""

    @property
    def order(self) -> int:
        return len(self.initial_mean)

    def cost_matrix(self, step: int) -> Tensor:
        return as_matrix(self.quadratic[step])

    def readout(self, probes: Tensor) -> Tensor:
        """Convert (..., unknowns) rows that read the task's state to rows that read z."""
        return probes if self.to_state is None else probes @ self.to_state

    def with_cost_times(self, factor: float) -> "LinearModel":
        told = self.set_points._replace(
            pulls=factor * self.set_points.pulls, constant=factor * self.set_points.constant
        )
        quadratic, linear = each(self.quadratic, lambda matrix: factor * matrix), factor * self.linear
        return replace(self, quadratic=quadratic, linear=linear, constant=factor * self.constant, set_points=told)

    def padded(self, count: int) -> "LinearModel":
        """Append states that stay at zero, and that nothing reads or prices."""

        def wider(values: Tensor) -> Tensor:
            return pad(values, (0, count))

        def larger(matrix: Tensor) -> Tensor:
            return pad(matrix, (0, count) * matrix.dim())

        return replace(
            self,
            transition=each(self.transition, larger),
            forcing=each(self.forcing, lambda matrix: wider(matrix.T).T),
            noise_covariance=each(self.noise_covariance, larger),
            offset=wider(self.offset),
            quadratic=each(self.quadratic, larger),
            linear=wider(self.linear),
            set_points=self.set_points._replace(pulls=wider(self.set_points.pulls)),
            initial_mean=wider(self.initial_mean),
            initial_moment=larger(self.initial_moment),
            to_state=wider(torch.eye(self.order, dtype=torch.float64) if self.to_state is None else self.to_state),
            told=self.told and self.told._replace(rows=wider(self.told.rows)),
        )


def each(matrices: Sequence[Given], change: Callable[[Given], Changed]) -> list[Changed]:
    """Apply a function to each step's matrix, only once where steps share one."""
    done = {key: change(matrix) for key, matrix in {id(matrix): matrix for matrix in matrices}.items()}
    return [done[id(matrix)] for matrix in matrices]


def as_matrix(quadratic: Tensor) -> Tensor:
    """Return one of a model's matrices Q in full."""
    return quadratic.diag() if quadratic.dim() == 1 else quadratic
