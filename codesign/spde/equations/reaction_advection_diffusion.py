"""A general scalar equation that can be written entirely in a config."""

from torch import Tensor

from codesign.spde.equation import Equation
from codesign.spde.equations import terms
from codesign.spde.profiles.expressions import has_imaginary
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.boundary import BoundarySpec
from codesign.spde.space.domain import Domain
from codesign.spde.space.operators import Operator


class ReactionAdvectionDiffusion(Equation):
    """A scalar reaction-advection-diffusion equation in any dimension, whose terms are expressions.

        ∂u/∂t = ∇·(D ∇u) - v·∇u + R(u, x, t) + G(u, x, t) forcing

    States are (batch, 1, *grid). Advection is central, and upwind where |v| dx > 2D, which smears a front by a few
    cells. R is explicit, and is cut into substeps if it is stiff. An imaginary number such as 2j in any argument
    makes u complex. For the example below on the unit square, 32 by 32 points and dt = 0.02 work.

    Args:
        diffusivity: D, as a profile that may use u and t; or one profile per axis, or a matrix of profiles.
        velocity: The velocity v, as one profile per axis.
        reaction: The reaction R, as an expression in u, x, y, z and t.
        gain: The factor G on the forcing, as an expression in the same names.
        boundary: The boundary conditions.
        initial: u at t = 0, as a profile.

    Example:
        This is an Allen-Cahn equation, and its reaction at u = 2.

        >>> import torch
        >>> from codesign import Grid
        >>> from codesign.spde import Domain, ReactionAdvectionDiffusion
        >>> equation = ReactionAdvectionDiffusion(diffusivity=0.01, reaction="u - u^3", boundary="neumann")
        >>> domain = Domain(Grid([1.0, 1.0], 32), equation.boundary)
        >>> equation.nonlinear(torch.full((1, 1, 32, 32), 2.0), 0.0, domain).unique().tolist()
        [-6.0]
    """

    def __init__(
        self,
        diffusivity: Profile | list[Profile] | list[list[Profile]] = 1.0,
        velocity: Profile | list[Profile] = 0.0,
        reaction: float | str = 0.0,
        gain: float | str = 1.0,
        boundary: BoundarySpec = "dirichlet",
        initial: Profile = 0.0,
    ) -> None:
        self.diffusivity, self.velocity, self.boundary, self.initial = diffusivity, velocity, boundary, initial
        self.reaction, self.forcing_gain = reaction, gain
        if has_imaginary([diffusivity, velocity, reaction, gain, boundary, initial]):
            self.is_complex = True

    def linear(self, domain: Domain) -> Operator:
        return terms.transport(domain, self.diffusivity, self.velocity, ("u",))

    def nonlinear(self, state: Tensor, t: float, domain: Domain) -> Tensor | None:
        if self.reaction == 0:
            return None
        return terms.pointwise("reaction", self.reaction, state, ("u",), t, domain.variables)

    def gain(self, state: Tensor, t: float, domain: Domain) -> Tensor | None:
        if self.forcing_gain == 1:
            return None
        return terms.pointwise("gain", self.forcing_gain, state, ("u",), t, domain.variables)

    def varying_diffusivity(self, state: Tensor, t: float, coordinates: dict[str, Tensor]) -> Tensor | None:
        if not terms.varies(self.diffusivity, ("u",)):
            return None
        return terms.pointwise("diffusivity", self.diffusivity, state, ("u",), t, coordinates)
