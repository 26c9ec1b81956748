"""A batch of rollouts, and the terms of its cost."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.control.footprints import Basis
from codesign.control.task import Task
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

    @property
    def commands(self) -> Tensor:
        return self.drives @ self.basis.to_commands

    @property
    def physical_states(self) -> Tensor:
        return self.task.stepping.physical(self.states)

    def terms(self) -> Terms:
        # With the rollouts last, the sums over a few actuators vectorise.
        dt, drives = self.task.dt, self.drives.mT.contiguous()
        # Only the noise's projections on the footprints matter, and they carry the positions' gradient.
        projections = torch.bmm(self.basis.duals.expand(len(drives), -1, -1), self.noise.forcing.mT)
        effort = dt * (torch.bmm(self.basis.gram.expand(len(drives), -1, -1), drives) * drives).sum(1)
        price = self.command_price * dt / 2
        return Terms(
            self.task.state_cost(self.states[1:]) if self.state_cost is None else self.state_cost,
            dt * math.sqrt(self.task.rho) * (drives * projections).sum(1),
            effort,
            price * self.commands.square().sum(-1) if price else torch.zeros_like(effort),
        )
