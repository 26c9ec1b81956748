"""The chance of running away, against closed forms."""

import itertools

import numpy as np
import pytest
import torch
from scipy import stats

from codesign.evaluation.stability.randomness import Randomness
from codesign.evaluation.stability.rare_losses import chance_of_loss
from codesign.evaluation.stability.record import safety_record
from codesign.evaluation.stability.splitting import RAREST, chance_by_splitting, counted_chance
from codesign.evaluation.stability.wording import headline
from codesign.rollouts.measure import measure
from tests.evaluation.test_stability import RAD, lumped
from tests.helpers import equation

TAIL = stats.norm.sf
EVENTS = {
    "beyond a plane": (lambda rows: rows[:, 0] > 4.1, TAIL(4.1)),
    "in many directions": (lambda rows: (rows.abs() > 4.2).any(1), 1 - (1 - 2 * TAIL(4.2)) ** 6),
    "in a corner": (lambda rows: (rows[:, :3] > 1.6).all(1), TAIL(1.6) ** 3),
}


def split(is_lost, seed):
    generator = torch.Generator().manual_seed(seed)
    return chance_by_splitting(is_lost, (torch.randn(256, 6, generator=generator) for _ in itertools.count()))


@pytest.mark.parametrize("event", EVENTS)
def test_splitting_is_right_on_average_and_its_bound_covers(event):
    is_lost, exact = EVENTS[event]
    estimates, bounds = np.array([split(is_lost, seed) for seed in range(20)]).T / exact
    assert estimates.mean() == pytest.approx(1, abs=0.2)
    assert (bounds >= 1).sum() >= 19
    assert np.median(bounds) < 3.5


def test_what_is_rarer_than_can_be_told_gets_only_a_bound():
    assert split(lambda rows: rows[:, 0] > 7, 0) == split(lambda rows: rows[:, 0] > 99, 0) == (None, RAREST)
    assert counted_chance(0, 300) == (None, pytest.approx(1 - 0.05 ** (1 / 300)))


def losses_of(loop, seed=0):
    return safety_record(loop, seed, measure(loop, loop.run, (seed,), 1024))


def test_a_start_and_a_parameter_that_together_pass_the_point_of_no_return():
    """x' = 9 x (x - a) blows up from a start beyond a, and the start less a is normal."""
    system = equation(RAD, diffusivity=100, reaction="9 * u * (u - a)", boundary="neumann", initial="normal(0, 0.2)")
    problem = {"noise": 0, "parameters": {"a": "normal(1, 0.15)"}, "dt": 0.02, "horizon": 0.8}
    loop = lumped("", 0.0, system=system, problem=problem)
    losses = losses_of(loop)["losses"]
    assert TAIL(4) / 2 < losses["chance"] < TAIL(4) * 2
    assert TAIL(4) <= losses["upper_bound"] < TAIL(4) * 5
    assert TAIL(4) / 4 < chance_of_loss(loop, (0,)) < TAIL(4) * 4


def test_limited_commands_lose_an_unstable_plant_long_before_it_blows_up():
    """x' = x + u with |u| < 1 is lost from beyond ±1, but grows only sevenfold within the horizon."""
    system = equation(RAD, diffusivity=100, reaction="u", boundary="neumann", initial="normal(0, 0.27)")
    record = losses_of(lumped("", 8.0, system=system, problem={"noise": 0}, command_limits=[-1, 1]))
    exact = 2 * TAIL(1 / 0.27)
    assert exact / 2 < record["losses"]["chance"] < exact * 2
    assert exact <= record["losses"]["upper_bound"]
    assert "of 100,000 rollouts, and in at most" in headline(record)


@pytest.mark.parametrize("limits", [{}, {"command_limits": [-1, 1]}])
def test_nothing_is_spent_on_a_linear_system_that_cannot_run_away(limits):
    assert "losses" not in losses_of(lumped("-u", 2.0, **limits))


def test_chosen_numbers_give_the_noise_that_ordinary_rollouts_meet():
    loop = lumped("-a * u", 1.0, problem={"parameters": {"a": "uniform(1, 3)"}}, sensors={"noise": 0.1})
    randomness = Randomness(loop)
    chosen, drawn = randomness.sample(randomness.rows((0,), 2000)), loop.sample((1,), range(2000))
    for values in (lambda own: own.forcing, lambda own: own.sensors, lambda own: own.parameters["a"]):
        assert stats.ks_2samp(values(chosen).flatten()[:2000], values(drawn).flatten()[:2000]).pvalue > 0.001
