"""Searches the allowed grid nodes for the layout with the least optimal cost of a linear model."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from codesign.control.hardware.placement import Group, Placement
from codesign.initialization.lqg_solver import LQGSolver
from codesign.initialization.moves import Moves
from codesign.linear.model import LinearModel

MAX_EXHAUSTIVE, MAX_FOOTPRINTS = 2000, 1000
DRAWS_PER_START, STARTS, FINALISTS, SIFTED = 40, 6, 3, 12
ROUGH_ORDER, FINE_ORDER = {1: 24, 2: 32, 3: 32}, 80
"""Layouts are ranked on a small model. The finalists are polished on a larger one, made for their surroundings."""
MAX_WORK = 6e10
"""Of each ranking, in multiplications. It ends the search where there are very many actuators or steps."""


@dataclass(frozen=True)
class Best:
    layout: np.ndarray
    objective: float
    method: str


def best_layout(
    solver: LQGSolver,
    layout: np.ndarray,
    starts: int = STARTS,
    regularisation: float = 0.0,
    free: list[int] | None = None,
) -> Best:
    """The best layout found, never worse than `layout`.

    Args:
        starts: Random ones, beside `layout`.
        regularisation: A small price on the commands, which decides between layouts that are otherwise as good.
        free: The rows that may move; by default those of `open_rows`.
    """
    placement = solver.placement
    if free is None:
        free = [row for group in placement.groups for row in open_rows(placement, group)]
    moves = Moves(placement, solver.widths.tolist(), layout, free)
    rough = _Ranking(
        solver, reduced_for(solver, moves.all_places(), ROUGH_ORDER[placement.domain.dims]), regularisation
    )
    if moves.count() <= MAX_EXHAUSTIVE:
        found, method = rough.best(moves.every_layout(), 4 * FINALISTS), "exhaustive"
    else:
        drawn = rough.best(moves.random_layouts(DRAWS_PER_START * starts), starts)
        found = rough.best([_explore(start, moves, rough) for start in [layout, *drawn]], FINALISTS)
        method = f"global search from {len(drawn) + 1} starts"
    nearby = [near for start in found[:FINALISTS] for near in (start, *itertools.islice(moves.steps(start, 2), 200))]
    fine = _Ranking(solver, reduced_for(solver, [layout, *nearby], FINE_ORDER), regularisation)
    polished = [_descend(start, moves, fine, 1, rough) for start in fine.best([layout, *found], FINALISTS)]
    (best,) = fine.best(polished)
    finalists = [layout, best]
    objectives = solver.objectives(finalists, regularisation=regularisation)
    return Best(moves.in_order(finalists[int(np.argmin(objectives))]), min(objectives), method)


def open_rows(placement: Placement, group: Group) -> list[int]:
    """Fixed pieces stay, unless all of their group are fixed."""
    return [row for row in group.rows if placement.movable[row]] or list(group.rows)


def reduced_for(solver: LQGSolver, layouts: list[np.ndarray], order: int) -> LinearModel:
    """A smaller model that keeps what the hardware of those layouts drives and reads."""
    placement = solver.placement
    pushes = _each_once(list(map(placement.actuators_of, layouts)), solver.fields)
    if solver.sees_state:
        return solver.model.reduced(order, pushes)

    def by_sensor(sensors: np.ndarray) -> Tensor:
        return solver.probes(sensors).unflatten(0, (-1, len(sensors))).transpose(0, 1).flatten(0, 1)

    return solver.model.reduced(order, pushes, _each_once(list(map(placement.sensors_of, layouts)), by_sensor))


def _each_once(layouts: list[np.ndarray], rows_of: Callable[[np.ndarray], Tensor]) -> Tensor:
    """The rows that belong to each piece at each of its places."""
    found: dict[tuple[int, bytes], Tensor] = {}
    for layout in layouts:
        keys = [(number, point.tobytes()) for number, point in enumerate(layout)]
        if len(found) < MAX_FOOTPRINTS and not all(key in found for key in keys):
            found.update(zip(keys, rows_of(layout).chunk(len(layout)), strict=True))
    return torch.cat(list(found.values()))


class _Ranking:
    def __init__(self, solver: LQGSolver, model: LinearModel, regularisation: float) -> None:
        self.solver, self.model, self.regularisation = solver, model, regularisation
        self.known: dict[bytes, float] = {}
        order, commands, size = solver.order_of(model), solver.footprints.command_count, solver.task.noise.size
        work = len(model.transition) * (order + commands) ** 3 + size * commands * (commands + order)
        self.allowance = int(MAX_WORK / work)

    def best(self, layouts: Iterable[np.ndarray], count: int = 1) -> list[np.ndarray]:
        """The best that differ. Gains within rounding error do not count, so the first stays unless it is beaten."""
        allowed = itertools.islice(layouts, max(self.allowance - len(self.known), 1 + FINALISTS))
        distinct = {layout.tobytes(): layout for layout in allowed}
        new = {key: layout for key, layout in distinct.items() if key not in self.known}
        self.known.update(
            zip(new, self.solver.objectives(list(new.values()), self.model, self.regularisation), strict=True)
        )
        objectives = np.nan_to_num([self.known[key] for key in distinct], nan=np.inf)
        listed, chosen = list(distinct.values()), []
        for _ in range(min(count, len(listed))):
            least = np.nanmin(objectives)
            chosen.append(int(np.argmax(objectives <= least + 1e-7 * abs(least))))
            objectives[chosen[-1]] = np.nan
        return [listed[index] for index in chosen]


def _explore(layout: np.ndarray, moves: Moves, ranking: _Ranking) -> np.ndarray:
    """Descend, then let each piece try every other place, and all of them the next node, until nothing gains."""
    while True:
        layout = settled = _descend(layout, moves, ranking, moves.longest_stride)
        (layout,) = ranking.best(itertools.chain([layout], moves.jumps(layout), moves.shakes(layout)))
        if np.array_equal(layout, settled):
            return layout


def _descend(
    layout: np.ndarray, moves: Moves, ranking: _Ranking, stride: int, sieve: _Ranking | None = None
) -> np.ndarray:
    """In strides that halve down to one cell. A quicker ranking may sift the steps first."""
    layout = moves.in_order(layout)
    while stride:
        steps = moves.steps(layout, stride)
        (moved,) = ranking.best(itertools.chain([layout], sieve.best(steps, SIFTED) if sieve else steps))
        if np.array_equal(moved, layout):
            stride //= 2
        layout = moved
    return layout
