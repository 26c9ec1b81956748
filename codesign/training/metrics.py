"""Validation and test metrics."""

import torch
from torch import Tensor
from torchmetrics import Metric

from codesign.rollouts.paths import Terms


class Costs(Metric):
    """The mean objective with its standard error and its two parts, over all ranks' rollouts."""

    full_state_update = False
    sums: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("sums", torch.zeros(4, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, terms: Terms) -> None:
        state, control = terms.state_cost.double().sum(0), terms.control_cost.double().sum(0)
        self.sums = self.sums + torch.stack([torch.ones_like(state), state, control, (state + control) ** 2]).sum(1)

    def compute(self) -> dict[str, Tensor]:
        _, state, control, square = self.sums / self.sums[0]
        variance = (square - (state + control) ** 2).clamp(min=0)
        return {
            "objective": state + control,
            "objective_stderr": (variance / (self.sums[0] - 1)).sqrt(),
            "state_cost": state,
            "control_cost": control,
        }
