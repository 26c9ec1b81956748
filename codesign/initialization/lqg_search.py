"""Search for the layout with the least LQR or LQG cost, ranking layouts on balanced truncations of the model."""

from collections.abc import Hashable
from functools import partial

import numpy as np
from torch import Tensor

from codesign.initialization.lqg_solver import LQGSolver
from codesign.initialization.moves import Moves
from codesign.initialization.pieces import Pieces
from codesign.initialization.search import STARTS, Best, Ranking, best_layout
from codesign.linear.balanced_truncation import truncated
from codesign.linear.model import LinearModel

MAX_FOOTPRINTS = 1000
ROUGH_ORDER, FINE_ORDER = {1: 24, 2: 32, 3: 32}, 80
"""The orders of the model that explores, by the number of axes, and of the one that polishes."""
MAX_WORK = 6e10
"""The multiplications that each ranking may spend on all starts. Only very many actuators or steps reach it."""


def best_lqg_layout(
    solver: LQGSolver,
    layout: np.ndarray,
    starts: int = STARTS,
    regularisation: float = 0.0,
    free: list[int] | None = None,
    polish: bool = True,
) -> Best:
    """Return the layout with the least optimal cost that the search finds from `layout`.

    Args:
        starts: How many random layouts to descend from, beside `layout`.
        regularisation: A small price on the commands, which decides between layouts that are otherwise as good.
        free: The rows that may move; by default those of `Placement.open_rows`.
        polish: Whether to refine the finalists on a finer model, which is wasted if the model is only a guess.
    """
    placement, costs = solver.placement, partial(solver.objectives, regularisation=regularisation)
    if free is None:
        free = [row for group in placement.groups for row in placement.open_rows(group)]
    moves = Moves(placement, solver.hardware.widths.tolist(), layout, free)

    def ranking_near(layouts: list[np.ndarray], order: int = FINE_ORDER) -> Ranking:
        model = reduced_for(solver, layouts, order)
        work = len(model.transition) * (solver.order_of(model) + placement.actuated.command_count) ** 3
        return Ranking(partial(costs, model=model), int(MAX_WORK / work))

    rough = ranking_near(moves.all_places(), ROUGH_ORDER[placement.domain.dims])
    return best_layout(costs, moves, starts, rough, ranking_near if polish else None)


def reduced_for(solver: LQGSolver, layouts: list[np.ndarray], order: int) -> LinearModel:
    """Reduce the solver's model to that order, keeping what the hardware of those layouts drives and reads."""
    placement = solver.placement
    pushes = _each_once(placement.actuators_of(np.stack(layouts)), solver.actuators)
    probes = None if solver.sees_state else _each_once(placement.sensors_of(np.stack(layouts)), solver.sensors)
    return truncated(solver.model, order, pushes, probes)


def _each_once(layouts: np.ndarray, pieces: Pieces) -> Tensor:
    """Collect the forcing or the probes of each kind of piece at each of its places, without repeats."""
    places: set[tuple[Hashable, bytes]] = set()
    for count, layout in enumerate(layouts):
        if len(places) >= MAX_FOOTPRINTS:
            return pieces(layouts[:count])[1][0]
        places.update(zip(pieces.kinds, map(np.ndarray.tobytes, layout), strict=True))
    return pieces(layouts)[1][0]
