"""Estimate what a design's grid and step hide of its specs."""

import math

import torch
from torch import Tensor

from codesign.errors import InputError
from codesign.evaluation.refined_design import paired_outcomes
from codesign.evaluation.refinement import Resolution, can_refine, can_refine_grid
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.workload import comfortable_chunk

ROLLOUTS, WORST_SHARE = 64, 0.25
TO_THE_LIMIT = 2.0
"""Richardson's factor: halving the cells and the step removes half the error of a scheme of first order."""


def allowances(loop: ClosedLoop, seed: int) -> dict[str, float]:
    """Return the tolerances that each spec's excess would gain on ever finer grids. Nothing is credited if it falls.

    The result is empty for a system that cannot be refined.
    """
    problem = loop.task.problem
    if not (loop.task.specs and can_refine(problem)):
        return {}
    try:
        fine = Resolution(loop, space=2 if can_refine_grid(problem) else 1, time=2)
        rollouts = min(ROLLOUTS, 2 * comfortable_chunk(fine.task.problem) + 2)
        pairs = [[own.spec_excesses for own in pair] for pair in paired_outcomes(loop, fine, rollouts, seed)]
    except InputError:  # the equation is written for one grid alone
        return {}
    found = {}
    for name, own in loop.task.specs.items():
        coarse, finer = (torch.cat([pair[side][name] for pair in pairs]).double() for side in (0, 1))
        share = 1.0 if own.spec.kind == "attenuation" else WORST_SHARE
        rise = _mean_of_the_worst(finer, share) - _mean_of_the_worst(coarse, share)
        found[name] = 0.0 if math.isnan(rise) else max(TO_THE_LIMIT * rise, 0.0)
    return found


def _mean_of_the_worst(excess: Tensor, share: float) -> float:
    return excess.nan_to_num(math.inf, math.inf).topk(math.ceil(share * len(excess))).values.mean().item()
