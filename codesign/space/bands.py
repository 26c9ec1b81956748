"""Solves a sparse system as a block-tridiagonal one, which takes only dense products and so runs on any device."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.space.domain import Domain

MAX_BAND_NUMBERS = 1 << 26
"""The most numbers that the dense blocks of a banded factorisation may hold."""
LEAST_BLOCK = 48
"""The fewest unknowns in a block, other than the last."""
AT_ONCE = 256
"""The number of right-hand sides that are solved together. More would not stay in the cache."""


def bands_of(matrix: sparse.csr_array, unknowns: np.ndarray, domain: Domain) -> "Bands | None":
    """Factorise the part of a matrix that couples the unknowns, or return None if its band is too wide."""
    inner, nodes = matrix[unknowns][:, unknowns], unknowns % domain.size
    orders = [np.argsort(ranks[nodes], kind="stable") for ranks in _rankings(matrix, domain)]
    order, ends = min(((order, _block_ends(inner[order][:, order])) for order in orders), key=lambda c: _area(c[1]))
    if _area(ends) > MAX_BAND_NUMBERS / 3:
        return None
    return Bands(inner[order][:, order], unknowns[order], ends, matrix.shape[0], domain)


def _rankings(matrix: sparse.csr_array, domain: Domain) -> list[np.ndarray]:
    """Return each node's rank under several orderings that may give a narrow band.

    They are the order along each axis, and reverse Cuthill-McKee (Cuthill and McKee, 1969, "Reducing the bandwidth
    of sparse symmetric matrices").
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    entries = matrix.tocoo()
    links = (np.ones(entries.nnz), (entries.row % domain.size, entries.col % domain.size))
    outward = reverse_cuthill_mckee(sparse.csr_matrix(links, shape=(domain.size, domain.size)))
    return [*(np.argsort(np.argsort(line, kind="stable")) for line in domain.points.T), np.argsort(outward)]


def _block_ends(matrix: sparse.csr_array) -> list[int]:
    """Cut the unknowns into blocks in which the matrix is block tridiagonal, and return the cuts, from 0 on."""
    entries, size = matrix.tocoo(), matrix.shape[0]
    reach = np.arange(size)
    np.maximum.at(reach, np.minimum(entries.row, entries.col), np.maximum(entries.row, entries.col))
    reach, ends = np.maximum.accumulate(reach), [0]
    while ends[-1] < size:
        needed = reach[ends[-1] - 1] + 1 if ends[-1] else 0
        ends.append(int(min(max(needed, ends[-1] + LEAST_BLOCK), size)))
    return ends


def _area(ends: list[int]) -> int:
    """Return the number of entries in the diagonal blocks."""
    return int(np.square(np.diff(ends)).sum())


def pruned(matrix: Tensor) -> Tensor:
    """Zero a matrix's negligible entries, whose subnormal products would slow a CPU severely."""
    return matrix * (matrix.abs() > 1e-20 * matrix.abs().max())


class Coupling(NamedTuple):
    """One step of block substitution, x[target] += matrix @ x[source], where both are numbers of blocks."""

    target: int
    source: int
    matrix: Tensor


class Bands:
    """Solves by block-tridiagonal LU factorisation, also known as the block Thomas algorithm.

    A solve is only small dense products, so it runs on any device. See Golub and Van Loan, "Matrix Computations".
    """

    def __init__(
        self, matrix: sparse.csr_array, unknowns: np.ndarray, ends: list[int], size: int, domain: Domain
    ) -> None:
        def dense(rows: slice, columns: slice) -> Tensor:
            return torch.from_numpy(matrix[rows, columns].toarray())

        blocks, self.sizes = list(map(slice, ends, ends[1:])), np.diff(ends).tolist()
        inverse = torch.linalg.inv(dense(blocks[0], blocks[0]))
        self.inverses = [domain.tensor(pruned(inverse))]
        onward: list[Coupling] = []
        back: list[Coupling] = []
        for number, (earlier, later) in enumerate(itertools.pairwise(blocks)):
            lower, upper = dense(later, earlier), inverse @ dense(earlier, later)
            inverse = torch.linalg.inv(dense(later, later) - lower @ upper)
            self.inverses.append(domain.tensor(pruned(inverse)))
            onward.append(Coupling(number + 1, number, domain.tensor(pruned(-inverse @ lower))))
            back.insert(0, Coupling(number, number + 1, domain.tensor(pruned(-upper))))
        self.couplings = onward + back
        places = np.full(size, len(unknowns))  # nodes that are no unknowns read a padded zero
        places[unknowns] = np.arange(len(unknowns))
        self.unknowns, self.places = (torch.tensor(index, device=domain.device) for index in (unknowns, places))

    def solve(self, right: Tensor, adjoint: bool) -> Tensor:
        solution = right.new_empty(right.shape)
        for some, out in zip(right.split(AT_ONCE), solution.split(AT_ONCE), strict=True):
            out.copy_(self._solve_columns(some.T.contiguous(), adjoint).T)
        return solution

    def _solve_columns(self, right: Tensor, adjoint: bool) -> Tensor:
        given = right.index_select(0, self.unknowns).split(self.sizes)
        whole = right.new_empty(len(self.unknowns) + 1, right.shape[1])
        *results, past_the_end = whole.split([*self.sizes, 1])
        past_the_end.zero_()
        if adjoint:
            for target, source, matrix in reversed(self.couplings):
                given[source].addmm_(matrix.mH, given[target])
        for inverse, block, result in zip(self.inverses, given, results, strict=True):
            torch.mm(inverse.mH if adjoint else inverse, block, out=result)
        if not adjoint:
            for target, source, matrix in self.couplings:
                results[target].addmm_(matrix, results[source])
        return whole.index_select(0, self.places)
