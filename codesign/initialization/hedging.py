"""Choose how far to hedge a classical design.

It takes what robustness is nearly free, and as much more as it needs to be stable.
"""

import math
from collections.abc import Iterator

from codesign.errors import InputError
from codesign.initialization.classical import Classical
from codesign.initialization.experiments import Experiments
from codesign.initialization.hazards import Hazard, Instability, Judge
from codesign.initialization.hedge import NO_HEDGE, Hedge
from codesign.initialization.hedge_trials import HedgeTrials, Trial
from codesign.initialization.start import OPTIMAL_GAP
from codesign.rollouts.measure import saving

NEARLY_FREE = 0.0025
"""The share of the objective that robustness may cost, unless the design is unstable without it."""
FRAGILE = 0.05
"""The share of its objective that a design must lose to errors of its gains, for a hedge against them to be sought."""
MOSTLY_DEAF = 0.5
"""The share of that objective which a hedge must save, for the sensors to be placed anew."""
WORTH_A_HEDGE = 0.01
"""The share of the objective that a hedge must save, with the errors or without."""
PUSHES, PRICES = (0.01, 0.04, 0.16, 0.64), (0.1, 1.0, 10.0)
STRONGER = ((0.04, 0.1), (0.16, 0.1), (0.16, 1), (0.32, 1), (0.16, 10), (0.64, 1), (0.64, 10), (2.5, 30))
"""The least pushes and prices that are tried in turn, while the design is unstable."""
EASING_STEPS, DAMPING_STEP = 5, 0.07


def hedged(
    experiments: Experiments,
    classical: Classical,
    judge: Judge,
    is_optimal: bool,
    moves_sensors: bool = True,
    least: Hedge = NO_HEDGE,
) -> Classical:
    """Return the design with the hedge that suits it, which may be none. It has at least the pushes of `least`."""
    design = experiments.loop.design
    if design.linear is None or not math.isfinite(classical.candidate.objective):
        return classical
    trials = HedgeTrials(experiments, classical, is_optimal)
    if least.usage and trials.usage:
        trials.usage = least.usage._replace(price=trials.usage.price)
    chosen = _Choice(trials, judge, moves_sensors).chosen(least.pushes)
    design.load_state_dict(trials.blank)
    return classical._replace(candidate=chosen.candidate, hedge=chosen.hedge)


class _Choice:
    def __init__(self, trials: HedgeTrials, judge: Judge, moves_sensors: bool = True) -> None:
        self.moves_sensors = moves_sensors
        self.trials, self.judge, self.problem = trials, judge, trials.loop.task.problem

    def chosen(self, pushes: float = 0.0) -> Trial:
        """Return the preferred trial, unless it is unsafe and one that is hedged more strongly ranks better."""
        best = self.trials(Hedge(pushes)) if pushes else self._preferred()
        hazard = self._hazard(best)
        for trial in self._stronger(best.hedge) if hazard != Hazard() else ():
            is_stable_optimum = self.trials.is_optimal and hazard.instability < Instability.AS_SIMULATED
            if is_stable_optimum and saving(trial.objective, self.trials.plain.objective) < -OPTIMAL_GAP:
                break
            if Hazard().rank(trial.objective) >= hazard.rank(best.objective):
                continue
            own = self._hazard(trial)
            if not hazard.is_worse_than(own) or own.rank(trial.objective) >= hazard.rank(best.objective):
                continue
            best, hazard = trial, own
            if hazard == Hazard():
                return self._eased(best) if self.problem.model_error else best
        return best

    def _hazard(self, trial: Trial) -> Hazard:
        try:
            self.trials.adopt(trial.candidate)
        except InputError:  # a plant may refuse the states of a bad design
            return Hazard(Instability.AS_SIMULATED)
        return self.judge.instability(self.trials.loop)

    def _preferred(self) -> Trial:
        """Return the trial that does best with errors, among those that cost next to nothing more without."""
        plain = self._at_the_best_price()
        for pushes in PUSHES if saving(plain.objective, plain.with_errors) > FRAGILE else ():
            trial = self.trials(plain.hedge._replace(pushes=pushes))
            if self.trials.is_optimal and not self._is_nearly_free(trial):  # each then costs more than the last
                break
        affordable = filter(self._is_nearly_free, self.trials.made.values())
        best = min(affordable, key=lambda trial: trial.with_errors, default=plain)
        saved = saving(best.with_errors, plain.with_errors)
        best = best if saved > WORTH_A_HEDGE or not self._is_nearly_free(plain) else plain
        may_gain = self.moves_sensors and (saved > MOSTLY_DEAF or self.problem.model_error)
        return self._with_sensors_moved(best) if may_gain else best

    def _with_sensors_moved(self, trial: Trial) -> Trial:
        """Search again for the sensors, since the first search knew nothing of the gains' errors."""
        others = self.trials.with_sensors_placed_for(trial.hedge)
        moved = others(trial.hedge)
        is_more_robust = self._is_nearly_free(moved) and moved.with_errors < trial.with_errors
        if not (is_more_robust or moved.objective <= trial.objective):
            return trial
        self.trials = others
        return moved

    def _is_nearly_free(self, trial: Trial) -> bool:
        least = min(own.objective for own in self.trials.made.values())
        return math.isfinite(least) and saving(trial.objective, least) >= -NEARLY_FREE

    def _at_the_best_price(self) -> Trial:
        """Raise the price for as long as that pays, as it may where commands saturate or the model is off."""
        best = self.trials.plain
        is_off = self.trials.design.actuators.is_limited or self.problem.is_uncertain
        for price in PRICES if is_off else ():
            trial = self.trials(Hedge(price=price))
            if not saving(trial.objective, best.objective) > WORTH_A_HEDGE:
                break
            best = trial
        return best

    def _stronger(self, weakest: Hedge) -> Iterator[Trial]:
        endless = weakest._replace(is_endless=True)
        hedges = [endless, endless._replace(keeps_all_states=True)]
        for pushes, price in STRONGER:
            hedges.append(endless._replace(pushes=max(endless.pushes, pushes), price=max(endless.price, price)))
        for hedge in hedges:
            known = len(self.trials.made)
            trial = self.trials(hedge)
            if len(self.trials.made) > known and math.isfinite(trial.objective):
                yield trial

    def _eased(self, best: Trial) -> Trial:
        """Look for a cheaper stable hedge nearby. Only a `model_error` leaves a margin at the edge of stability."""
        for _ in range(EASING_STEPS):
            hedge = best.hedge
            weaker = [hedge._replace(pushes=hedge.pushes / 2), hedge._replace(price=hedge.price / 3)]
            damped = [own._replace(damping=hedge.damping + DAMPING_STEP) for own in weaker]
            trials = sorted(map(self.trials, weaker + damped), key=lambda trial: trial.objective)
            gaining = (own for own in trials if saving(own.objective, best.objective) > WORTH_A_HEDGE)
            if (better := next((own for own in gaining if self._hazard(own) == Hazard()), None)) is None:
                break
            best = better
        return best
