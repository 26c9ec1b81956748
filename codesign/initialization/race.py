"""Race designs by successive halving: train each briefly, keep the better half, and repeat.

Jamieson and Talwalkar (2016), "Non-stochastic best arm identification and hyperparameter optimization".
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from codesign.control.design import State
from codesign.control.losses import Gradient
from codesign.errors import InputError
from codesign.initialization.classical import AS_PREDICTED
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import saving
from codesign.rollouts.streams import Stream, comfortable_chunk

Train = Callable[[ClosedLoop, Gradient, range], None]
"""A function that trains a loop's design in place, for the updates of those numbers."""

ENTRANTS, SCORING_ROLLOUTS = 8, 512
FIRST_ROUND = 20
"""The updates that each entrant gets at first, unless the whole race is too short for that."""
STILL_GAINING = 0.01
"""The share of its objective that an entrant must gain in a round for the race to go on."""


@dataclass(frozen=True)
class Entrant:
    """A design's whole state, with its objective on the race's common noise."""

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


class Race:
    """Scores and trains one design's states in turn, with at most `budget` updates in all.

    Args:
        effort: A factor on the length of every round, and on the budget.
    """

    def __init__(self, loop: ClosedLoop, seed: int, train: Train, budget: int, effort: float = 1.0) -> None:
        self.loop, self.design, self.train = loop, loop.design, train
        rollouts = range(min(SCORING_ROLLOUTS, comfortable_chunk(loop.task.problem)))
        self.noise = loop.sample((seed, Stream.RACE, 0), rollouts, antithetic=True)
        affordable = budget / (ENTRANTS * math.log2(ENTRANTS))  # so that the field can be halved down to one
        self.first_length = int(effort * min(FIRST_ROUND, affordable))
        self.budget, self.updates_made = effort * budget, 0

    @torch.no_grad()
    def entrant(self, has_feedback: bool) -> Entrant:
        """Score the design as it stands."""
        try:
            objective = self.loop.run(self.noise).terms().objective.double().sum(0).mean().nan_to_num(math.inf).item()
        except InputError:  # a plant or an equation may refuse the states of a bad design
            objective = math.inf
        return Entrant(self.design.snapshot(), self.design.layout, objective, has_feedback)

    def improved(self, entrant: Entrant, gradient: Gradient, number: int = 0) -> Entrant:
        """Train an entrant for the round of that number, which is twice as long as the last. It never gets worse."""
        if not self.first_length:
            return entrant
        updates = range(self.first_length * (2**number - 1), self.first_length * (2 ** (number + 1) - 1))
        self.design.load_state_dict(entrant.state)
        self.train(self.loop, gradient, updates)
        self.updates_made += len(updates)
        trained = self.entrant(entrant.has_feedback)
        if not trained.objective < entrant.objective:
            return replace(entrant, gain=0.0)
        gain = saving(trained.objective, entrant.objective)
        useful_updates = updates.stop if gain > STILL_GAINING else entrant.useful_updates
        return replace(trained, gain=gain, useful_updates=useful_updates)

    def winner(self, entrants: list[Entrant], gradient: Gradient) -> Entrant:
        """Run the rounds after the first: one for all that gain, and more while one near the lead does."""
        for number in itertools.count(1):
            leader, *rivals = self.distinct(entrants)
            hopefuls = [rival for rival in rivals if rival.may_overtake(leader)]
            entrants = [leader, *hopefuls][: max(2, ENTRANTS // 2**number)]
            close = [each for each in entrants if saving(each.objective, leader.objective) >= -AS_PREDICTED]
            is_open = any(each.gain > STILL_GAINING for each in (entrants if number == 1 else close))
            if not is_open or self.updates_made + len(entrants) * self.first_length * 2**number > self.budget:
                break
            entrants = [self.improved(entrant, gradient, number) for entrant in entrants]
        return leader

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
