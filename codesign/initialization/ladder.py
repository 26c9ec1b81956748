"""Try a linear model's controllers for ever other weights, on the real system with its limits.

That is what an engineer does by hand, fit after fit.
"""

import math
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import torch

from codesign.errors import InputError
from codesign.initialization.classical import best_layout_of, feedback_at
from codesign.initialization.experiments import Experiments, NoFit
from codesign.initialization.hazards import Judge
from codesign.initialization.hedge import NO_HEDGE, Hedge, Usage
from codesign.initialization.moves import Moves
from codesign.linear.identification import Identified
from codesign.rollouts.growth import growth_of
from codesign.rollouts.standing import AIM, HOPELESS, Standing, measured_standing

STRIDE, MOST_STRIDES, PATIENCE = 6.0, 10, 2
"""The factor between two weights, the most strides each way, and how many in a row may gain nothing."""
CLEARLY = 0.003
"""The share that a higher weight must gain. Past some weight, the limits and the noise alone decide."""
WORTH_OF_GENTLENESS = 0.02
"""Among designs that miss, the share of their miss that they may pay for costing a factor of e less."""
PUSHES_FOR_MARGINS = (0.0, 0.16, 0.64, 2.5)
USAGE_ROLLOUTS = 32
WORTH_NUDGING, MOST_NUDGES = 2.0, 48
"""The tolerances of a miss that small moves of the hardware may still mend, and the most layouts tried for that."""


class Rung(NamedTuple):
    """One controller: its layout, the strides by which its weight lies over the first, and its hedge."""

    layout: np.ndarray
    height: float = 0.0
    hedge: Hedge = NO_HEDGE

    @property
    def factor(self) -> float:
        return STRIDE**self.height

    def up(self, strides: float) -> "Rung":
        return self._replace(height=self.height + strides)


class Tried(NamedTuple):
    rung: Rung
    standing: Standing


def _more_effort(first: Tried, second: Tried) -> float:
    """Return the logarithm of the ratio of their efforts, or 0 if either has none or has blown up."""
    efforts = first.standing.control_cost, second.standing.control_cost
    return math.log(efforts[0] / efforts[1]) if all(0 < own < math.inf for own in efforts) else 0.0


def _are_feeble(first: Tried, second: Tried) -> bool:
    """Tell whether the effort grows faster than the weight. It does while a controller hardly moves the field."""
    strides = first.rung.height - second.rung.height
    return bool(strides) and _more_effort(first, second) / strides > math.log(STRIDE)


class Ladder:
    """Finds the controller that ranks first.

    Args:
        strives: Whether to come as far within the specs as can be, whatever the effort.
    """

    def __init__(
        self, experiments: Experiments, model: Identified, key: tuple[int, ...], judge: Judge, strives: bool
    ) -> None:
        self.experiments, self.model, self.key, self.judge = experiments, model, key, judge
        self.loop, self.blank = experiments.loop, experiments.loop.design.snapshot()
        self.rank = attrgetter("standing.rank_by_excess" if strives else "standing.rank")
        self.refinements = (0.5,) if strives else (0.5, 0.25)
        self.lowest = 0 if self.loop.task.requirements.has_cost else -math.inf  # a stated cost may only be outdone

    def best(self, searches: bool) -> Tried:
        """The search minimises squares and not the worst case, so the first layout may stay the best."""
        best = self._climbed(Rung(self.loop.design.layout))
        if self._adopt(best.rung) and (allowances := self.judge.allowances(self.loop)):
            self.loop.task.prices.allowances = allowances
            best = self._tried(best.rung)
        if searches:
            found = best_layout_of(self.experiments, self._scaled(best.rung), best.rung.layout, starts=1, polish=False)
            best = self._nudged(min(self._climbed(best.rung._replace(layout=found)), best, key=self.rank))
        for strides in self.refinements:
            nearby = [own for own in (best.rung.up(-strides), best.rung.up(strides)) if own.height >= self.lowest]
            best = min([best, *map(self._tried, nearby)], key=self.rank)
        return self._with_margins(best) if self.loop.task.requirements.on_margins else best

    def _climbed(self, first: Rung) -> Tried:
        """Go up for as long as that gains. If it never does, go down."""
        best = self._tried(first)
        for direction in (1, -1):
            last, idle = best, 0
            for rung in (first.up(direction * strides) for strides in range(1, MOST_STRIDES)):
                misses, value = best.standing.rank
                if rung.height < self.lowest or (idle >= (PATIENCE if misses else 1) and math.isfinite(value)):
                    break
                tried = self._tried(rung)
                if self._is_better(tried, best, CLEARLY if direction > 0 or misses else 0):
                    best, idle = tried, 0
                elif not (misses and direction > 0 and _are_feeble(tried, last)):
                    idle += 1
                last = tried
            if best.rung is not first:
                break
        return best

    def _nudged(self, best: Tried) -> Tried:
        """Move one piece at a time for as long as a spec is narrowly missed, and that brings the worst case nearer."""
        design = self.loop.design
        moves = Moves(design.placement, design.widths.tolist(), best.rung.layout, design.placement.searched)
        stride, seen = moves.longest_stride, {best.rung.layout.tobytes()}
        while stride:
            before = best
            for row in moves.free:
                for layout, moved, _ in moves.single_steps(best.rung.layout, stride):
                    if not AIM < best.standing.worst < WORTH_NUDGING or len(seen) > MOST_NUDGES:
                        return best
                    if moved != row or layout.tobytes() in seen:
                        continue
                    seen.add(layout.tobytes())
                    if self._is_better(tried := self._tried(best.rung._replace(layout=layout)), best, CLEARLY):
                        best = tried
                        break
            stride //= 2 if best is before else 1
        return best

    def _is_better(self, tried: Tried, best: Tried, margin: float) -> bool:
        (misses, value), (best_misses, best_value) = self.rank(tried), self.rank(best)
        if misses and best_misses and not _are_feeble(tried, best):
            value += WORTH_OF_GENTLENESS * _more_effort(tried, best)
        unit = 1 if misses else abs(value)  # a miss is ranked by its logarithm
        return (misses, value + margin * unit) < (best_misses, best_value)

    def _with_margins(self, plain: Tried) -> Tried:
        """Hedge ever more, each time at the gentlest weight that meets the other specs. Margins are slow to find."""
        options = [self._judged(plain)]
        usage = self._usage()
        for pushes in PUSHES_FOR_MARGINS if self.loop.design.sensors.exist else PUSHES_FOR_MARGINS[:1]:
            if usage is None or self._margins_in(options[-1]) <= AIM:
                break
            hedged = plain.rung._replace(hedge=Hedge(pushes, usage=usage))
            gentlest = self._gentlest(self._climbed(hedged) if pushes else plain)
            if gentlest is not plain:
                options.append(self._judged(gentlest))
        return min(options, key=self.rank)

    def _gentlest(self, tried: Tried) -> Tried:
        """Go down for as long as the other specs stay met, or get no worse."""
        allowed = max(tried.standing.worst, AIM)
        for _ in range(MOST_STRIDES):
            if (lower := self._tried(tried.rung.up(-0.5))).standing.worst > allowed:
                break
            tried = lower
        return tried

    def _judged(self, tried: Tried) -> Tried:
        margins = self.judge.margin_excesses(self.loop) if self._adopt(tried.rung) else {}
        return tried._replace(standing=tried.standing._replace(excess=tried.standing.excess | margins))

    def _margins_in(self, tried: Tried) -> float:
        return max(tried.standing.excess.get(name, math.inf) for name in self.loop.task.requirements.on_margins)

    def _usage(self) -> Usage | None:
        """Measure the commands of the controller that the design holds, which give a hedge its units."""
        try:
            paths = self.loop.run(self.loop.sample(self.key, range(USAGE_ROLLOUTS)))
        except InputError:  # a plant may refuse the states of a bad design
            return None
        return Usage.of(growth_of(paths).of(paths.commands), 0.0, self.loop.task.problem.horizon)

    def _scaled(self, rung: Rung) -> Identified:
        return replace(self.model, model=self.model.model.with_cost_times(rung.factor))

    def _adopt(self, rung: Rung) -> bool:
        """Put a rung's controller into the design, and tell whether there is one."""
        self.loop.design.load_state_dict(self.blank)
        self.loop.task.prices.on_state_cost = rung.factor  # the pilot run sizes the bend of the limits by the cost
        try:
            self.experiments.adopt(feedback_at(self.experiments, self._scaled(rung), rung.layout, hedge=rung.hedge))
        except (InputError, NoFit, torch.linalg.LinAlgError):
            return False
        return True

    def _tried(self, rung: Rung) -> Tried:
        return Tried(rung, measured_standing(self.loop, self.key) if self._adopt(rung) else HOPELESS)
