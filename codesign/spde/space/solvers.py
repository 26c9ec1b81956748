"""Solves one sparse system for many right-hand sides, differentiably."""

import itertools
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.spde.space.domain import Domain

MAX_BAND_NUMBERS = 1 << 26
LEAST_BLOCK = 48
AT_ONCE = 256
"""Right-hand sides. More would not stay in the cache."""


class Solver(ABC):
    """Maps (batch, unknowns) b to x, where A x = b on the free unknowns and x = 0 on the others."""

    def __call__(self, right: Tensor) -> Tensor:
        return _Solve.apply(right, self) if right.requires_grad else self.solve(right, transposed=False)

    @abstractmethod
    def solve(self, right: Tensor, transposed: bool) -> Tensor: ...


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, right: Tensor, solver: Solver) -> Tensor:
        context.solver = solver
        return solver.solve(right, transposed=False)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return context.solver.solve(gradient.conj_physical(), transposed=True).conj_physical(), None


def make_solver(matrix: sparse.csr_array, free: np.ndarray, domain: Domain) -> Solver:
    """For a matrix over all parts and nodes."""
    unknowns = np.flatnonzero(free)
    inner = matrix[unknowns][:, unknowns]
    candidates = [np.argsort(ranks[unknowns % domain.size], kind="stable") for ranks in _rankings(matrix, domain)]
    order, ends = min(((order, _block_ends(inner[order][:, order])) for order in candidates), key=lambda c: _area(c[1]))
    if _area(ends) > MAX_BAND_NUMBERS / 3:
        return LuSolver(inner, unknowns)
    return BandSolver(inner[order][:, order], unknowns[order], ends, len(free), domain)


def _rankings(matrix: sparse.csr_array, domain: Domain) -> list[np.ndarray]:
    """Orders of the nodes in which neighbours are near: along each axis, and outward from one end."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    entries = matrix.tocoo()
    links = (np.ones(entries.nnz), (entries.row % domain.size, entries.col % domain.size))
    outward = reverse_cuthill_mckee(sparse.csr_matrix(links, shape=(domain.size, domain.size)))
    return [*(np.argsort(np.argsort(line, kind="stable")) for line in domain.points.T), np.argsort(outward)]


def _block_ends(matrix: sparse.csr_array) -> list[int]:
    """Cuts the unknowns into blocks, each of which is coupled to the next and to no later one."""
    entries, size = matrix.tocoo(), matrix.shape[0]
    reach = np.arange(size)
    np.maximum.at(reach, np.minimum(entries.row, entries.col), np.maximum(entries.row, entries.col))
    reach, ends = np.maximum.accumulate(reach), [0]
    while ends[-1] < size:
        needed = reach[ends[-1] - 1] + 1 if ends[-1] else 0
        ends.append(int(min(max(needed, ends[-1] + LEAST_BLOCK), size)))
    return ends


def _area(ends: list[int]) -> int:
    return int(np.square(np.diff(ends)).sum())


class Coupling(NamedTuple):
    """x[target] += matrix @ x[source], by the numbers of two blocks."""

    target: int
    source: int
    matrix: Tensor


class BandSolver(Solver):
    """Block-tridiagonal elimination. It is all small dense products, so it runs on any device."""

    def __init__(
        self, matrix: sparse.csr_array, unknowns: np.ndarray, ends: list[int], size: int, domain: Domain
    ) -> None:
        def on_device(block: Tensor) -> Tensor:
            # Entries this small change nothing, and their subnormal products slow a CPU severely.
            return domain.tensor(block * (block.abs() > 1e-20 * block.abs().max()))

        def dense(rows: slice, columns: slice) -> Tensor:
            return torch.from_numpy(matrix[rows, columns].toarray())

        blocks, self.sizes = list(map(slice, ends, ends[1:])), np.diff(ends).tolist()
        inverse = torch.linalg.inv(dense(blocks[0], blocks[0]))
        self.inverses = [on_device(inverse)]
        onward: list[Coupling] = []
        back: list[Coupling] = []
        for number, (earlier, later) in enumerate(itertools.pairwise(blocks)):
            lower, upper = dense(later, earlier), inverse @ dense(earlier, later)
            inverse = torch.linalg.inv(dense(later, later) - lower @ upper)
            self.inverses.append(on_device(inverse))
            onward.append(Coupling(number + 1, number, on_device(-inverse @ lower)))
            back.insert(0, Coupling(number, number + 1, on_device(-upper)))
        self.couplings = onward + back
        places = np.full(size, len(unknowns))  # the others take a zero from past the end
        places[unknowns] = np.arange(len(unknowns))
        self.unknowns, self.places = (torch.tensor(index, device=domain.device) for index in (unknowns, places))

    def solve(self, right: Tensor, transposed: bool) -> Tensor:
        solution = right.new_empty(right.shape)
        for some, out in zip(right.split(AT_ONCE), solution.split(AT_ONCE), strict=True):
            out.copy_(self._solve_columns(some.T.contiguous(), transposed).T)
        return solution

    def _solve_columns(self, right: Tensor, transposed: bool) -> Tensor:
        given = right.index_select(0, self.unknowns).split(self.sizes)
        whole = right.new_empty(len(self.unknowns) + 1, right.shape[1])
        *results, past_the_end = whole.split([*self.sizes, 1])
        past_the_end.zero_()
        if transposed:
            for target, source, matrix in reversed(self.couplings):
                given[source].addmm_(matrix.T, given[target])
        for inverse, block, result in zip(self.inverses, given, results, strict=True):
            torch.mm(inverse.T if transposed else inverse, block, out=result)
        if not transposed:
            for target, source, matrix in self.couplings:
                results[target].addmm_(matrix, results[source])
        return whole.index_select(0, self.places)


class LuSolver(Solver):
    """For a band too wide to hold: SciPy's factorisation, which runs on the CPU."""

    def __init__(self, matrix: sparse.csr_array, unknowns: np.ndarray) -> None:
        from scipy.sparse.linalg import splu

        self.unknowns, self.dtype = unknowns, matrix.dtype
        # The ordering for a dominant diagonal fills in badly where waves force the solver to pivot.
        self.factors = splu(matrix.tocsc(), permc_spec="COLAMD" if np.iscomplexobj(matrix) else "MMD_AT_PLUS_A")

    def solve(self, right: Tensor, transposed: bool) -> Tensor:
        given = right.detach().cpu().numpy()[:, self.unknowns].T.astype(self.dtype)
        result = np.zeros(right.shape, dtype=self.dtype)
        result[:, self.unknowns] = self.factors.solve(given, "T" if transposed else "N").T
        return torch.from_numpy(result).to(right)
