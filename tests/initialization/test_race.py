"""Successive halving, on a stand-in for training whose outcome is known."""

from functools import partial

import numpy as np
import pytest
import torch

from codesign.initialization.jobs import in_turn
from codesign.initialization.race import Race
from tests.helpers import make_loop, small, start_without_race

LAYOUTS = [[0.25, 0.75], [0.125, 0.5], [0.5, 0.875], [0.0625, 0.3125]]


def race_with(train, updates=240, run=in_turn):
    """Return a race on the small rod, and an entrant without control at each of the layouts."""
    loop = make_loop(small())
    race = Race(loop, 0, partial(train, loop.design), updates, run=run)
    return race, entrants_at(race, LAYOUTS)


def entrants_at(race, layouts):
    states = {}
    for layout in layouts:
        race.design.place(np.array(layout).reshape(-1, 1))
        states[str(layout)] = race.design.snapshot(), False
    return race.entrants(states)


@torch.no_grad()
def push(design, gradient, updates):
    """Raise a steady command on the first actuator, which helps most where that stands on the warm target."""
    design.network.matrices[-1][0, -1] += 0.01 * len(updates)


def backwards(jobs):
    return in_turn(dict(reversed(jobs.items())))[::-1]


@pytest.mark.parametrize("run", [in_turn, backwards])
def test_the_entrant_that_gains_most_from_training_wins_within_the_budget(run):
    race, entrants = race_with(push, run=run)
    assert len({each.objective for each in entrants}) == 1
    winner = race.winner(*race.first_round(entrants[::-1], ["pathwise"]))
    assert winner.layout.ravel().tolist() == LAYOUTS[0]
    assert winner.objective < entrants[0].objective
    assert race.updates_made <= 240


@pytest.mark.parametrize(("pushes", "chosen"), [(21, "pathwise"), (200, "score_function")])
def test_another_gradient_must_do_clearly_better_than_the_preferred_one(pushes, chosen):
    lengths = {"pathwise": 20, "score_function": pushes}
    race, entrants = race_with(lambda design, gradient, _: push(design, gradient, range(lengths[gradient])))
    assert race.first_round(entrants, ["pathwise", "score_function"])[1] == chosen


def gaining_until(last_update):
    """Return a stand-in for training that pushes as `push` does, but only in rounds that begin before that update."""
    return lambda design, gradient, updates: push(design, gradient, range(20 * (updates.start < last_update)))


@pytest.mark.parametrize(("last_update", "useful_updates"), [(0, 0), (20, 20), (60, 60), (140, 140)])
def test_the_race_ends_one_round_after_the_leader_stops_gaining(last_update, useful_updates):
    race, (entrant, *_) = race_with(gaining_until(last_update), updates=2000)
    winner = race.winner(*race.first_round([entrant], ["pathwise"]))
    assert winner.useful_updates == useful_updates
    assert race.updates_made == 2 * useful_updates + 20


def test_a_rival_that_cannot_catch_up_is_not_trained_on():
    race, (leader, _, far_away, _) = race_with(push, updates=2000)
    entrants, trained = race.improved([leader, far_away], ["pathwise"]), []
    race.train = lambda *_: trained.append(race.design.layout.ravel().tolist())
    race.winner(entrants, "pathwise")
    assert trained == [LAYOUTS[0]]


@pytest.mark.parametrize("command", [-5.0, torch.nan])
def test_training_that_does_harm_is_undone(command):
    race, (entrant, *_) = race_with(lambda design, *_: design.network.matrices[-1].data[0, -1].fill_(command))
    (kept,) = race.improved([entrant], ["pathwise"])
    assert kept.state is entrant.state
    assert (kept.objective, kept.gain) == (entrant.objective, 0)


def test_entrants_within_a_cell_of_a_better_one_are_dropped():
    race, (first, second, *_) = race_with(push)
    (neighbour,) = race.improved(entrants_at(race, [first.layout + 1 / 16]), ["pathwise"])
    assert [each.name for each in race.distinct([first, neighbour, second])] == [neighbour.name, second.name]


def test_a_linear_problem_needs_no_race():
    start = start_without_race(make_loop(small()))
    assert (start.is_optimal, start.candidates, start.gradient) == (True, 0, "score_function")
