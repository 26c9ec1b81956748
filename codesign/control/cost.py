"""The state cost J."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from codesign.errors import require, require_positive, suggest, under
from codesign.spde.fields import Fields
from codesign.spde.profiles.expressions import names_in
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.domain import Domain, Window
from codesign.spde.space.grid import Region


@dataclass
class Target:
    """A value that the state should hold in a region.

    Args:
        region: [low, high], or one such pair per axis; null is the whole domain. On a mesh, also a group's name
            or an expression.
        value: A number, an expression in x, y, z and t, or a .csv or .npy file.
        field: The name of the field it applies to; null is all of them. q.real and q.imag name a complex one's parts.
        weight: A factor on this target's share of the cost.
    """

    region: Region | None = None
    value: Profile = 0.0
    field: str | None = None
    weight: float = 1.0

    def __post_init__(self) -> None:
        require_positive(weight=self.weight)


@dataclass
class Cost:
    """J = weight ∫∫ |state - value|² dx dt over the targets; or the paper's plain sum, J = κ Σ |state - value|².

    Args:
        targets: What the state should be, and where.
        kappa: κ, which is 1 if neither is given. It belongs to one grid and dt: halve it when you halve dx or dt.
        weight: In place of kappa. It means the same on any grid.
    """

    targets: list[Target]
    kappa: float | None = None
    weight: float | None = None

    def __post_init__(self) -> None:
        require(self.kappa is None or self.weight is None, "weight", "takes the place of kappa. Give only one.")
        if self.weight is None:
            self.kappa = 1.0 if self.kappa is None else self.kappa
            require_positive(kappa=self.kappa)
        else:
            require_positive(weight=self.weight)
        require(self.targets, "targets", "is empty. Add one, such as {region: [0.4, 0.6], value: 1}.")


@dataclass(frozen=True)
class GridTarget:
    """A target on its nodes, in float64 on the CPU."""

    index: Window
    """Selects the target's parts and nodes from a (parts, *grid) state."""
    values: Tensor
    """(steps or 1, parts, *window): the physical values at steps 1..T."""
    weights: Tensor
    """What a squared error counts at each node of the window, per step; one number if all count alike."""


def lay_out(cost: Cost, domain: Domain, fields: Fields, dt: float, steps: int, real_only: bool) -> list[GridTarget]:
    """`domain` is float64 on the CPU. With `real_only`, a target reaches an imaginary part only by naming it."""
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


class StateCost:
    """For a simulator's states, which are measured from `level`."""

    def __init__(self, targets: list[GridTarget], domain: Domain, parts: int, steps: int, level: Tensor | None) -> None:
        self.targets, self.domain, self.steps, self.shape = targets, domain, steps, (parts, *domain.shape)
        relative = [target.values - (0 if level is None else level[target.index]) for target in targets]
        self.goals = [domain.tensor(values).expand(steps, *values.shape[1:]) for values in relative]
        self.indices = [tuple(_on_device(axis, domain) for axis in target.index) for target in targets]
        self.is_zero = [not values.any() for values in relative]
        self.sizes = [target.weights.max().item() for target in targets]
        self.roots = [
            domain.tensor((target.weights / size).sqrt()) if target.weights.dim() else None
            for target, size in zip(targets, self.sizes, strict=True)
        ]

    @cached_property
    def completed_square(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each step's cost as  Σ weight (state - centre)² + floor  over the flat state.

        Shapes are (unknowns,), (steps, unknowns) and (steps,). Overlapping targets make the floor.
        """
        weight, centre = self.goals[0].new_zeros(self.shape), self.goals[0].new_zeros(self.steps, *self.shape)
        for target in self.targets:
            weight[target.index] += self.domain.tensor(target.weights)
        for target, goal in zip(self.targets, self.goals, strict=True):
            share = self.domain.tensor(target.weights) / weight[target.index]
            centre[(slice(None), *target.index)] += share.nan_to_num() * goal
        return weight.flatten(), centre.flatten(1), self(centre[:, None])[:, 0]

    def __call__(self, states: Tensor, first_step: int = 1) -> Tensor:
        """(steps, batch): the shares of J of the (steps, batch, parts, *grid) states reached from `first_step` on."""
        shares = zip(self.sizes, self._squares(states, first_step), strict=True)
        return sum(size * square for size, square in shares)  # type: ignore[return-value]

    def of_step(self, state: Tensor, step: int) -> Tensor:
        """(batch, 1): the share of the state that this step has reached, in a form that the kernels can trace."""
        weight, centre, floor = self.completed_square
        nodes = weight.nonzero()[:, 0]
        error = state.flatten(1)[:, nodes] - centre[:, nodes][step]
        return torch.addmm(floor[step], error * error, weight[nodes, None])

    def mean_squares(self, states: Tensor) -> Tensor:
        """(batch, targets): the squared error, averaged over all steps and over each target."""
        means = []
        for goal, root, square in zip(self.goals, self.roots, self._squares(states, 1), strict=True):
            nodes = goal[0, 0].numel() if root is None else root.square().sum()
            means.append(square.mean(0) / (goal.shape[1] * nodes))
        return torch.stack(means, 1)

    def _squares(self, states: Tensor, first_step: int) -> list[Tensor]:
        squares = []
        for index, goal, is_zero, root in zip(self.indices, self.goals, self.is_zero, self.roots, strict=True):
            error = states[(slice(None), slice(None), *index)]
            if not is_zero:
                error = error - goal[first_step - 1 :][: len(states), None]
            if root is not None:
                error = error * root
            norm = torch.linalg.vector_norm(error.flatten(2), dim=-1)  # makes no temporary of the error's size
            squares.append(norm * norm)
        return squares


def _on_device(index: slice | np.ndarray, domain: Domain) -> slice | Tensor:
    return index if isinstance(index, slice) else torch.tensor(index, device=domain.device)
