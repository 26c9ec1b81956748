"""Solves one sparse linear system for many right-hand sides, with gradients, by sparse or banded LU factors.

The sparse factors come from SuperLU (Demmel, Eisenstat, Gilbert, Li and Liu, 1999, "A supernodal approach to sparse
partial pivoting"). They solve either in SciPy or by substitution in the C kernels.
"""

import hashlib
import itertools
import weakref
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.native.kernel import Mapped
from codesign.native.library import kernels
from codesign.native.products import through_sparse
from codesign.native.tracing import Traced
from codesign.spde.space.domain import Domain

ACCURATE = 2e-6
"""The largest relative error allowed in a float32 solve. A matrix that exceeds it is solved in float64."""
MAX_BAND_NUMBERS = 1 << 26
"""The most numbers that the dense blocks of a banded factorisation may hold."""
LEAST_BLOCK = 48
"""The fewest unknowns in a block, other than the last."""
AT_ONCE = 256
"""The number of right-hand sides that are solved together. More would not stay in the cache."""

_in_use: "weakref.WeakValueDictionary[Any, Factors]" = weakref.WeakValueDictionary()


class Factors:
    """The LU factors of a real or complex matrix that couples the `unknowns`, which are some of `size` values.

    Right-hand sides and solutions are (batch, size). Solutions are zero outside the unknowns.
    """

    def __init__(self, matrix: sparse.csr_array, unknowns: np.ndarray, size: int) -> None:
        from scipy.sparse.linalg import splu

        self.unknowns, self.size, self.dtype = unknowns, size, matrix.dtype
        self.parts = 2 if np.iscomplexobj(matrix) else 1
        # Complex matrices come from waves and need pivoting, under which the symmetric ordering fills in badly.
        ordering = "COLAMD" if self.parts == 2 else "MMD_AT_PLUS_A"
        self.lu = splu(matrix.tocsc(), ordering, diag_pivot_thresh=0.1, options={"SymmetricMode": self.parts == 1})
        self.mapped = {adjoint: Mapped(partial(self._accurately, adjoint=adjoint)) for adjoint in (False, True)}

    def solve(self, right: Tensor, adjoint: bool) -> Tensor:
        """Solve with the matrix or its adjoint in SciPy, on the host."""
        given = right.detach().cpu().numpy()[:, self.unknowns].T.astype(self.dtype)
        result = np.zeros(right.shape, dtype=self.dtype)
        result[:, self.unknowns] = self.lu.solve(given, "H" if adjoint else "N").T
        return torch.from_numpy(result).to(right)

    def solve_in_kernels(self, right: Tensor, adjoint: bool) -> Tensor:
        """Solve with the matrix or its adjoint in the C kernels, for plain or traced values."""
        if self.parts == 1:
            return self.mapped[adjoint](right)
        solution = self.mapped[adjoint](torch.view_as_real(right.resolve_conj()).flatten(1))
        return torch.view_as_complex(solution.unflatten(1, (-1, 2)))

    def _accurately(self, right: Tensor, adjoint: bool) -> Tensor:
        if right.dtype == torch.float32 and not self._suits_float32:
            return self._substitute(right.double(), adjoint).float()
        return self._substitute(right, adjoint)

    @cached_property
    def _suits_float32(self) -> bool:
        """Whether float32 substitution is accurate enough, judged on a constant and a random right-hand side."""
        probes = torch.ones(2, self.parts * self.size, dtype=torch.float64)
        probes[1] = torch.from_numpy(np.random.default_rng(0).standard_normal(probes.shape[1]))
        substitute = Mapped(partial(self._substitute, adjoint=False))
        exact = substitute(probes)
        return bool(((substitute(probes.float()) - exact).norm(dim=1) <= ACCURATE * exact.norm(dim=1)).all())

    def _substitute(self, right: Any, adjoint: bool) -> Tensor:
        """Trace forward and back substitution for (1, parts * size) values, with complex parts interleaved."""
        lu = self.lu
        entering, leaving = (lu.perm_c, lu.perm_r) if adjoint else (lu.perm_r, lu.perm_c)
        values = right.view(-1, self.parts)[torch.from_numpy(self.unknowns[np.argsort(entering)])]
        for recurrence in self._adjoint_sweeps if adjoint else self._sweeps:
            values = through_sparse(values.reshape(1, -1), recurrence).view(-1, self.parts).flip(0)
        places = np.full(self.size, len(leaving))  # nodes that are no unknowns read a padded zero
        places[self.unknowns] = leaving
        return torch.nn.functional.pad(values, (0, 0, 0, 1))[torch.from_numpy(places)].view(1, -1)

    @cached_property
    def _sweeps(self) -> list[sparse.csr_array]:
        return _as_recurrences(self.lu.L, self.lu.U)

    @cached_property
    def _adjoint_sweeps(self) -> list[sparse.csr_array]:
        return _as_recurrences(self.lu.U.conj().T, self.lu.L.conj().T)


def _as_recurrences(lower: sparse.sparray, upper: sparse.sparray) -> list[sparse.csr_array]:
    """Rewrite two triangular solves as real matrices that map [right-hand side, solution so far] to the solution.

    The second numbers the unknowns from the last one, so that it too refers only to earlier results.
    """
    recurrences = []
    for triangle in (sparse.csr_array(lower), sparse.csr_array(upper)[::-1, ::-1]):
        scale = sparse.diags_array(1 / triangle.diagonal())
        matrix = sparse.hstack([scale, -scale @ sparse.tril(triangle, -1)], format="csr")
        if np.iscomplexobj(matrix):
            matrix = sparse.kron(matrix.real, np.eye(2), "csr") + sparse.kron(matrix.imag, [[0, -1], [1, 0]], "csr")
        matrix.eliminate_zeros()
        recurrences.append(sparse.csr_array(matrix.sorted_indices()))
    return recurrences


def factors_of(matrix: sparse.csr_array, unknowns: np.ndarray, size: int) -> Factors:
    """Factorise a matrix, or return the factors of an equal one that are still in use.

    A problem is set up in both precisions, which thus share one factorisation.
    """
    arrays = (matrix.data, matrix.indices, matrix.indptr, unknowns)
    key = (size, hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest())
    factors = _in_use.get(key) or Factors(matrix, unknowns, size)
    return _in_use.setdefault(key, factors)


class Solver:
    """Maps (batch, size) right-hand sides b to the x for which A x = b on the free unknowns, and x = 0 elsewhere.

    The C kernels solve with sparse LU factors, and PyTorch with dense blocks along the band.

    Args:
        matrix: The (size, size) matrix A, over all nodes of one or more fields.
        free: A mask of the unknowns to solve for.
        domain: The nodes' domain, which also gives the device and the precision.
    """

    def __init__(self, matrix: sparse.csr_array, free: np.ndarray, domain: Domain) -> None:
        self.matrix, self.unknowns, self.domain = matrix, np.flatnonzero(free), domain
        self.inner = matrix[self.unknowns][:, self.unknowns]
        if not kernels(domain.tensor(0)):
            _ = self.in_pytorch  # made now, since tensors first made during validation could not join a graph

    def __call__(self, right: Tensor) -> Tensor:
        return _Solve.apply(right, self) if right.requires_grad else self.solve(right, adjoint=False)

    def solve(self, right: Tensor, adjoint: bool) -> Tensor:
        """Solve with A or its adjoint, without recording a gradient."""
        if isinstance(right, Traced) or (kernels(right) and len(right)):
            return self.factors.solve_in_kernels(right, adjoint)
        return self.in_pytorch.solve(right, adjoint)

    @cached_property
    def factors(self) -> Factors:
        return factors_of(self.inner, self.unknowns, self.matrix.shape[0])

    @cached_property
    def in_pytorch(self) -> "Bands | Factors":
        """The solver used without the kernels: dense bands, or SciPy on the host if they would be too large."""
        inner, nodes = self.inner, self.unknowns % self.domain.size
        orders = [np.argsort(ranks[nodes], kind="stable") for ranks in _rankings(self.matrix, self.domain)]
        order, ends = min(((order, _block_ends(inner[order][:, order])) for order in orders), key=lambda c: _area(c[1]))
        if _area(ends) > MAX_BAND_NUMBERS / 3:
            return self.factors
        return Bands(inner[order][:, order], self.unknowns[order], ends, self.matrix.shape[0], self.domain)


class _Solve(torch.autograd.Function):
    """A linear solve whose backward pass solves the adjoint system."""

    @staticmethod
    def forward(context: Any, right: Tensor, solver: Solver) -> Tensor:
        context.solver = solver
        return solver.solve(right, adjoint=False)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return context.solver.solve(gradient, adjoint=True), None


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
