"""How stability and rare losses rank designs, in the race too."""

import math
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from codesign.initialization.hazards import Hazard, Instability, Judge, safest
from codesign.initialization.hedge import Hedge
from codesign.initialization.hedge_trials import Trial
from codesign.initialization.hedging import _Choice
from codesign.initialization.moves import Moves
from codesign.initialization.race import Race
from tests.helpers import make_loop, small
from tests.initialization.test_race import LAYOUTS, push


@pytest.mark.parametrize("seed", range(20))
def test_judging_few_designs_finds_the_one_that_judging_all_would(seed):
    random = np.random.default_rng(seed)
    objectives = random.uniform(-1, 2, 6).tolist()
    hazards = [Hazard(random.choice([0, 0, 1, 2, 3]), random.choice([0, 1e-4, 1e-2])) for _ in objectives]
    judged = []
    winner = safest(objectives, lambda number: judged.append(number) or hazards[number])
    surcharges = [[0, 3, 100, 0][own.instability] + 100 * own.chance_of_loss for own in hazards]
    ranks = [
        (own.instability == 3, cost + abs(cost) * more)
        for cost, own, more in zip(objectives, hazards, surcharges, strict=True)
    ]
    assert ranks[winner] == min(ranks)
    if hazards[np.argmin(objectives)] == Hazard():
        assert len(judged) == 1


def test_a_design_that_blows_up_does_not_win_for_being_stable():
    assert safest([math.inf, 3.0], lambda number: Hazard(3 * number)) == 1


@pytest.mark.parametrize(
    ("hazard", "keeps_lead"), [(Hazard(), True), (Hazard(3), False), (Hazard(0, 1e-6), True), (Hazard(0, 0.1), False)]
)
def test_the_cheapest_entrant_loses_the_race_if_it_is_unsafe(hazard, keeps_lead):
    loop = make_loop(small())

    def judged():
        return hazard if loop.design.layout.ravel().tolist() == LAYOUTS[0] else Hazard()

    states = []
    for layout in LAYOUTS:
        loop.design.place(np.array(layout).reshape(-1, 1))
        states.append((loop.design.snapshot(), False))
    outcome = Race(loop, 0, partial(push, loop.design), 240, hazard=judged).outcome(states, ["pathwise"])
    assert (outcome.winner.layout.ravel().tolist() == LAYOUTS[0]) == keeps_lead
    assert np.array_equal(loop.design.layout, outcome.winner.layout)


class Hedges:
    """Stands in for the trials of a design. Each hedge's objective rises with its price and its pushes."""

    is_optimal = False

    def __init__(self, model_error):
        design = SimpleNamespace(actuators=SimpleNamespace(is_limited=False))
        problem = SimpleNamespace(model_error=model_error, is_uncertain=False)
        self.design, self.loop, self.made = design, SimpleNamespace(task=SimpleNamespace(problem=problem)), {}
        self.plain = self(Hedge())

    def __call__(self, hedge):
        objective = 1 + hedge.price + hedge.pushes
        return self.made.setdefault(hedge, Trial(hedge, hedge, objective, objective))

    def adopt(self, candidate):
        self.loop.hedge = candidate

    def with_sensors_placed_for(self, hedge):
        return self


class Until(Judge):
    def __init__(self, level, is_safe):
        self.level, self.is_safe = level, is_safe

    def instability(self, loop):
        return Hazard(0 if self.is_safe(loop.hedge) else self.level)


@pytest.mark.parametrize(
    ("level", "needed", "chosen"),
    [
        (Instability.AS_SIMULATED, 10, 10),
        (Instability.ON_A_FULLER_PLANT, 30, 30),
        (Instability.NARROWLY_STABLE, 1, 1),
        (Instability.NARROWLY_STABLE, 10, 0),
    ],
)
def test_a_start_is_hedged_at_any_price_for_stability_but_not_for_a_margin(level, needed, chosen):
    judge = Until(level, lambda hedge: hedge.price >= needed)
    assert _Choice(Hedges(None), judge).chosen().hedge.price == chosen


def test_under_a_model_error_a_stable_hedge_is_eased_as_far_as_it_stays_stable():
    judge = Until(Instability.AS_SIMULATED, lambda hedge: hedge.price >= 3)
    assert _Choice(Hedges(0.2), judge).chosen().hedge.price == pytest.approx(10 / 3)


def test_collocated_sensors_take_an_actuator_each_and_the_rest_stay():
    design = make_loop(small(actuators={"count": 2}, sensors={"count": 3})).design
    layout = np.array([[4], [12], [2], [5], [7]]) / 16
    found = Moves(design.placement, design.widths.tolist(), layout, design.placement.searched).collocated(layout)
    assert 16 * found.ravel() == pytest.approx([4, 12, 2, 4, 12])
