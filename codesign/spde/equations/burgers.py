"""The viscous Burgers equation."""

import numpy as np
import torch
from torch import Tensor

from codesign.errors import require_positive
from codesign.spde.equation import Equation
from codesign.spde.profiles.expressions import DRAWS
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.boundary import BoundarySpec
from codesign.spde.space.domain import CPU, Domain
from codesign.spde.space.grid_domain import GridDomain
from codesign.spde.space.operators import Operator
from codesign.spde.space.stencils import on_axis


class Burgers(Equation):
    """The viscous Burgers equation, a model of steepening waves and shocks.

        ∂u/∂t = ε Δu - ∂(u²/2)/∂x + forcing

    States are (batch, 1, *grid). With the defaults on a length of 1, 64 points and dt = 0.01 work. Advection is
    explicit, so the step blows up once u² dt exceeds about 2ε.

    On a grid, if the initial or boundary values reach |u| dx > ε, the scheme turns upwind wherever |u| dx > 2ε.
    It then needs |u| dt < dx.

    Args:
        viscosity: The viscosity ε.
        boundary: The boundary conditions. If left out, u = 1 on every side.
        initial: u at t = 0, as a profile.

    Example:
        For u = x, the advection is -x.

        >>> from codesign import Grid
        >>> from codesign.spde import Burgers, Domain
        >>> burgers = Burgers(viscosity=0.5)
        >>> domain = Domain(Grid(1.0, 5), burgers.boundary)
        >>> burgers.nonlinear(domain.field("x")[None, None], 0.0, domain)[0, 0, 1:-1].tolist()
        [-0.25, -0.5, -0.75]
    """

    def __init__(self, viscosity: float = 0.1, boundary: BoundarySpec | None = None, initial: Profile = 0.0) -> None:
        require_positive(viscosity=viscosity)
        self.viscosity, self.boundary, self.initial = viscosity, boundary or {"dirichlet": 1.0}, initial

    def linear(self, domain: Domain) -> Operator:
        return self.viscosity * domain.laplacian

    def nonlinear(self, state: Tensor, t: float, domain: Domain) -> Tensor:
        advection = domain.gradient(state * state).mul_(-0.5)
        if isinstance(domain, GridDomain) and domain.remember(self, lambda: self._may_outrun_viscosity(domain)):
            return advection + self._upwinding(state, domain)
        return advection

    def _may_outrun_viscosity(self, domain: GridDomain) -> bool:
        """Return whether the initial or boundary values may be fast enough to need upwinding.

        This is decided once, so that a resolved flow pays nothing for upwinding.
        """
        exact, axis = domain.to(CPU, torch.float64), domain.axes[0]
        draws = torch.linspace(-3, 3, 7, dtype=torch.float64)[:, None].expand(-1, DRAWS)
        held = [end.value for line in domain.axes for _, end in line.ends if end.kind == "dirichlet"]
        if any(isinstance(value, str | dict) for value in held):
            return True
        speed = max([self.initial_state(exact, draws).abs().max().item(), *(np.abs(value).max() for value in held)])
        return bool(speed * axis.dx > self.viscosity)

    def _upwinding(self, state: Tensor, domain: GridDomain) -> Tensor:
        """Return the diffusion that raises the viscosity on each face to |u| dx / 2.

        That is the viscosity of the local Lax-Friedrichs (Rusanov) flux. Face i lies between nodes i and i + 1.
        """
        axis, dim = domain.axes[0], -domain.dims
        is_open = domain.remember("open", lambda: domain.tensor(on_axis(np.arange(axis.points) < axis.cells, 0, -dim)))
        volumes = domain.remember("volumes", lambda: domain.tensor(on_axis(axis.volumes, 0, -dim)))
        above = state.roll(-1, dim)
        needed = torch.maximum(state.abs(), above.abs()) * axis.dx / 2
        # The implicit viscosity cannot stabilise the explicit step, so its credit fades out as |u| dx passes 2ε.
        missing = torch.minimum(needed, 4 * (needed - self.viscosity)).relu()
        flow = is_open * missing * (above - state) / axis.dx
        return (flow - flow.roll(1, dim)) / volumes
