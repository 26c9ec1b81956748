"""The complex Ginzburg-Landau equation, the usual model of an open shear flow."""

from torch import Tensor

from codesign.errors import require
from codesign.spde.equation import Equation
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.domain import Domain
from codesign.spde.space.operators import Operator


class GinzburgLandau(Equation):
    """The complex Ginzburg-Landau equation, a model of instability in a spatially developing flow.

        ∂q/∂t = -velocity ∂q/∂x + diffusivity ∂²q/∂x² + (mu0 - damping - curvature x²) q - saturation |q|² q + forcing

    States are complex (batch, 1, points), and q is zero at both ends. Disturbances grow near x = 0 as they are
    carried downstream, and with the defaults the flow is globally unstable from mu0 = 0.40. On [-15, 15], 61 points
    with `order: 4` and dt = 0.25 work. Second-order differences make it far more unstable than it is.

    See Bagheri, Henningson, Hœpffner and Schmid (2009), "Input-output analysis and control design applied to a
    linear model of spatially developing flows", Appl. Mech. Rev. 62.

    Args:
        mu0: The growth rate at x = 0, before `damping` is subtracted.
        velocity: The complex advection velocity.
        diffusivity: The complex diffusivity, whose real part must be positive.
        damping: A uniform decay rate.
        curvature: How fast the growth rate falls with x².
        saturation: The coefficient of the cubic term. With 0 the equation is linear.
        initial: q at t = 0, as a profile.

    Example:
        With the defaults, one global mode grows.

        >>> import numpy as np
        >>> from codesign import Grid
        >>> from codesign.spde import Domain, GinzburgLandau
        >>> domain = Domain(Grid(30.0, 61, origin=-15.0, order=4), "dirichlet")
        >>> rates = np.linalg.eigvals(GinzburgLandau().linear(domain).matrix.toarray()[1:-1, 1:-1])
        >>> int((rates.real > 0).sum())
        1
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
