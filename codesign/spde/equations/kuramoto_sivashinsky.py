"""The Kuramoto-Sivashinsky equation."""

from torch import Tensor

from codesign.spde.equation import Equation
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.domain import Domain
from codesign.spde.space.operators import Operator


class KuramotoSivashinsky(Equation):
    """∂u/∂t = -Δu - Δ²u - ∂(u²/2)/∂x on a ring: chaotic from a length of about 22.

    At that length 64 points and dt = 0.1 work. Long waves grow, so u = 0 must be perturbed.

    Args:
        initial: u at t = 0.
    """

    boundary = "periodic"
    stepper = "exponential"

    def __init__(self, initial: Profile = 0.0) -> None:
        self.initial = initial

    def linear(self, domain: Domain) -> Operator:
        return -domain.laplacian - domain.laplacian @ domain.laplacian

    def nonlinear(self, state: Tensor, t: float, domain: Domain) -> Tensor:
        return domain.gradient(state * state).mul_(-0.5)
