"""Orders the unknowns of a sparse matrix by nested dissection, with planes as cuts.

See George (1973), "Nested dissection of a regular finite element mesh", SIAM J. Numer. Anal. 10.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

LEAF = 24
"""A piece with no more nodes than this is not cut."""
THOROUGH = 200
"""A piece with more nodes than this is worth trying several cuts, and thinning the best."""
CUT_AT = (0.5, 0.42, 0.58, 0.34, 0.66)


class Piece(NamedTuple):
    """Unknowns that are eliminated together, after those of the pieces that they separate."""

    own: np.ndarray
    children: int
    """How many pieces it separates. They and their own children come just before it."""


def dissect(matrix: sparse.sparray, nodes: np.ndarray, points: np.ndarray) -> list[Piece]:
    """Return the pieces in the order of elimination, given each unknown's node. A node's unknowns stay together."""
    used, nodes = np.unique(nodes, return_inverse=True)
    members = sparse.csr_array((np.ones(len(nodes)), (nodes, np.arange(len(nodes)))))
    coupled = members @ abs(matrix) @ members.T
    links, places, pieces = sparse.triu(coupled + coupled.T, 1, format="coo"), points[used], []

    def add(own: np.ndarray, ends: np.ndarray) -> None:
        sides = _cut(places[own], ends) if len(own) > LEAF else np.zeros(len(own), dtype=np.int8)
        halves = [is_in for is_in in (sides < 0, sides > 0) if is_in.any()]
        for is_in in halves:
            add(own[is_in], (np.cumsum(is_in, dtype=np.int32) - 1)[ends[:, is_in[ends[0]] & is_in[ends[1]]]])
        pieces.append(Piece(own[sides == 0], len(halves)))

    add(np.arange(len(used)), np.stack([links.row, links.col]))
    unknowns = members[np.concatenate([piece.own for piece in pieces])]
    stops = unknowns.indptr[np.cumsum([len(piece.own) for piece in pieces])]
    return list(map(Piece, np.split(unknowns.indices.astype(np.int64), stops[:-1]), (own.children for own in pieces)))


def _cut(points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return -1 and 1 for the nodes on either side of a small separator, and 0 for those in it."""
    count, centred = len(points), points - points.mean(0)
    is_thorough, heights = count > THOROUGH, centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
    best, is_low = np.inf, np.zeros(count, dtype=bool)
    for height in [*points.T, heights] if is_thorough else [heights]:
        ordered, first, second = np.sort(height), height[ends[0]], height[ends[1]]
        lower, upper = np.minimum(first, second), np.maximum(first, second)
        for share in CUT_AT if is_thorough else CUT_AT[:1]:
            level = ordered[int(share * count)]
            if below := int(np.searchsorted(ordered, level)):
                score = (1 + np.count_nonzero((lower < level) & (level <= upper))) / (below * (count - below))
                best, is_low = (score, height < level) if score < best else (best, is_low)
    if not is_low.any():  # all are in one place
        return np.zeros(count, dtype=np.int8)
    crossing = ends[:, is_low[ends[0]] != is_low[ends[1]]]
    low, high = np.where(is_low[crossing[0]], crossing, crossing[::-1])
    sides = np.where(is_low, -1, 1).astype(np.int8)
    sides[_cover(low, high) if is_thorough and len(low) else min(np.unique(low), np.unique(high), key=len)] = 0
    return sides


def _cover(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the fewest nodes that touch every link from `low` to `high`, by Kőnig's theorem."""
    (lows, rows), (highs, columns) = (np.unique(own, return_inverse=True) for own in (low, high))
    count, source = len(lows), len(lows) + len(highs)
    partners = maximum_bipartite_matching(sparse.csr_matrix((np.ones(len(rows)), (rows, columns))), "column")
    matched, unmatched = np.flatnonzero(partners >= 0), np.flatnonzero(partners < 0)
    starts = np.concatenate([rows, count + partners[matched], np.full(len(unmatched), source)])
    stops = np.concatenate([count + columns, matched, unmatched])
    alternating = sparse.csr_matrix((np.ones(len(starts)), (starts, stops)), shape=(source + 1, source + 1))
    is_reached = np.zeros(source + 1, dtype=bool)
    is_reached[breadth_first_order(alternating, source, return_predecessors=False)] = True
    return np.concatenate([lows[~is_reached[:count]], highs[is_reached[count:source]]])
