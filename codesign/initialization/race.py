"""Race designs by successive halving: train each briefly, keep the better half, and repeat.

Jamieson and Talwalkar (2016), "Non-stochastic best arm identification and hyperparameter optimization".
"""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from codesign.control.design import State
from codesign.control.losses import Gradient
from codesign.errors import InputError
from codesign.initialization.hazards import Hazard, safest
from codesign.initialization.jobs import RunJobs, in_turn
from codesign.rollouts.estimates import value_of
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import saving
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import comfortable_chunk
from codesign.waiting import show_progress, waiting_for

Train = Callable[[Gradient, range], None]
"""A function that trains the race's design in place, for the updates of those numbers."""

ENTRANTS, SCORING_ROLLOUTS = 8, 512
FINALISTS = 3
"""How many of the leader's rivals are judged if it is unsafe."""
FIRST_ROUND = 20
"""The updates that each entrant gets at first, unless the whole race is too short for that."""
STILL_GAINING = 0.01
"""The share of its objective that an entrant must gain in a round for the race to go on."""
NEAR_THE_LEAD = 0.05
"""The share by which an entrant may trail the leader, and still keep the race going."""
CLEARLY_BETTER = 0.05
"""The share by which another gradient must end below the preferred one to replace it."""


@dataclass(frozen=True)
class Entrant:
    """A design's whole state, with its objective on the race's common noise."""

    name: str
    state: State
    layout: np.ndarray
    objective: float
    has_feedback: bool
    gain: float = 0.0
    """The share of its objective that it saved in its last round."""
    useful_updates: int = 0
    """How many updates it had had when it was last still gaining."""

    def may_overtake(self, leader: "Entrant") -> bool:
        """Tell whether it would lead after a round twice as long as its last, if it kept up its pace."""
        return self.objective - abs(self.objective) * self.gain * (2 - min(self.gain, 1)) < leader.objective


class Outcome(NamedTuple):
    winner: Entrant
    gradient: Gradient
    entrants: int
    updates: int
    classical: State | None
    """The best state with a linear feedback, before any training."""

    def after(self, earlier: "Outcome") -> "Outcome":
        """Count in an earlier race, whose winner ran in this one too."""
        useful_updates = max(self.winner.useful_updates, earlier.winner.useful_updates)
        counts = self.entrants + earlier.entrants - 1, self.updates + earlier.updates
        return Outcome(replace(self.winner, useful_updates=useful_updates), self.gradient, *counts, earlier.classical)


class Race:
    """Scores and trains states of one design, with at most `budget` updates in all.

    Each entrant's round is one job, which depends on the entrant and on the seed alone. So the outcome is the same
    wherever and whenever the jobs are run. Between jobs the design holds the leader, for a run that is stopped there.

    Args:
        effort: A factor on the length of every round, and on the budget.
        hazard: Judges the design as it stands.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        seed: int,
        train: Train,
        budget: int,
        effort: float = 1.0,
        run: RunJobs = in_turn,
        hazard: Callable[[], Hazard] = Hazard,
    ) -> None:
        self.loop, self.design, self.train, self.run = loop, loop.design, train, run
        self.hazard = hazard
        self.improvements: list[Entrant] = []
        """Each entrant as each of its rounds left it, if that gained."""
        self.cost = loop.task.problem.cost
        rollouts = range(min(SCORING_ROLLOUTS, comfortable_chunk(loop.task.problem)))
        self.noise = loop.sample((seed, Stream.RACE, 0), rollouts, antithetic=self.cost.is_mean)
        affordable = budget / (ENTRANTS * math.log2(ENTRANTS))  # so that the field can be halved down to one
        self.first_length = int(effort * min(FIRST_ROUND, affordable))
        self.budget, self.updates_made = effort * budget, 0
        self.began, self.trained_here = time.monotonic(), 0
        """When it began, and the updates that this rank has made since."""

    def outcome(self, candidates: list[tuple[State, bool]], gradients: Sequence[Gradient]) -> Outcome:
        """Run the whole race, and leave the winner in the design."""
        with waiting_for("racing the candidates"):
            named = {f"candidate {number}": candidate for number, candidate in enumerate(candidates)}
            entrants = self.distinct(self.entrants(named))
            improved, gradient = self.first_round(entrants, gradients)
            leader = self.winner(improved, gradient)
            classical = self.safest([each for each in entrants if each.has_feedback][:FINALISTS])
            winner = self.safest([leader, *self.finalists(entrants, leader), *filter(None, [classical])]) or leader
        self.design.load_state_dict(winner.state)
        return Outcome(winner, gradient, len(entrants), self.updates_made, classical.state if classical else None)

    def finalists(self, entrants: list[Entrant], leader: Entrant) -> list[Entrant]:
        """Return those that may win if the leader is unsafe: the next best, and the best without a feedback."""
        latest = {each.name: each for each in [*entrants, *self.improvements] if each.name != leader.name}
        ranked = sorted(latest.values(), key=lambda each: each.objective)
        return ranked[:FINALISTS] + [each for each in ranked[FINALISTS:] if not each.has_feedback][:1]

    def safest(self, entrants: list[Entrant]) -> Entrant | None:
        """Return the entrant that ranks first once stability and rare losses count."""

        def hazard_of(number: int) -> Hazard:
            entrant = entrants[number]
            job = {f"hazard of {entrant.name} at {entrant.objective!r}": partial(self._hazard, entrant.state)}
            return Hazard(*self.run(job)[0])

        return entrants[safest([each.objective for each in entrants], hazard_of)] if entrants else None

    def entrants(self, candidates: dict[str, tuple[State, bool]]) -> list[Entrant]:
        """Score states, which come by name, and with whether they have a linear feedback."""
        scores = self.run({name: partial(self._score, state) for name, (state, _) in candidates.items()})
        return [
            Entrant(name, state, self._layout(state), objective, has_feedback)
            for (name, (state, has_feedback)), objective in zip(candidates.items(), scores, strict=True)
        ]

    def first_round(self, entrants: list[Entrant], gradients: Sequence[Gradient]) -> tuple[list[Entrant], Gradient]:
        """Train the first entrant with each gradient, and the others with the first unless one does clearly better.

        Jumps and chaos can defeat the pathwise gradient, and rare losses the score function.
        """
        first, *others = entrants
        (leader, gradient), *rivals = zip(self.improved([first], gradients), gradients, strict=True)
        for rival, other in rivals:
            if saving(rival.objective, leader.objective) > CLEARLY_BETTER:
                leader, gradient = rival, other
        return [leader, *self.improved(others, [gradient], leader=leader)], gradient

    def winner(self, entrants: list[Entrant], gradient: Gradient) -> Entrant:
        """Run the rounds after the first: one for all that gain, and more while one near the lead does."""
        for number in itertools.count(1):
            leader, *rivals = self.distinct(entrants)
            hopefuls = [rival for rival in rivals if rival.may_overtake(leader)]
            entrants = [leader, *hopefuls][: max(2, ENTRANTS // 2**number)]
            close = [each for each in entrants if saving(each.objective, leader.objective) >= -NEAR_THE_LEAD]
            is_open = any(each.gain > STILL_GAINING for each in (entrants if number == 1 else close))
            if not is_open or self.updates_made + len(entrants) * self.first_length * 2**number > self.budget:
                break
            entrants = self.improved(entrants, [gradient], number)
        return leader

    def improved(
        self, entrants: list[Entrant], gradients: Sequence[Gradient], number: int = 0, leader: Entrant | None = None
    ) -> list[Entrant]:
        """Train each entrant with each gradient for the round of that number, which is twice as long as the last."""
        trials = list(itertools.product(entrants, gradients))
        if not self.first_length:
            return [entrant for entrant, _ in trials]
        updates = range(self.first_length * (2**number - 1), self.first_length * (2 ** (number + 1) - 1))
        self.design.load_state_dict((leader or entrants[0]).state)
        jobs = {
            f"{entrant.name}, {gradient}, {updates}": partial(self._trial, entrant.state, gradient, updates)
            for entrant, gradient in trials
        }
        self.updates_made += len(trials) * len(updates)
        outcomes = zip(trials, self.run(jobs), strict=True)
        return [self._after(entrant, updates, *outcome) for (entrant, _), outcome in outcomes]

    def distinct(self, entrants: list[Entrant]) -> list[Entrant]:
        """Sort the entrants, and drop each that is within a cell of a better one of its kind."""
        placement, kept = self.design.placement, list[Entrant]()

        def are_alike(first: Entrant, second: Entrant) -> bool:
            cells = abs(placement.offset(first.layout, second.layout)) / placement.domain.cell_at(first.layout)
            return first.has_feedback == second.has_feedback and cells.round().max() <= 1

        for entrant in sorted(entrants, key=lambda each: each.objective):
            if not any(are_alike(entrant, better) for better in kept):
                kept.append(entrant)
        return kept

    def _trial(self, state: State, gradient: Gradient, updates: range) -> tuple[State, float]:
        """Train a state, and return the part of it that changed, with its new objective."""
        self.design.load_state_dict(state)
        self.train(gradient, updates)
        trained = self.design.snapshot()
        changes = {key: values for key, values in trained.items() if not torch.equal(values, state[key])}
        self._show_time_left(len(updates))
        return changes, self._score(trained)

    def _show_time_left(self, updates: int) -> None:
        self.trained_here += updates
        seconds = (time.monotonic() - self.began) * max(self.budget / self.trained_here - 1, 0)
        show_progress(f"{self.trained_here} trial updates, and at most about {seconds:.0f} s left")

    def _after(self, entrant: Entrant, updates: range, changes: State, objective: float) -> Entrant:
        """Return the entrant as a trial leaves it. It never gets worse."""
        if not objective < entrant.objective:
            return replace(entrant, gain=0.0)
        state, gain = entrant.state | changes, saving(objective, entrant.objective)
        useful_updates = updates.stop if gain > STILL_GAINING else entrant.useful_updates
        better = Entrant(
            entrant.name, state, self._layout(state), objective, entrant.has_feedback, gain, useful_updates
        )
        self.improvements.append(better)
        return better

    def _hazard(self, state: State) -> tuple[float, ...]:
        self.design.load_state_dict(state)
        return tuple(self.hazard())

    @torch.no_grad()
    def _score(self, state: State) -> float:
        self.design.load_state_dict(state)
        try:
            return value_of(self.cost.objective, self.loop.run(self.noise).terms().costs)
        except InputError:  # a plant or an equation may refuse the states of a bad design
            return math.inf

    def _layout(self, state: State) -> np.ndarray:
        return self.design.placement.from_fractions(state["fractions"].numpy())
