"""A clamped rod in PyElastica, with whatever loads and damping a judge gives it.

Gazzola, Dudte, McCormick and Mahadevan (2018), "Forward and inverse problems in the mechanics of soft filaments".
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import elastica
import numpy as np

Load = Callable[[Any], None]
"""A function that adds to a rod's external forces and torques."""


class Post(NamedTuple):
    """A fixed cylinder, with the stiffness and the damping of its contact with one element."""

    centre: Sequence[float]
    axis: Sequence[float]
    radius: float
    stiffness: float
    damping: float


class _World(elastica.BaseSystemCollection, elastica.Constraints, elastica.Forcing, elastica.Contact):
    pass


class _Loads(elastica.NoForces):
    def __init__(self, load: Load) -> None:
        self.load = load

    def apply_forces(self, system: Any, time: Any = 0.0) -> None:
        self.load(system)


class Clamped:
    """Steps a rod whose first element is held."""

    def __init__(self, rod: Any, load: Load, posts: Sequence[Post] = (), length_of_posts: float = 1.0) -> None:
        self.rod, self.world, self.stepper = rod, _World(), elastica.PositionVerlet()
        self.world.append(rod)
        held = {"constrained_position_idx": (0,), "constrained_director_idx": (0,)}
        self.world.constrain(rod).using(elastica.OneEndFixedBC, **held)
        self.world.add_forcing_to(rod).using(_Loads, load)
        for post in posts:
            axis = np.array(post.axis, dtype=float)
            start, across = post.centre - length_of_posts / 2 * axis, np.cross(axis, np.eye(3)[abs(axis).argmin()])
            cylinder = elastica.Cylinder(start, axis, across, length_of_posts, post.radius, density=1e12)
            self.world.append(cylinder)
            self.world.constrain(cylinder).using(elastica.OneEndFixedBC, **held)
            contact = self.world.detect_contact_between(rod, cylinder)
            contact.using(elastica.RodCylinderContact, k=post.stiffness, nu=post.damping)
        self.world.finalize()

    def step(self, dt: float) -> None:
        self.stepper.step(self.world, 0.0, dt)

    @property
    def tip(self) -> np.ndarray:
        return self.rod.position_collection[:, -1].copy()
