"""The exact optimum of a linear problem at given positions: the finite-horizon Riccati controller."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from codesign.analysis.baseline.linear_model import LinearModel, linearize
from codesign.control.footprints import Basis, make_basis
from codesign.control.task import Task
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Paths, rollout
from codesign.spde.noise import NoiseSample


@dataclass(frozen=True)
class Solution:
    """For each of several layouts, the least E[J + P/2] and the feedback v = -(gain z + shift) that attains it."""

    objective: Tensor
    gains: list[Tensor]
    shifts: list[Tensor]


def solve(model: LinearModel, fields: Tensor, price: Tensor) -> Solution:
    """For (layouts, actuators, nodes) control fields, at a control cost of dt vᵀ price v / 2 per step.

    The cost to go from a state z is zᵀ S z + 2 sᵀ z + value, carried backwards from zero.
    """
    layouts, size = len(fields), len(model.quadratic)
    curvature, slope = fields.new_zeros(layouts, size, size), fields.new_zeros(layouts, size, 1)
    value = fields.new_full([layouts], model.constant)
    gains: list[Tensor] = []
    shifts: list[Tensor] = []
    for step in reversed(range(len(model.transition))):
        transition, offset = model.transition[step], model.offset[step]
        control = (fields @ model.forcing[step].T).mT
        curvature, slope = curvature + model.quadratic, slope - model.linear[step, :, None]
        pull = curvature @ offset[:, None] + slope
        value += curvature.flatten(1) @ model.noise_covariance[step].flatten() + (pull + slope)[..., 0] @ offset

        weighted = control.mT @ curvature
        hessian = model.dt / 2 * price + weighted @ control
        coupling, push = weighted @ transition, control.mT @ pull
        gain, shift = torch.linalg.solve(hessian, torch.cat([coupling, push], -1)).split([size, 1], -1)
        value -= (push * shift).sum((1, 2))
        slope = transition.T @ pull - coupling.mT @ shift
        curvature = torch.baddbmm((curvature @ transition).mT @ transition, coupling.mT, gain, alpha=-1)
        curvature = (curvature + curvature.mT) / 2
        gains.insert(0, gain)
        shifts.insert(0, shift)
    value += curvature.flatten(1) @ model.initial_moment.flatten() + 2 * slope[..., 0] @ model.initial_mean
    return Solution(value, gains, shifts)


class Baseline:
    """The optimum for a design's problem and widths, with the full state seen and commands unlimited.

    Raises NoBaseline where there is none.
    """

    def __init__(self, loop: ClosedLoop) -> None:
        self.task = Task(loop.task.problem, dtype=torch.float64)
        self.model = linearize(self.task)
        self.footprints, self.widths = loop.footprints, loop.design.widths.detach()
        self.command_price = loop.design.actuators.command_price

    def objectives(self, layouts: Sequence[np.ndarray], model: LinearModel | None = None) -> list[float]:
        """The optimum at each layout, from the exact model unless another is given."""
        model = model or self.model
        at_once = max(1, (1 << 17) // model.quadratic.numel())
        batches = (layouts[start : start + at_once] for start in range(0, len(layouts), at_once))
        return [value for batch in batches for value in self._solve(batch, model).objective.tolist()]

    def simulate(self, layout: np.ndarray, noise: NoiseSample) -> Paths:
        """Roll out the optimal controller."""
        solution, basis, drives = self._solve([layout], self.model), self._basis(layout), []

        def feedback(state: Tensor, step: int) -> Tensor:
            drives.append(-(state.flatten(1) @ solution.gains[step][0].T + solution.shifts[step][0].T))
            return drives[-1]

        states = rollout(self.task, noise, feedback, basis.fields)
        return Paths(self.task, noise, states, torch.stack(drives), basis, self.command_price)

    def _basis(self, layout: np.ndarray) -> Basis:
        footprints = self.footprints(torch.from_numpy(layout), self.widths)
        return make_basis(footprints, self.task.noise, True, self.command_price)

    def _solve(self, layouts: Sequence[np.ndarray], model: LinearModel) -> Solution:
        bases = [self._basis(layout) for layout in layouts]
        prices = torch.stack([b.gram + self.command_price * b.to_commands @ b.to_commands.T for b in bases])
        # Footprints that are dependent to rounding error would make the price singular.
        prices += 1e-12 * torch.eye(prices.shape[-1], dtype=torch.float64)
        return solve(model, torch.stack([basis.fields for basis in bases]), prices)
