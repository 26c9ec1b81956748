"""The factor c on an equation's time derivative, such as a heat capacity per volume."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.errors import require, under
from codesign.space.domain import CPU, Domain
from codesign.spde.fields import Fields
from codesign.spde.scope import Scope, varies


class Capacity:
    """Gives 1 / c at the nodes. A constant c is averaged over each node's cell, so an interface may lie anywhere.

    Args:
        profiles: One per field, in order, under the key by which an error names it.
        start: A physical first state, in float64 on the CPU.
    """

    def __init__(self, profiles: Mapping[str, Any], fields: Fields, domain: Domain, start: Tensor) -> None:
        self.names, self.domain = fields.names, domain
        exact, means = domain.to(CPU, torch.float64), []
        self.vary_as(profiles)
        for (key, profile), varying in zip(profiles.items(), self.varying, strict=True):
            with under(key):
                require(varying == 1 or not fields.is_complex, "", "may use the fields or t only if they are real.")
                means.append(exact.cell_means(profile if varying == 1 else 1))
                first = Scope(exact, self.names, fields.join(start), 0.0)(profile).real
                is_positive = np.isrealobj(means[-1]) and (means[-1] > 0).all() and (first > 0).all()
                require(is_positive, "", "must be positive everywhere.")
        self.constant = 1 / np.repeat(means, fields.parts_per_field, axis=0)
        """The (parts, *grid) values of 1 / c, with ones for a field whose c varies."""
        self.factors = domain.tensor(self.constant)

    def vary_as(self, profiles: Mapping[str, Any]) -> None:
        self.varying = [profile if varies(profile, self.names) else 1 for profile in profiles.values()]

    def inverse(self, state: Tensor, t: float) -> Tensor:
        """Return 1 / c for physical states, as a factor that broadcasts against them."""
        if all(profile == 1 for profile in self.varying):
            return self.factors
        scope = Scope(self.domain, self.names, state, t)
        return self.factors / torch.cat([scope(profile) for profile in self.varying], dim=1)
