"""Solves one sparse linear system for many right-hand sides, with gradients, by the factors that suit it."""

import hashlib
import weakref
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.primitives import Primitive
from codesign.space.bands import Bands, bands_of
from codesign.space.domain import Domain
from codesign.space.multifrontal import Multifrontal

WIDE_CUT = 220
"""The unknowns in a cut through the domain from which dense blocks make the factors quicker."""

_in_use: "weakref.WeakValueDictionary[Any, Any]" = weakref.WeakValueDictionary()


class Solver:
    """Maps (batch, size) right-hand sides b to the x for which A x = b on the free unknowns, and x = 0 elsewhere.

    A large system is solved by the multifrontal method. A small one has dense blocks along its band, unless a
    backend has factors of its own.

    Args:
        matrix: The (size, size) matrix A, over all nodes of one or more fields.
        free: A mask of the unknowns to solve for.
        domain: The nodes' domain, which also gives the device and the precision.
        has_thin_factors: Whether it is mostly tridiagonal, so that no size makes it large.
    """

    def __init__(
        self, matrix: sparse.csr_array, free: np.ndarray, domain: Domain, has_thin_factors: bool = False
    ) -> None:
        self.matrix, self.unknowns, self.domain = matrix, np.flatnonzero(free), domain
        self.is_large = not has_thin_factors and len(self.unknowns) ** (1 - 1 / domain.dims) > WIDE_CUT
        self._factors: dict[type, Any] = {}

    def __call__(self, right: Tensor) -> Tensor:
        return _Solve.apply(right, self) if right.requires_grad else self.solve(right, adjoint=False)

    def solve(self, right: Tensor, adjoint: bool) -> Tensor:
        """Solve with A or its adjoint, without recording a gradient."""
        return solve_sparse(right, self, adjoint)

    def solve_by(self, factors: Any, right: Tensor, adjoint: bool) -> Tensor:
        """Solve with factors that take real values, in which complex parts are interleaved."""
        if not np.iscomplexobj(self.matrix):
            return factors.solve(right, adjoint)
        solution = factors.solve(torch.view_as_real(right.resolve_conj()).flatten(1), adjoint)
        return torch.view_as_complex(solution.unflatten(1, (-1, 2)))

    @cached_property
    def bands(self) -> Bands | None:
        with torch.inference_mode(False):  # tensors first made during validation could not join a graph
            return bands_of(self.matrix, self.unknowns, self.domain)

    @property
    def fronts(self) -> Multifrontal:
        return self.factors(Multifrontal, self.domain.points)

    def factors(self, kind: type, *more: np.ndarray) -> Any:
        """Return the factors that `kind` makes of the matrix, its unknowns, its size and any `more`."""
        if kind not in self._factors:
            self._factors[kind] = self._shared(kind, *more)
        return self._factors[kind]

    def _shared(self, kind: Any, *more: np.ndarray) -> Any:
        """Factorise the matrix, or return the factors of an equal one that are still in use.

        A problem is set up in both precisions, which thus share one factorisation.
        """
        inner, size = self.matrix[self.unknowns][:, self.unknowns], self.matrix.shape[0]
        arrays = (inner.data, inner.indices, inner.indptr, self.unknowns, *more)
        key = (kind, size, hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest())
        return _in_use.setdefault(key, _in_use.get(key) or kind(inner, self.unknowns, size, *more))


@Primitive
def solve_sparse(right: Tensor, solver: Solver, adjoint: bool) -> Tensor:
    return solver.bands.solve(right, adjoint) if solver.bands else solver.solve_by(solver.fronts, right, adjoint)


@Primitive
def solve_definite(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Solve each rollout's own small positive definite system, given (batch, n, n), and (batch, n) or (batch, n, k)."""
    return torch.linalg.solve_ex(matrices, vectors).result


class _Solve(torch.autograd.Function):
    """A linear solve whose backward pass solves the adjoint system."""

    @staticmethod
    def forward(context: Any, right: Tensor, solver: Solver) -> Tensor:
        context.solver = solver
        return solver.solve(right, adjoint=False)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return context.solver.solve(gradient, adjoint=True), None
