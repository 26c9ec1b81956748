"""The heat equation."""

from codesign.errors import require_positive
from codesign.spde.equation import Equation
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.boundary import BoundarySpec
from codesign.spde.space.domain import Domain
from codesign.spde.space.operators import Operator


class Heat(Equation):
    """The heat equation, in any dimension.

        ∂u/∂t = ε Δu + forcing

    States are (batch, 1, *grid). The step is stable at every dt. On a length of 1, 64 points and dt = 0.01 work.

    Args:
        diffusivity: The diffusivity ε.
        boundary: The boundary conditions.
        initial: u at t = 0, as a profile.

    Example:
        The slowest mode decays at the rate ε π².

        >>> import numpy as np
        >>> from codesign import Grid
        >>> from codesign.spde import Domain, Heat
        >>> heat = Heat(diffusivity=1.0)
        >>> matrix = heat.linear(Domain(Grid(1.0, 64), heat.boundary)).matrix.toarray()[1:-1, 1:-1]
        >>> print(f"{np.linalg.eigvalsh(matrix).max():.2f}")
        -9.87
    """

    def __init__(self, diffusivity: float = 1.0, boundary: BoundarySpec = "dirichlet", initial: Profile = 0.0) -> None:
        require_positive(diffusivity=diffusivity)
        self.diffusivity, self.boundary, self.initial = diffusivity, boundary, initial

    def linear(self, domain: Domain) -> Operator:
        return self.diffusivity * domain.laplacian
