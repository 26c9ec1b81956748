"""The heat equation."""

from codesign.errors import require_positive
from codesign.spde.equation import Equation
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.boundary import BoundarySpec
from codesign.spde.space.domain import Domain
from codesign.spde.space.operators import Operator


class Heat(Equation):
    """∂u/∂t = ε Δu, in any dimension. Stable at every dt.

    Args:
        diffusivity: ε.
        boundary: Conditions on the sides.
        initial: u at t = 0.
    """

    def __init__(self, diffusivity: float = 1.0, boundary: BoundarySpec = "dirichlet", initial: Profile = 0.0) -> None:
        require_positive(diffusivity=diffusivity)
        self.diffusivity, self.boundary, self.initial = diffusivity, boundary, initial

    def linear(self, domain: Domain) -> Operator:
        return self.diffusivity * domain.laplacian
