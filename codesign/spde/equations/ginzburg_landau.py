"""The complex Ginzburg-Landau equation, the usual model of an open shear flow."""

from torch import Tensor

from codesign.errors import require
from codesign.spde.equation import Equation
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.domain import Domain
from codesign.spde.space.operators import Operator


class GinzburgLandau(Equation):
    """∂q/∂t = -velocity ∂q/∂x + diffusivity ∂²q/∂x² + (mu0 - damping - curvature x²) q - saturation |q|² q.

    q is complex, and zero at both ends. Disturbances grow near x = 0 as they are carried downstream, and with
    the defaults the flow is globally unstable from mu0 = 0.40. Use fourth-order differences, 0.5 apart or less on
    [-15, 15]: second-order ones make it far more unstable than it is.

    Args:
        mu0: The growth rate at x = 0, before `damping`.
        saturation: With 0 the equation is linear.
        initial: q at t = 0.
    """

    fields = ("q",)
    is_complex = True
    stepper = "exponential"

    def __init__(
        self,
        mu0: float = 0.41,
        velocity: complex = 2 + 0.4j,
        diffusivity: complex = 1 - 1j,
        damping: float = 0.04,
        curvature: float = 0.005,
        saturation: complex = 0j,
        initial: Profile = 0.0,
    ) -> None:
        require(diffusivity.real > 0, "diffusivity", "needs a positive real part.")
        self.mu0, self.damping, self.curvature, self.saturation = mu0, damping, curvature, saturation
        self.velocity, self.diffusivity, self.initial = velocity, diffusivity, initial

    def linear(self, domain: Domain) -> Operator:
        growth = self.mu0 - self.damping - self.curvature * domain.coordinates["x"] ** 2
        return self.diffusivity * domain.laplacian - self.velocity * domain.derivative(0) + growth

    def nonlinear(self, state: Tensor, t: float, domain: Domain) -> Tensor | None:
        return -self.saturation * state.abs().square() * state if self.saturation else None
