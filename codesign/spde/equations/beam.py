"""The Euler-Bernoulli beam."""

import torch
from torch import Tensor

from codesign.errors import require_non_negative
from codesign.spde.equation import Blocks, Equation
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.domain import Domain


class Beam(Equation):
    """∂²y/∂t² + Δ²(y + C ∂y/∂t) + μ ∂y/∂t = forcing, simply supported, as a system in y and ∂y/∂t.

    It is stepped with the matrix exponential: backward Euler would still the beam by itself.

    Args:
        kelvin_voigt: C, the internal damping.
        viscous: μ, the external damping.
        initial: y at t = 0, or [y, velocity]; sin(3πx / length) at rest if left out.
    """

    fields = ("deflection", "velocity")
    stepper = "exponential"

    def __init__(
        self, kelvin_voigt: float = 1e-4, viscous: float = 1e-3, initial: Profile | list[Profile] | None = None
    ) -> None:
        require_non_negative(kelvin_voigt=kelvin_voigt, viscous=viscous)
        self.kelvin_voigt, self.viscous, self.third_mode = kelvin_voigt, viscous, initial is None
        self.initial = 0.0 if initial is None else initial

    def linear(self, domain: Domain) -> Blocks:
        bending = domain.laplacian @ domain.laplacian
        return [[0.0, 1.0], [-bending, -self.kelvin_voigt * bending - self.viscous]]

    def initial_state(self, domain: Domain, draws: Tensor) -> Tensor:
        state = super().initial_state(domain, draws)
        if self.third_mode:
            state[:, 0] = torch.sin(3 * torch.pi * domain.coordinates["x"] / domain.axes[0].length)
        return state
