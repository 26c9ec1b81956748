"""The exact optimum of a linear problem at given positions: the finite-horizon Riccati controller."""

from dataclasses import dataclass

import torch
from torch import Tensor

from codesign.analysis.baseline.linear_model import LinearModel
from codesign.control.linear_feedback import Gains


@dataclass(frozen=True)
class Solution:
    """For each of several layouts, the least E[J + P/2] and the feedback v = -(gain z + shift) that attains it."""

    objective: Tensor
    gains: list[Tensor]
    shifts: list[Tensor]
    hessians: list[Tensor]
    """H, by which a drive that misses the best by e costs  eᵀ H e  more."""
    controls: list[Tensor]
    """B, by which a drive moves the state."""

    def feedback(self, projection: Tensor | None = None) -> Gains:
        """That of the only layout, on states that `projection` takes to the model's."""
        return Gains(projection, -torch.cat(self.gains).mT, -torch.cat(self.shifts)[..., 0])

    def mean_path(self, model: LinearModel) -> tuple[Tensor, Tensor]:
        """The only layout's mean states and drives, at the start of each step."""
        states, drives = [model.initial_mean], []
        for step, transition in enumerate(model.transition):
            drives.append(-self.gains[step][0] @ states[-1] - self.shifts[step][0, :, 0])
            states.append(transition @ states[-1] + self.controls[step][0] @ drives[-1] + model.offset[step])
        return torch.stack(states[:-1]), torch.stack(drives)


def solve(model: LinearModel, fields: Tensor, price: Tensor) -> Solution:
    """For (layouts, actuators, nodes) control fields, at a control cost of dt vᵀ price v / 2 per step.

    The cost to go from a state z is zᵀ S z + 2 sᵀ z + value, carried backwards from zero.
    """
    layouts, size = len(fields), len(model.quadratic)
    curvature, slope = fields.new_zeros(layouts, size, size), fields.new_zeros(layouts, size, 1)
    value = fields.new_full([layouts], model.constant)
    by_step: list[tuple[Tensor, ...]] = []
    forcing = None
    for step in reversed(range(len(model.transition))):
        transition, offset = model.transition[step], model.offset[step]
        if model.forcing[step] is not forcing:
            forcing = model.forcing[step]
            control = (fields @ forcing.T).mT.contiguous()
        curvature, slope = curvature + model.quadratic, slope - model.linear[step, :, None]
        pull = curvature @ offset[:, None] + slope
        value += curvature.flatten(1) @ model.noise_covariance[step].flatten() + (pull + slope)[..., 0] @ offset

        weighted = control.mT @ curvature
        hessian = model.dt / 2 * price + weighted @ control
        coupling, push = weighted @ transition, control.mT @ pull
        gain, shift = (torch.linalg.inv_ex(hessian).inverse @ torch.cat([coupling, push], -1)).split([size, 1], -1)
        value -= (push * shift).sum((1, 2))
        slope = transition.T @ pull - coupling.mT @ shift
        curvature = torch.baddbmm(sandwich(transition.T, curvature), coupling.mT, gain, alpha=-1)
        curvature = (curvature + curvature.mT) / 2
        by_step.insert(0, (gain, shift, hessian, control))
    value += curvature.flatten(1) @ model.initial_moment.flatten() + 2 * slope[..., 0] @ model.initial_mean
    return Solution(value, *map(list, zip(*by_step, strict=True)))


def sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    """outer inner outerᵀ. This is most of a search's time, and NumPy multiplies many small matrices much faster."""
    if len(inner) == 1:
        return outer @ inner @ outer.mT
    transposed = outer.mT.contiguous().numpy()
    return torch.from_numpy(transposed.swapaxes(-1, -2) @ inner.numpy() @ transposed)
