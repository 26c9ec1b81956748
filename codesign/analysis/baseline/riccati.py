"""The exact optimum of a linear problem at given positions: the finite-horizon Riccati controller."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from codesign.analysis.baseline.linear_model import LinearModel, linearize
from codesign.control.footprints import RIDGE, Footprints, make_basis
from codesign.control.linear_feedback import Gains
from codesign.control.task import Task
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Paths, rollout
from codesign.spde.noise import NoiseSample
from codesign.spde.space.domain import CPU


@dataclass(frozen=True)
class Solution:
    """For each of several layouts, the least E[J + P/2] and the feedback v = -(gain z + shift) that attains it."""

    objective: Tensor
    gains: list[Tensor]
    shifts: list[Tensor]

    def feedback(self, projection: Tensor | None = None) -> Gains:
        """That of the only layout, on states that `projection` takes to the model's."""
        return Gains(projection, -torch.cat(self.gains).mT, -torch.cat(self.shifts)[..., 0])


def solve(model: LinearModel, fields: Tensor, price: Tensor) -> Solution:
    """For (layouts, actuators, nodes) control fields, at a control cost of dt vᵀ price v / 2 per step.

    The cost to go from a state z is zᵀ S z + 2 sᵀ z + value, carried backwards from zero.
    """
    layouts, size = len(fields), len(model.quadratic)
    curvature, slope = fields.new_zeros(layouts, size, size), fields.new_zeros(layouts, size, 1)
    value = fields.new_full([layouts], model.constant)
    gains: list[Tensor] = []
    shifts: list[Tensor] = []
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
        curvature = torch.baddbmm(_carried_back(curvature, transition), coupling.mT, gain, alpha=-1)
        curvature = (curvature + curvature.mT) / 2
        gains.insert(0, gain)
        shifts.insert(0, shift)
    value += curvature.flatten(1) @ model.initial_moment.flatten() + 2 * slope[..., 0] @ model.initial_mean
    return Solution(value, gains, shifts)


def _carried_back(curvature: Tensor, transition: Tensor) -> Tensor:
    """Aᵀ S A. This is most of a search's time, and NumPy multiplies many small matrices several times faster."""
    if len(curvature) == 1:
        return transition.T @ curvature @ transition
    matrix = transition.contiguous().numpy()
    return torch.from_numpy(matrix.T @ curvature.numpy() @ matrix)


class Baseline:
    """The optimum for a design's problem and widths, with the full state seen and commands unlimited.

    Args:
        task: The problem in float64 on the CPU, if that is at hand.
        model: By default the exact one. Where there is none, NoBaseline is raised.
    """

    def __init__(self, loop: ClosedLoop, task: Task | None = None, model: LinearModel | None = None) -> None:
        self.task = task or Task(loop.task.problem, dtype=torch.float64)
        self.model = model or linearize(self.task)
        self.footprints, self.widths = Footprints(loop.design.placement, CPU), loop.design.widths.detach().cpu()
        self.command_price = loop.design.actuators.command_price

    def objectives(
        self, layouts: Sequence[np.ndarray], model: LinearModel | None = None, thrift: float = 0.0
    ) -> list[float]:
        """The optimum at each layout, from our model unless another is given.

        `thrift` prices the commands at that share of what one actuator's field costs by itself.
        """
        model = model or self.model
        order, commands = len(model.quadratic), self.footprints.command_count
        held = commands * (self.task.noise.size + order * len(model.transition))
        at_once = max(1, min((1 << 17) // order**2, (1 << 23) // held))
        batches = (layouts[start : start + at_once] for start in range(0, len(layouts), at_once))
        return [value for batch in batches for value in self.solve(batch, model, thrift)[0].objective.tolist()]

    def solve(self, layouts: Sequence[np.ndarray], model: LinearModel, thrift: float = 0.0) -> tuple[Solution, Tensor]:
        """The solutions for drives in each layout's orthonormal basis, and the matrices from drives to commands."""
        footprints = self.footprints(torch.from_numpy(np.stack(layouts)), self.widths)
        gram = self.task.noise.dual(footprints.flatten(0, 1)).view_as(footprints) @ footprints.mT
        own, identity = gram.diagonal(dim1=1, dim2=2).mean(1)[:, None, None], torch.eye(gram.shape[1]).double()
        price = gram + (self.command_price + thrift * own) * identity
        factor = torch.linalg.cholesky(price + RIDGE * own * identity)
        to_commands = torch.linalg.solve_triangular(factor, identity, upper=False)
        # Footprints that are dependent to rounding error would make the price singular.
        price = to_commands @ price @ to_commands.mT + 1e-12 * identity
        return solve(model, to_commands @ footprints, price), to_commands

    def controller(self, layout: np.ndarray) -> Callable[[NoiseSample], Paths]:
        """A function that rolls out the optimal controller."""
        solution, to_commands = self.solve([layout], self.model)
        gains = solution.feedback().times(to_commands[0])
        footprints = self.footprints(torch.from_numpy(layout), self.widths)
        return partial(run_linear, self.task, footprints, gains, self.command_price)


def run_linear(task: Task, footprints: Tensor, gains: Gains | None, price: float, noise: NoiseSample) -> Paths:
    """Roll out a linear feedback that gives physical commands. None gives none."""
    basis, commands = make_basis(footprints, task.noise, orthonormal=False), []

    def feedback(state: Tensor, step: int) -> Tensor:
        commands.append(state.new_zeros(len(state), len(footprints)) if gains is None else gains(state, step))
        return commands[-1]

    states = rollout(task, noise, feedback, basis.fields)
    return Paths(task, noise, states, torch.stack(commands), basis, price)
