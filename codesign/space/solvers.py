"""Solves one sparse linear system for many right-hand sides, with gradients, by the factors that suit it."""

import hashlib
import weakref
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.backends.native.library import kernels
from codesign.backends.native.tracing import Traced
from codesign.space.bands import Bands, bands_of
from codesign.space.domain import Domain
from codesign.space.multifrontal import Multifrontal
from codesign.space.sparse_lu import SparseLU

WIDE_CUT = 220
"""The unknowns in a cut through the domain from which dense blocks make the factors quicker."""

_in_use: "weakref.WeakValueDictionary[Any, SparseLU | Multifrontal]" = weakref.WeakValueDictionary()


class Solver:
    """Maps (batch, size) right-hand sides b to the x for which A x = b on the free unknowns, and x = 0 elsewhere.

    A large system is solved by the multifrontal method. A small one has sparse LU factors in the C kernels, and dense
    blocks along the band in PyTorch.

    Args:
        matrix: The (size, size) matrix A, over all nodes of one or more fields.
        free: A mask of the unknowns to solve for.
        domain: The nodes' domain, which also gives the device and the precision.
    """

    def __init__(self, matrix: sparse.csr_array, free: np.ndarray, domain: Domain) -> None:
        self.matrix, self.unknowns, self.domain = matrix, np.flatnonzero(free), domain
        self.is_large = len(self.unknowns) ** (1 - 1 / domain.dims) > WIDE_CUT
        if not kernels(domain.tensor(0)):  # tensors first made during validation could not join a graph
            self.solve(domain.tensor(np.zeros((1, len(free)), matrix.dtype)), adjoint=False)

    def __call__(self, right: Tensor) -> Tensor:
        return _Solve.apply(right, self) if right.requires_grad else self.solve(right, adjoint=False)

    def solve(self, right: Tensor, adjoint: bool) -> Tensor:
        """Solve with A or its adjoint, without recording a gradient."""
        is_in_kernels = isinstance(right, Traced) or (kernels(right) and len(right))
        if not is_in_kernels and self.bands:
            return self.bands.solve(right, adjoint)
        factors = self.fronts if self.is_large or not is_in_kernels else self.sparse_lu
        if not np.iscomplexobj(self.matrix):
            return factors.solve(right, adjoint)
        solution = factors.solve(torch.view_as_real(right.resolve_conj()).flatten(1), adjoint)
        return torch.view_as_complex(solution.unflatten(1, (-1, 2)))

    @cached_property
    def bands(self) -> Bands | None:
        return bands_of(self.matrix, self.unknowns, self.domain)

    @cached_property
    def sparse_lu(self) -> SparseLU:
        return self._shared(SparseLU)

    @cached_property
    def fronts(self) -> Multifrontal:
        return self._shared(Multifrontal, self.domain.points)

    def _shared(self, kind: Any, *more: np.ndarray) -> Any:
        """Factorise the matrix, or return the factors of an equal one that are still in use.

        A problem is set up in both precisions, which thus share one factorisation.
        """
        inner, size = self.matrix[self.unknowns][:, self.unknowns], self.matrix.shape[0]
        arrays = (inner.data, inner.indices, inner.indptr, self.unknowns, *more)
        key = (kind, size, hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest())
        return _in_use.setdefault(key, _in_use.get(key) or kind(inner, self.unknowns, size, *more))


class _Solve(torch.autograd.Function):
    """A linear solve whose backward pass solves the adjoint system."""

    @staticmethod
    def forward(context: Any, right: Tensor, solver: Solver) -> Tensor:
        context.solver = solver
        return solver.solve(right, adjoint=False)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return context.solver.solve(gradient, adjoint=True), None
