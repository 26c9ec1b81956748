"""Estimate an objective from rollouts, with its standard error.

Costs are float64 (2, rollouts): each rollout's state cost, and its control cost. `Terms.costs` gives them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.control.objectives import MEAN, Risk

RESAMPLES = 200


class Estimate(NamedTuple):
    value: float
    stderr: float


@torch.no_grad()
def value_of(objective: Risk, costs: Tensor) -> float:
    """Return the objective, which is infinite if any rollout blew up, whatever weight that would get."""
    value = objective.value(*costs).item() if costs.isfinite().all() else math.inf
    return math.inf if math.isnan(value) else value


def estimate(objective: Risk, costs: Tensor) -> Estimate:
    return Estimate(value_of(objective, costs), _standard_error(objective, costs))


def difference(objective: Risk, costs: Tensor, beside: Tensor) -> Estimate:
    """Estimate by how much one design's objective exceeds another's, from their costs on the same noise."""
    return Estimate(value_of(objective, costs) - value_of(objective, beside), _standard_error(objective, costs, beside))


@torch.no_grad()
def _standard_error(objective: Risk, costs: Tensor, beside: Tensor | None = None) -> float:
    """Return that of the mean in closed form, and any other by the bootstrap (Efron, 1979)."""
    count, excesses = costs.shape[1], costs if beside is None else costs - beside
    if not excesses.isfinite().all():
        return math.nan
    if objective == MEAN:
        return excesses.sum(0).std().item() / math.sqrt(count)
    generator, values = torch.Generator().manual_seed(0), []
    for _ in range(RESAMPLES):
        drawn = torch.randint(count, (count,), generator=generator).to(costs.device)
        other = 0 if beside is None else objective.value(*beside[:, drawn])
        values.append(objective.value(*costs[:, drawn]) - other)
    return torch.stack(values).std().item()
