"""Race designs by successive halving: train each briefly, keep the better half, and repeat.

Jamieson and Talwalkar (2016), "Non-stochastic best arm identification and hyperparameter optimization".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from codesign.control.design import State
from codesign.control.losses import Gradient
from codesign.errors import InputError
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import Stream, comfortable_chunk

Train = Callable[[ClosedLoop, Gradient, range], None]
"""A function that trains a loop's design in place, for the updates of those numbers."""

ENTRANTS, SCORING_ROLLOUTS = 8, 512
ROUNDS = math.ceil(math.log2(ENTRANTS))


@dataclass(frozen=True)
class Entrant:
    """A design's whole state, with its objective on the race's common noise."""

    state: State
    layout: np.ndarray
    objective: float
    has_feedback: bool


class Race:
    """Scores and trains one design's states in turn. Each round has the same share of the `updates`."""

    def __init__(self, loop: ClosedLoop, seed: int, train: Train, updates: int) -> None:
        self.loop, self.design, self.train = loop, loop.design, train
        rollouts = range(min(SCORING_ROLLOUTS, comfortable_chunk(loop.task.problem)))
        self.noise = loop.sample((seed, Stream.RACE, 0), rollouts, antithetic=True)
        self.first_length = updates // (ROUNDS * ENTRANTS)
        self.updates_made = 0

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
        return trained if trained.objective < entrant.objective else entrant

    def winner(self, entrants: list[Entrant], gradient: Gradient) -> Entrant:
        """Run the rounds after the first, for entrants that have had that one."""
        for number in range(1, ROUNDS):
            entrants = self.distinct(entrants)[: ENTRANTS // 2**number]
            if len(entrants) > 1:
                entrants = [self.improved(entrant, gradient, number) for entrant in entrants]
        return self.distinct(entrants)[0]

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
