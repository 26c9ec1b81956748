"""Express the quadratic part of a task's state cost in the coordinates of a linear model."""

import torch
from torch import Tensor

from codesign.control.running_cost import RunningCost
from codesign.control.state_cost import StateCost
from codesign.linear.model import ModelCost, as_matrix, each


def quadratic_cost(cost: StateCost, back: Tensor | None = None, rest: Tensor | None = None) -> ModelCost:
    """Return the cost of a model whose state z stands for the task's flat state  back z + rest[step].

    Without `back`, z is the task's own state. The task must be float64.
    """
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
    return ModelCost(quadratic, pulls if back is None else pulls @ back, constant)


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
