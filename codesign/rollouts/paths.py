"""A batch of rollouts, and the terms of its cost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from codesign.control.hardware.footprints import Basis
from codesign.control.task import Task
from codesign.native.backward import summed_products
from codesign.spde.noise import NoiseSample


class Terms(NamedTuple):
    """Each step's share of each term, (steps, batch)."""

    state_cost: Tensor
    """J."""
    noise_term: Tensor
    """N = Σ <Φ, dW>."""
    control_effort: Tensor
    """P = Σ dt <Φ, Φ>."""
    command_cost: Tensor
    """λ/2 Σ dt |u|²."""

    @property
    def control_cost(self) -> Tensor:
        return self.command_cost.add(self.control_effort, alpha=0.5)

    @property
    def objective(self) -> Tensor:
        return self.state_cost + self.control_cost


@dataclass(frozen=True)
class Paths:
    """A batch of rollouts: the states, and the (steps, batch, actuators) drives that led to them."""

    task: Task
    noise: NoiseSample
    states: Tensor
    drives: Tensor
    basis: Basis
    command_price: float
    state_cost: Tensor | None = None
    """Given where the rollout has already summed it."""
    pairings: Sequence[Tensor] = ()
    """Likewise, what `Basis.pairings` gives at each step."""

    @property
    def commands(self) -> Tensor:
        return self.drives @ self.basis.to_commands

    @property
    def physical_states(self) -> Tensor:
        return self.task.stepping.physical(self.states)

    def terms(self) -> Terms:
        dt, basis, price = self.task.dt, self.basis, self.command_price * self.task.dt / 2
        if self.pairings:
            with_noise, with_itself = _Paired.apply(
                self.drives, basis.duals, basis.gram, self.noise.forcing, *self.pairings
            )
        else:
            _, with_noise, with_itself = basis.pairings(self.drives, self.noise.forcing)
        return Terms(
            self.task.state_cost(self.states[1:]) if self.state_cost is None else self.state_cost,
            dt * math.sqrt(self.task.rho) * with_noise,
            dt * with_itself,
            price * self.commands.square().sum(-1) if price else torch.zeros_like(with_itself),
        )


class _Paired(torch.autograd.Function):
    """Gives recorded pairings their gradients."""

    @staticmethod
    def forward(context: Any, drives: Tensor, duals: Tensor, gram: Tensor, forcing: Tensor, *recorded: Tensor) -> Any:
        projections, *pairings = recorded
        context.set_materialize_grads(False)
        context.save_for_backward(drives, gram, forcing, projections)
        return tuple(pairing.view_as(pairing) for pairing in pairings)

    @staticmethod
    def backward(context: Any, with_noise: Tensor | None, with_itself: Tensor | None) -> tuple[Tensor | None, ...]:
        drives, gram, forcing, projections = context.saved_tensors
        with_noise = torch.zeros_like(drives[..., 0]) if with_noise is None else with_noise
        of_drives, of_duals, of_gram = with_noise[..., None] * projections, None, None
        if context.needs_input_grad[1]:
            of_duals = summed_products(with_noise[..., None] * drives, forcing)
        if with_itself is not None:
            weighted = with_itself[..., None] * drives
            of_drives, of_gram = of_drives + weighted @ (gram + gram.T), summed_products(weighted, drives)
        return of_drives, of_duals, of_gram, None, None, None, None
