"""Build the optimizer that the settings name, and check that it can update a design."""

import copy
from typing import Any

import torch

from codesign.control.design import Design
from codesign.control.optimization import SHAMPOO, TORCH_OPTIMIZERS, Optimization
from codesign.errors import InputError
from codesign.inputs.classes import import_class
from codesign.training.shampoo import OneSidedShampoo

NAMED = TORCH_OPTIMIZERS | {SHAMPOO: OneSidedShampoo}


def build_optimizer(settings: Optimization, design: Design) -> torch.optim.Optimizer:
    """Build an optimizer with a group for the policy, one for positions and widths, and one for any learned values."""
    algorithm: Any = NAMED.get(settings.algorithm) or import_class(settings.algorithm, torch.optim.Optimizer)
    physical = {"whiten": False, "weight_decay": 0.0}
    groups = [
        {"params": list(design.network.parameters()), "lr": settings.policy_lr},
        {"params": design.hardware_parameters(), "lr": settings.position_lr, **physical},
    ]
    if design.learned:
        groups.append({"params": list(design.learned.parameters()), "lr": settings.parameter_lr, **physical})
    try:
        return algorithm(groups, **settings.options)
    except (TypeError, ValueError) as error:
        raise InputError(f"{settings.algorithm} cannot be used like this: {error}", "options") from None


def group_rates(settings: Optimization, design: Design, update: int, updates: int) -> list[float]:
    """Return the learning rate of each of those groups at an update."""
    of_parameters = [settings.parameter_lr * settings.rate_factor(update, updates)] if design.learned else []
    return [*settings.rates(update, updates), *of_parameters]


def check_optimizer(settings: Optimization, design: Design) -> None:
    """Take one step on a copy of the design, and refuse an optimizer that fails at it."""
    trial = copy.deepcopy(design)
    optimizer = build_optimizer(settings, trial)
    for parameter in trial.parameters():
        parameter.grad = torch.ones_like(parameter)
    try:
        optimizer.step()
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{settings.algorithm} cannot update this design: {error}", "algorithm") from None
