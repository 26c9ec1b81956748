"""The Kuramoto-Sivashinsky equation."""

from torch import Tensor

from codesign.spde.equation import Equation
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.domain import Domain
from codesign.spde.space.operators import Operator


class KuramotoSivashinsky(Equation):
    """The Kuramoto-Sivashinsky equation on a periodic domain, which is chaotic from a length of about 22.

        ∂u/∂t = -Δu - Δ²u - ∂(u²/2)/∂x + forcing

    States are (batch, 1, *grid). On a length of 22, 64 points and dt = 0.1 work. u = 0 is an unstable equilibrium,
    which only noise or an initial perturbation leaves.

    Args:
        initial: u at t = 0, as a profile.

    Example:
        On a length of 22, three wavelengths grow, each as a sine and as a cosine.

        >>> import numpy as np
        >>> from codesign import Grid
        >>> from codesign.spde import Domain, KuramotoSivashinsky
        >>> matrix = KuramotoSivashinsky().linear(Domain(Grid(22.0, 64), "periodic")).matrix.toarray()
        >>> int((np.linalg.eigvalsh(matrix) > 1e-6).sum())
        6
    """

    boundary = "periodic"
    stepper = "exponential"

    def __init__(self, initial: Profile = 0.0) -> None:
        self.initial = initial

    def linear(self, domain: Domain) -> Operator:
        return -domain.laplacian - domain.laplacian @ domain.laplacian

    def nonlinear(self, state: Tensor, t: float, domain: Domain) -> Tensor:
        return domain.gradient(state * state).mul_(-0.5)
