"""Prepares the material properties that the vibrating structures take as profiles."""

from typing import Any

import numpy as np

from codesign.errors import require, under
from codesign.formats.tables import is_by_region
from codesign.profiles.expressions import names_in
from codesign.space.domain import Domain
from codesign.space.operators import on_grid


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
