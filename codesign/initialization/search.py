"""Search the allowed nodes for the layout of least cost, by any function that scores layouts.

Few layouts are all tried. Otherwise this is a multi-start pattern search (Hooke and Jeeves, 1961) whose steps halve
down to one cell, with jumps to distant nodes that lead out of local minima. It proves nothing about the global optimum.
Where a layout has many neighbours, as in 2D and 3D, single pieces move first, and only the best starts are pursued.
"""

import itertools
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from codesign.initialization.moves import Moves
from codesign.rollouts.measure import saving
from codesign.waiting import show_progress

LayoutCosts = Callable[[list[np.ndarray]], Sequence[float]]
"""A function that gives the cost of each of several (rows, dims) layouts."""

MAX_EXHAUSTIVE = 2000
DRAWS_PER_START, STARTS, FINALISTS, SIFTED = 40, 6, 3, 12
CLEAR_GAIN = 0.25
"""The share that a stand-in must show the winner to save, for that to need no proof by the true cost."""
EXPLORED = 2
"""How many of the starts go on to pairs and jumps, where a layout has many neighbours."""


@dataclass(frozen=True)
class Best:
    """The result of a search. It is not complete if a ranking used up its budget of layouts."""

    layout: np.ndarray
    method: str
    is_complete: bool
    true_costs: "Ranking"

    @property
    def objective(self) -> float:
        """The layout's true cost. On a large model that is slow, so it is computed only if it is asked for."""
        return self.true_costs.cost_of(self.layout)


class Ranking:
    """Order layouts by a cost function, which is asked once for each, and for no more than `budget` of them."""

    def __init__(self, costs: LayoutCosts, budget: int = sys.maxsize) -> None:
        self.costs, self.budget = costs, budget
        self.known: dict[bytes, float] = {}
        self.has_skipped = False

    def cost_of(self, layout: np.ndarray) -> float:
        return self.known[self.best([layout])[0].tobytes()]

    def best(self, layouts: Iterable[np.ndarray], count: int = 1) -> list[np.ndarray]:
        """Return the best distinct layouts. Of those that are equal to rounding error, the earliest wins."""
        remaining = iter(layouts)
        affordable = itertools.islice(remaining, max(self.budget - len(self.known), 1 + FINALISTS))
        distinct = {layout.tobytes(): layout for layout in affordable}
        self.has_skipped |= next(remaining, None) is not None
        new = {key: layout for key, layout in distinct.items() if key not in self.known}
        self.known.update(zip(new, self.costs(list(new.values())) if new else [], strict=True))
        show_progress(f"{len(self.known):,} layouts")
        objectives = np.nan_to_num([self.known[key] for key in distinct], nan=np.inf)
        listed, chosen = list(distinct.values()), []
        for _ in range(min(count, len(listed))):
            least = np.nanmin(objectives)
            chosen.append(int(np.argmax(objectives <= least + 1e-7 * abs(least))))
            objectives[chosen[-1]] = np.nan
        return [listed[index] for index in chosen]


def best_layout(
    costs: LayoutCosts,
    moves: Moves,
    starts: int = STARTS,
    rough: Ranking | None = None,
    fine_near: Callable[[list[np.ndarray]], Ranking] | None = None,
) -> Best:
    """Return the best layout found, or `moves.layout` if that costs no more.

    Args:
        costs: The true cost of layouts.
        moves: The first layout, and the ways in which it may change.
        starts: How many random layouts to descend from, beside the first.
        rough: A cheap stand-in for `costs`, on which the whole domain is explored.
        fine_near: Makes a better stand-in for the surroundings of some layouts, on which the finalists are polished.
    """
    layout, rough = moves.layout, rough or Ranking(costs)
    if moves.count() <= MAX_EXHAUSTIVE:
        found, method = rough.best(moves.every_layout(), 4 * FINALISTS), "exhaustive"
    else:
        drawn = rough.best(moves.random_layouts(DRAWS_PER_START * starts, on_places=moves.are_many), starts)
        firsts, method = [layout, *drawn], f"global search from {len(drawn) + 1} starts"
        if moves.are_many:
            ends = _descend_singly(firsts, moves, rough)
            firsts = rough.best(ends, max(EXPLORED, EXPLORED * starts // STARTS))
        found = rough.best([_explore(first, moves, rough) for first in firsts], FINALISTS)
        if rough.has_skipped:  # the starts have shared the budget, so none has come near its end
            rough.budget *= 2
            (leader,) = rough.best([*found, moves.evenly_spread()])
            found = rough.best([_explore(leader, moves, rough), *found], FINALISTS)
    nearby = [near for start in found[:FINALISTS] for near in (start, *itertools.islice(moves.steps(start, 2), 200))]
    fine = fine_near([layout, *nearby]) if fine_near else rough
    rivals = [*fine.best([layout, *found]), *found]  # the first layout is mostly far off, and then slow to polish
    polished = [_descend(start, moves, fine, 1, rough) for start in fine.best(rivals, FINALISTS)]
    (winner,), true_costs = fine.best(polished), Ranking(costs)
    if not saving(fine.cost_of(winner), fine.cost_of(layout)) > CLEAR_GAIN:
        (winner,) = true_costs.best([layout, winner])
    return Best(moves.in_order(winner), method, not (rough.has_skipped or fine.has_skipped), true_costs)


def _explore(layout: np.ndarray, moves: Moves, ranking: Ranking) -> np.ndarray:
    """Descend, then let each piece try every other place and all of them the next node, until nothing gains."""
    while True:
        layout = settled = _descend(layout, moves, ranking, moves.longest_stride)
        shakes = () if moves.are_many else moves.shakes(layout)
        (layout,) = ranking.best(itertools.chain([layout], moves.jumps(layout), shakes))
        if np.array_equal(layout, settled):
            return layout


def _descend(
    layout: np.ndarray, moves: Moves, ranking: Ranking, stride: int, sieve: Ranking | None = None
) -> np.ndarray:
    """Descend in strides that halve down to one cell. A quicker ranking, `sieve`, may shortlist the steps."""
    layout = moves.in_order(layout)
    while stride:
        moved = _each_its_best_way([layout], moves, ranking, stride)[0] if moves.are_many else layout
        if np.array_equal(moved, layout) and not (moves.are_many and stride > 1):
            steps = moves.steps(layout, stride)
            (moved,) = ranking.best(itertools.chain([layout], sieve.best(steps, SIFTED) if sieve else steps))
        if np.array_equal(moved, layout):
            stride //= 2
        layout = moved
    return layout


def _descend_singly(layouts: list[np.ndarray], moves: Moves, ranking: Ranking) -> list[np.ndarray]:
    """Descend from all layouts at once, quickly and roughly: by long strides and without moving pairs."""
    layouts = list(map(moves.in_order, layouts))
    for stride in dict.fromkeys([moves.longest_stride, max(moves.longest_stride // 2, 1)]):
        while not np.array_equal(moved := _each_its_best_way(layouts, moves, ranking, stride), layouts):
            layouts = moved
    return layouts


def _each_its_best_way(layouts: list[np.ndarray], moves: Moves, ranking: Ranking, stride: int) -> list[np.ndarray]:
    """In each layout, try the strides of each piece alone. Take the best, with as many of the next best as help."""

    def around(layout: np.ndarray) -> list[np.ndarray]:
        return [layout, *(own for own, _, _ in moves.single_steps(layout, stride))]

    # One call costs more than a few layouts do, so each ranks all that later ones are likely to ask for.
    ranking.best(own for layout in layouts for own in around(layout))
    options = [_joint_steps(layout, moves, ranking, stride) for layout in layouts]
    ranking.best(own for joint in options for own in joint + around(joint[-1]))
    return [ranking.best(joint)[0] for joint in options]


def _joint_steps(layout: np.ndarray, moves: Moves, ranking: Ranking, stride: int) -> list[np.ndarray]:
    """List the layout, and then those in which more and more pieces have taken their best stride."""
    alone = {own.tobytes(): (own, number, point) for own, number, point in moves.single_steps(layout, stride)}
    points: dict[int, np.ndarray] = {}
    joint = [layout]
    for own in ranking.best([layout, *(own for own, _, _ in alone.values())], 1 + len(alone)):
        if np.array_equal(own, layout):
            break
        _, number, point = alone[own.tobytes()]
        if number not in points:
            points[number] = point
            joint += moves.moved(layout, list(points), list(points.values()))
    return joint
