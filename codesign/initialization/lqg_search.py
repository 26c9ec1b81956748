"""Search for the layout with the least LQR or LQG cost, ranking layouts on balanced truncations of the model."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from codesign.initialization.lqg_solver import LQGSolver
from codesign.initialization.moves import Moves
from codesign.initialization.search import STARTS, Best, Ranking, best_layout
from codesign.linear.balanced_truncation import truncated
from codesign.linear.model import LinearModel

MAX_FOOTPRINTS = 1000
ROUGH_ORDER, FINE_ORDER = {1: 24, 2: 32, 3: 32}, 80
"""The orders of the model that explores, by the number of axes, and of the one that polishes."""
MAX_WORK = 6e10
"""The multiplications that each ranking may spend. Only very many actuators or steps reach it."""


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
        states, commands, nodes = (
            solver.order_of(model),
            placement.actuated.command_count,
            solver.task.domain.size * placement.actuated.channel_count,
        )
        work = len(model.transition) * (states + commands) ** 3 + nodes * commands * (commands + states)
        return Ranking(partial(costs, model=model), int(MAX_WORK / work))

    rough = ranking_near(moves.all_places(), ROUGH_ORDER[placement.domain.dims])
    return best_layout(costs, moves, starts, rough, ranking_near if polish else None)


def reduced_for(solver: LQGSolver, layouts: list[np.ndarray], order: int) -> LinearModel:
    """Reduce the solver's model to that order, keeping what the hardware of those layouts drives and reads."""
    placement = solver.placement
    pushes = _each_once(list(map(placement.actuators_of, layouts)), solver.hardware.forcing)
    if solver.sees_state:
        return truncated(solver.model, order, pushes)

    def by_sensor(sensors: np.ndarray) -> Tensor:
        return solver.probes(sensors).unflatten(0, (-1, len(sensors))).transpose(0, 1).flatten(0, 1)

    return truncated(solver.model, order, pushes, _each_once(list(map(placement.sensors_of, layouts)), by_sensor))


def _each_once(layouts: list[np.ndarray], rows_of: Callable[[np.ndarray], Tensor]) -> Tensor:
    """Collect the footprints or probes of each piece at each of its places, without repeats."""
    found: dict[tuple[int, bytes], Tensor] = {}
    for layout in layouts:
        keys = [(number, point.tobytes()) for number, point in enumerate(layout)]
        if len(found) < MAX_FOOTPRINTS and not all(key in found for key in keys):
            found.update(zip(keys, rows_of(layout).chunk(len(layout)), strict=True))
    return torch.cat(list(found.values()))
