"""Follow rollouts of the long run from their start, with only one horizon in memory at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import torch

from codesign.control.task import Task
from codesign.rollouts.measure import Run
from codesign.rollouts.pasts import SETTLING_HORIZONS, Carried, Settling
from codesign.rollouts.paths import Paths
from codesign.spde.noise import NoiseSample

Kept = TypeVar("Kept")


def measured_horizon(task: Task) -> int:
    """Return the number, from 0, of the horizon in which a design is measured."""
    return SETTLING_HORIZONS if task.has_past else 0


@torch.no_grad()
def over_horizons(run: Run, noise: NoiseSample, count: int, keep: Callable[[Paths], Kept]) -> list[Kept]:
    """Run so many horizons, each from the end of the last, and return what `keep` takes of each.

    The `measured_horizon` is just what `run(noise)` gives. A sample without a past has only that one.
    """
    kept, past, never = list[Kept](), None, noise.draws.new_zeros(len(noise.draws), dtype=torch.bool)
    for number in range(count):
        own = noise.past.noise_in(number, noise) if isinstance(noise.past, Settling) else noise
        paths = run(replace(own, past=past))
        past = Carried([own.clone() for own in paths.ends], starts_afresh=never)
        kept.append(keep(paths))
        del paths  # or the next would be simulated beside it
    return kept
