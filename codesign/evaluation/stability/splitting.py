"""Estimate the small chance that a row of standard normal numbers leads to a loss, by splitting.

Losses are common once the numbers are magnified. The magnification then falls to 1 in stages. At each, the rows that
are still lost are copied, and moved at random among the losses. The chance is the product of the shares that survive.
This is the subset simulation of Au and Beck (2001), with the magnification as its level, so that it need not know in
which direction the danger lies. The moves are preconditioned Crank-Nicolson steps, which suit any number of columns.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

IsLost = Callable[[Tensor], Tensor]
"""Tells which of some rows lead to a loss."""

RAREST = 1e-5
"""The smallest bound that is claimed."""
MAGNIFICATION = 4.0
SURVIVING, FEWEST_SURVIVING = 0.25, 0.08
"""The share of the rows that a stage aims to keep, and the least that it accepts."""
MOVES, MOST_STAGES, ACCEPTED = 5, 14, 0.4
CONFIDENCE, NOMINAL_CONFIDENCE = 0.95, 0.99
"""What a bound is to cover, and what it is computed for, since its variance is only an estimate."""


class Chance(NamedTuple):
    estimate: float | None
    """None if only the bound is known."""
    bound: float


class Stage(NamedTuple):
    magnification: float
    chance: float


def counted_chance(losses: int, rollouts: int) -> Chance:
    """Return the share of independent rollouts that are lost, with Clopper and Pearson's upper bound."""
    bound = 1.0 if losses == rollouts else float(special.betaincinv(losses + 1, rollouts - losses, CONFIDENCE))
    return Chance(losses / rollouts if losses else None, bound)


def chance_by_splitting(is_lost: IsLost, normals: Iterator[Tensor]) -> Chance:
    """Estimate the chance, with an upper bound. Each of `normals` is a fresh (rows, columns) matrix."""
    rows = next(normals)
    magnification, lost = _first_stage(is_lost, rows)
    if not lost.any():
        return Chance(None, RAREST)
    stages, ancestors = [Stage(magnification, _share(lost))], torch.arange(len(rows), device=rows.device)
    stride, least_variance, earlier = 0.6, 0.0, None
    while True:
        least_variance += (1 - _share(lost)) / int(lost.sum())
        magnification, chance = stages[-1]
        bound = min(1.0, chance * _uncertainty(ancestors[lost], len(rows), least_variance))
        if magnification == 1:
            return Chance(min(chance, 1.0), max(bound, RAREST))
        if bound <= RAREST or (bound < 1e-3 and _extrapolated(Stage(magnification, bound)) < 1e-12):
            return Chance(None, RAREST)
        if len(stages) == MOST_STAGES:
            return Chance(None, bound)
        parents = lost.nonzero()[:, 0].repeat(len(rows))[: len(rows)]
        rows, ancestors = rows[parents], ancestors[parents]
        for _ in range(MOVES):
            moved = math.sqrt(1 - stride**2) * rows + stride * next(normals)
            stays_lost = is_lost(magnification * moved)
            rows = torch.where(stays_lost[:, None], moved, rows)
            stride = min(1.0, stride * math.exp(_share(stays_lost) - ACCEPTED))
        if earlier:  # a row may be lost now that was not when magnified more, and the last stage missed those
            chance /= max(_share(is_lost(earlier * rows)), FEWEST_SURVIVING)
        earlier, (magnification, lost) = magnification, _next_stage(is_lost, rows, stages)
        if not lost.any():
            return Chance(None, bound)
        stages.append(Stage(magnification, chance * _share(lost)))


def _first_stage(is_lost: IsLost, rows: Tensor) -> tuple[float, Tensor]:
    """Return a magnification at which a fair share of the rows is lost, if there is one, and which those are."""
    low, high, lost = 1.0, MAGNIFICATION, is_lost(MAGNIFICATION * rows)
    if 0 < _share(lost) < FEWEST_SURVIVING and _share(more := is_lost(2 * high * rows)) > _share(lost):
        low, high, lost = high, 2 * high, more
    while _share(lost) > 1.5 * SURVIVING and high > 1.03 * low:
        middle = math.sqrt(low * high)
        if _share(fewer := is_lost(middle * rows)) < FEWEST_SURVIVING:
            low = middle
        else:
            high, lost = middle, fewer
    return high, lost


def _extrapolated(stage: Stage) -> float:
    """Return the chance without magnification if a plane bounds the losses. It is lower for any convex safe set."""
    return float(special.ndtr(stage.magnification * special.ndtri(min(stage.chance, 0.5))))


def _next_stage(is_lost: IsLost, rows: Tensor, stages: list[Stage]) -> tuple[float, Tensor]:
    """Lower the magnification so far that about SURVIVING of the rows stay lost."""
    # The chance's normal quantile is nearly a straight line in 1 / magnification, which starts at the origin.
    points = [(0.0, 0.0)] + [(1 / own.magnification, special.ndtri(min(own.chance, 0.45))) for own in stages]
    (before, its_quantile), (now, quantile) = points[-2:]
    slope = min((quantile - its_quantile) / (now - before), -1e-3)
    stride = (special.ndtri(SURVIVING * min(stages[-1].chance, 0.45)) - quantile) / slope
    stride = 1 - now if now + 1.25 * stride > 1 else stride
    for _ in range(6):
        magnification = 1.0 if now + stride > 1 - 1e-9 else float(1 / (now + stride))
        if _share(lost := is_lost(magnification * rows)) >= FEWEST_SURVIVING:
            break
        stride /= 2
    return magnification, lost


def _uncertainty(ancestors: Tensor, rows: int, least_variance: float) -> float:
    """Return the factor from an estimate to its bound.

    The first rows are independent, so the variance follows from how unevenly the survivors descend from them: Chan and
    Lai (2013), "A general theory of particle filters in hidden Markov models and some applications".
    """
    concentration = (ancestors.bincount() / len(ancestors)).square().sum().item()
    variance, families = max(concentration - 1 / rows, least_variance), max(1 / concentration, 4)
    return math.exp(special.stdtrit(families, NOMINAL_CONFIDENCE) * math.sqrt(variance))


def _share(chosen: Tensor) -> float:
    return int(chosen.sum()) / len(chosen)
