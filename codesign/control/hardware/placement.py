"""Find layouts of actuators and sensors that obey every constraint, near the positions that are wished for."""

from functools import cached_property

import numpy as np

from codesign.control.hardware.sites import Group, Sites
from codesign.errors import InputError, require, under
from codesign.space.axis import Array

PACKING_ATTEMPTS = 50
START_RANGES = {"actuators": (0.4, 0.6), "sensors": (0.1, 0.9)}
"""The ranges from which random first positions are drawn, as shares of the domain."""


class Placement(Sites):
    """Draws, arranges and moves layouts on the sites."""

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
                require(not self.domain.is_buried(layout[row, None])[0], "", f"{point} lies in an obstacle. Move it.")
                has_effect = group.name == "sensors" or self._has_an_effect(layout[row, None])[0]
                require(has_effect, "", f"{point} is an end of the line, where it would do nothing. Move it.")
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

    def _room(self, leader: int, layout: np.ndarray, is_placed: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Keep the points at which a leader and its images are clear of the rows that are placed."""
        for row in self.images.sets[leader]:
            gaps = self._distance(self.images.of(row, points), layout[is_placed & self.rivals[row], None])
            points = points[(gaps >= self.spacings[row]).all(axis=0)]
        return points

    def nearest(self, points: np.ndarray, wish: np.ndarray) -> np.ndarray:
        return points[self._distance(points, wish).argmin()]
