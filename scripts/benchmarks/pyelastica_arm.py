"""A SoftArm's twin in PyElastica: a Cosserat rod, which also stretches, shears and has rotary inertia.

Gazzola, Dudte, McCormick and Mahadevan (2018), "Forward and inverse problems in the mechanics of soft filaments".
"""

import math
from collections.abc import Callable
from typing import Any, cast

import elastica
import numpy as np

DENSITY = 1060.0
Along = Callable[[np.ndarray], np.ndarray]
"""A function of the distance along the arm."""


class _World(elastica.BaseSystemCollection, elastica.Constraints, elastica.Forcing):
    pass


class _Loads(elastica.NoForces):
    """Applies gravity, the drag, and each muscle's pair of couples on the elements at a joint."""

    def __init__(self, arm: "PyElasticaArm") -> None:
        self.arm = arm

    def apply_forces(self, system: Any, time: Any = 0.0) -> None:
        arm = self.arm
        system.external_forces[:2] += arm.gravity[:, None] * system.mass - arm.drag * system.velocity_collection[:2]

    def apply_torques(self, system: Any, time: Any = 0.0) -> None:
        system.external_torques[0, 1:] += self.arm.moments
        system.external_torques[0, :-1] -= self.arm.moments


class _InternalDamping(elastica.ConstraintBase):
    """Applies Kelvin-Voigt damping to the elements' rotations. It is stiff, so it is taken implicitly."""

    def __init__(self, *arguments: Any, arm: "PyElasticaArm", **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.arm = arm

    def constrain_values(self, system: Any, time: Any) -> None:
        pass

    def constrain_rates(self, system: Any, time: Any) -> None:
        system.omega_collection[0, 1:] = self.arm.kept @ system.omega_collection[0, 1:]


class PyElasticaArm:
    """The rod lies in the x-y plane. A clamp holds its first element, whose middle is therefore at the base."""

    def __init__(self, settings: dict[str, Any], length: float, stiffness: Along, mass: Along, elements: int) -> None:
        self.spacing = spacing = length / (elements - 0.5)
        self.joints = spacing * (np.arange(elements) + 0.5)[:-1]
        centres = spacing * np.arange(elements)
        radii = np.sqrt(mass(centres) / (np.pi * DENSITY))
        modulus = stiffness(centres)[0] / (np.pi * radii[0] ** 4 / 4)
        self.direction = settings.get("direction", 0.0)
        tangent = np.array([math.cos(self.direction), math.sin(self.direction), 0.0])
        normal = np.array([0.0, 0.0, 1.0])
        self.rod = elastica.CosseratRod.straight_rod(
            elements,
            -spacing / 2 * tangent,
            tangent,
            normal,
            elements * spacing,
            cast(float, radii),  # its annotation forgets tapered rods
            DENSITY,
            youngs_modulus=modulus,
        )
        self.gravity, self.drag = np.array(settings.get("gravity") or [0.0, 0.0]), settings.get("viscous", 0) * spacing
        self.moments, turns = 0 * self.joints, np.diff(np.eye(elements), axis=0)
        dampers = turns.T * settings["kelvin_voigt"] * stiffness(self.joints) / spacing @ turns
        self.damping = (dampers / (DENSITY * np.pi * radii[:, None] ** 4 / 4 * spacing))[1:, 1:]
        self.kept = np.eye(elements - 1)
        self.longest_step = 0.25 * min(spacing, radii.min()) / math.sqrt(modulus / DENSITY)

    def start(self, curvature: Along) -> None:
        """Bend the rod, at rest, and clamp it."""
        angles = self.direction + np.append(0, self.spacing * np.cumsum(curvature(self.joints)))
        tangents = np.stack([np.cos(angles), np.sin(angles), 0 * angles])
        self.rod.position_collection[:, 1:] = self.rod.position_collection[:, :1] + self.spacing * tangents.cumsum(1)
        self.rod.director_collection[1], self.rod.director_collection[2] = np.cross(tangents.T, [0, 0, 1]).T, tangents
        self.world, self.stepper = _World(), elastica.PositionVerlet()
        self.world.append(self.rod)
        ends = {"constrained_position_idx": (0,), "constrained_director_idx": (0,)}
        self.world.constrain(self.rod).using(elastica.OneEndFixedBC, **ends)
        self.world.constrain(self.rod).using(_InternalDamping, arm=self)
        self.world.add_forcing_to(self.rod).using(_Loads, self)
        self.world.finalize()

    def advance(self, duration: float) -> None:
        count = math.ceil(duration / self.longest_step)
        self.kept = np.linalg.inv(np.eye(len(self.damping)) + duration / count * self.damping)
        for _ in range(count):
            self.stepper.step(self.world, 0.0, duration / count)

    @property
    def tip(self) -> np.ndarray:
        return self.rod.position_collection[:2, -1].copy()

    def curvature_at(self, distances: np.ndarray) -> np.ndarray:
        tangents = self.rod.director_collection[2]
        return np.interp(
            distances, self.joints, np.diff(np.unwrap(np.arctan2(tangents[1], tangents[0]))) / self.spacing
        )
