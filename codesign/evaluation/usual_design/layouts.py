"""Spread hardware evenly over a part."""

import numpy as np

from codesign.control.design import Design
from codesign.errors import InputError
from codesign.initialization.moves import Moves

ROUNDS, MOST_POINTS = 40, 4000


def even_layout(design: Design) -> np.ndarray:
    """Put each piece that may move at the centre of the part that is nearest to it (Lloyd, 1982)."""
    placement, moves = design.placement, _moves(design)
    wished = moves.evenly_spread()
    for leaders in _alike(moves):
        rows = placement.images.with_followers(leaders)
        points = placement.allowed[rows[0]] if placement.sides[rows[0]] else placement.domain.points
        points = points[:: max(1, len(points) // MOST_POINTS)]
        for _ in range(ROUNDS):
            nearest = np.linalg.norm(points[:, None] - wished[rows], axis=2).argmin(1)
            for number in np.unique(nearest):
                wished[rows[number]] = points[nearest == number].mean(0)
            wished = placement.images.completed(wished)
    try:
        return moves.in_order(placement.arrange(wished, np.random.default_rng(0), moves.free))
    except InputError:  # the packing is too tight for that
        return moves.evenly_spread()


def _alike(moves: Moves) -> list[list[int]]:
    """Group the free rows that share a part between them, whatever their widths and zones."""
    placement, groups = moves.placement, dict[tuple, list[int]]()
    for row in moves.free:
        groups.setdefault((placement.sides[row], placement.teams[row]), []).append(row)
    return list(groups.values())


def with_collocated(design: Design, layout: np.ndarray) -> list[np.ndarray]:
    """List a layout, and also that with its sensors on its actuators if this is another."""
    collocated = _moves(design).collocated(layout)
    return [layout] if np.allclose(collocated, layout) else [layout, collocated]


def _moves(design: Design) -> Moves:
    free = [row for row, is_movable in enumerate(design.placement.movable) if is_movable]
    return Moves(design.placement, design.widths.tolist(), design.layout, free)
