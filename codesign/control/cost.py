"""The state cost J."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from codesign.errors import require, require_positive, suggest, under
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.domain import CPU, Domain
from codesign.spde.space.grid import Region


@dataclass
class Target:
    """A value that the state should hold in a region.

    Args:
        region: [low, high], or one such pair per axis; null is the whole domain.
        value: A number, an expression in x, y, z and t, or a .csv or .npy file.
        field: The name of the field it applies to; null is all of them.
    """

    region: Region | None = None
    value: Profile = 0.0
    field: str | None = None


@dataclass
class Cost:
    """J = κ Σ (state - value)², a plain sum over steps and target nodes.

    Args:
        targets: What the state should be, and where.
        kappa: κ. It belongs to one grid and dt: halve it when you halve dx or dt.
    """

    targets: list[Target]
    kappa: float = 1.0

    def __post_init__(self) -> None:
        require_positive(kappa=self.kappa)
        require(self.targets, "targets", "is empty. Add one, such as {region: [0.4, 0.6], value: 1}.")


@dataclass(frozen=True)
class GridTarget:
    index: tuple[slice, ...]
    """Selects the target's fields and nodes from a (fields, *grid) state."""
    values: Tensor
    """(steps, 1, 1, *window): the values at steps 1..T."""
    is_zero: bool

    def error(self, states: Tensor, first_step: int = 1) -> Tensor:
        """(steps, batch, target nodes) errors of (steps, batch, fields, *grid) states."""
        inside = states[(slice(None), slice(None), *self.index)]
        return (inside if self.is_zero else inside - self.values[first_step - 1 :][: len(states)]).flatten(2)


class StateCost:
    def __init__(self, cost: Cost, domain: Domain, fields: tuple[str, ...], dt: float, steps: int) -> None:
        self.kappa, self.shape = cost.kappa, (len(fields), *domain.shape)
        self.targets: list[GridTarget] = []
        exact = domain.to(CPU, torch.float64)
        for number, target in enumerate(cost.targets):
            with under(f"targets[{number}].region"):
                window = domain.window(target.region)
            with under(f"targets[{number}].value"):
                times = range(1, steps + 1) if isinstance(target.value, str) else [0]
                values = torch.stack([exact.field(target.value, step * dt, window=window) for step in times])
            known = target.field in (None, *fields)
            require(known, f"targets[{number}].field", f"is no field. {suggest(target.field, fields)}")
            chosen = slice(None) if target.field is None else slice(k := fields.index(target.field), k + 1)
            values = domain.tensor(values)[:, None, None].expand(steps, *[-1] * (domain.dims + 2))
            self.targets.append(GridTarget((chosen, *window), values, target.value == 0))

    @cached_property
    def completed_square(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each step's cost as  Σ weight (state - centre)² + floor  over the flat state.

        Shapes are (unknowns,), (steps, unknowns) and (steps,). Overlapping targets make the floor.
        """
        like = self.targets[0].values
        count, centre = like.new_zeros(self.shape), like.new_zeros(len(like), *self.shape)
        for target in self.targets:
            count[target.index] += 1
            centre[(slice(None), *target.index)] += target.values[:, 0]
        centre /= count.clamp(min=1)
        return self.kappa * count.flatten(), centre.flatten(1), self(centre[:, None])[:, 0]

    def __call__(self, states: Tensor, first_step: int = 1) -> Tensor:
        """(steps, batch): the shares of J of the states that were reached from `first_step` on."""
        # The norm reads each error once and makes no temporary of its size.
        norms = [torch.linalg.vector_norm(target.error(states, first_step), dim=-1) for target in self.targets]
        return self.kappa * sum(norm * norm for norm in norms)  # type: ignore[return-value]
