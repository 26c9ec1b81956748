"""A round arm of a stated shape in PyElastica, with gravity, drag, internal damping, a payload, tendons and gauges."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import elastica
import numpy as np
from scipy.linalg.lapack import dptsv
from scipy.spatial.transform import Rotation

from benchmarks.arms.rods import Clamped, Post

Along = Callable[[np.ndarray], np.ndarray]
"""A function of the distance along the arm."""


@dataclass(frozen=True)
class Route:
    """A line within the arm, as rows of the distance along it, the offset and the angle."""

    rows: np.ndarray

    @property
    def end(self) -> float:
        return self.rows[-1, 0]

    def at(self, distances: np.ndarray) -> np.ndarray:
        """Return its (3, distances) places in the sections' own frames."""
        offsets, angles = (np.interp(distances, self.rows[:, 0], own) for own in self.rows.T[1:])
        return offsets * np.stack([np.cos(angles), np.sin(angles), 0 * angles])


class Twin:
    """The clamp holds the first element, whose middle is therefore at the base.

    A tendon runs in straight lines between eyelets in the elements' middles, and pulls on each.

    Args:
        stated: The arm's arguments, which must all be numbers.
    """

    def __init__(self, stated: dict[str, Any], length: float, radius: Along, elements: int) -> None:
        self.stated, self.spacing = stated, length / (elements - 0.5)
        self.middles, tangent = self.spacing * np.arange(elements), np.array(stated["direction"], dtype=float)
        modulus, density, radii = stated["youngs_modulus"], stated["density"], radius(self.middles)
        straight_rod: Any = elastica.CosseratRod.straight_rod
        self.rod = straight_rod(
            *(elements, -self.spacing / 2 * tangent, tangent, np.eye(3)[0], elements * self.spacing, radii, density),
            youngs_modulus=modulus,
            shear_modulus=modulus / 3,
        )
        self.rod.mass[-1] += stated.get("tip_mass", 0.0)
        self.tendons: Sequence[Route] = []
        self.tensions = np.zeros(0)
        self.longest_step = 0.4 * min(self.spacing, radii.min()) / math.sqrt(modulus / density)

    def start(self, curvatures: Along, posts: Sequence[Post] = ()) -> None:
        """Bend the rod by (3, places) curvatures about its own axes, at rest, and clamp it."""
        rod, frame = self.rod, self.rod.director_collection[..., 0].T
        for number, turn in enumerate(self.spacing * curvatures(self.middles[:-1] + self.spacing / 2).T, start=1):
            frame = frame @ Rotation.from_rotvec(turn).as_matrix()
            rod.director_collection[..., number] = frame.T
        rod.position_collection[:, 1:] = rod.position_collection[:, :1] + self.spacing * rod.director_collection[
            2
        ].cumsum(1)
        self.clamped = Clamped(rod, self._load, posts)

    def _load(self, rod: Any) -> None:
        drag = self.stated.get("viscous", 0.0) * self.spacing * rod.velocity_collection
        drag[:, -1] /= 2
        rod.external_forces[:] += np.array(self.stated["gravity"])[:, None] * rod.mass - drag
        if len(self.tensions):
            self._pull(rod)

    def _pull(self, rod: Any) -> None:
        """The last span, on to the tip, only carries the pull to a node."""
        frames, middles = (
            rod.director_collection,
            (rod.position_collection[:, 1:] + rod.position_collection[:, :-1]) / 2,
        )
        levers = np.einsum("tie,ije->tje", self._eyelets, frames)
        spans = np.diff(middles + levers, axis=2)
        pulls = np.zeros((len(levers), 3, len(self.middles) + 1))
        pulls[..., 1:-1] = self._covered * self.tensions[:, None, None] * spans / np.linalg.norm(spans, axis=1)[:, None]
        on_eyelets = np.diff(pulls, axis=2)
        forces = on_eyelets.sum(0) / 2
        rod.external_forces[:, 1:] += forces
        rod.external_forces[:, :-1] += forces
        moments = (
            levers[:, [1, 2, 0]] * on_eyelets[:, [2, 0, 1]] - levers[:, [2, 0, 1]] * on_eyelets[:, [1, 2, 0]]
        ).sum(0)
        rod.external_torques[:] += np.einsum("ije,je->ie", frames, moments)

    def thread(self, tendons: Sequence[Route]) -> None:
        """A tendon that ends between two eyelets is tied to both, by their shares."""
        self._eyelets = np.array([own.at(self.middles) for own in tendons])
        self._covered = np.array([[((own.end - self.middles[:-1]) / self.spacing).clip(0, 1)] for own in tendons])

    def _damp(self, dt: float) -> None:
        """Apply Kelvin-Voigt damping as pairs of impulses between neighbours. It is stiff, so they are implicit.

        The twist is damped as the bends are, and the shear is not damped.
        """
        rod, frames = self.rod, self.rod.director_collection
        yielding = self.spacing / (dt * self.stated["kelvin_voigt"])
        mobilities = 1 / np.diagonal(rod.mass_second_moment_of_inertia).T
        mobilities[:, 0] = 0
        rates = np.diff(np.einsum("ie,ije->je", rod.omega_collection, frames), axis=1)
        moments = _impulses(mobilities[0], 1.0, yielding / rod.bend_matrix[0, 0], rates)
        rod.omega_collection[:] += mobilities * np.einsum("ije,je->ie", frames, _net(moments))

        mobility, tangents = np.append(0, 1 / rod.mass[1:]), rod.tangents
        alignments = (tangents[:, 1:] * tangents[:, :-1]).sum(0)
        rates = (np.diff(rod.velocity_collection, axis=1) * tangents).sum(0)
        pulls = _impulses(mobility, alignments, yielding / rod.shear_matrix[2, 2], rates)
        rod.velocity_collection[:] += mobility * _net(pulls * tangents)

    def advance(self, duration: float) -> None:
        count = math.ceil(duration / self.longest_step)
        for _ in range(count):
            self.clamped.step(duration / count)
            if self.stated["kelvin_voigt"]:
                self._damp(duration / count)

    def strain_along(self, gauge: Route) -> float:
        """Return the mean stretch of the fibre that a gauge covers. It passes through eyelets as a tendon does."""
        rod, eyelets = self.rod, gauge.at(self.middles)
        middles = (rod.position_collection[:, 1:] + rod.position_collection[:, :-1]) / 2
        fibre = middles + np.einsum("ie,ije->je", eyelets, rod.director_collection)
        at_rest = np.hypot(self.spacing, np.linalg.norm(np.diff(eyelets, axis=1), axis=0))
        strains = np.linalg.norm(np.diff(fibre, axis=1), axis=0) / at_rest - 1
        covered = np.linspace(gauge.rows[0, 0], gauge.end, 21)
        return float(np.interp(covered, self.middles[:-1] + self.spacing / 2, strains).mean())

    @property
    def tip(self) -> np.ndarray:
        return self.clamped.tip


def _impulses(mobilities: np.ndarray, alignments: Any, compliances: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Solve for the impulses in the dampers of a chain, given the rates across them."""
    beside = -mobilities[1:-1] * alignments
    return dptsv(mobilities[1:] + mobilities[:-1] + compliances, beside, rates.T)[2].T


def _net(impulses: np.ndarray) -> np.ndarray:
    """Return what each member of a chain gets of the (3, dampers) impulses on either side."""
    net = np.zeros((3, impulses.shape[1] + 1))
    net[:, :-1] += impulses
    net[:, 1:] -= impulses
    return net
