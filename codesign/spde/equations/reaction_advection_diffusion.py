"""A general scalar equation, written entirely in the config."""

from torch import Tensor

from codesign.spde.equation import Equation
from codesign.spde.equations import terms
from codesign.spde.profiles.expressions import has_imaginary
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.boundary import BoundarySpec
from codesign.spde.space.domain import Domain
from codesign.spde.space.operators import Operator


class ReactionAdvectionDiffusion(Equation):
    """∂u/∂t = ∇·(D ∇u) - v·∇u + R(u, x, t) + G(u, x, t) forcing, in any dimension.

    Advection is central, and upwind where |v| dx > 2D, which smears a front by a few cells. R is explicit,
    in substeps if it is stiff. An imaginary number such as 2j in any argument makes u complex.

    Args:
        diffusivity: D: a profile, which may use u and t; or a profile per axis, or a matrix of them.
        velocity: v, a profile per axis.
        reaction: R, an expression in u, x, y, z and t.
        gain: G, an expression in the same names.
        boundary: Conditions on the sides.
        initial: u at t = 0.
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
