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
    """The damped wave equation of a string or a membrane, in any dimension.

        ∂²u/∂t² + γ ∂u/∂t = ∇·(c² ∇u) + R + forcing

    States are (batch, 2, *grid), with the fields u and v = ∂u/∂t. Without γ and R the energy is conserved at any
    dt, so choose dt by the shortest period that matters. R is explicit, so a stiff spring in it gains energy.

    Args:
        speed: The wave speed c, as a profile.
        damping: The damping rate γ, as a profile.
        reaction: A further force R, as an expression in u, v, x, y, z and t.
        boundary: The boundary conditions.
        initial: u at t = 0, or [u, v], as profiles.

    Example:
        The lowest natural frequency of a string of length 1 is c π.

        >>> import numpy as np
        >>> from codesign import Grid
        >>> from codesign.spde import Domain, Wave
        >>> wave = Wave(speed=2.0)
        >>> restoring = wave.linear(Domain(Grid(1.0, 64), wave.boundary))[1][0].matrix.toarray()[1:-1, 1:-1]
        >>> print(f"{np.sqrt(np.linalg.eigvalsh(-restoring).min()):.2f}")
        6.28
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
