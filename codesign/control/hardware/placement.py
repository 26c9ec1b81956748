"""Find layouts of actuators and sensors that obey every constraint, near the positions that are wished for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from codesign.control.actuators import Actuators
from codesign.control.hardware.connections import ActuatedFields, SensedFields
from codesign.control.hardware.couplings import couplings_of
from codesign.control.hardware.images import Images, is_inside
from codesign.control.sensors import Sensors
from codesign.errors import InputError, require, under
from codesign.space.axis import Array
from codesign.space.domain import Domain
from codesign.space.grid import Point

PACKING_ATTEMPTS = 50
START_RANGES = {"actuators": (0.4, 0.6), "sensors": (0.1, 0.9)}
"""The ranges from which random first positions are drawn, as shares of the domain."""
NEAR_ITS_IMAGE = 2e-3
"""The share of the domain by which a stated position may miss the symmetry, as one with a few digits does."""


@dataclass(frozen=True)
class Group:
    """The actuators or the sensors."""

    name: str
    stated: Actuators | Sensors
    rows: range


class Placement:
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
        self.teams = [*actuated.channels, *[()] * sensors.placed]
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
        self.allowed += [self.domain.points[by_kind[kind]] for kind in kinds]
        return [by_kind[kind] for kind in kinds]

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

    def actuators_of(self, layout: Array) -> Array:
        return layout[..., : self.actuators.count, :]

    def sensors_of(self, layout: Array) -> Array:
        return layout if self.sensed.sensors.on_actuators else layout[..., self.actuators.count :, :]

    @property
    def searched(self) -> list[int]:
        """The rows that start where the global search puts them."""
        return [row for row, group in enumerate(self.group_of) if self.movable[row] and group.stated.is_searched]

    def open_rows(self, group: Group) -> list[int]:
        """Return the rows that `evaluate` may move: the group's learned ones, or all if none is learned."""
        return [row for row in group.rows if self.movable[row]] or list(group.rows)

    @property
    def sensors_move(self) -> bool:
        return bool(self.sensors_of(np.array(self.movable)[:, None]).any())

    def start(self, generator: np.random.Generator) -> np.ndarray:
        """Return the first layout: near the user's positions, or near a random draw."""
        layout = np.zeros((len(self.movable), self.domain.dims))
        for group in self.groups:
            begin = self._near_given if group.stated.positions else self._near_drawn
            layout = begin(group, layout, generator)
        return self.images.completed(layout)

    def _near_drawn(self, group: Group, layout: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        fractions = generator.uniform(*START_RANGES[group.name], (len(group.rows), self.domain.dims))
        layout[group.rows] = self.from_fractions(fractions)
        layout = self.arrange(layout, generator, list(group.rows))
        for team in () if group.stated.symmetry else set(self.teams):
            inner = [row for row in group.rows if self.teams[row] == team and self.sides[row] is None]
            layout[inner] = layout[inner][np.argsort(layout[inner, 0])]
        return layout

    def _near_given(self, group: Group, layout: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        stated = group.stated
        may_touch = group.name == "sensors" and not stated.min_spacing  # such sensors repeat a measurement
        with under(f"{group.name}.positions"):
            for row in group.rows:
                point = self.given[row]
                layout[row] = self.domain.geometry.point(point)
                is_open = not self._is_forbidden(group, layout[row, None])[0]
                require(is_open, "", f"{point} lies in a forbidden region. Move it.")
                is_on_side = self._is_on(self.sides[row], layout[row, None])[0]
                require(is_on_side, "", f"{point} is not on its side. Move it.")
                stays = self._stays_on_the_part(group, self.sides[row], layout[row, None])[0]
                require(stays, "", f"a footprint at {point} would hang over the edge. Move it, or allow the overhang.")
                apart = may_touch or self.is_spaced(layout[: row + 1], [row])
                require(apart, "", f"{point} is too close to another. Move it, or lower min_spacing.")
        return self.arrange(layout, generator, [row for row in group.rows if self.movable[row]])

    def arrange(self, wished: np.ndarray, generator: np.random.Generator, free: list[int]) -> np.ndarray:
        """Build a feasible layout from scratch, with the `free` rows near their wish and the others on it."""
        sets, order = self.images.sets, self.images.leading(free)
        order.sort(key=lambda row: (self.sides[row] is None, len(sets[row]), wished[row, 0]))
        for attempt in range(PACKING_ATTEMPTS):
            layout, is_placed = wished.copy(), ~np.isin(self.images.leaders, order)
            for row in order:
                room = self._room(row, layout, is_placed, self.allowed[row])
                if not len(room):
                    break
                if attempt == 0:
                    layout[row] = self.nearest(room, wished[row])
                else:  # packing from one end is the tightest there is on a line
                    layout[row] = room[0 if attempt == 1 else generator.integers(len(room))]
                layout, is_placed[sets[row]] = self.images.completed(layout), True
            else:
                return layout
        group = self.group_of[row]
        raise InputError(
            f"found no room for {len(group.rows)} {group.name} {group.stated.min_spacing:g} apart on the allowed "
            "nodes. Lower count or min_spacing, or forbid less.",
            f"{group.name}.count",
        )

    def move(self, layout: np.ndarray, wished: np.ndarray) -> np.ndarray:
        """Move each free piece of a feasible layout to the open node nearest to its wish, but across no gap."""
        layout = layout.copy()
        for direction in (1, -1):  # there and back, so that a queue moves either way
            before, misses = layout.copy(), self._distance(layout, wished)
            rows = np.flatnonzero((misses > self.domain.finest / 2) & self.movable).tolist()
            for row in self.images.leading(rows)[::direction]:
                layout[row] = self._nearest_open(row, layout, wished[row], misses[row])
                layout = self.images.completed(layout)
            if np.array_equal(layout, before):
                break
        return layout

    def _nearest_open(self, row: int, layout: np.ndarray, wish: np.ndarray, miss: float) -> np.ndarray:
        """Return the open node nearest to a piece's wish. It stays if none is about as near as `miss`."""
        points, own, rivals = self.allowed[row], layout[row], self.rivals[row]
        points = points[self._distance(points, wish) <= miss + self.domain.finest / 2]
        points = self._room(row, layout, self.images.leaders != row, points)
        if self.domain.dims == 1 and not self.wraps:  # passing a neighbour would flip the basis
            moved = np.where((np.arange(len(layout)) == row)[:, None], points[:, None], layout)
            others = self.images.completed(moved)[:, rivals, 0]
            points = points[((points - others) * np.sign(own - layout[rivals].T) > 0).all(axis=1)]
        if len(points) < 2:
            return points[0] if len(points) else own
        return points[np.hypot(self._distance(points, wish), np.sqrt(self.domain.detours(own, points))).argmin()]

    def is_spaced(self, layout: np.ndarray, rows: list[int]) -> bool:
        """Whether those rows keep their distance, in a layout or in its first few rows."""
        apart = self._distance(layout, layout[rows, None]) >= self.spacings[rows, None]
        return bool(apart[self.rivals[rows, : len(layout)]].all())

    def as_fractions(self, layout: np.ndarray) -> np.ndarray:
        return (layout - self.origins) / self.lengths

    def from_fractions(self, fractions: np.ndarray) -> np.ndarray:
        return self.origins + fractions * self.lengths

    def offset(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return end - start, the short way round on a periodic axis."""
        offset = end - start
        return offset - self.periodic * self.lengths * np.round(offset / self.lengths) if self.wraps else offset

    def longest_hop(self, layout: np.ndarray) -> np.ndarray:
        """Per row and axis, how far a wish must run ahead to carry a piece over any forbidden region."""
        regions, extents = self._forbidden_extents
        cells = self.domain.cell_at(layout)
        return cells + (extents + regions * cells) / 2

    @cached_property
    def _forbidden_extents(self) -> tuple[np.ndarray, np.ndarray]:
        """Per row: how many regions are forbidden, and the sum of their extents."""
        forbidden, nothing = [group.stated.forbidden for group in self.group_of], np.zeros(self.domain.dims)
        extents = [sum(map(self.domain.extent, regions), nothing) for regions in forbidden]
        return np.array([[len(regions)] for regions in forbidden]), np.array(extents)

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

    def _distance(self, points: np.ndarray, point: np.ndarray) -> np.ndarray:
        offsets = self.offset(points, point)
        if self.domain.dims == 1:
            return abs(offsets[..., 0])
        return np.sqrt(np.einsum("...i,...i", offsets, offsets))

    def _room(self, leader: int, layout: np.ndarray, is_placed: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Keep the points at which a leader and its images are clear of the rows that are placed."""
        for row in self.images.sets[leader]:
            gaps = self._distance(self.images.of(row, points), layout[is_placed & self.rivals[row], None])
            points = points[(gaps >= self.spacings[row]).all(axis=0)]
        return points

    def nearest(self, points: np.ndarray, wish: np.ndarray) -> np.ndarray:
        return points[self._distance(points, wish).argmin()]
