"""The Nagumo equation of a nerve's voltage."""

from torch import Tensor

from codesign.errors import require_positive
from codesign.spde.equation import Equation
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.boundary import BoundarySpec
from codesign.spde.space.domain import Domain
from codesign.spde.space.operators import Operator


class Nagumo(Equation):
    """∂u/∂t = ε Δu + u (1 - u) (u - α): a front that carries u = 1 to the right.

    The reaction is explicit, and is cut into substeps once 3u² dt exceeds about 1.

    Args:
        diffusivity: ε.
        alpha: α; the lower it is, the faster the front.
        boundary: Conditions on the sides.
        initial: u at t = 0.
    """

    def __init__(
        self,
        diffusivity: float = 1.0,
        alpha: float = -0.5,
        boundary: BoundarySpec = "neumann",
        initial: Profile = "1 / (1 + exp((x - 2) / sqrt(2)))",
    ) -> None:
        require_positive(diffusivity=diffusivity)
        self.diffusivity, self.alpha, self.boundary, self.initial = diffusivity, alpha, boundary, initial

    def linear(self, domain: Domain) -> Operator:
        return self.diffusivity * domain.laplacian

    def nonlinear(self, state: Tensor, t: float, domain: Domain) -> Tensor:
        return state.addcmul(state, state, value=-1) * (state - self.alpha)
