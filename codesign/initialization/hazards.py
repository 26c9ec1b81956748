"""Rank designs so that an unstable one never wins over a stable one, and so that rare losses count."""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

from codesign.rollouts.loop import ClosedLoop

PRICE_OF_A_LOSS = 100.0
"""How many ordinary rollouts a lost one costs. That is about what it costs in training, where states are clipped."""
PRICE_OF_CHATTER = 10.0
"""The same for a plant on which the commands never come to rest."""
PRICE_OF_A_MISS, PRICE_OF_SHORTFALL = 4.0, 10.0
"""The shares of its objective that a design is charged for missing its specs, and for each tolerance of that."""


class Instability(IntEnum):
    """From the best to the worst."""

    NONE_FOUND = 0
    NARROWLY_STABLE = 1
    """It is stable, but with next to no margin."""
    ON_A_FULLER_PLANT = 2
    """It is stable as simulated, but not on a finer grid or with more modes."""
    AS_SIMULATED = 3


SURCHARGES: dict[int, float] = {Instability.NARROWLY_STABLE: 3.0, Instability.ON_A_FULLER_PLANT: PRICE_OF_A_LOSS}
"""The shares of its objective that such a design is charged. Without a bound, one that shuns the task would win."""


class Hazard(NamedTuple):
    """What an objective does not show. It is plain data, so a job can return it."""

    instability: int = 0
    chance_of_loss: float = 0.0
    chatter: float = 0.0
    """The share of plants with small offsets on which the controller keeps up an oscillation."""
    shortfall: float = 0.0
    """The sum of the tolerances by which it misses its specs."""

    def rank(self, objective: float) -> tuple[bool, float]:
        surcharge = SURCHARGES.get(self.instability, 0.0) + PRICE_OF_A_LOSS * self.chance_of_loss
        surcharge += PRICE_OF_CHATTER * self.chatter
        surcharge += PRICE_OF_A_MISS + PRICE_OF_SHORTFALL * self.shortfall if self.shortfall else 0.0
        return self.instability == Instability.AS_SIMULATED, objective + abs(objective) * surcharge

    def is_worse_than(self, other: "Hazard") -> bool:
        return self.rank(1.0) > other.rank(1.0)


class Judge:
    """Finds the hazards of a loop as it stands. This one finds none, so that the objective alone decides."""

    def instability(self, loop: ClosedLoop) -> Hazard:
        """Return the hazard without its rare losses and its specs on rollouts, which take longer to find."""
        return Hazard()

    def margin_excesses(self, loop: ClosedLoop) -> dict[str, float]:
        """Return by how many tolerances the loop breaks each spec on its margins."""
        return {}

    def allowances(self, loop: ClosedLoop) -> dict[str, float]:
        """Return the tolerances that a finer grid and step add to each spec on rollouts."""
        return {}

    def hazard(self, loop: ClosedLoop) -> Hazard:
        return Hazard()


BY_OBJECTIVE = Judge()


def safest(objectives: Sequence[float], hazard_of: Callable[[int], Hazard]) -> int:
    """Return the number of the design that ranks first. Judging is slow, so only those that could win are judged."""
    first, *others = sorted(range(len(objectives)), key=objectives.__getitem__)
    others = [number for number in others if math.isfinite(objectives[number])]
    if not others:
        return first
    winner, rank = first, hazard_of(first).rank(objectives[first])
    for number in others:
        if rank <= Hazard().rank(objectives[number]):
            break
        if (own := hazard_of(number).rank(objectives[number])) < rank:
            winner, rank = number, own
    return winner
