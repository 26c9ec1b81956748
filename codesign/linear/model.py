"""Recovers a task's matrices by probing its simulator, which also tells whether it is linear."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class LinearModel:
    """z' = A z + G (Φ + noise) + c, at a cost z'ᵀ Q z' - 2 qᵀ z' + k, for flat float64 states.

    Lists hold one entry per step; steps with equal matrices share them.
    """

    dt: float
    transition: list[Tensor]
    """A."""
    forcing: list[Tensor]
    """G."""
    noise_covariance: list[Tensor]
    offset: Tensor
    """c."""
    quadratic: Tensor
    """Q."""
    linear: Tensor
    """q."""
    constant: float
    """Σ k."""
    initial_mean: Tensor
    initial_moment: Tensor
    """E[z zᵀ] at the start."""
    to_state: Tensor | None = None
    """The task's flat state is  to_state z + rest[step].  None is the identity."""
    rest: Tensor | None = None
    """None is zero."""

    def readout(self, probes: Tensor) -> Tensor:
        """(..., unknowns) rows that read the task's state, as rows that read z."""
        return probes if self.to_state is None else probes @ self.to_state

    def reduced(self, order: int, pushes: Tensor | None = None, probes: Tensor | None = None) -> "LinearModel":
        """The model on the directions that are both easy to reach and costly: quick, for ranking layouts.

        `pushes` holds (count, forcing) fields that actuators can make; by default they can make any.
        What the (count, unknowns) `probes` of sensors read is kept too.
        """
        if len(self.quadratic) <= order:
            return self
        into, back = self._balancing(order, pushes, probes)
        return LinearModel(
            self.dt,
            each(self.transition, lambda matrix: into @ matrix @ back),
            each(self.forcing, lambda matrix: into @ matrix),
            each(self.noise_covariance, lambda matrix: into @ matrix @ into.T),
            self.offset @ into.T,
            back.T @ self.quadratic @ back,
            self.linear @ back,
            self.constant,
            into @ self.initial_mean,
            into @ self.initial_moment @ into.T,
            back if self.to_state is None else self.to_state @ back,
            self.rest,
        )

    def _balancing(self, order: int, pushes: Tensor | None, probes: Tensor | None) -> tuple[Tensor, Tensor]:
        """The maps into and back from the leading coordinates of balanced truncation."""
        middle = len(self.transition) // 2
        driven = self.forcing[middle] if pushes is None else self.forcing[middle] @ pushes.T
        sources = (driven @ driven.T, self.initial_moment, self.offset.T @ self.offset, self.noise_covariance[middle])
        reach = torch.stack([source / source.trace() for source in sources if source.trace() > 0]).sum(0)
        transition, steps = _tamed(self.transition[middle], len(self.transition)), len(self.transition)
        reach, cost = _summed(reach, transition, steps), self.quadratic
        if probes is not None:  # together the readings count as much as the cost, whatever their units
            rows = self.readout(probes)
            sizes = (rows @ reach * rows).sum(1)
            rows = rows[sizes > 0] / sizes[sizes > 0, None].sqrt()
            cost = cost + rows.T @ rows * (cost * reach).sum() / max(len(rows), 1)
        return balance(reach, _summed(cost, transition.T, steps), order)


def each(matrices: list[Tensor], change: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """Steps that share a matrix share the changed one."""
    done = {key: change(matrix) for key, matrix in {id(matrix): matrix for matrix in matrices}.items()}
    return [done[id(matrix)] for matrix in matrices]


def balance(reach: Tensor, effect: Tensor, order: int, least: float = 1e-9) -> tuple[Tensor, Tensor]:
    """The maps into and back from the coordinates in which two Gramians are equal, diagonal and largest."""
    reach_root, effect_root = _root(reach), _root(effect)
    left, sizes, right = torch.linalg.svd(effect_root.T @ reach_root, full_matrices=False)
    order = min(order, int((sizes > least * sizes[:1]).sum()))
    scale = sizes[:order].rsqrt()
    return (effect_root @ left[:, :order] * scale).T, reach_root @ right[:order].T * scale


def _summed(source: Tensor, transition: Tensor, steps: int) -> Tensor:
    """Σ Aᵏ source Aᵏᵀ. Each pass doubles the steps that are summed."""
    for _ in range(math.ceil(math.log2(steps))):
        source = source + transition @ source @ transition.T
        transition = transition @ transition
    return source


def _tamed(transition: Tensor, steps: int) -> Tensor:
    """Without its growth, which control will take away, and which would hide every other direction."""
    vector = torch.ones(len(transition), dtype=torch.float64).cumsum(0).sin()
    growths = []
    for _ in range(2 * steps):
        vector = transition @ (vector / vector.norm().clamp(min=1e-300))
        growths.append(vector.norm().clamp(min=1e-300).log())
    return transition / torch.stack(growths[steps:]).mean().exp().clamp(min=1)


def _root(gramian: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(gramian)
    kept = values > 1e-15 * values[-1]
    return vectors[:, kept] * values[kept].sqrt()
