"""The points on which each actuator and sensor may stand."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from codesign.control.actuators import SPLINE, Actuators
from codesign.control.hardware.connections import ActuatedFields, SensedFields
from codesign.control.hardware.couplings import couplings_of
from codesign.control.hardware.images import Images, is_inside
from codesign.control.sensors import Sensors
from codesign.errors import InputError, require, under
from codesign.space.domain import Domain
from codesign.space.grid import Grid, Point

NEAR_ITS_IMAGE = 2e-3
"""The share of the domain by which a stated position may miss the symmetry, as one with a few digits does."""


@dataclass(frozen=True)
class Group:
    """The actuators or the sensors."""

    name: str
    stated: Actuators | Sensors
    rows: range


class Sites:
    """The constraints on positions.

    Layouts are float64 arrays (rows, dims) in the domain's units: the actuators, and then the sensors.

    Sensors that ride on the actuators have no rows. Each piece stands on a node, unless the user fixed it
    elsewhere. Sensors keep apart, and so do the actuators on one field. Of a symmetric set only the first piece is
    placed so, and the others stand exactly at its images.
    """

    def __init__(self, actuators: Actuators, actuated: ActuatedFields, sensed: SensedFields | None = None) -> None:
        self.actuators, self.actuated, self.sensed = actuators, actuated, sensed or SensedFields()
        self.domain = domain = actuated.domains[0]
        self.lengths, self.origins = domain.lengths, domain.origins
        self.cell, self.periodic = domain.cell, domain.periodic
        self.wraps = bool(self.periodic.any())

        self.couplings = couplings_of(actuators, actuated.domains, actuated.bonded)
        self.sets_values = any(coupling.sets_value for coupling in self.couplings)
        self.groups: list[Group] = []
        self.sides: list[str | None] = []
        self.allowed: list[np.ndarray] = []
        """Per row, the (nodes, dims) points on which it may stand."""
        sensors = self.sensed.sensors
        usable = self._add("actuators", actuators, [[own] for own in actuated.domains])
        if sensors.placed:
            usable += self._add("sensors", sensors, [self.sensed.domains] * sensors.placed)
        self.group_of = [group for group in self.groups for _ in group.rows]
        self.movable = [*actuators.movable, *sensors.movable]
        of_sensors: list[tuple[int, ...]] = [(-part,) for part in self.sensed.own_parts] or [()] * sensors.placed
        self.teams = [*actuated.channels, *of_sensors[: sensors.placed]]
        """A label for each row. Rows with the same label are rivals, which must keep apart."""
        self.rivals = np.array([[own == other for other in self.teams] for own in self.teams])
        np.fill_diagonal(self.rivals, False)
        spacings = [max(group.stated.min_spacing, domain.finest / 2) for group in self.group_of]
        self.spacings = np.array(spacings) * (1 - 1e-12)
        self.images = Images(domain, {own.name: (own.stated.symmetry, len(own.rows)) for own in self.groups})
        self.given: dict[int, Point] = {}
        """The positions that the user stated, and their images, by row."""
        for group in self.groups:
            if group.stated.symmetry:
                self._allow_whole_sets(group, usable)
            self.given |= dict(zip(group.rows, self._stated_points(group), strict=False))

    def _add(self, name: str, stated: Actuators | Sensors, domains: list[list[Domain]]) -> list[np.ndarray]:
        """Add a group's rows, and return which nodes each may use. `domains` holds those of the fields it touches."""
        group = Group(name, stated, range(len(self.sides), len(self.sides) + len(domains)))
        with under(f"{name}.forbidden"):
            is_open = ~self._is_forbidden(group, self.domain.points)
        if isinstance(stated, Actuators):
            is_open &= self._has_an_effect(self.domain.points)
        sides = stated.sides or [None] * len(domains)
        natures = [(False, self.sensed.strain is not None)] * len(sides)
        if name == "actuators":
            natures = [(coupling.sets_value, coupling.is_bonded) for coupling in self.couplings]
        kinds = [(tuple(own), side, *nature) for own, side, nature in zip(domains, sides, natures, strict=True)]
        with under(f"{name}.sides"):
            by_kind = {kind: is_open & self._usable_nodes(*kind) for kind in set(kinds)}
        for kind, is_usable in by_kind.items():
            by_kind[kind] = is_usable & self._stays_on_the_part(group, kind[1], self.domain.points)
            if is_usable.any() and not by_kind[kind].any():
                raise InputError(
                    f"no node has room for a footprint that reaches {self.actuators.reach:g} from its centre. "
                    "Narrow it, or allow the overhang. A patch on a solid needs its face in sides.",
                    "actuators.overhang",
                )
        self.groups.append(group)
        self.sides += sides
        self.allowed += [self.domain.onto(kind[1], self.domain.points[by_kind[kind]]) for kind in kinds]
        return [by_kind[kind] for kind in kinds]

    def _has_an_effect(self, points: np.ndarray) -> np.ndarray:
        """Rule out the ends of a spline, where it is 0, and the base of an arm that has tendons."""
        is_first, is_last = (np.isclose(points - self.origins, end * self.lengths).all(1) for end in (0, 1))
        if self.actuators.footprint == SPLINE:
            is_line = isinstance(self.domain.geometry, Grid) and self.domain.dims == 1 and not self.wraps
            require(is_line, "actuators.footprint", "a spline needs a grid in 1D that has two ends. Use another.")
            return ~(is_first | is_last)
        return ~(is_first & ("tendon" in self.actuators.kinds))

    def _usable_nodes(
        self, domains: tuple[Domain, ...], side: str | None, sets_value: bool, is_bonded: bool
    ) -> np.ndarray:
        """Return where a piece has any effect: on nodes that evolve, or on Dirichlet nodes if it sets their value.

        One that is bonded to a structure may stand anywhere on its surface, and is often best at a support.
        """
        is_usable = np.any([own.weights.ravel() > 0 for own in domains], axis=0) != sets_value
        if is_bonded:
            is_usable = (self.sensed.strain.areas if self.sensed.strain else np.asarray(self.actuated.bonded)) > 0
        is_usable = is_usable & self._is_on(side, self.domain.points)
        message = f"the {side} side is held at a given value, so there is nothing to read. Choose another."
        require(is_usable.any(), "", message)
        return is_usable

    def _allow_whole_sets(self, group: Group, usable: list[np.ndarray]) -> None:
        """Keep each leader to the points at which its whole set obeys the constraints."""
        tree, found = KDTree(self.domain.points), {}
        for leader in self.images.leading(list(group.rows)):
            rows = self.images.sets[leader]
            if (kind := tuple(id(usable[row]) for row in rows)) not in found:
                points = self.allowed[leader] if rows[1:] else self._at_the_centre(leader)
                for row in rows[1:] or rows:
                    points = points[self._may_stand(row, self.images.of(row, points), usable[row], tree)]
                found[kind] = points
            points = found[kind]
            for first, second in zip(*np.nonzero(np.triu(self.rivals[np.ix_(rows, rows)])), strict=True):
                gaps = self._distance(self.images.of(rows[first], points), self.images.of(rows[second], points))
                points = points[gaps >= self.spacings[leader]]
            message = f"{len(group.rows)} leaves one piece for the mirror or the axis, where it may not stand."
            require(len(points) or rows[1:], f"{group.name}.count", f"{message} Use whole sets.")
            message = "no node has all of its images on the part, on their sides, allowed and min_spacing apart."
            require(len(points), f"{group.name}.symmetry", f"{message} Check the centre, and the order of the sides.")
            for row in rows:
                self.allowed[row] = self.images.of(row, points)

    def _at_the_centre(self, row: int) -> np.ndarray:
        """Project the nodes beside the mirror or the axis on it."""
        nodes, cells = self.domain.points, self.domain.cell_at(self.domain.points)
        projected = self.images.of(row, nodes)
        projected = projected[self._distance(nodes, projected) <= np.linalg.norm(cells, axis=1)]
        return projected[np.unique(np.round(projected / self.domain.finest, 3), axis=0, return_index=True)[1]]

    def _may_stand(self, row: int, points: np.ndarray, is_usable: np.ndarray, tree: KDTree) -> np.ndarray:
        """Tell where a piece may stand, among points that need not be nodes."""
        group, side, nearest = self.group_of[row], self.sides[row], tree.query(points)[1]
        may = is_usable[nearest]
        may[may] = is_inside(self.domain, points[may], nearest[may])
        if len(left := points[may]):
            is_open = self._is_on(side, left) & ~self._is_forbidden(group, left)
            may[may] = is_open & self._stays_on_the_part(group, side, left)
        return may

    def _stated_points(self, group: Group) -> list[Point]:
        """Return a group's stated positions. Under a symmetry, those of the leaders are enough."""
        stated = group.stated.positions or []
        if not (stated and group.stated.symmetry):
            return stated
        rows = list(group.rows) if len(stated) == len(group.rows) else self.images.leading(list(group.rows))
        layout = np.zeros((len(self.sides), self.domain.dims))
        with under(f"{group.name}.positions"):
            layout[rows] = [self.domain.geometry.point(point) for point in stated]
            exact = self.images.completed(layout)
            for row, point in zip(rows, stated, strict=True):
                place = ", ".join(f"{own:.6g}" for own in exact[row])
                is_near = self._distance(layout[row], exact[row]) <= NEAR_ITS_IMAGE * self.lengths.max()
                message = f"{point} breaks the symmetry, which puts that piece at [{place}]."
                require(is_near, "", f"{message} Move it, list only the first of each set, or set symmetry to null.")
        return exact[group.rows].tolist()

    def _is_on(self, side: str | None, points: np.ndarray) -> np.ndarray:
        return np.ones(len(points), dtype=bool) if side is None else self.domain.is_on(side, points)

    def _stays_on_the_part(self, group: Group, side: str | None, points: np.ndarray) -> np.ndarray:
        """Tell where a footprint may stand. The widest decides for all, so that any two can change places."""
        if group.name != "actuators" or self.actuators.overhang:
            return np.ones(len(points), dtype=bool)
        clearance = self.domain.clearance(points, side, is_square=self.actuators.footprint == "indicator")
        return clearance >= self.actuators.reach * (1 - 1e-9)

    def _is_forbidden(self, group: Group, points: np.ndarray) -> np.ndarray:
        inside = np.zeros(len(points), dtype=bool)
        for region in group.stated.forbidden:
            inside |= self.domain.covers(region, points)
        return inside

    def offset(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return end - start, the short way round on a periodic axis."""
        offset = end - start
        return offset - self.periodic * self.lengths * np.round(offset / self.lengths) if self.wraps else offset

    def _distance(self, points: np.ndarray, point: np.ndarray) -> np.ndarray:
        offsets = self.offset(points, point)
        if self.domain.dims == 1:
            return abs(offsets[..., 0])
        return np.sqrt(np.einsum("...i,...i", offsets, offsets))
