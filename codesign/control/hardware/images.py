"""Where the pieces of a symmetric set stand, given the first, which leads them."""

import itertools
import math

import numpy as np

from codesign.control.symmetry import Symmetry, sets_of
from codesign.errors import require, under
from codesign.space.domain import Domain
from codesign.space.mesh.domain import MeshDomain
from codesign.space.mesh.mesh import BULGE

ASKEW = np.array([-1.0, -0.0137, -0.0071])
"""A direction that lies on no mirror."""


class Images:
    """Maps each row's leader to that row, as  turns[row] @ leader + shifts[row].

    A row without a symmetry leads itself. So does one that is left over, and its map projects it on the mirror or axis.

    Args:
        groups: The symmetry and the count of the actuators and of the sensors, by name.
    """

    def __init__(self, domain: Domain, groups: dict[str, tuple[Symmetry | None, int]]) -> None:
        self.domain, self.exist = domain, any(symmetry for symmetry, _ in groups.values())
        self.sets: list[list[int]] = []
        """Per row, all rows of its set."""
        maps: list[np.ndarray] = []
        for name, (symmetry, count) in groups.items():
            with under(f"{name}.symmetry"):
                whole = _maps(symmetry, domain) if symmetry else [np.eye(domain.dims + 1)]
            for own in sets_of(symmetry, count):
                is_whole, is_shifted = len(own) == len(whole), symmetry and symmetry.repeat > 1 and domain.dims == 1
                message = f"{count} leaves one over, but a ring has no centre for it. Use a multiple of {len(whole)}."
                require(is_whole or not is_shifted, f"{name}.count", message)
                self.sets += [list(range(len(maps), len(maps) + len(own)))] * len(own)
                maps += whole if is_whole else [np.where(abs(mean := np.mean(whole, axis=0)) > 1e-14, mean, 0)]
        self.leaders = np.array([own[0] for own in self.sets])
        self.turns, self.shifts = np.array(maps)[:, :-1, :-1], np.array(maps)[:, :-1, -1]

    def leading(self, rows: list[int]) -> list[int]:
        return [row for row in rows if self.leaders[row] == row]

    def with_followers(self, rows: list[int]) -> list[int]:
        return [member for row in self.leading(rows) for member in self.sets[row]] if self.exist else rows

    def of(self, row: int, points: np.ndarray) -> np.ndarray:
        """Return where a row stands if its leader is at those (..., dims) points."""
        return self._wrapped(points @ self.turns[row].T + self.shifts[row]) if self.exist else points

    def completed(self, layouts: np.ndarray) -> np.ndarray:
        """Return (..., rows, dims) layouts with every row where its leader puts it."""
        if not self.exist:
            return layouts
        return self._wrapped((self.turns @ layouts[..., self.leaders, :, None])[..., 0] + self.shifts)

    def without_repeats(self, row: int, points: np.ndarray) -> np.ndarray:
        """Keep those of a leader's points that lie in one sector. The others give the same sets in another order."""
        heights = [self.of(member, points) @ ASKEW[: self.domain.dims] for member in self.sets[row]]
        is_first = np.argmax(heights, axis=0) == 0
        return points[is_first] if is_first.any() else points

    def _wrapped(self, points: np.ndarray) -> np.ndarray:
        domain = self.domain
        if not domain.periodic.any():
            return points
        return points - domain.periodic * domain.lengths * np.floor((points - domain.origins) / domain.lengths + 1e-9)


def _maps(symmetry: Symmetry, domain: Domain) -> list[np.ndarray]:
    """Return the maps of a whole set in homogeneous coordinates: all turns, and then those of each mirror image."""
    dims, is_round = domain.dims, bool(domain.geometry.symmetry)
    to_centre, mirrors = np.eye(dims + 1), [np.eye(dims + 1)]
    to_centre[:-1, -1] = _centre(symmetry, domain)
    for name in symmetry.mirrors:
        require("xyz".index(name) < dims, "mirror", f"a domain in {dims}D has no {name}. Mirror x.")
        require(name != "x" or not is_round, "mirror", "x is the radius of this round body. Mirror y, or nothing.")
        flip = np.diag([-1.0 if own == "xyz".index(name) else 1.0 for own in range(dims + 1)])
        mirrors += [flip @ own for own in mirrors]
    if symmetry.repeat > 1:
        require(not is_round, "repeat", "each piece on a round body is a whole ring already. Leave this out.")
        require(dims > 1 or domain.periodic[0], "repeat", "needs a plane, a solid or a periodic line. Use mirror.")
        require(dims == 3 or symmetry.axis == "z", "axis", f"has no effect in {dims}D. Leave it out.")
    turns = [_turn(number / symmetry.repeat, symmetry.axis, domain) for number in range(symmetry.repeat)]
    maps = [to_centre @ turn @ mirror @ np.linalg.inv(to_centre) for mirror, turn in itertools.product(mirrors, turns)]
    return [np.eye(dims + 1), *maps[1:]]


def _turn(share: float, axis: str, domain: Domain) -> np.ndarray:
    """Turn anticlockwise by that share of a revolution. On a periodic line, that is a shift."""
    turn = np.eye(domain.dims + 1)
    if domain.dims == 1:
        turn[0, 1] = share * domain.lengths[0]
    elif share:
        plane = [("xyz".index(axis) + later) % 3 for later in (1, 2)]
        # Rounding makes quarter turns exact, so that they take nodes to nodes.
        cosine, sine = (round(own(2 * math.pi * share), 15) for own in (math.cos, math.sin))
        turn[np.ix_(plane, plane)] = [[cosine, -sine], [sine, cosine]]
    return turn


def _centre(symmetry: Symmetry, domain: Domain) -> np.ndarray:
    if symmetry.centre is not None:
        centre = np.atleast_1d(np.array(symmetry.centre, dtype=float))
        require(centre.shape == (domain.dims,), "centre", f"needs {domain.dims} coordinates, one per axis.")
        return centre
    middle = domain.origins + domain.lengths / 2
    if not isinstance(domain, MeshDomain):
        return middle
    centroid = domain.volumes @ domain.points / domain.volumes.sum()
    return np.where(abs(centroid - middle) < 1e-9 * domain.lengths, middle, centroid)


def is_inside(domain: Domain, points: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Tell which of (count, dims) points lie in the domain, given the node that is nearest to each."""
    if not isinstance(domain, MeshDomain):
        return (abs((points - domain.origins) / domain.lengths - 0.5) <= 0.5 + 1e-9).all(axis=1)
    inside = ~np.isin(nearest, domain.mesh.surface.facets)  # only the others need their cell looked up
    for row in np.flatnonzero(~inside):
        inside[row] = domain.mesh.locate(points[row])[1].min() >= -BULGE
    return inside
