"""The viscous Burgers equation."""

from torch import Tensor

from codesign.errors import require_positive
from codesign.spde.equation import Equation
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.boundary import BoundarySpec
from codesign.spde.space.domain import Domain
from codesign.spde.space.operators import Operator


class Burgers(Equation):
    """∂u/∂t = ε Δu - ∂(u²/2)/∂x.

    Advection is explicit, so the step blows up once u² dt exceeds about 2ε.

    Args:
        viscosity: ε.
        boundary: Conditions on the sides; u = 1 if left out.
        initial: u at t = 0.
    """

    def __init__(self, viscosity: float = 0.1, boundary: BoundarySpec | None = None, initial: Profile = 0.0) -> None:
        require_positive(viscosity=viscosity)
        self.viscosity, self.boundary, self.initial = viscosity, boundary or {"dirichlet": 1.0}, initial

    def linear(self, domain: Domain) -> Operator:
        return self.viscosity * domain.laplacian

    def nonlinear(self, state: Tensor, t: float, domain: Domain) -> Tensor:
        return domain.gradient(state * state).mul_(-0.5)
