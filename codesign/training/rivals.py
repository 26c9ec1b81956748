"""Compare designs on common noise, with as many rollouts as it takes to tell them apart."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.control.design import Design
from codesign.control.objectives import Risk
from codesign.control.task import Task
from codesign.rollouts.estimates import difference, value_of
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import costs_on_the_same_noise, saving
from codesign.rollouts.workload import comfortable_chunk

MOST_CHUNKS, MOST_BATCHES = 4, 8
"""The most chunks of rollouts in a batch, and the most batches on which designs are compared."""


class Rival(NamedTuple):
    design: Design
    needed: float
    """The share of the objective that it must save. A negative one is what it may cost."""


def clear_savings(
    task: Task, stream: tuple[int, int], rollouts: int, design: Design, rivals: dict[str, Rival]
) -> dict[str, float]:
    """Return the saving, less its standard error, of each rival for which that is more than it needs.

    While a rival seems to save enough but may not, batches of `rollouts` are added, since a few lost rollouts can
    decide it. So they are while it seems not to but may, as long as few have been used.
    """
    affordable = MOST_CHUNKS * comfortable_chunk(task.problem)
    loops = {name: ClosedLoop(task, rival.design) for name, rival in rivals.items()}
    costs: dict[str, list[Tensor]] = {name: [] for name in rivals}
    own_loop, own_costs, savings = ClosedLoop(task, design), [], {}
    for number in range(MOST_BATCHES):
        if not loops:
            break
        # All meet one sample at once, since a plant's first states are shared only within a sample.
        own, *others = costs_on_the_same_noise(
            [own_loop, *loops.values()], (*stream, 1 + number), min(rollouts, affordable)
        )
        own_costs.append(own)
        so_far = torch.cat(own_costs, dim=1)
        for name, other in zip(list(loops), others, strict=True):
            costs[name].append(other)
            share, error = _saving(task.problem.cost.objective, torch.cat(costs[name], dim=1), so_far)
            savings[name], excess = share - error, share - rivals[name].needed
            if not (abs(excess) < 2 * error and (excess > 0 or so_far.shape[1] < affordable)):
                del loops[name]
    return {name: share for name, share in savings.items() if share > rivals[name].needed}


def _saving(objective: Risk, costs: Tensor, beside: Tensor) -> tuple[float, float]:
    """Return the saving with its standard error. If rollouts blow up, only the fewer of those count."""
    value, reference = value_of(objective, costs), value_of(objective, beside)
    if math.isinf(value) or math.isinf(reference):
        lost, lost_beside = ((~each.isfinite()).any(0).sum() for each in (costs, beside))
        return math.inf if lost < lost_beside else -math.inf, 0.0
    error = difference(objective, costs, beside).stderr / abs(reference) if reference else 0.0
    return saving(value, reference), error
