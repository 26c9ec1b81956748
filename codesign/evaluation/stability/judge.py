"""The judge by which the start and the end of a run choose among designs."""

from dataclasses import dataclass

import torch

from codesign.errors import InputError
from codesign.evaluation.spillover import spills_over
from codesign.evaluation.stability.findings import Findings, findings_of
from codesign.evaluation.stability.rare_losses import chance_of_loss
from codesign.initialization.hazards import Hazard, Instability, Judge
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import Stream
from codesign.space.multifrontal import rough_solves

LEAST_MARGIN = 0.05
"""The disk margin that bears a gain 5% off, or a phase 3° off. No actuator is known better than that."""


@dataclass(frozen=True)
class ByVerdict(Judge):
    """Judges as the verdict on the finished design will, so that the two cannot disagree."""

    seed: int

    @torch.no_grad()
    @rough_solves(False)
    def instability(self, loop: ClosedLoop) -> Hazard:
        try:
            found = findings_of(loop, self.seed)
            if found.hazard is None:
                found.hazard = Hazard(int(self._level(loop, found)), chatter=found.chatter)
        except InputError:  # a plant may refuse the states of a bad design
            return Hazard(int(Instability.AS_SIMULATED))
        return found.hazard

    @torch.no_grad()
    def hazard(self, loop: ClosedLoop) -> Hazard:
        if (hazard := self.instability(loop)).instability == Instability.AS_SIMULATED:
            return hazard
        found = findings_of(loop, self.seed)
        if found.chance_of_loss is None:
            found.chance_of_loss = chance_of_loss(loop, (self.seed, Stream.ROBUSTNESS, 6), found.free_growth)
        return hazard._replace(chance_of_loss=found.chance_of_loss)

    def _level(self, loop: ClosedLoop, found: Findings) -> Instability:
        if found.instability or spills_over(loop, self.seed):
            return found.instability or Instability.ON_A_FULLER_PLANT
        is_narrow = found.margin < LEAST_MARGIN and not loop.task.problem.model_error  # its extremes are a margin
        return Instability.NARROWLY_STABLE if is_narrow or found.nearly_rings else Instability.NONE_FOUND
