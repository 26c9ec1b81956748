"""Objectives, which turn the costs of many rollouts into the one number that a design minimises."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from codesign.errors import require
from codesign.inputs.classes import Configurable
from codesign.spde.stepping.methods import call


class Objective(Configurable):
    """What a design minimises in place of the mean cost: any differentiable statistic of its rollouts' costs.

    A config names a subclass under `cost.risk`. Training descends it by either gradient, designs are compared by it,
    and every report gives it as the objective, with a standard error from resampling the rollouts.

    Example:
        >>> from codesign import Cost, Objective, Target
        >>> class MeanAndSpread(Objective):
        ...     def value(self, state_cost, control_cost):
        ...         cost = state_cost + control_cost
        ...         return cost.mean() + 2 * cost.std()
        >>> cost = Cost([Target(value=0.5)], risk=MeanAndSpread())
    """

    def value(self, state_cost: Tensor, control_cost: Tensor) -> Tensor:
        """Return one number from the float64 (rollouts,) costs, whose count and order may be any."""
        raise NotImplementedError


@dataclass(frozen=True)
class CVaR:
    """The conditional value at risk: the mean cost of the worst rollouts (Rockafellar and Uryasev, 2000).

    Args:
        cvar: The share of the rollouts that counts. With 1, this is the mean.

    Example:
        >>> import torch
        >>> from codesign import CVaR
        >>> CVaR(0.5).value(torch.tensor([1.0, 2.0, 3.0, 5.0]), torch.zeros(4))
        tensor(4.)
    """

    cvar: float

    def __post_init__(self) -> None:
        require(0 < self.cvar <= 1, "cvar", f"is a share, such as 0.05: above 0 and at most 1, not {self.cvar}.")

    def value(self, state_cost: Tensor, control_cost: Tensor) -> Tensor:
        """Return the mean of the worst (rollouts,) costs. The one at the edge of the tail counts in part."""
        cost = state_cost + control_cost
        if self.cvar == 1:
            return cost.mean()
        tail = self.cvar * len(cost)
        worst = cost.topk(math.ceil(tail)).values
        shares = (tail - torch.arange(len(worst), dtype=cost.dtype, device=cost.device)).clamp(max=1)
        return (shares * worst).sum() / tail


Risk = CVaR | Objective
MEAN = CVaR(1.0)


@torch.inference_mode(False)
@torch.enable_grad()
def check_objective(objective: Objective) -> None:
    """Try a user's objective on made-up costs, and refuse one that fails or cannot be differentiated."""
    costs = torch.linspace(1, 2, 128, dtype=torch.float64).view(2, -1).requires_grad_()
    value, name = call(objective, "value", "Both costs are (rollouts,).", *costs), type(objective).__name__
    is_number = isinstance(value, Tensor) and value.shape == () and value.is_floating_point()
    require(is_number, "", f"{name}.value() must return one real number, as a tensor without axes.")
    require(value.requires_grad, "", f"{name}.value() has no gradient. Compute it from the costs with torch alone.")


def name_of(objective: Risk) -> str:
    """Say in a few words what an objective is."""
    if not isinstance(objective, CVaR):
        return type(objective).__name__
    return "mean" if objective == MEAN else f"mean of the worst {100 * objective.cvar:.3g}%"
