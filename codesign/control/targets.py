"""Lay a cost's targets out on the nodes of a domain."""

from dataclasses import dataclass

import torch
from torch import Tensor

from codesign.control.cost import Cost, Target
from codesign.errors import require, suggest, under
from codesign.spde.fields import Fields
from codesign.spde.profiles.expressions import names_in
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.domain import Domain, Window
from codesign.spde.space.grid import Region


@dataclass(frozen=True)
class GridTarget:
    """A target on its nodes, in float64 on the CPU."""

    index: Window
    """Selects the target's parts and nodes from a (parts, *grid) state."""
    values: Tensor
    """The (steps or 1, parts, *window) physical values to hold at steps 1..T."""
    weights: Tensor
    """What a squared error counts, (steps or 1, *window)."""


def lay_out(cost: Cost, domain: Domain, fields: Fields, dt: float, steps: int, real_only: bool) -> list[GridTarget]:
    """Evaluate each target's nodes, values and weights on a float64 domain on the CPU.

    With `real_only`, a target reaches an imaginary part only by naming it.
    """
    targets = []
    for number, target in enumerate(cost.targets):
        with under(f"targets[{number}].region"):
            window, weights = node_weights(cost, domain, target.region, 1.0 if target.terminal else dt)
        with under(f"targets[{number}].weight"):
            weights = weights * _factors(target, domain, window, dt, steps)
        with under(f"targets[{number}].field"):
            chosen = _chosen_parts(target.field, fields, real_only)
        with under(f"targets[{number}].value"):
            values = _by_step(target.value, domain, window, dt, steps)[:, None]
            names = fields.parts[chosen]
            is_whole_complex = fields.is_complex and not real_only and target.field not in fields.parts
            require(is_whole_complex or not values.is_complex(), "", "is complex, but what it applies to is real.")
        values = fields.split(values) if is_whole_complex else values
        values = values.repeat(1, len(names) // values.shape[1], *[1] * len(domain.shape))
        targets.append(GridTarget((chosen, *window), values, weights))
    return targets


def node_weights(cost: Cost, domain: Domain, region: Region | None, duration: float) -> tuple[Window, Tensor]:
    """Return a region's nodes, and what each counts in the cost's sum, or in its integral over that duration."""
    if cost.weight is None:
        assert cost.kappa is not None
        window = domain.window(region)
        return window, domain.tensor(cost.kappa * domain.node_counts(window))
    window, volumes = domain.quadrature(region)
    return window, domain.tensor(cost.weight * duration * volumes)


def _by_step(profile: Profile, domain: Domain, window: Window, dt: float, steps: int) -> Tensor:
    """Evaluate a profile at the end of each step, or only once if it does not use t."""
    times = range(1, steps + 1) if "t" in names_in(profile) else [0]
    return torch.stack([domain.field(profile, step * dt, window=window) for step in times])


def _factors(target: Target, domain: Domain, window: Window, dt: float, steps: int) -> Tensor:
    """Return a target's own weight at each step and node."""
    factors = _by_step(target.weight, domain, window, dt, steps)
    require(not factors.is_complex() and factors.min() >= 0, "", "is negative somewhere. Keep it at 0 or more.")
    if target.terminal:
        factors = factors * (torch.arange(steps) == steps - 1).view(-1, *[1] * len(domain.shape))
    require(factors.any(), "", "is zero wherever and whenever the target applies. Raise it, or drop the target.")
    return factors


def _chosen_parts(name: str | None, fields: Fields, real_only: bool) -> slice:
    stride = fields.parts_per_field if real_only else 1
    if name is None:
        return slice(None, None, stride)
    if name in fields.parts:
        return slice(fields.parts.index(name), fields.parts.index(name) + 1)
    require(name in fields.names, "", f"is no field. {suggest(name, fields.names)}")
    parts = fields.parts_of(name)
    return slice(parts.start, parts.stop, stride)
