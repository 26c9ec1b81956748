"""The judge by which the start and the end of a run choose among designs."""

from dataclasses import dataclass

import torch

from codesign.control.settings import ModelSettings
from codesign.errors import InputError
from codesign.evaluation.changes import as_designed
from codesign.evaluation.specs.allowances import allowances
from codesign.evaluation.specs.margins import loop_margins, margin_excess
from codesign.evaluation.spillover import spills_over
from codesign.evaluation.stability.findings import Findings, findings_of
from codesign.evaluation.stability.rare_losses import chance_of_loss
from codesign.initialization.hazards import Hazard, Instability, Judge
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.standing import measured_standing
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import budget_of
from codesign.space.multifrontal import rough_solves

LEAST_MARGIN = 0.05
"""The disk margin that bears a gain 5% off, or a phase 3° off. No actuator is known better than that."""
LARGEST_ALLOWANCE = 0.5
"""The most tolerances that a design sets aside for its grid. One that needs more should get a finer grid."""


@dataclass(frozen=True)
class BySpecs(Judge):
    """Finds no hazard but that of missing the specs."""

    seed: int

    def instability(self, loop: ClosedLoop) -> Hazard:
        return Hazard(shortfall=_shortfall(self.margin_excesses(loop)))

    def hazard(self, loop: ClosedLoop) -> Hazard:
        hazard = self.instability(loop)
        if not loop.task.specs or hazard.instability == Instability.AS_SIMULATED:
            return hazard
        excess = measured_standing(loop, (self.seed, Stream.VALIDATION, 0)).excess
        return hazard._replace(shortfall=hazard.shortfall + _shortfall(excess))

    @torch.no_grad()
    @rough_solves(False)
    def margin_excesses(self, loop: ClosedLoop) -> dict[str, float]:
        specs = loop.task.requirements.on_margins
        return {name: margin_excess(spec, loop_margins(loop, self.seed)) for name, spec in specs.items()}

    @rough_solves(False)
    def allowances(self, loop: ClosedLoop) -> dict[str, float]:
        found = allowances(as_designed(loop), self.seed)
        return {name: min(own, LARGEST_ALLOWANCE) for name, own in found.items()}


class ByVerdict(BySpecs):
    """Judges as the verdict on the finished design will, so that the two cannot disagree."""

    @torch.no_grad()
    @rough_solves(False)
    def instability(self, loop: ClosedLoop) -> Hazard:
        try:
            found = findings_of(loop, self.seed)
            if found.hazard is None:
                level = int(self._level(loop, found))
                found.hazard = super().instability(loop)._replace(instability=level, chatter=found.chatter)
        except InputError:  # a plant may refuse the states of a bad design
            return Hazard(int(Instability.AS_SIMULATED))
        return found.hazard

    @torch.no_grad()
    def hazard(self, loop: ClosedLoop) -> Hazard:
        if (hazard := super().hazard(loop)).instability == Instability.AS_SIMULATED:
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


def judge_for(settings: ModelSettings, seed: int) -> Judge:
    has_verdict = settings.optimizer.keep_stable and budget_of(settings.problem).linearises
    return ByVerdict(seed) if has_verdict else BySpecs(seed)


def _shortfall(excess: dict[str, float]) -> float:
    return sum(max(own, 0.0) for own in excess.values())
