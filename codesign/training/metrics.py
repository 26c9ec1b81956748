"""The metrics that are logged, and that callbacks can monitor."""

import math
from functools import cached_property

import torch
from torch import Tensor
from torchmetrics import Metric

from codesign.control.design import Design
from codesign.rollouts.paths import Terms
from codesign.rollouts.weighting import Weighting

MONITORED = (
    *(f"validation/{name}" for name in ("objective", "objective_stderr", "state_cost", "control_cost")),
    *(f"train/{name}" for name in ("objective", "state_cost", "control_cost", "loss")),
    *("weights/effective_sample_size", "weights/tempering"),
)


class UpdateStatistics:
    """The statistics of one update, over all ranks. Reading a device waits for it, so they are read at once."""

    def __init__(
        self, terms: Terms, weighting: Weighting, loss: Tensor, signals: Tensor | None, design: Design
    ) -> None:
        self.design, self.signals = design, signals
        state_costs, control_costs = terms.state_cost.sum(0), terms.control_cost.sum(0)
        self.objectives = state_costs + control_costs
        self.metrics = {
            "train/loss": loss,
            "train/objective": self.objectives.mean(),
            "train/state_cost": state_costs.mean(),
            "train/control_cost": control_costs.mean(),
            "weights/effective_sample_size": weighting.effective_sample_size,
            "weights/tempering": weighting.tempering,
        }

    @cached_property
    @torch.no_grad()
    def numbers(self) -> dict[str, float]:
        """For after the backward pass. Those to be logged have a slash in their names."""
        design, scalars = self.design, self.metrics | {"worst": self.objectives.max()}
        for name, group in (("policy", design.network.parameters()), ("actuators", design.hardware_parameters())):
            if gradients := [parameter.grad.flatten() for parameter in group if parameter.grad is not None]:
                scalars[f"gradient_norm/{name}"] = torch.linalg.vector_norm(torch.cat(gradients))
        if design.width_logits is not None:
            scalars |= {f"width/{number}": width for number, width in enumerate(design.widths, start=1)}
        if self.signals is not None:
            scalars["signal"] = self.signals.max()
        return as_numbers(scalars)

    @property
    def is_finite(self) -> bool:
        watched = ("worst", "train/objective", "gradient_norm/policy", "gradient_norm/actuators")
        return math.isfinite(sum(self.numbers.get(name, 0) for name in watched))


def as_numbers(scalars: dict[str, Tensor]) -> dict[str, float]:
    return dict(zip(scalars, torch.stack(list(scalars.values())).tolist(), strict=True))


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
