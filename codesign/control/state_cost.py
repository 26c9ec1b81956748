"""Evaluate the state cost J on a simulator's states."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from codesign.control.cost import CostTerm
from codesign.control.targets import GridTarget
from codesign.errors import require, under
from codesign.linear.model import QuadraticCost
from codesign.spde.simulator import Stepping
from codesign.spde.space.domain import Domain
from codesign.spde.stepping.methods import call


class StateCost:
    """The squared distance from the targets, plus any further terms, for states that are measured from a level."""

    def __init__(self, targets: list[GridTarget], terms: list[CostTerm], stepping: Stepping) -> None:
        self.targets, self.terms, self.stepping = targets, terms, stepping
        domain, level = stepping.domain, stepping.level
        self.shape = (len(stepping.fields.parts), *domain.shape)
        relative = [target.values - (0 if level is None else level[target.index]) for target in targets]
        self.values = [domain.tensor(values).expand(stepping.steps, *values.shape[1:]) for values in relative]
        self.indices = [tuple(_on_device(axis, domain) for axis in target.index) for target in targets]
        self.is_zero = [not values.any() for values in relative]
        self.sizes = [target.weights.max().item() for target in targets]
        self.roots = [
            domain.tensor((target.weights / size).sqrt()) if target.weights.dim() else None
            for target, size in zip(targets, self.sizes, strict=True)
        ]
        with under("cost.terms"):  # shows a faulty term now, and fills the domain's caches outside inference mode
            self._further(self.values[0].new_zeros(2, *self.shape), 0)

    @cached_property
    def quadratic(self) -> QuadraticCost:
        """The targets' share as a quadratic form, which is all of J if there are no further terms."""
        domain, like = self.stepping.domain, self.values[0]
        weight, centre = like.new_zeros(self.shape), like.new_zeros(self.stepping.steps, *self.shape)
        for target in self.targets:
            weight[target.index] += domain.tensor(target.weights)
        for target, values in zip(self.targets, self.values, strict=True):
            share = domain.tensor(target.weights) / weight[target.index]
            centre[(slice(None), *target.index)] += share.nan_to_num() * values
        return QuadraticCost(weight.flatten(), centre.flatten(1), self._tracking(centre[:, None], 1)[:, 0])

    @property
    def importance(self) -> Tensor:
        """How much the targets weigh each value of the state, (parts, nodes). It is zero outside them."""
        return self.quadratic.weight.view(self.shape[0], -1)

    @property
    def goals(self) -> Tensor:
        """The (steps, parts, nodes) values that the targets ask for."""
        return self.quadratic.centre.unflatten(1, (self.shape[0], -1))

    def __call__(self, states: Tensor, first_step: int = 1) -> Tensor:
        """Return the (steps, batch) shares of J of (steps, batch, parts, *grid) states, from `first_step` on."""
        shares = self._tracking(states, first_step)
        if self.terms:
            shares = shares + torch.stack([self._further(own, step) for step, own in enumerate(states, first_step - 1)])
        return shares

    def of_step(self, state: Tensor, step: int) -> Tensor:
        """Return the (batch, 1) share of the state that this step has reached, in a form that the kernels can trace."""
        weight, centre, floor = self.quadratic
        nodes = weight.nonzero()[:, 0]
        error = state.flatten(1)[:, nodes] - centre[:, nodes][step]
        share = torch.addmm(floor[step], error * error, weight[nodes, None])
        return share + self._further(state, step)[:, None] if self.terms else share

    def mean_squares(self, states: Tensor) -> Tensor:
        """Return the (batch, targets) squared errors, averaged over all steps and over each target."""
        means = []
        for values, root, square in zip(self.values, self.roots, self._squares(states, 1), strict=True):
            nodes = values[0, 0].numel() if root is None else root.square().sum()
            means.append(square.mean(0) / (values.shape[1] * nodes))
        return torch.stack(means, 1)

    def _further(self, state: Tensor, step: int) -> Tensor:
        """Return the (batch,) cost that the further terms give the state at the end of that step."""
        stepping, total = self.stepping, state.new_zeros(len(state))
        for term in self.terms:
            arguments = stepping.fields.join(stepping.physical(state)), step * stepping.dt + stepping.dt
            rate = call(term, "rate", "States are (batch, fields, *grid).", *arguments, stepping.domain)
            is_valid = isinstance(rate, Tensor) and rate.shape == total.shape and not rate.is_complex()
            require(is_valid, "", f"{type(term).__name__}.rate() must return one real number per rollout, (batch,).")
            total = total + stepping.dt * rate.to(state.dtype)
        return total

    def _tracking(self, states: Tensor, first_step: int) -> Tensor:
        shares = zip(self.sizes, self._squares(states, first_step), strict=True)
        return sum(size * square for size, square in shares)  # type: ignore[return-value]

    def _squares(self, states: Tensor, first_step: int) -> list[Tensor]:
        squares = []
        for index, values, is_zero, root in zip(self.indices, self.values, self.is_zero, self.roots, strict=True):
            error = states[(slice(None), slice(None), *index)]
            if not is_zero:
                error = error - values[first_step - 1 :][: len(states), None]
            if root is not None:
                error = error * root
            norm = torch.linalg.vector_norm(error.flatten(2), dim=-1)  # makes no temporary of the error's size
            squares.append(norm * norm)
        return squares


def _on_device(index: slice | np.ndarray, domain: Domain) -> slice | Tensor:
    return index if isinstance(index, slice) else torch.tensor(index, device=domain.device)
