"""What training pays for coming near to a spec's limit. The prices are the multipliers of an augmented Lagrangian."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from codesign.control.specs.spec import Spec

ONSET, WIDTH = -0.4, 0.5
"""The excess at which the penalty begins, and that over which it rises to its steepest. Both are in tolerances."""


@dataclass
class Prices:
    """They change as training goes on, and a task shares them with its copies. Without any, specs cost nothing.

    Attributes:
        of_specs: The factor on each spec's penalty, by its name.
        on_state_cost: The factor on the state cost. An implied one gives way once the specs are met.
        allowances: What a finer grid and step add to each spec's excess, in tolerances.
    """

    of_specs: dict[str, float] = field(default_factory=dict)
    on_state_cost: float = 1.0
    allowances: dict[str, float] = field(default_factory=dict)

    def become(self, other: "Prices") -> None:
        vars(self).update(vars(other))


def penalty(spec: Spec, excess: Tensor) -> Tensor:
    """Price each rollout's excess, which is in tolerances.

    The slope fades far past the limit, since a spec is for a share of the rollouts and may give up a hopeless one.
    An attenuation limits the mean square over all rollouts.
    """
    if spec.kind == "attenuation":
        return (1 + excess).square()
    return torch.log1p(((excess - ONSET).relu() / WIDTH).square())
