"""A general scalar equation, written entirely in the config."""

from torch import Tensor

from codesign.errors import require, under
from codesign.spde.equation import Equation
from codesign.spde.profiles.expressions import parse, scalar
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.boundary import BoundarySpec
from codesign.spde.space.domain import Domain
from codesign.spde.space.grid import as_list
from codesign.spde.space.operators import Operator


class ReactionAdvectionDiffusion(Equation):
    """∂u/∂t = ∇·(D ∇u) - v·∇u + R(u, x, t) + G(u, x, t) forcing, in any dimension.

    R is explicit: keep dt |∂R/∂u| below 1. Advection is central: it wiggles where |v| dx > 2D.

    Args:
        diffusivity: D, a profile.
        velocity: v, a profile per axis.
        reaction: R, an expression in u, x, y, z and t.
        gain: G, an expression in the same names.
        boundary: Conditions on the sides.
        initial: u at t = 0.
    """

    def __init__(
        self,
        diffusivity: Profile = 1.0,
        velocity: Profile | list[Profile] = 0.0,
        reaction: float | str = 0.0,
        gain: float | str = 1.0,
        boundary: BoundarySpec = "dirichlet",
        initial: Profile = 0.0,
    ) -> None:
        self.diffusivity, self.velocity, self.boundary, self.initial = diffusivity, velocity, boundary, initial
        self.reaction, self.forcing_gain = reaction, gain

    def linear(self, domain: Domain) -> Operator:
        with under("diffusivity"):
            diffusivity = domain.field(self.diffusivity)
            require((diffusivity >= 0).all(), "", "is negative somewhere. Keep it at 0 or more.")
        operator = domain.diffusion(diffusivity)
        if self.velocity != 0:
            components: list = as_list(self.velocity)
            with under("velocity"):
                require(len(components) == domain.dims, "", f"needs {domain.dims} profiles, one per axis.")
                for axis, component in enumerate(components):
                    operator -= domain.derivative(axis) * domain.field(component)
        return operator

    def nonlinear(self, state: Tensor, t: float, domain: Domain) -> Tensor | None:
        return None if self.reaction == 0 else _evaluate("reaction", self.reaction, state, t, domain)

    def gain(self, state: Tensor, t: float, domain: Domain) -> Tensor | None:
        return None if self.forcing_gain == 1 else _evaluate("gain", self.forcing_gain, state, t, domain)


def _evaluate(key: str, expression: float | str, state: Tensor, t: float, domain: Domain) -> Tensor:
    variables = {"u": state, "t": scalar(t), **domain.coordinates}
    with under(key):
        values = parse(str(expression), tuple(variables))(variables)
    return values.to(state).expand_as(state)
