"""Compute the metrics that are logged, and that callbacks can monitor."""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from codesign.control.design import Design
from codesign.control.objectives import Risk
from codesign.rollouts.estimates import estimate
from codesign.rollouts.paths import Terms
from codesign.rollouts.weighting import Weighting

MONITORED = (
    *(f"validation/{name}" for name in ("objective", "objective_stderr", "state_cost", "control_cost")),
    *(f"train/{name}" for name in ("objective", "state_cost", "control_cost", "loss")),
    *("weights/effective_sample_size", "weights/tempering"),
)
GRADIENT_NORMS = ("gradient_norm/policy", "gradient_norm/actuators", "gradient_norm/parameters")


class UpdateStatistics:
    """The statistics of one update, over the rollouts of all ranks.

    Every read from a GPU waits for it, so `numbers` fetches them all in one transfer.
    """

    def __init__(self, weighting: Weighting, signals: Tensor | None, design: Design) -> None:
        self.design, self.signals = design, signals
        self.objectives = weighting.costs.sum(0)
        state_cost, control_cost = weighting.costs.mean(1).unbind()
        self.metrics = {
            "train/loss": weighting.value,
            "train/objective": state_cost + control_cost if weighting.is_of_mean else weighting.value,
            "train/state_cost": state_cost,
            "train/control_cost": control_cost,
            "weights/effective_sample_size": weighting.effective_sample_size,
            "weights/tempering": weighting.tempering,
        }

    @cached_property
    @torch.no_grad()
    def numbers(self) -> dict[str, float]:
        """The statistics as floats, with a slash in the names of those to log. Read it after the backward pass."""
        design, scalars = self.design, self.metrics | {"worst": self.objectives.max()}
        groups = design.network.parameters(), design.hardware_parameters(), design.learned.parameters()
        for name, group in zip(GRADIENT_NORMS, groups, strict=True):
            if gradients := [parameter.grad.flatten() for parameter in group if parameter.grad is not None]:
                scalars[name] = vector_norm(torch.cat(gradients)).double()
        if design.width_logits is not None:
            scalars |= {f"width/{number}": width for number, width in enumerate(design.widths, start=1)}
        if self.signals is not None:
            scalars["signal"] = self.signals.max()
        return as_numbers(scalars)

    @property
    def is_finite(self) -> bool:
        """Whether the rollouts' objectives and the gradients are all finite."""
        watched = ("worst", "train/objective", *GRADIENT_NORMS)
        return math.isfinite(sum(self.numbers.get(name, 0) for name in watched))


def as_numbers(scalars: dict[str, Tensor]) -> dict[str, float]:
    """Convert scalar tensors to floats, with a single read from their device."""
    return dict(zip(scalars, torch.stack(list(scalars.values())).tolist(), strict=True))


def layout_scalars(design: Design) -> dict[str, float]:
    """Name each coordinate of the actuators and sensors, and each learned parameter, as in position/x1."""
    return {f"parameter/{name}": value for name, value in design.learned.numbers().items()} | {
        f"{kind}/{axis}{number}": coordinate
        for kind, layout in (("position", design.actuator_layout), ("sensor_position", design.sensor_layout))
        for number, point in enumerate(layout.tolist(), start=1)
        for axis, coordinate in zip("xyz", point, strict=False)
    }


class Costs(Metric):
    """Estimate the objective, its standard error and the mean of each cost, from the rollouts of all ranks."""

    full_state_update = False
    rows: list[Tensor]

    def __init__(self, objective: Risk) -> None:
        super().__init__()
        self.objective = objective
        self.add_state("rows", [], dist_reduce_fx="cat")

    def update(self, terms: Terms) -> None:
        self.rows.append(terms.costs.T.contiguous())

    def compute(self) -> dict[str, Tensor]:
        costs = dim_zero_cat(self.rows).T
        value, error = costs.new_tensor(estimate(self.objective, costs.cpu()))
        state, control = costs.mean(1)
        return {"objective": value, "objective_stderr": error, "state_cost": state, "control_cost": control}
