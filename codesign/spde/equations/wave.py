"""The wave equation of a string or a membrane."""

import torch
from torch import Tensor

from codesign.errors import under
from codesign.spde.equation import Blocks, Equation
from codesign.spde.equations import terms
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.boundary import BoundarySpec
from codesign.spde.space.domain import Domain


class Wave(Equation):
    """∂²u/∂t² + γ ∂u/∂t = ∇·(c² ∇u) + R + forcing, in any dimension, as a system in u and v = ∂u/∂t.

    Without γ and R it keeps its energy at any dt. R is explicit, so a stiff spring in it gains energy.

    Args:
        speed: c, a profile.
        damping: γ, a profile.
        reaction: R, an expression in u, v, x, y, z and t.
        boundary: Conditions on the sides.
        initial: u at t = 0, or [u, v].
    """

    fields = ("u", "v")
    stepper = "exponential"

    def __init__(
        self,
        speed: Profile = 1.0,
        damping: Profile = 0.0,
        reaction: float | str = 0.0,
        boundary: BoundarySpec = "dirichlet",
        initial: Profile | list[Profile] = 0.0,
    ) -> None:
        self.speed, self.damping, self.reaction = speed, damping, reaction
        self.boundary, self.initial = boundary, initial

    def linear(self, domain: Domain) -> Blocks:
        terms.positive_means("speed", self.speed, domain)
        with under("damping"):
            damping = domain.field(self.damping)
        return [[0.0, 1.0], [domain.diffusion(terms.squared(self.speed, domain)), -damping]]

    def nonlinear(self, state: Tensor, t: float, domain: Domain) -> Tensor | None:
        if self.reaction == 0:
            return None
        force = terms.pointwise("reaction", self.reaction, state, self.fields, t, domain.variables)
        return torch.cat([torch.zeros_like(force), force], dim=1)
