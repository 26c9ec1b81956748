"""Solves a sparse system in the C kernels, by substitution in its LU factors.

The factors come from SuperLU (Demmel, Eisenstat, Gilbert, Li and Liu, 1999, "A supernodal approach to sparse partial
pivoting").
"""

from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.backends.native.products import through_sparse
from codesign.primitives import RowMap
from codesign.space.sparse_map import as_real

ACCURATE = 2e-6
"""The largest relative error allowed in a float32 solve. A matrix that exceeds it is solved in float64."""
STABLE = 1e-12
"""The largest backward error of complex factors that were made without pivoting."""


class SparseLU:
    """The LU factors of a real or complex matrix that couples the `unknowns`, which are some of `size` values.

    Right-hand sides and solutions are (batch, parts * size), with complex parts interleaved. Solutions are zero outside
    the unknowns.
    """

    def __init__(self, matrix: sparse.csr_array, unknowns: np.ndarray, size: int) -> None:
        self.unknowns, self.size = unknowns, size
        self.parts = 2 if np.iscomplexobj(matrix) else 1
        self.lu = _factorised(matrix.tocsc())
        self.mapped = {adjoint: RowMap(partial(self._accurately, adjoint=adjoint)) for adjoint in (False, True)}

    def solve(self, right: Tensor, adjoint: bool) -> Tensor:
        """Solve with the matrix or its adjoint, for plain or traced values."""
        return self.mapped[adjoint](right)

    def _accurately(self, right: Tensor, adjoint: bool) -> Tensor:
        if right.dtype == torch.float32 and not self._suits_float32:
            return self._substitute(right.double(), adjoint).float()
        return self._substitute(right, adjoint)

    @cached_property
    def _suits_float32(self) -> bool:
        """Whether float32 substitution is accurate enough, judged on a constant and a random right-hand side."""
        probes = torch.ones(2, self.parts * self.size, dtype=torch.float64)
        probes[1] = torch.from_numpy(np.random.default_rng(0).standard_normal(probes.shape[1]))
        substitute = RowMap(partial(self._substitute, adjoint=False))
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


def _factorised(matrix: sparse.csc_array) -> Any:
    """Return SuperLU's factors, in the symmetric ordering where that is accurate."""
    from scipy.sparse.linalg import splu

    in_symmetric_order = partial(splu, matrix, "MMD_AT_PLUS_A", options={"SymmetricMode": True})
    if not np.iscomplexobj(matrix):
        return in_symmetric_order(diag_pivot_thresh=0.1)
    # A wave's diagonal only looks small, by the units of its fields. Pivoting would triple the factors.
    factors = in_symmetric_order(diag_pivot_thresh=0.0)
    right = np.random.default_rng(0).standard_normal(matrix.shape[0]).astype(matrix.dtype)
    solved = factors.solve(right)
    if (abs(matrix @ solved - right) <= STABLE * (abs(matrix) @ abs(solved) + abs(right))).all():
        return factors
    return splu(matrix, "COLAMD", diag_pivot_thresh=0.1, options={"SymmetricMode": False})


def _as_recurrences(lower: sparse.sparray, upper: sparse.sparray) -> list[sparse.csr_array]:
    """Rewrite two triangular solves as real matrices that map [right-hand side, solution so far] to the solution.

    The second numbers the unknowns from the last one, so that it too refers only to earlier results.
    """
    recurrences = []
    for triangle in (sparse.csr_array(lower), sparse.csr_array(upper)[::-1, ::-1]):
        scale = sparse.diags_array(1 / triangle.diagonal())
        matrix = sparse.hstack([scale, -scale @ sparse.tril(triangle, -1)], format="csr")
        matrix.eliminate_zeros()
        if np.iscomplexobj(matrix):
            matrix = _in_blocks(matrix)
        recurrences.append(sparse.csr_array(matrix.sorted_indices()))
    return recurrences


def _in_blocks(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return the real form of a complex matrix with its 2 x 2 blocks whole, which the kernels apply twice as fast."""
    return sparse.csr_array(as_real(matrix).tobsr((2, 2)).tocsr())
