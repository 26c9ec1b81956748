"""Factorises a sparse matrix into fronts, which are dense blocks, and substitutes in them.

See Duff and Reid (1983), "The multifrontal solution of indefinite sparse symmetric linear equations", ACM Trans. Math.
Softw. 9.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.primitives import Primitive
from codesign.space.bands import pruned
from codesign.space.dissection import Piece


class Front(NamedTuple):
    """The elimination of some unknowns. Its border is the later unknowns that they are coupled to by then.

    Forward:  b[border] += onward @ b[own].      Back:  x[own] = back @ [b[own], x[border]].
    """

    unknowns: Tensor
    """Its own, and then its border."""
    onward: Tensor
    back: Tensor

    @property
    def own(self) -> Tensor:
        return self.unknowns[: len(self.back)]

    @property
    def border(self) -> Tensor:
        return self.unknowns[len(self.back) :]


def factorise(matrix: sparse.csr_array, pieces: list[Piece], dtype: torch.dtype) -> list[Front]:
    """Eliminate a real matrix in float64, and keep its fronts in `dtype`. Pivoting stays within each front."""
    order = np.concatenate([piece.own for piece in pieces])
    ordered = matrix[order][:, order]
    by_row, by_column = sparse.triu(ordered, format="csr"), sparse.tril(ordered, -1, format="csc")
    waiting: list[tuple[np.ndarray, Tensor]] = []
    fronts, start = [], 0
    for piece in pieces:
        count, stop = len(piece.own), start + len(piece.own)
        children = [waiting.pop() for _ in range(piece.children)]
        (rows, right, upper), (columns, below, lower) = (_lines(own, start, stop) for own in (by_row, by_column))
        involved = np.unique(np.concatenate([np.arange(start, stop), right, below, *(own for own, _ in children)]))
        block = np.zeros((len(involved), len(involved)))
        block[rows, involved.searchsorted(right)], block[involved.searchsorted(below), columns] = upper, lower
        front = torch.from_numpy(block)
        while children:
            _add_into(front, involved, *children.pop())
        inverse = torch.linalg.inv_ex(front[:count, :count]).inverse
        onward, back = -front[count:, :count] @ inverse, torch.cat([inverse, -inverse @ front[:count, count:]], dim=1)
        waiting.append((involved[count:], torch.addmm(front[count:, count:], onward, front[:count, count:])))
        if count:
            blocks = (pruned(own).to(dtype).contiguous() if own.numel() else own.to(dtype) for own in (onward, back))
            fronts.append(Front(torch.from_numpy(order[involved]), *blocks))
        start = stop
    return fronts


def _lines(compressed: sparse.sparray, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the entries of some rows or columns: the line of each, from 0, its other index and its value."""
    ends = compressed.indptr[start : stop + 1]
    within = slice(ends[0], ends[-1])
    return np.repeat(np.arange(stop - start), np.diff(ends)), compressed.indices[within], compressed.data[within]


def _add_into(front: Tensor, involved: np.ndarray, border: np.ndarray, remainder: Tensor) -> None:
    """Add what a child's elimination has left on its border."""
    places = torch.from_numpy(involved.searchsorted(border))
    front.index_add_(0, places, remainder.new_zeros(len(places), len(front)).index_copy_(1, places, remainder))


@Primitive
def substitute(right: Tensor, fronts: list[Front], adjoint: bool) -> Tensor:
    """Solve with the matrix or its transpose, for (batch, unknowns) values of the fronts' dtype."""
    columns = right.T.clone(memory_format=torch.contiguous_format)
    sweep(fronts, partial(_product, columns), adjoint)
    return columns.T


def sweep(fronts: list[Front], product: Callable[[Tensor, Tensor, Tensor, bool], None], adjoint: bool) -> None:
    """Go forward and back through the fronts. `product` takes (target, matrix, source, whether to add)."""
    for front in fronts:
        if adjoint:
            to_own, to_border = front.back.T.tensor_split([len(front.back)])
            product(front.border, to_border, front.own, True)
            product(front.own, to_own, front.own, False)
        else:
            product(front.border, front.onward, front.own, True)
    for front in reversed(fronts):
        if adjoint:
            product(front.own, front.onward.T, front.border, True)
        else:
            product(front.own, front.back, front.unknowns, False)


def _product(columns: Tensor, target: Tensor, matrix: Tensor, source: Tensor, adds: bool) -> None:
    put = columns.index_add_ if adds else columns.index_copy_
    put(0, target, matrix @ columns.index_select(0, source))
