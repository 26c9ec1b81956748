"""A plane flow of an incompressible fluid, which may carry a temperature."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.errors import require, require_positive, suggest, under
from codesign.profiles.expressions import DRAWS
from codesign.profiles.profile import Profile
from codesign.space.boundary import KINDS, SIDES, BoundarySpec, parse_boundaries
from codesign.space.domain import Domain
from codesign.space.grid_domain import GridDomain
from codesign.space.obstacles import Shape, shape_of
from codesign.space.obstructed import AroundObstacles
from codesign.spde.fields import Fields
from codesign.spde.flow.ghosts import DEEPEST
from codesign.spde.flow.heat import HeatTransport
from codesign.spde.flow.outputs import OUTPUTS
from codesign.spde.flow.sides import NAMES, as_conditions, flow_sides
from codesign.spde.flow.simulator import FlowSimulator
from codesign.spde.flow.staggering import Staggering
from codesign.spde.simulator import Simulator, Stepping
from codesign.spde.system import System

LARGE_OFFSET = 8.0
"""A temperature is measured from its start if that is so many times larger than its differences."""


class IncompressibleFlow(System):
    """The Navier-Stokes equations in a plane, for a fluid of density 1, with Boussinesq's buoyancy.

        ∂u/∂t + (u·∇) u = -∇p + ν Δu + f + b (T - T₀),      ∇·u = 0,      ∂T/∂t + u·∇T = κ ΔT + q

    The fields are "u" and "v", with a diffusivity "temperature", then any outputs, and last the "streamfunction". The
    scheme is of second order in space and time. The fluid must cross less than 1.7 cells in one dt.

    Args:
        viscosity: The kinematic viscosity ν.
        boundary: For all sides or for each: wall, slip, outflow or periodic; {inflow: [u, v]}; or {wall: [u, v]} for
            one that slides. The velocities are profiles, which may use t and signals.
        obstacles: Solid bodies by name, each {centre: [x, y], radius: r}, {box: [[left, right], [bottom, top]]} or
            {polygon: [[x, y], ...]}. One is insulated, unless it also has a `temperature`.
        force: The body force f, as [x, y] profiles, which may use t and signals.
        diffusivity: The thermal diffusivity κ. Without one, there is no temperature.
        temperature_boundary: The temperature's conditions, as for any equation. Sides that it leaves out are insulated.
        buoyancy: The acceleration b per degree, as a number for one along y, or as [x, y]. T₀ is the mean at the start.
        heating: The source q, as a profile, which may use t and signals.
        initial: The profiles of u, v and any temperature at t = 0, by default 0. The velocity's divergence is removed.
        outputs: Further fields to compute: pressure, vorticity, the upward heat_flux, and the drag and the lift on the
            obstacles. Any that a cost, a spec or a sensor names is added by itself.

    Example:
        >>> from codesign.spde import IncompressibleFlow
        >>> cavity = IncompressibleFlow(viscosity=0.01, boundary={"top": {"wall": [1, 0]}, "all": "wall"})
        >>> cavity.fields
        ('u', 'v', 'streamfunction')
    """

    boundary: dict[str, Any]
    has_default_forcing = False
    has_linear_models = False
    takes_signals = True
    optional_fields = OUTPUTS
    inexact_arguments = ("viscosity", "diffusivity", "buoyancy")

    def __init__(
        self,
        viscosity: float = 0.01,
        boundary: str | dict[str, Any] = "wall",
        obstacles: dict[str, Any] | None = None,
        force: list[Profile] | None = None,
        diffusivity: float | None = None,
        temperature_boundary: BoundarySpec | None = None,
        buoyancy: float | list[float] = 0.0,
        heating: Profile = 0.0,
        initial: list[Profile] | None = None,
        outputs: list[str] | None = None,
    ) -> None:
        require_positive(viscosity=viscosity)
        with under("boundary"):
            self.sides = flow_sides(boundary)
        self.viscosity, self.diffusivity, self.heating = viscosity, diffusivity, heating
        self.force = force or [0.0, 0.0]
        self.buoyancy = list(buoyancy) if isinstance(buoyancy, list | tuple) else [0.0, buoyancy]
        for key, pair in (("force", self.force), ("buoyancy", self.buoyancy)):
            require(len(pair) == 2, key, "must be [x, y], as in [0, 1].")
        self.shapes: dict[str, Shape] = {}
        self.obstacle_temperatures: dict[str, Any] = {}
        for name, stated in (obstacles or {}).items():
            self._add_obstacle(name, stated)
        thermal = {"temperature_boundary": temperature_boundary, "buoyancy": any(self.buoyancy), "heating": heating}
        for name in outputs or ():
            require(name in OUTPUTS, "outputs", f"'{name}' is unknown. {suggest(name, OUTPUTS)}")
        self.outputs = [name for name in OUTPUTS if name in (outputs or ())]
        thermal["outputs"] = "heat_flux" in self.outputs
        for key, stated in (thermal | {"obstacles": self.obstacle_temperatures}).items():
            require(diffusivity is not None or not stated, key, "needs a temperature. Give the flow a diffusivity.")
        conditions = dict.fromkeys("uv", as_conditions(self.sides, "dirichlet", "neumann"))
        insulated = as_conditions(self.sides, "neumann", "neumann")
        if diffusivity is not None:
            require_positive(diffusivity=diffusivity)
            with under("temperature_boundary"):
                conditions["temperature"] = _completed(temperature_boundary or {}, insulated)
        self.initial = [*(initial or []), *[0.0] * len(conditions)][: len(conditions)]
        message = f"has {len(initial or [])} profiles. Give one for each of {', '.join(conditions)}."
        require(initial is None or len(initial) == len(conditions), "initial", message)
        message = "is missing, but buoyancy counts from the first temperature. Give u, v and that, as in [0, 0, 293]."
        require(initial or not any(self.buoyancy), "initial", message)
        self.derived_fields = (*self.outputs, "streamfunction")
        conditions |= dict.fromkeys(self.derived_fields, insulated)
        self.fields = tuple(conditions)
        self.boundary = {
            name: AroundObstacles(own, self.shapes) if self.shapes else own for name, own in conditions.items()
        }

    def _add_obstacle(self, name: str, stated: Any) -> None:
        require(name not in SIDES, f"obstacles.{name}", "is the name of a side. Choose another.")
        if isinstance(stated, dict) and "temperature" in stated:
            stated = dict(stated)
            self.obstacle_temperatures[name] = stated.pop("temperature")
        with under(f"obstacles.{name}"):
            self.shapes[name] = shape_of(stated)

    def state_fields(self, domain: Domain) -> Fields:
        grid = domain.geometry
        is_plain = isinstance(domain, GridDomain) and grid.dims == 2 and grid.order == 2 and not grid.symmetry
        require(is_plain, "", "an IncompressibleFlow needs a grid in 2D, of order 2 and without a symmetry.")
        margin = (DEEPEST + 1) * domain.cell
        for name, shape in self.shapes.items():
            offsets = abs(shape.outline(domain.finest) - domain.origins - domain.lengths / 2).max(0)
            is_clear = (offsets < domain.lengths / 2 - margin) | ~domain.periodic
            require(is_clear.all(), f"obstacles.{name}", "is too near a periodic side. Move it toward the middle.")
        return super().state_fields(domain)

    def check_side(self, side: str, field: str, kind: str) -> None:
        is_held = side in self.obstacle_temperatures and field == "temperature"
        require(not is_held, "", f"'{side}' is held at its temperature, so no heater can act on it. Drop that.")
        is_open = any(own.name == side and own.kind == "outflow" for own in self.sides)
        require(not (is_open and kind in ("flux", "jet")), "", f"the {side} side is an outflow, so takes no {kind}.")

    def build_simulator(self, stepping: Stepping) -> Simulator:
        return FlowSimulator(self, stepping)

    def heat_transport(self, grid: Staggering) -> HeatTransport | None:
        if self.diffusivity is None:
            return None
        domain = grid.domain.with_boundary(self.boundary["temperature"])
        return HeatTransport(grid, domain, self.diffusivity, list(self.obstacle_temperatures))

    def initial_state(self, domain: Domain, draws: Tensor) -> Tensor:
        """Return the stated (batch, fields, *grid) first states, in which the derived fields are 0."""
        exact = domain.to(domain.device, torch.float64)
        profiles = [*self.initial, *[0.0] * len(self.derived_fields)]
        return torch.stack([exact.field(own, draws=draws.double()) for own in profiles], dim=1)

    def neutral_temperature(self, domain: Domain) -> float:
        """Return T₀. `domain` is float64 on the CPU."""
        with under("initial"):
            start = self.initial_state(domain, torch.zeros(1, DRAWS))[0, 2]
        return (domain.integral(start) / domain.integral(torch.ones_like(start))).item()

    def nominal_start(self, fields: Fields, domain: Domain) -> Tensor | None:
        """Only a temperature that is far from zero is measured from a level, which is the same everywhere."""
        if self.diffusivity is None:
            return None
        start, level = torch.zeros(1, len(self.fields), *domain.shape).double(), self.neutral_temperature(domain)
        sides = [
            own.value
            for pair in parse_boundaries(self.boundary["temperature"], 2)
            for own in pair
            if own.kind == "dirichlet"
        ]
        numbers = [own for own in [*sides, *self.obstacle_temperatures.values()] if isinstance(own, int | float)]
        spread = np.ptp([level, *numbers]) + self.initial_state(domain, torch.zeros(1, DRAWS))[0, 2].std().item()
        start[:, 2] = level * (abs(level) > LARGE_OFFSET * spread)
        return start


def _completed(stated: BoundarySpec, insulated: dict[str, Any]) -> dict[str, Any]:
    """Give each side its condition. Those that are periodic for the flow are so for the temperature."""
    by_side = stated if isinstance(stated, dict) and not set(stated) & set(KINDS) else {"all": stated}
    for name in by_side:
        require(name in (*NAMES, "all"), str(name), f"is no side. {suggest(name, (*NAMES, 'all'))}")
        require(insulated.get(name) != "periodic", name, "is periodic, so it takes no condition. Leave it out.")
    rest = {name: own if own == "periodic" else by_side.get("all", own) for name, own in insulated.items()}
    parse_boundaries(completed := rest | {name: own for name, own in by_side.items() if name != "all"}, 2)
    return completed
