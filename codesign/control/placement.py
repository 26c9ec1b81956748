"""Where actuators may stand, and how to get from a wish to a layout that obeys every constraint."""

import numpy as np

from codesign.control.actuators import Actuators
from codesign.control.wiring import Wiring
from codesign.errors import InputError, require, suggest, under
from codesign.spde.space.boundary import SIDES
from codesign.spde.space.domain import Domain

PACKING_ATTEMPTS = 50


class Placement:
    """Layouts are float64 arrays (actuators, dims), in the domain's units.

    An actuator stands on a grid node, unless the user fixed it elsewhere. Those on one field keep apart.
    """

    def __init__(self, actuators: Actuators, wiring: Wiring) -> None:
        self.actuators, self.wiring = actuators, wiring
        self.domain = domain = wiring.domains[0]
        self.lengths, self.origins = np.array(domain.grid.lengths), np.array(domain.grid.origins)
        self.rivals = np.array([[own == other for other in wiring.channels] for own in wiring.channels])
        np.fill_diagonal(self.rivals, False)
        self.cell = np.array([axis.dx for axis in domain.axes])
        self.periodic = np.array([axis.periodic for axis in domain.axes])
        self.wraps = bool(self.periodic.any())
        self.spacing = max(actuators.min_spacing, self.cell.min() / 2) * (1 - 1e-12)
        with under("forbidden"):
            self.forbidden = [np.array(domain.grid.box(region)).T for region in actuators.forbidden]
        with under("sides"):
            self.sides = list(map(_side, actuators.sides or [None] * actuators.count, wiring.domains))
        """Per actuator, None or the (axis, node) of its side."""

        mesh = np.stack(np.meshgrid(*(axis.nodes for axis in domain.axes), indexing="ij"), axis=-1)
        is_open = ~self._is_forbidden(mesh)
        kinds = list(zip(wiring.domains, self.sides, strict=True))
        by_kind = {(own, side): mesh[is_open & (own.weights > 0) & self._is_on(side, mesh)] for own, side in set(kinds)}
        self.allowed = [by_kind[kind] for kind in kinds]
        """Per actuator, the (nodes, dims) points on which it may stand."""

    def start(self, generator: np.random.Generator) -> np.ndarray:
        """The first layout: near the user's positions, or near a random draw."""
        actuators = self.actuators
        if actuators.positions is None:
            wished = self.from_fractions(generator.uniform(0.4, 0.6, (actuators.count, self.domain.dims)))
            layout = self.arrange(wished, generator, list(range(actuators.count)))
            kinds = list(zip(self.wiring.channels, self.sides, strict=True))
            for channels in set(self.wiring.channels):
                inner = [number for number, kind in enumerate(kinds) if kind == (channels, None)]
                layout[inner] = layout[inner][np.argsort(layout[inner, 0])]
            return layout
        with under("positions"):
            given = np.array([self.domain.grid.point(point) for point in actuators.positions], dtype=float)
            for number, point in enumerate(given):
                which = actuators.positions[number]
                require(not self._is_forbidden(point), "", f"{which} lies in a forbidden region. Move it.")
                require(self._is_on(self.sides[number], point), "", f"{which} is not on its side. Move it.")
                apart = self.is_spaced(given[: number + 1])
                require(apart, "", f"{which} is too close to another. Move it, or lower min_spacing.")
        return self.arrange(given, generator, list(np.flatnonzero(actuators.movable)))

    def arrange(self, wished: np.ndarray, generator: np.random.Generator, free: list[int]) -> np.ndarray:
        """A feasible layout from scratch: the `free` actuators near their wish, the others on it."""
        order = sorted(free, key=lambda number: (self.sides[number] is None, wished[number, 0]))
        for attempt in range(PACKING_ATTEMPTS):
            layout, placed = wished.copy(), [number for number in range(len(wished)) if number not in free]
            for number in order:
                room = self._clear_of(self.allowed[number], layout[placed][self.rivals[number, placed]])
                if not len(room):
                    break
                if attempt == 0:
                    layout[number] = self.nearest(room, wished[number])
                else:  # packing from one end is the tightest there is on a line
                    layout[number] = room[0 if attempt == 1 else generator.integers(len(room))]
                placed.append(number)
            else:
                return layout
        raise InputError(
            f"found no room for {len(wished)} actuators {self.actuators.min_spacing:g} apart on the allowed "
            "nodes. Lower count or min_spacing, or forbid less.",
            "count",
        )

    def move(self, layout: np.ndarray, wished: np.ndarray) -> np.ndarray:
        """Move each free actuator of a feasible layout to the open node nearest to its wish."""
        layout = layout.copy()
        for direction in (1, -1):  # there and back, so that a queue moves either way
            restless = (abs(self.offset(layout, wished)) > self.cell / 2).any(axis=1) & self.actuators.movable
            for number in np.flatnonzero(restless)[::direction]:
                others = layout[self.rivals[number]]
                free = self._clear_of(self.allowed[number], others)
                if self.domain.dims == 1 and not self.wraps:  # passing a neighbour would flip the basis
                    free = free[((free < others.T) == (layout[number] < others.T)).all(axis=1)]
                layout[number] = self.nearest(free, wished[number])
        return layout

    def is_spaced(self, layout: np.ndarray) -> bool:
        """Of all actuators, or of the first few."""
        count = len(layout)
        return bool((self._distance(layout, layout[:, None]) >= self.spacing)[self.rivals[:count, :count]].all())

    def as_fractions(self, layout: np.ndarray) -> np.ndarray:
        return (layout - self.origins) / self.lengths

    def from_fractions(self, fractions: np.ndarray) -> np.ndarray:
        return self.origins + fractions * self.lengths

    def offset(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """end - start, the short way round on a periodic axis."""
        offset = end - start
        return offset - self.periodic * self.lengths * np.round(offset / self.lengths) if self.wraps else offset

    @property
    def longest_hop(self) -> np.ndarray:
        """Per axis, how far a wish must run ahead to carry an actuator over any forbidden region."""
        return self.cell + sum((high - low + self.cell) / 2 for low, high in self.forbidden)

    def _is_on(self, side: tuple[int, int] | None, points: np.ndarray) -> np.ndarray:
        if side is None:
            return np.ones(points.shape[:-1], dtype=bool)
        axis, node = side
        return abs(points[..., axis] - self.domain.axes[axis].nodes[node]) <= 1e-6 * self.cell[axis]

    def _is_forbidden(self, points: np.ndarray) -> np.ndarray:
        inside, margin = np.zeros(points.shape[:-1], dtype=bool), 1e-9 * self.cell
        for low, high in self.forbidden:
            inside |= ((points >= low - margin) & (points <= high + margin)).all(axis=-1)
        return inside

    def _distance(self, points: np.ndarray, point: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.offset(points, point), axis=-1)

    def _clear_of(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        return points[(self._distance(points, others[:, None]) >= self.spacing).all(axis=0)]

    def nearest(self, points: np.ndarray, wish: np.ndarray) -> np.ndarray:
        return points[self._distance(points, wish).argmin()]


def _side(name: str | None, domain: Domain) -> tuple[int, int] | None:
    if name is None:
        return None
    names = SIDES[: 2 * domain.dims]
    require(name in names, "", f"'{name}' is no side. {suggest(name, names)}")
    axis, end = divmod(names.index(name), 2)
    node, condition = domain.axes[axis].ends[end]
    takes_flux = condition.kind in ("neumann", "robin")
    require(takes_flux, "", f"the {name} side is {condition.kind}, so takes no flux. Make it neumann or robin.")
    return axis, node
