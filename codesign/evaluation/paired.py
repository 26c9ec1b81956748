"""Compare the objectives of two sets of rollouts that met the same noise."""

import math

from torch import Tensor

from codesign.control.objectives import CVaR, Risk
from codesign.control.settings import IN_THE_TAIL
from codesign.rollouts.estimates import Estimate, difference, value_of

MOST_FOR_A_TAIL = 256


def relative_change(objective: Risk, before: Tensor, after: Tensor) -> Estimate:
    """Estimate the objective's change as a share of its size before, from (2, rollouts) costs."""
    size = abs(value_of(objective, before)) or math.nan
    change, error = difference(objective, after, before)
    return Estimate(change / size, error / size)


def enough_for(objective: Risk, rollouts: int) -> int:
    """Raise the count of rollouts for a quick check until a CVaR's tail holds a few of them."""
    share = objective.cvar if isinstance(objective, CVaR) else 1
    return max(rollouts, min(math.ceil(IN_THE_TAIL["rollouts"] / share), MOST_FOR_A_TAIL))
