"""Vibrating structures: the string and the membrane, the Euler-Bernoulli beam and the Kirchhoff plate."""

from typing import Any

import torch
from torch import Tensor

from codesign.errors import require, require_non_negative, under
from codesign.profiles.profile import Profile
from codesign.space.bending import total_curvature
from codesign.space.boundary import BoundarySpec
from codesign.space.domain import Domain
from codesign.space.grid_domain import GridDomain
from codesign.spde.equation import Blocks, Equation
from codesign.spde.equations import materials
from codesign.spde.scope import Scope, varies
from codesign.spde.strain import Strain, of_displacements


class Wave(Equation):
    """The damped wave equation of a string or a membrane, in any dimension.

        ∂²u/∂t² + γ ∂u/∂t = ∇·(c² ∇u) + R + forcing

    States are (batch, 2, *grid), with the fields u and v = ∂u/∂t. Without γ and R the energy is conserved at any
    dt, so choose dt by the shortest period that matters. R is explicit, so a stiff spring in it gains energy.

    Args:
        speed: The wave speed c, as a profile.
        damping: The damping rate γ, as a profile.
        reaction: A further force R, as an expression in u, v, their derivatives, x, y, z and t.
        boundary: The boundary conditions.
        initial: u at t = 0, or [u, v], as profiles.

    Example:
        The lowest natural frequency of a string of length 1 is c π.

        >>> import numpy as np
        >>> from codesign import Grid
        >>> from codesign.spde import Domain, Wave
        >>> wave = Wave(speed=2.0)
        >>> restoring = wave.linear(Domain(Grid(1.0, 64), wave.boundary))[1][0].matrix.toarray()[1:-1, 1:-1]
        >>> print(f"{np.sqrt(np.linalg.eigvalsh(-restoring).min()):.2f}")
        6.28
    """

    inexact_arguments = ("speed", "damping", "reaction")
    fields = ("u", "v")
    is_second_order = True
    stepper = "exponential"

    def __init__(
        self,
        speed: Profile = 1.0,
        damping: Profile = 0.0,
        reaction: float | str = 0.0,
        boundary: BoundarySpec = "dirichlet",
        initial: Profile | list[Profile] = 0.0,
    ) -> None:
        self.speed, self.damping, self.reaction = speed, damping, reaction
        self.boundary, self.initial = boundary, initial

    def linear(self, domain: Domain) -> Blocks:
        materials.positive_means("speed", self.speed, domain)
        with under("damping"):
            damping = domain.field(self.damping)
        return [[0.0, 1.0], [domain.diffusion(materials.squared(self.speed, domain)), -damping]]

    def nonlinear(self, state: Tensor, t: float, domain: Domain) -> Tensor | None:
        if self.reaction == 0:
            return None
        with under("reaction"):
            force = Scope(domain, self.fields, state, t)(self.reaction)
        return torch.cat([torch.zeros_like(force), force], dim=1)


class Beam(Equation):
    """A damped Euler-Bernoulli beam in 1D, or a Kirchhoff plate in 2D.

        m ∂²y/∂t² + (EI (y + C ∂y/∂t)'')'' + μ ∂y/∂t = load - m a + forcing

    States are (batch, 2, *grid), with the fields "deflection" y and "velocity" ∂y/∂t. The time step is exponential,
    so without C and μ the energy is conserved at any dt. On a length of 1, 32 points and dt = 0.01 work. It needs a
    grid, not a mesh.

    Args:
        kelvin_voigt: The internal (Kelvin-Voigt) damping C.
        viscous: The external (viscous) damping μ.
        initial: y at t = 0, or [y, velocity]. If left out, it is at rest: straight if it is loaded, and otherwise
            at y = sin(3πx / length).
        boundary: The supports: clamped, pinned or free, for all sides or for each. If left out, they are pinned.
        stiffness: The bending stiffness EI, or a plate's flexural rigidity, as a profile.
        mass: The mass m per length or area, as a profile.
        poisson: A plate's Poisson ratio.
        load: A force per length or area, as a profile that may use t and the fields.
        base_acceleration: The acceleration a of the supports, as an expression in t. y is then measured from them.

    Example:
        The lowest natural frequency of a cantilever is 3.516.

        >>> import numpy as np
        >>> from codesign import Grid
        >>> from codesign.spde import Beam, Domain
        >>> beam = Beam(boundary={"left": "clamped", "right": "free"})
        >>> restoring = beam.linear(Domain(Grid(1.0, 64), beam.boundary))[1][0].matrix.toarray()[1:, 1:]
        >>> print(f"{np.sqrt(np.linalg.eigvals(-restoring).real.min()):.2f}")
        3.52
    """

    inexact_arguments = ("stiffness", "mass", "kelvin_voigt", "viscous", "load", "base_acceleration")
    fields = ("deflection", "velocity")
    is_second_order = True
    stepper = "exponential"
    stiffness: Profile = 1.0
    mass: Profile = 1.0
    poisson = 0.3
    load: Profile | None = None
    base_acceleration: float | str | None = None

    def __init__(
        self,
        kelvin_voigt: float = 1e-4,
        viscous: float = 1e-3,
        initial: Profile | list[Profile] | None = None,
        boundary: BoundarySpec | None = None,
        stiffness: Profile = 1.0,
        mass: Profile = 1.0,
        poisson: float = 0.3,
        load: Profile | None = None,
        base_acceleration: float | str | None = None,
    ) -> None:
        require_non_negative(kelvin_voigt=kelvin_voigt, viscous=viscous)
        require(-1 < poisson <= 0.5, "poisson", f"must be above -1 and at most 0.5, not {poisson}.")
        self.kelvin_voigt, self.viscous = kelvin_voigt, viscous
        self.load, self.base_acceleration = load, base_acceleration
        self.has_moving_load = varies([load, base_acceleration], ())
        self.third_mode = initial is None and not self._is_loaded
        self.initial = 0.0 if initial is None else initial
        self.stiffness, self.mass, self.poisson = stiffness, mass, poisson
        if boundary is not None:
            self.boundary = boundary

    def linear(self, domain: Domain) -> Blocks:
        materials.positive_means("stiffness", self.stiffness, domain)
        mass = materials.positive_means("mass", self.mass, domain)
        bending = domain.bending(self.stiffness, self.poisson)
        return [[0.0, 1.0], [-bending / mass, (-self.kelvin_voigt * bending - self.viscous) / mass]]

    @property
    def _is_loaded(self) -> bool:
        return self.load is not None or self.base_acceleration is not None

    def nonlinear(self, state: Tensor, t: float, domain: Domain) -> Tensor | None:
        if not self._is_loaded:
            return None
        scope = Scope(domain, self.fields, state, t)
        with under("load"):
            load = scope(self.load or 0)
        with under("base_acceleration"):
            acceleration = load / self._constant("mass", domain)[:, None] - scope(self.base_acceleration or 0)
        return torch.cat([torch.zeros_like(acceleration), acceleration], dim=1)

    def gain(self, state: Tensor, t: float, domain: Domain) -> Tensor | None:
        """Return 1 / m on the velocity, since the forcing is a force; or None for a unit mass."""

        def per_mass() -> Tensor:
            mass = self._constant("mass", domain)
            return torch.stack([0 * mass, 1 / mass], dim=1)

        return None if self.mass == 1 else domain.remember(self, per_mass)

    def _constants(self, domain: Domain) -> dict[str, Any]:
        return {"mass": domain.cell_means(self.mass).copy()}

    def strain(self, domain: Domain) -> Strain | None:
        """Return the curvature, or the sum of a plate's two, to which the strain of the surface is proportional."""
        if not isinstance(domain, GridDomain):
            return None
        areas = domain.quadrature(None)[1].ravel()
        return of_displacements(total_curvature(domain.scheme, self.poisson), areas, domain.weights.ravel())

    def initial_state(self, domain: Domain, draws: Tensor) -> Tensor:
        state = super().initial_state(domain, draws)
        if self.third_mode:
            state[:, 0] = torch.sin(3 * torch.pi * (domain.coordinates["x"] - domain.origins[0]) / domain.lengths[0])
        return state
