"""Builds operators and pointwise terms from the profiles and expressions that the shipped equations take."""

from typing import Any

import numpy as np
from torch import Tensor

from codesign.errors import require, under
from codesign.spde.profiles.expressions import evaluate, names_in, scalar
from codesign.spde.profiles.tables import is_by_region
from codesign.spde.space.domain import Domain
from codesign.spde.space.grid import as_list
from codesign.spde.space.operators import Operator, on_grid


def varies(diffusivity: Any, fields: tuple[str, ...]) -> bool:
    """Return whether a diffusivity depends on time or on one of the fields."""
    return bool(names_in(diffusivity) & {"t", *fields})


def transport(domain: Domain, diffusivity: Any, velocity: Any, fields: tuple[str, ...]) -> Operator:
    """Return the operator ∇·(D ∇u) - v·∇u. A D that `varies` is left out, since it is stepped separately."""
    with under("diffusivity"):
        diffusivity = 0.0 if varies(diffusivity, fields) else diffusivity
        operator = domain.diffusion(diffusivity)
        _require_dissipation(domain, diffusivity)
    if velocity != 0:
        components: list = as_list(velocity)
        with under("velocity"):
            require(len(components) == domain.dims, "", f"needs {domain.dims} profiles, one per axis.")
            for axis, component in enumerate(components):
                operator -= domain.derivative(axis) * domain.field(component)
    return operator


def pointwise(
    key: str, expression: Any, state: Tensor, fields: tuple[str, ...], t: float, coordinates: dict[str, Tensor]
) -> Tensor:
    """Evaluate an expression in the fields' names, the coordinates and t, as a (batch, 1, *grid) tensor."""
    by_name = dict(zip(fields, state.split(1, dim=1) if len(fields) > 1 else [state], strict=True))
    with under(key):
        values = evaluate(expression, coordinates | by_name | {"t": scalar(t)})
        require(state.is_complex() or not values.is_complex(), "", "is complex, but the field is real.")
    if values.dim() == 0 and values.device != state.device:  # a copy to the device would wait for it
        values = state.new_full((), values.item())
    return values.to(state).expand(len(state), 1, *state.shape[2:])


def positive_means(key: str, profile: Any, domain: Domain) -> np.ndarray:
    """Return a material property's mean over each node's cell, after checking that it is positive."""
    with under(key):
        values = on_grid(domain.field(profile), domain.shape)
        require(np.isrealobj(values) and (values > 0).all(), "", "must be positive everywhere.")
        return domain.cell_means(profile)


def squared(profile: Any, domain: Domain) -> Any:
    """Return the square of a profile. An expression stays one, so that it can still be sampled between the nodes."""
    if is_by_region(profile):
        return {region: squared(own, domain) for region, own in profile.items()}
    if isinstance(profile, int | float):
        return profile**2
    return f"({profile})**2" if names_in(profile) else domain.field(profile) ** 2


def _require_dissipation(domain: Domain, diffusivity: Any) -> None:
    """Raise an InputError unless the diffusivity is positive semidefinite at every node."""
    rows = as_list(diffusivity)
    if isinstance(rows[0], list | tuple):
        matrix = np.array([[domain.field(entry).real.numpy() for entry in row] for row in rows])
        rates = np.linalg.eigvalsh(np.moveaxis(matrix, (0, 1), (-2, -1)))
    else:
        rates = np.array([domain.field(entry).real.numpy() for entry in rows])
    require(rates.min() >= -1e-12 * rates.max(), "", "is negative somewhere. Keep it at 0 or more.")
