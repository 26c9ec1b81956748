"""The finite-horizon linear-quadratic regulator (LQR), by the backward Riccati recursion.

Kalman (1960), "Contributions to the theory of optimal control"; Anderson and Moore (1990), "Optimal Control:
Linear Quadratic Methods".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.linear.gains import Gains
from codesign.linear.model import LinearModel

SETTLED, CHECK_EVERY = 1e-11, 8
"""The relative change per step below which the recursion has converged, and the steps between such checks."""


@dataclass(frozen=True)
class LQRSolution:
    """For each of several layouts, the least E[J + P/2] and the feedback v = -(gain z + shift) that attains it."""

    objective: Tensor
    gains: list[Tensor]
    shifts: list[Tensor]
    hessians: list[Tensor]
    """H, by which a drive that misses the best by e costs  eᵀ H e  more."""
    controls: list[Tensor]
    """B, by which a drive moves the state."""

    def feedback(self, projection: Tensor | None = None) -> Gains:
        """Return the first layout's feedback, on states that `projection` takes to the model's."""
        return Gains(projection, -torch.cat(self.gains).mT, -torch.cat(self.shifts)[..., 0])

    def mean_path(self, model: LinearModel) -> tuple[Tensor, Tensor]:
        """Return the first layout's mean states and drives, at the start of each step."""
        states, drives = [model.initial_mean], []
        for step, transition in enumerate(model.transition):
            drives.append(-self.gains[step][0] @ states[-1] - self.shifts[step][0, :, 0])
            states.append(transition @ states[-1] + self.controls[step][0] @ drives[-1] + model.offset[step])
        return torch.stack(states[:-1]), torch.stack(drives)


def solve_lqr(model: LinearModel, fields: Tensor, price: Tensor) -> LQRSolution:
    """Solve the LQR for (layouts, actuators, nodes) control fields, at a cost of dt vᵀ price v / 2 per step.

    The cost to go from a state z is zᵀ S z + 2 sᵀ z + value, carried backwards from zero.
    """
    layouts, size = len(fields), model.order
    slope, value = fields.new_zeros(layouts, size), fields.new_full([layouts], model.constant)
    by_step: list[tuple[Tensor, ...]] = []
    for step, stage in _stages(model, fields, price):
        offset, slope = model.offset[step], slope - model.linear[step]
        pull = stage.ahead @ offset + slope
        value += stage.ahead.flatten(1) @ model.noise_covariance[step].flatten() + (pull + slope) @ offset
        push = (pull[:, None] @ stage.control).mT
        shift = stage.inverse @ push
        value -= (push * shift).sum((1, 2))
        slope = pull @ model.transition[step] - (shift.mT @ stage.coupling)[:, 0]
        by_step.insert(0, (stage.gain, shift, stage.hessian, stage.control))
    value += stage.curvature.flatten(1) @ model.initial_moment.flatten() + 2 * slope @ model.initial_mean
    return LQRSolution(value, *map(list, zip(*by_step, strict=True)))


class _Stage(NamedTuple):
    """The matrices of one step."""

    ahead: Tensor
    """S after the step, with that state's own cost."""
    control: Tensor
    hessian: Tensor
    inverse: Tensor
    coupling: Tensor
    gain: Tensor
    curvature: Tensor
    """S before the step."""


def _stages(model: LinearModel, fields: Tensor, price: Tensor) -> Iterator[tuple[int, _Stage]]:
    """Run the Riccati recursion backwards. Once S has converged, a stage is reused while the model stays the same."""
    curvature = fields.new_zeros(len(fields), model.order, model.order)
    has_settled, steps = False, len(model.transition)
    for step in reversed(range(steps)):
        transition, forcing, is_last = model.transition[step], model.forcing[step], step == steps - 1
        if is_last or forcing is not model.forcing[step + 1]:
            control, has_settled = (fields @ forcing.T).mT.contiguous(), False
        if is_last or model.quadratic[step] is not model.quadratic[step + 1]:
            cost, has_settled = model.cost_matrix(step), False
        has_settled = has_settled and transition is model.transition[step + 1]
        if not has_settled:
            ahead = curvature + cost
            weighted = control.mT @ ahead
            hessian, coupling = model.dt / 2 * price + weighted @ control, weighted @ transition
            inverse = torch.linalg.inv_ex(hessian).inverse
            gain, later = inverse @ coupling, curvature
            curvature = symmetric(sandwich(transition.T, ahead).baddbmm_(coupling.mT, gain, alpha=-1))
            has_settled = step % CHECK_EVERY == 0 and _are_alike(curvature, later)
        yield step, _Stage(ahead, control, hessian, inverse, coupling, gain, curvature)


def _are_alike(first: Tensor, second: Tensor) -> bool:
    """Compare matrices entry by entry, relative to their diagonals, since fields differ in their units."""
    scales = first.diagonal(dim1=1, dim2=2).abs().sqrt()
    return bool(((first - second).abs() <= SETTLED * scales[:, None] * scales[..., None]).all())


def symmetric(matrices: Tensor) -> Tensor:
    """Symmetrise matrices, since an unstable system would magnify their rounding errors."""
    return (matrices + matrices.mT).mul_(0.5)


def sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    """Return outer inner outerᵀ. This is most of a search's time, and NumPy is faster on many small matrices."""
    if len(inner) == 1:
        return outer @ inner @ outer.mT
    transposed = outer.mT.contiguous().numpy()
    return torch.from_numpy(transposed.swapaxes(-1, -2) @ inner.numpy() @ transposed)
