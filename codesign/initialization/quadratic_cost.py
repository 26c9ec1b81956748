"""Express the quadratic part of a task's state cost in the coordinates of a linear model."""

import torch
from torch import Tensor

from codesign.control.modal_cost import ModalCost
from codesign.control.running_cost import RunningCost
from codesign.control.state_cost import StateCost
from codesign.linear.model import ModelCost, SetPointCost, as_matrix, each

AFFINE_TRIALS = 16


def quadratic_cost(cost: StateCost | ModalCost, back: Tensor | None = None, rest: Tensor | None = None) -> ModelCost:
    """Return the cost of a model whose state z stands for the task's flat state  back z + rest[step].

    Without `back`, z is the task's own state. The task must be float64.
    """
    if cost.stepping.reduction:
        to_nodes = torch.from_numpy(cost.stepping.reduction.to_nodes)
        back, rest = to_nodes if back is None else to_nodes @ back, None if rest is None else rest @ to_nodes.T
    cost = cost.nodal
    weight, centre, floor = cost.quadratic
    goals = centre if rest is None else centre - rest
    distinct, numbers = weight.expand_as(centre).unique_consecutive(dim=0, return_inverse=True)
    matrices = [own if back is None else back.T @ (own[:, None] * back) for own in distinct]
    pulls, constant = weight * goals, ((weight * goals**2).sum() + floor.sum()).item()
    quadratic = [matrices[number] for number in numbers]
    if running := cost.running and cost.running.quadratic_part:
        directions = torch.eye(centre.shape[1], dtype=torch.float64) if back is None else back.T
        points = (0 * centre if rest is None else rest).unflatten(1, cost.shape)
        values, slopes = zip(
            *(_with_slopes(running, point[None], step) for step, point in enumerate(points)), strict=True
        )
        pulls, constant = pulls - torch.cat(slopes) / 2, constant + torch.cat(values).sum().item()
        if running.is_steady:
            form = _form(running, directions.unflatten(1, cost.shape), 0)
            quadratic = each(quadratic, lambda own: as_matrix(own) + form)
        else:
            forms = (_form(running, directions.unflatten(1, cost.shape), step) for step in range(len(quadratic)))
            quadratic = [as_matrix(own) + form for own, form in zip(quadratic, forms, strict=True)]
    return ModelCost(quadratic, pulls if back is None else pulls @ back, constant, set_point_cost(cost, back))


def set_point_cost(cost: StateCost, back: Tensor | None) -> SetPointCost:
    """Return what the measured signals add to the targets' cost, with each target taken as affine in them."""
    told, steps = cost.signals, cost.stepping.steps
    pulls, constant = torch.zeros(steps, len(told), *cost.shape, dtype=torch.float64), 0.0
    for number in cost.steered:
        target, slopes = cost.targets[number], _slopes(cost, number)
        weighted = target.weights[:, None, None] * slopes
        pulls[(slice(None), slice(None), *target.index)] += weighted
        constant += ((weighted * slopes).flatten(2).sum((0, 2)) @ told.variances).item()
    pulls = pulls.flatten(2) if back is None else pulls.flatten(2) @ back
    count = told.measured_count
    return SetPointCost(pulls[:, :count], told.means.expand(steps, -1)[:, :count], told.variances[:count], constant)


def _slopes(cost: StateCost, number: int) -> Tensor:
    """Return a target's (steps, set points, parts, *window) secant slopes over the spread of each set point."""
    spreads = cost.signals.spreads
    rise = _goals(cost, number, spreads.diag()) - _goals(cost, number, -spreads.diag())
    return (rise.movedim(1, -1) / (2 * spreads)).movedim(-1, 1)


def _goals(cost: StateCost, number: int, deviations: Tensor) -> Tensor:
    """Return a target's values at each step, for (count, set points) deviations from the means."""
    steps, dt = cost.stepping.steps, cost.stepping.dt
    set_points = cost.signals.means.expand(steps, -1)[:, None] + deviations
    return cost.steered[number][0](set_points, dt * torch.arange(1, steps + 1, dtype=torch.float64)[:, None])


def is_affine_in_set_points(cost: StateCost) -> bool:
    """Tell whether every target of a float64 task is an affine function of the set points, over their range."""
    deviations = (cost.signals.samples[0] - cost.signals.means[0])[:AFFINE_TRIALS]
    for number in cost.steered:
        values = _goals(cost, number, deviations)
        predicted = (_slopes(cost, number).movedim(1, -1) @ deviations.T).movedim(-1, 1)
        misses = values - predicted - cost.targets[number].values[:, None]
        if not misses.abs().max() <= 1e-9 * values.abs().max():
            return False
    return True


@torch.enable_grad()
def _with_slopes(running: RunningCost, states: Tensor, step: int) -> tuple[Tensor, Tensor]:
    """Return the cost of each state, and its flat gradient."""
    states = states.clone().requires_grad_()
    values = running(states, step) + 0 * states.flatten(1)[:, 0]  # so that even a constant has a gradient
    return values.detach(), torch.autograd.grad(values.sum(), states)[0].flatten(1)


def _form(running: RunningCost, directions: Tensor, step: int) -> Tensor:
    """Return the cost's quadratic form along those directions. Its gradient is linear, so this is exact."""
    _, slopes = _with_slopes(running, torch.cat([directions, 0 * directions[:1]]), step)
    return (slopes[:-1] - slopes[-1]) @ directions.flatten(1).T / 2
