"""The metrics that are logged, and that callbacks can monitor."""

import torch
from torch import Tensor
from torchmetrics import Metric

from codesign.rollouts.paths import Terms
from codesign.rollouts.weighting import Weighting

MONITORED = (
    *(f"validation/{name}" for name in ("objective", "objective_stderr", "state_cost", "control_cost")),
    *(f"train/{name}" for name in ("objective", "state_cost", "control_cost", "loss")),
    *("weights/effective_sample_size", "weights/tempering"),
)


def training_metrics(terms: Terms, weighting: Weighting, objectives: Tensor) -> dict[str, Tensor]:
    """Of one update, from all ranks' terms."""
    objective, state_cost = objectives.mean(), terms.state_cost.sum() / len(objectives)
    return {
        "train/loss": weighting.loss(terms),
        "train/objective": objective,
        "train/state_cost": state_cost,
        "train/control_cost": terms.control_cost.sum() / len(objectives),
        "weights/effective_sample_size": weighting.effective_sample_size,
        "weights/tempering": weighting.tempering,
    }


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
