"""The layouts that the constraints allow, and the moves between them."""

import itertools
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from codesign.control.hardware.placement import Placement
from codesign.errors import InputError

FEW_STEPS, MAX_SHAKES = 64, 243
MAX_JUMPS = {1: 64, 2: 120, 3: 150}
"""The most nodes to which a piece tries to jump, by the number of axes."""

Step = tuple[np.ndarray, int, np.ndarray]
"""A layout in which one piece has moved, with that piece's former row and its new place."""


class Moves:
    """Generates the feasible neighbours of a layout, in which only the `free` rows move.

    Of a symmetric set only the leader is moved, and its images follow.
    """

    def __init__(self, placement: Placement, actuator_widths: list[float], layout: np.ndarray, free: list[int]) -> None:
        self.placement, self.layout, self.images = placement, layout, placement.images
        self.free = free = self.images.leading(free)
        widths: list = [*actuator_widths, *placement.sensed.widths]
        if placement.sensed.sensors.on_actuators:
            widths = list(zip(actuator_widths, placement.sensed.widths, strict=True))
        zones = dict(enumerate(listed)) if isinstance(listed := placement.actuators.zones, list) else {}
        kinds: dict[tuple, list[int]] = {}
        for number in self.free:
            rows = self.images.sets[number]
            kind = tuple((placement.sides[row], placement.teams[row], widths[row], zones.get(row)) for row in rows)
            kinds.setdefault(kind, []).append(number)
        self.kinds = list(kinds.values())
        """The free rows, in groups whose members can swap places without any effect."""
        self.nodes = [placement.allowed[rows[0]] for rows in self.kinds]
        """Each group's allowed nodes, less those at which a set of like pieces would only change its order."""
        for number, (kind, rows) in enumerate(kinds.items()):
            if len(set(kind)) == 1:
                self.nodes[number] = self.images.without_repeats(rows[0], self.nodes[number])
        cells = np.rint(placement.lengths / placement.cell) + ~placement.periodic
        self.longest_stride = max(1, int(cells.max()) // 16)
        directions = 2 * placement.domain.dims
        self.are_many = len(free) * directions + (len(free) - 1) * directions**2 > FEW_STEPS
        """Whether `steps` yields too many layouts to rank them all at every turn."""
        most = MAX_JUMPS[placement.domain.dims]
        self._steps: dict[tuple[bytes, int], list[Step]] = {}
        self._known: dict[tuple[int, bytes, int], list[np.ndarray]] = {}
        self.places: dict[int, np.ndarray] = {}
        for rows, nodes in zip(self.kinds, self.nodes, strict=True):
            self.places |= dict.fromkeys(rows, _spread(placement, nodes, most))

    def count(self) -> int:
        """Count the layouts, ignoring the spacing."""
        return math.prod(math.comb(len(nodes), len(kind)) for kind, nodes in zip(self.kinds, self.nodes, strict=True))

    def in_order(self, layout: np.ndarray) -> np.ndarray:
        """Return the equivalent layout in which interchangeable pieces are sorted."""
        layout = layout.copy()
        for kind in self.kinds:
            layout[kind] = sorted(layout[kind].tolist())
        return self.images.completed(layout)

    def every_layout(self) -> Iterator[np.ndarray]:
        choices = map(itertools.combinations, self.nodes, map(len, self.kinds))
        numbers = list(itertools.chain(*self.kinds))
        for points in itertools.product(*choices):
            yield from self.moved(self.layout, numbers, list(itertools.chain(*points)))

    def all_places(self) -> list[np.ndarray]:
        """Return layouts, spaced or not, that between them put every piece everywhere."""
        layouts = [self.layout.copy() for _ in range(max(map(len, self.places.values())))]
        for number, places in self.places.items():
            turn = number * len(places) // len(self.layout)  # so that even the first few layouts cover the domain
            for layout, place in zip(layouts, itertools.cycle(np.roll(places, turn, axis=0))):
                layout[number] = place
        return list(map(self.images.completed, layouts))

    def random_layouts(self, count: int, on_places: bool = False) -> Iterator[np.ndarray]:
        """Yield feasible layouts. With `on_places` they keep to the places for jumps, whose footprints are known."""
        generator = np.random.default_rng(0)
        for _ in range(count):
            wished = self.layout.copy()
            wished[self.free] = self.placement.from_fractions(generator.random(wished[self.free].shape))
            for number in self.free if on_places else ():
                wished[number] = generator.choice(self.places[number])
            if on_places and self._is_spaced(wished, self.free):
                yield self.in_order(wished)
                continue
            try:
                yield self.in_order(self.placement.arrange(wished, generator, self.free))
            except InputError:  # a tight packing, which further draws would miss too
                return

    def evenly_spread(self) -> np.ndarray:
        """Return a layout that covers the domain: evenly along its longest axis, and by golden ratios across it."""
        placement, wished = self.placement, self.layout.copy()
        for group in placement.groups:
            rows = [row for row in group.rows if row in self.free]
            count = len(self.images.with_followers(rows))
            turns = np.arange(len(rows)) - (count - 1) / 2
            fractions = (0.5 + np.outer(turns, [1 / max(count, 1), 0.618, 0.382][: wished.shape[1]])) % 1
            wished[rows] = placement.from_fractions(fractions[:, np.argsort(-placement.lengths).argsort()])
        return self.in_order(placement.arrange(wished, np.random.default_rng(0), self.free))

    def collocated(self, layout: np.ndarray) -> np.ndarray:
        """Return the layout with its free sensors moved onto the nearest actuators, one each.

        Each then sees what its own actuator does, whatever the model has wrong.
        """
        actuators, wished = self.placement.actuators_of(layout), layout.copy()
        if not (rows := [row for row in self.free if row >= len(actuators)]):
            return layout
        distances = np.linalg.norm(self.placement.offset(layout[rows, None], actuators[None]), axis=2)
        for _ in range(min(distances.shape)):
            sensor, actuator = np.unravel_index(distances.argmin(), distances.shape)
            wished[rows[sensor]] = actuators[actuator]
            distances[sensor], distances[:, actuator] = np.inf, np.inf
        with suppress(InputError):  # the sensors' constraints may leave no room there
            return self.in_order(self.placement.arrange(wished, np.random.default_rng(0), rows))
        return layout

    def jumps(self, layout: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the layouts in which one piece has moved to any of its places."""
        for number in self.free:
            for place in self.places[number]:
                yield from self.moved(layout, [number], [place])

    def single_steps(self, layout: np.ndarray, stride: int) -> list[Step]:
        """List the ways in which one piece can take a stride."""
        if (key := (layout.tobytes(), stride)) not in self._steps:
            options = ((number, point) for number, own in self._reached(layout, stride).items() for point in own)
            steps = ((own, row, point) for row, point in options for own in self.moved(layout, [row], [point]))
            self._steps[key] = list(steps)
        return self._steps[key]

    def steps(self, layout: np.ndarray, stride: int) -> Iterator[np.ndarray]:
        """Yield the strides of each piece alone, of each with a near neighbour, which it balances, and of all."""
        reached, pairs = self._reached(layout, stride), set()
        for number in self.free:
            for point in reached[number]:
                yield from self.moved(layout, [number], [point])
            others = sorted(self.free, key=lambda other: np.linalg.norm(layout[other] - layout[number]))
            pairs |= {(min(number, other), max(number, other)) for other in others[1:3]}
        for first, second in sorted(pairs):
            for points in itertools.product(reached[first], reached[second]):
                yield from self.moved(layout, [first, second], list(points))
        for direction in range(2 * layout.shape[1]):
            yield from self.moved(layout, self.free, [reached[number][direction] for number in self.free])

    def shakes(self, layout: np.ndarray) -> Iterator[np.ndarray]:
        """Yield layouts in which every piece stays or moves one cell: all of them, or a random few."""
        options = [[layout[number], *points] for number, points in self._reached(layout, 1).items()]
        ways: Iterable = itertools.product(range(len(options[0])), repeat=len(options))
        if len(options[0]) ** len(options) > MAX_SHAKES:
            ways = np.random.default_rng(0).integers(len(options[0]), size=(MAX_SHAKES, len(options)))
        for way in ways:
            yield from self.moved(layout, self.free, [own[choice] for own, choice in zip(options, way, strict=True)])

    def _reached(self, layout: np.ndarray, stride: int) -> dict[int, list[np.ndarray]]:
        """Find, for each free row, the allowed node that is nearest to a stride in each direction."""
        for number in self.free:
            if (key := (number, layout[number].tobytes(), stride)) not in self._known:
                placement, point = self.placement, layout[number]
                directions = np.concatenate([np.eye(len(point)), -np.eye(len(point))])
                targets = point + stride * directions * placement.domain.cell_at(point[None])
                self._known[key] = [placement.nearest(placement.allowed[number], target) for target in targets]
        return {number: self._known[number, layout[number].tobytes(), stride] for number in self.free}

    def moved(self, layout: np.ndarray, numbers: list[int], points: list[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the layout with those rows at those points, unless they then stand too close to others."""
        layout = layout.copy()
        layout[numbers] = points
        if self._is_spaced(layout, numbers):
            yield self.in_order(layout)

    def _is_spaced(self, layout: np.ndarray, leaders: list[int]) -> bool:
        return self.placement.is_spaced(self.images.completed(layout), self.images.with_followers(leaders))


def spread_nodes(placement: Placement, row: int, most: int) -> np.ndarray:
    """Choose at most so many of a row's allowed nodes, by farthest-point sampling."""
    return _spread(placement, placement.allowed[row], most)


def _spread(placement: Placement, nodes: np.ndarray, most: int) -> np.ndarray:
    if len(nodes) <= most:
        return nodes
    cells = np.ascontiguousarray(np.round((nodes - placement.origins) / placement.cell, 3).T)
    chosen, distances = [], np.full(len(nodes), np.inf)
    for _ in range(most):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.square(cells - cells[:, chosen[-1], None]).sum(0))
    return nodes[chosen]
