"""A soft arm in space: a rod that bends, twists, stretches and shears."""

import re
from typing import Any

from torch import Tensor

from codesign.errors import require, suggest, under
from codesign.profiles.expressions import names_in
from codesign.profiles.profile import Profile
from codesign.space.domain import Domain
from codesign.space.grid_domain import GridDomain
from codesign.spde.fields import Fields
from codesign.spde.rod.contact import shape_of
from codesign.spde.rod.mounts import KINDS
from codesign.spde.rod.outputs import OF_CONTACT, OUTPUTS, POSITIONS, STATE
from codesign.spde.rod.sensitivity import sensitivity_of
from codesign.spde.rod.simulator import RodSimulator
from codesign.spde.simulator import Simulator, Stepping
from codesign.spde.system import System

FEWEST_POINTS, MOST_POINTS = 3, 257
STIFFNESSES = ("bending_stiffness", "twisting_stiffness", "axial_stiffness", "shear_stiffness")

Number = float | str
Vector = list[Number]


class CosseratArm(System):
    """A rod in space that bends both ways, twists, stretches and shears. Its base is clamped at the origin.

        moment = (EI₁, EI₂, GJ) (κ - κ₀ + C ∂κ/∂t),      force = (kGA, kGA, EA) (ε + C ∂ε/∂t)

    The grid's x is the distance along the arm at rest. The fields are each section's position_x, _y and _z, its
    orientation_w, _x, _y and _z as a quaternion, its velocity_x, _y and _z, and its spin_1, _2 and _3. A section's own
    axes are 1 the normal, 2 the binormal and 3 the tangent. The step is stable at any dt.

    Args:
        radius: The radius, as a profile, such as 0.012 * (1 - x) for a tapered arm; null is a hundredth of the length.
        youngs_modulus: E, as a profile; null is what `bending_stiffness` implies, or else 1e6.
        poisson_ratio: It gives the shear modulus, G = E / (2 (1 + ratio)).
        density: The density, as a profile.
        viscous: The drag per length of the air or the water.
        kelvin_voigt: The internal (Kelvin-Voigt) damping C, which is a time.
        gravity: The acceleration, as [x, y, z]. If left out, there is none.
        direction: The tangent with which the arm leaves its base; null is [0, 0, 1].
        normal: The normal there, from which angles round the arm count; null is the x axis, or y for an arm along x.
        tip_mass: A payload that the tip carries.
        tip_load: A force on the tip, fixed in space. It may use t and signals.
        tip_moment: A moment on the tip, likewise.
        rest_curvature: The curvatures κ₀ about the normal and the binormal, and the twist, as three profiles.
        initial: By how much those three differ from rest at t = 0.
        bending_stiffness: EI as a profile, or one about each of the two axes, in place of that of a solid circle.
        twisting_stiffness: GJ, likewise.
        axial_stiffness: EA, likewise.
        shear_stiffness: kGA, likewise.
        mass: The mass per length, likewise.
        mass_limit: The most that the arm may weigh. One whose radius would make it heavier is thinned in proportion.
        rotary_viscous: The drag per length on the sections' spin.
        obstacles: By name, each {centre, radius} for a sphere, {centre, axis, radius} for a cylinder with any `length`,
            or {point, normal} for a plane. Any may have a `friction` coefficient, and a `stiffness` per length.
        outputs: Further fields to compute, such as curvature_1, twist, tangent_z, strain or gap. Any that a cost, a
            spec or a sensor names is added by itself.
        mounts: The muscles and the gauges. Leave it out, since they follow from the actuators and the sensors.

    Example:
        A curvature of 2π / length closes the arm into a circle, so that its tip is back at the base.

        >>> import torch
        >>> from codesign import Cost, Grid, Problem, Target
        >>> from codesign.control.task import Task
        >>> from codesign.spde import CosseratArm
        >>> arm = CosseratArm(rest_curvature=["2 * pi", 0, 0])
        >>> problem = Problem(arm, Cost([Target()]), Grid(length=1.0, points=17))
        >>> start = Task(problem).simulator.reset(torch.zeros(1, 16))
        >>> bool(start[0, :3, -1].norm() < 1e-5)
        True
    """

    has_default_forcing = False
    has_linear_models = False
    takes_mounts = True
    takes_signals = True
    position_fields = POSITIONS
    optional_fields = OUTPUTS
    inexact_arguments = (
        *("youngs_modulus", "density", "viscous", "kelvin_voigt", "rotary_viscous", "tip_mass", "tip_load", "mass"),
        *STIFFNESSES,
    )

    def __init__(
        self,
        radius: Profile | None = None,
        youngs_modulus: Profile | None = None,
        poisson_ratio: Number = 0.5,
        density: Profile = 1000.0,
        viscous: Number = 0.0,
        kelvin_voigt: Number = 0.01,
        gravity: Vector | None = None,
        direction: Vector | None = None,
        normal: Vector | None = None,
        tip_mass: Number = 0.0,
        tip_load: Vector | None = None,
        tip_moment: Vector | None = None,
        rest_curvature: list[Profile] | None = None,
        initial: list[Profile] | None = None,
        bending_stiffness: Profile | list[Profile] | None = None,
        twisting_stiffness: Profile | None = None,
        axial_stiffness: Profile | None = None,
        shear_stiffness: Profile | None = None,
        mass: Profile | None = None,
        mass_limit: Number | None = None,
        rotary_viscous: Number = 0.0,
        obstacles: dict[str, Any] | None = None,
        outputs: list[str] | None = None,
        mounts: dict[str, Any] | None = None,
    ) -> None:
        self.radius, self.youngs_modulus, self.poisson_ratio = radius, youngs_modulus, poisson_ratio
        self.density, self.mass, self.mass_limit, self.tip_mass = density, mass, mass_limit, tip_mass
        self.viscous, self.rotary_viscous, self.kelvin_voigt = viscous, rotary_viscous, kelvin_voigt
        self.gravity, self.direction, self.normal = _three("gravity", gravity), direction or [0, 0, 1], normal
        self.tip_load, self.tip_moment = _three("tip_load", tip_load), _three("tip_moment", tip_moment)
        self.rest_curvature, self.initial = _three("rest_curvature", rest_curvature), _three("initial", initial)
        self.bending_stiffness, self.twisting_stiffness = bending_stiffness, twisting_stiffness
        self.axial_stiffness, self.shear_stiffness = axial_stiffness, shear_stiffness
        require(len(self.bending_stiffnesses) in (0, 2), "bending_stiffness", "must be one profile, or two.")
        for key in ("mass", *STIFFNESSES) if mass_limit is not None else ():
            message = f"thins the radius, which the stated {key} would not follow. Drop one of the two."
            require(getattr(self, key) is None, "mass_limit", message)

        self.obstacles, self.mounts = obstacles or {}, mounts or {}
        for name, obstacle in self.obstacles.items():
            with under(f"obstacles.{name}"):
                shape_of(obstacle)
        require(radius is not None or not obstacles, "radius", "is missing, but obstacles touch the arm's surface.")
        for name, mount in self.mounts.items():
            is_mount = isinstance(mount, dict) and re.fullmatch(rf"({'|'.join(KINDS)})_\d+", name)
            require(is_mount, f"mounts.{name}", "is no mount. Leave mounts out, and state the actuators' kind.")
        for name in outputs or ():
            require(name in OUTPUTS, "outputs", f"'{name}' is unknown. {suggest(name, OUTPUTS)}")
            require(obstacles or name not in OF_CONTACT, "obstacles", f"is missing, but {name} needs one.")
        self.derived_fields = (*(name for name in OUTPUTS if name in (outputs or ())), *self.mounts)
        self.fields = (*STATE, *self.derived_fields)

    @property
    def bending_stiffnesses(self) -> list[Profile]:
        """The stated ones about the normal and the binormal, or none."""
        stated = self.bending_stiffness
        return [] if stated is None else list(stated) if isinstance(stated, list | tuple) else [stated, stated]

    @property
    def has_contact(self) -> bool:
        return bool(self.obstacles)

    def changes(self, key: str) -> bool:
        """Tell whether a load on the tip changes with time."""
        return any("t" in names_in(own) for own in getattr(self, key))

    def state_fields(self, domain: Domain) -> Fields:
        is_line = isinstance(domain, GridDomain) and domain.dims == 1 and not domain.grid.symmetry
        require(is_line and domain.geometry.order == 2, "", "needs a plain 1D grid, whose x runs along the arm.")
        message = f"takes {FEWEST_POINTS} to {MOST_POINTS} points. 13 to 33 are usually enough."
        require(FEWEST_POINTS <= domain.size <= MOST_POINTS, "", message)
        return super().state_fields(domain)

    def build_simulator(self, stepping: Stepping) -> Simulator:
        return RodSimulator(self, stepping)

    def sensitivity(self, stepping: Stepping) -> Tensor:
        return sensitivity_of(RodSimulator(self, stepping))


def _three(key: str, stated: list[Any] | None) -> list[Any]:
    require(stated is None or len(stated) == 3, key, "must have three entries, as in [0, 0, 1].")
    return list(stated or [0.0] * 3)
