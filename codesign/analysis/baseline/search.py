"""Searches the allowed grid nodes for the layout with the least exact objective."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from codesign.analysis.baseline.riccati import Baseline
from codesign.control.placement import Placement
from codesign.errors import InputError

MAX_EXHAUSTIVE = 2000
RANDOM_STARTS = 3
MAX_ORDER = 96
"""Larger states are ranked on a reduced model, and only the winners are solved in full."""


@dataclass(frozen=True)
class Best:
    layout: np.ndarray
    objective: float
    method: str


def best_layout(baseline: Baseline, placement: Placement, layout: np.ndarray) -> Best:
    """The best layout found, never worse than `layout`. Fixed actuators stay, unless all are fixed."""
    search = _Search(baseline, placement, layout)
    if search.size() <= MAX_EXHAUSTIVE and search.model is baseline.model:
        finalists, method = [search.best_of([layout, *search.every_layout()])], "exhaustive"
    else:
        starts = [layout, *search.random_layouts()]
        finalists = [layout, search.best_of([search.descend(start) for start in starts])]
        method = f"local search from {len(starts)} starts"
    objectives = baseline.objectives(finalists)
    best = finalists[int(np.argmin(objectives))].copy()
    for kind in search.kinds.values():
        best[kind] = sorted(best[kind].tolist())
    return Best(best, min(objectives), method)


class _Search:
    def __init__(self, baseline: Baseline, placement: Placement, layout: np.ndarray) -> None:
        self.baseline, self.placement, self.layout = baseline, placement, layout
        self.model = baseline.model.reduced(MAX_ORDER)
        movable = placement.actuators.movable
        self.free = [number for number, moves in enumerate(movable) if moves or not any(movable)]
        self.kinds: dict[object, list[int]] = {}
        """The free actuators, in groups whose members can swap places without any effect."""
        for number in self.free:
            kind = (placement.sides[number], placement.wiring.channels[number], float(baseline.widths[number]))
            self.kinds.setdefault(kind, []).append(number)
        self.known: dict[bytes, float] = {}

    def size(self) -> int:
        return math.prod(math.comb(len(self.placement.allowed[kind[0]]), len(kind)) for kind in self.kinds.values())

    def every_layout(self) -> Iterator[np.ndarray]:
        kinds = list(self.kinds.values())
        choices = (itertools.combinations(self.placement.allowed[kind[0]], len(kind)) for kind in kinds)
        for points in itertools.product(*choices):
            layout = self.layout.copy()
            layout[list(itertools.chain(*kinds))] = list(itertools.chain(*points))
            if self.placement.is_spaced(layout):
                yield layout

    def random_layouts(self) -> Iterator[np.ndarray]:
        generator = np.random.default_rng(0)
        for _ in range(RANDOM_STARTS):
            wished = self.layout.copy()
            wished[self.free] = self.placement.from_fractions(generator.random(wished[self.free].shape))
            try:
                yield self.placement.arrange(wished, generator, self.free)
            except InputError:  # a tight packing that this draw missed
                continue

    def descend(self, layout: np.ndarray) -> np.ndarray:
        """Move one actuator at a time, in strides that halve down to one cell."""
        stride = max(1, max(self.placement.domain.shape) // 8)
        while stride:
            before = layout
            for number in self.free:
                layout = self.best_of([layout, *self._neighbours(layout, number, stride)])
            if layout is before:
                stride //= 2
        return layout

    def best_of(self, layouts: list[np.ndarray]) -> np.ndarray:
        """The first of the best, where gains within rounding error do not count."""
        new = {key: layout for layout in layouts if (key := layout.tobytes()) not in self.known}
        self.known.update(zip(new, self.baseline.objectives(list(new.values()), self.model), strict=True))
        objectives = np.array([self.known[layout.tobytes()] for layout in layouts])
        return layouts[int(np.argmax(objectives <= objectives.min() + 1e-7 * abs(objectives.min())))]

    def _neighbours(self, layout: np.ndarray, number: int, stride: int) -> Iterator[np.ndarray]:
        for step in np.concatenate([np.diag(self.placement.cell), -np.diag(self.placement.cell)]):
            moved = layout.copy()
            moved[number] = self.placement.nearest(self.placement.allowed[number], layout[number] + stride * step)
            if self.placement.is_spaced(moved):
                yield moved
