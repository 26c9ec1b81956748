"""The Euler-Bernoulli beam, and the Kirchhoff plate."""

import numpy as np
import torch
from torch import Tensor

from codesign.errors import require, require_non_negative
from codesign.spde.equation import Blocks, Equation
from codesign.spde.equations import terms
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.boundary import BoundarySpec
from codesign.spde.space.domain import Domain


class Beam(Equation):
    """m ∂²y/∂t² + (EI (y + C ∂y/∂t)'')'' + μ ∂y/∂t = forcing, as a system in y and ∂y/∂t. In 2D, a plate.

    It is stepped exactly in time, so without C and μ it keeps its energy at any dt.

    Args:
        kelvin_voigt: C, the internal damping.
        viscous: μ, the external damping.
        initial: y at t = 0, or [y, velocity]; sin(3πx / length) at rest if left out.
        boundary: clamped, pinned or free, for all sides or for each; pinned if left out.
        stiffness: EI, or a plate's flexural rigidity; a profile.
        mass: m, per length or area; a profile.
        poisson: A plate's Poisson ratio.
    """

    fields = ("deflection", "velocity")
    stepper = "exponential"
    stiffness: Profile = 1.0
    mass: Profile = 1.0
    poisson = 0.3

    def __init__(
        self,
        kelvin_voigt: float = 1e-4,
        viscous: float = 1e-3,
        initial: Profile | list[Profile] | None = None,
        boundary: BoundarySpec | None = None,
        stiffness: Profile = 1.0,
        mass: Profile = 1.0,
        poisson: float = 0.3,
    ) -> None:
        require_non_negative(kelvin_voigt=kelvin_voigt, viscous=viscous)
        require(-1 < poisson <= 0.5, "poisson", f"must be above -1 and at most 0.5, not {poisson}.")
        self.kelvin_voigt, self.viscous, self.third_mode = kelvin_voigt, viscous, initial is None
        self.initial = 0.0 if initial is None else initial
        self.stiffness, self.mass, self.poisson = stiffness, mass, poisson
        if boundary is not None:
            self.boundary = boundary

    def linear(self, domain: Domain) -> Blocks:
        terms.positive_means("stiffness", self.stiffness, domain)
        mass = terms.positive_means("mass", self.mass, domain)
        bending = domain.bending(self.stiffness, self.poisson)
        return [[0.0, 1.0], [-bending / mass, (-self.kelvin_voigt * bending - self.viscous) / mass]]

    def gain(self, state: Tensor, t: float, domain: Domain) -> Tensor | None:
        """The forcing is a force, so it accelerates by 1 / m."""

        def per_mass() -> Tensor:
            mass = domain.cell_means(self.mass)
            return domain.tensor(np.stack([0 * mass, 1 / mass]))

        return None if self.mass == 1 else domain.remember(self, per_mass)

    def initial_state(self, domain: Domain, draws: Tensor) -> Tensor:
        state = super().initial_state(domain, draws)
        if self.third_mode:
            state[:, 0] = torch.sin(3 * torch.pi * (domain.coordinates["x"] - domain.origins[0]) / domain.lengths[0])
        return state
