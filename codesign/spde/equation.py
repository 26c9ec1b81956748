"""The base class of all equations."""

from collections.abc import Sequence

import torch
from torch import Tensor

from codesign.errors import InputError
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.boundary import BoundarySpec
from codesign.spde.space.domain import Domain
from codesign.spde.space.grid import as_list
from codesign.spde.space.operators import Operator
from codesign.spde.system import System

Blocks = Sequence[Sequence[Operator | float]]


class Equation(System):
    """A semilinear SPDE:  dZ = (A Z + F(t, Z)) dt + G(t, Z) (Φ dt + dW / √ρ).

    A subclass defines `linear` (A) and, where it has them, `nonlinear` (F) and `gain` (G).
    States are (batch, fields, *grid).

    Attributes:
        fields: Names of the state's components.
        boundary: The boundary conditions, shared by all fields.
        initial: The initial profile, or a list with one per field.
        stepper: "semi_implicit", or "exponential" where A oscillates and must not be damped.
    """

    boundary: BoundarySpec = "dirichlet"
    initial: Profile | list[Profile] = 0.0
    stepper: str = "semi_implicit"

    def linear(self, domain: Domain) -> Operator | Blocks:
        """A, stepped implicitly. With several fields, rows of operators and numbers."""
        raise InputError(f"{type(self).__name__} must define linear(self, domain).")

    def nonlinear(self, state: Tensor, t: float, domain: Domain) -> Tensor | None:
        """F, stepped explicitly, in the state's shape. None is zero."""
        return None

    def gain(self, state: Tensor, t: float, domain: Domain) -> Tensor | None:
        """G, as a factor that broadcasts against the state. None forces the last field alone."""
        return None

    def initial_state(self, domain: Domain, draws: Tensor) -> Tensor:
        """The first states. `draws` holds 16 standard normal numbers per rollout."""
        profiles = per_field(self.initial, len(self.fields))
        return torch.stack([domain.field(profile, draws=draws) for profile in profiles], dim=1)


def per_field(profiles: Profile | list[Profile], fields: int) -> list[Profile]:
    """One profile per field: a single profile belongs to the first, and the others are zero."""
    listed: list = as_list(profiles)
    if len(listed) not in (1, fields):
        raise InputError(f"has {len(listed)} profiles for {fields} fields. Give one per field.")
    return listed + [0.0] * (fields - len(listed))
