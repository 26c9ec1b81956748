"""Find by how much rollouts break the limits that a one-sided running cost states."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.profiles.syntax import Limit
from codesign.rollouts.paths import Paths


class Excess(NamedTuple):
    """How some rollouts break one limit."""

    limit: Limit
    peaks: Tensor
    """The (steps, rollouts) largest excess at any node."""
    counts: Tensor
    """The (steps, nodes) numbers of rollouts in excess."""


def excesses(limit: Limit, paths: Paths) -> Iterator[Tensor]:
    """Yield by how much rollouts break a limit after each step, as (batch, nodes); 0 if not at all.

    A state that has blown up breaks it without bound.
    """
    running, stepping, noise = paths.task.state_cost.running, paths.task.stepping, paths.noise
    assert running is not None
    for step, (state, signals) in enumerate(zip(paths.states[1:], noise.signals, strict=True)):
        given = stepping.physical(state) if stepping.reduction else state, step, signals, noise.parameters
        excess, term = (running.values(text, *given).flatten(1) for text in (limit.excess, limit.term))
        yield torch.where(term != 0, excess.nan_to_num(torch.inf, torch.inf).clamp(min=0), 0)


def excess_of_each_limit(paths: Paths) -> list[Excess]:
    running, found = paths.task.state_cost.running, []
    for limit in running.limits if running else ():
        peaks, counts = zip(*((own.amax(1), (own > 0).sum(0)) for own in excesses(limit, paths)), strict=True)
        found.append(Excess(limit, torch.stack(peaks).cpu(), torch.stack(counts).cpu()))
    return found


def joined(batches: Sequence[Excess]) -> Excess:
    limits, peaks, counts = zip(*batches, strict=True)
    return Excess(limits[0], torch.cat(peaks, dim=1).double(), torch.stack(counts).sum(0))
