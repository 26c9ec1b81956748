"""Lay a cost's targets out on the nodes of a domain."""

from dataclasses import dataclass

import torch
from torch import Tensor

from codesign.control.cost import Cost
from codesign.errors import require, suggest, under
from codesign.spde.fields import Fields
from codesign.spde.profiles.expressions import names_in
from codesign.spde.space.domain import Domain, Window


@dataclass(frozen=True)
class GridTarget:
    """A target on its nodes, in float64 on the CPU."""

    index: Window
    """Selects the target's parts and nodes from a (parts, *grid) state."""
    values: Tensor
    """The (steps or 1, parts, *window) physical values to hold at steps 1..T."""
    weights: Tensor
    """What a squared error counts at each node of the window, per step; one number if all count alike."""


def lay_out(cost: Cost, domain: Domain, fields: Fields, dt: float, steps: int, real_only: bool) -> list[GridTarget]:
    """Evaluate each target's nodes, values and weights on a float64 domain on the CPU.

    With `real_only`, a target reaches an imaginary part only by naming it.
    """
    targets = []
    for number, target in enumerate(cost.targets):
        with under(f"targets[{number}].region"):
            if cost.weight is None:
                assert cost.kappa is not None
                window = domain.window(target.region)
                weights = domain.tensor(cost.kappa * domain.node_counts(window))
            else:
                window, volumes = domain.quadrature(target.region)
                weights = domain.tensor(cost.weight * dt * volumes)
        with under(f"targets[{number}].field"):
            chosen = _chosen_parts(target.field, fields, real_only)
        with under(f"targets[{number}].value"):
            times = range(1, steps + 1) if "t" in names_in(target.value) else [0]
            values = torch.stack([domain.field(target.value, step * dt, window=window) for step in times])[:, None]
            names = fields.parts[chosen]
            is_whole_complex = fields.is_complex and not real_only and target.field not in fields.parts
            require(is_whole_complex or not values.is_complex(), "", "is complex, but what it applies to is real.")
        values = fields.split(values) if is_whole_complex else values
        values = values.repeat(1, len(names) // values.shape[1], *[1] * len(domain.shape))
        targets.append(GridTarget((chosen, *window), values, target.weight * weights))
    return targets


def _chosen_parts(name: str | None, fields: Fields, real_only: bool) -> slice:
    stride = fields.parts_per_field if real_only else 1
    if name is None:
        return slice(None, None, stride)
    if name in fields.parts:
        return slice(fields.parts.index(name), fields.parts.index(name) + 1)
    require(name in fields.names, "", f"is no field. {suggest(name, fields.names)}")
    parts = fields.parts_of(name)
    return slice(parts.start, parts.stop, stride)
