"""Solves a large sparse system with multifrontal factors in float32, and refines the solution where more is needed.

This is mixed-precision iterative refinement (Moler, 1967, "Iterative refinement in floating point", J. ACM 14). The
factors of a large solid would not fit in memory in both precisions.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from codesign.primitives import RowMap
from codesign.space.dissection import dissect
from codesign.space.fronts import Front, factorise, substitute
from codesign.space.sparse_map import SparseMap, as_real
from codesign.waiting import waiting_for

TOLERANCES = {torch.float32: 2e-5, torch.float64: 1e-9}
"""The relative error of a solve in each precision."""
MOST_PASSES = 3
RANGE_STEP = 30.0
"""The logarithm of the steps in which right-hand sides are scaled."""

_is_rough: ContextVar[bool] = ContextVar("rough", default=False)


@contextmanager
def rough_solves(is_rough: bool = True) -> Iterator[None]:
    """Let large float64 solves be only as accurate as float32 ones, which halves their time."""
    token = _is_rough.set(is_rough)
    try:
        yield
    finally:
        _is_rough.reset(token)


class Multifrontal:
    """The factors of a real or complex matrix that couples the `unknowns`, which are some of `size` values.

    Right-hand sides and solutions are (batch, parts * size), with complex parts interleaved. Solutions are zero outside
    the unknowns.

    Args:
        points: The nodes' coordinates. The values are those of each field in turn.
    """

    def __init__(self, matrix: sparse.csr_array, unknowns: np.ndarray, size: int, points: np.ndarray) -> None:
        nodes = unknowns % len(points)
        if np.iscomplexobj(matrix):
            matrix = as_real(matrix)
            nodes, unknowns, size = nodes.repeat(2), (2 * unknowns[:, None] + [0, 1]).ravel(), 2 * size
        self.matrix, self.unknowns = sparse.csr_array(matrix), unknowns
        self.places = np.full(size, len(unknowns))  # nodes that are no unknowns read a padded zero
        self.places[unknowns] = np.arange(len(unknowns))
        with waiting_for("factorising the equations"), torch.inference_mode(False), torch.no_grad():
            pieces = dissect(self.matrix, nodes, points)
            for dtype in TOLERANCES:
                self.fronts = factorise(self.matrix, pieces, dtype)
                self.copies: dict[torch.device, tuple[list[Front], list[Tensor]]] = {}
                errors = self._errors()
                if errors[-1] <= TOLERANCES[torch.float64]:
                    break
        self.passes = {dtype: 1 + sum(error > most for error in errors[:-1]) for dtype, most in TOLERANCES.items()}
        self.mapped: dict[tuple[bool, bool], RowMap] = {}
        self.products: dict[tuple[torch.device, bool], SparseMap] = {}

    def solve(self, right: Tensor, adjoint: bool) -> Tensor:
        """Solve with the matrix or its adjoint."""
        is_rough = _is_rough.get() and right.dtype == torch.float64
        refined = partial(self._refined, adjoint=adjoint, is_rough=is_rough)
        return self.mapped.setdefault((adjoint, is_rough), RowMap(refined))(right)

    def _errors(self) -> list[float]:
        """Return the error after each pass, for a constant and for a random solution."""
        wanted = np.stack([np.ones(len(self.unknowns)), np.random.default_rng(0).standard_normal(len(self.unknowns))])
        missing = wanted
        errors: list[float] = []
        while len(errors) < MOST_PASSES and not (errors and errors[-1] <= TOLERANCES[torch.float64]):
            residual = torch.from_numpy(missing @ self.matrix.T).to(self.fronts[0].back.dtype)
            missing = missing - substitute(residual, self.fronts, False).numpy()
            errors.append(float((np.linalg.norm(missing, axis=1) / np.linalg.norm(wanted, axis=1)).max()))
        return errors

    def _refined(self, right: Tensor, adjoint: bool, is_rough: bool) -> Tensor:
        passes = self.passes[torch.float32 if is_rough else right.dtype]
        fronts, (unknowns, places) = self._on(right.device)
        given, kept = right[:, unknowns], fronts[0].back.dtype
        scale = _magnitude(given) if right.dtype == torch.float64 and not is_rough else None
        given = given if scale is None else given / scale
        solution = substitute(given.to(kept), fronts, adjoint)
        for _ in range(1, passes):
            solution = solution.double()
            residual = given.double() - self._product(right.device, adjoint)(solution)
            solution = solution + substitute(residual.to(kept), fronts, adjoint).double()
        solution = solution.to(right.dtype)
        return pad(solution if scale is None else solution * scale, (0, 1))[:, places]

    def _on(self, device: torch.device) -> tuple[list[Front], list[Tensor]]:
        """Return the fronts and the two lists of indices, on a device."""
        if device not in self.copies:
            with torch.inference_mode(False):
                self.copies[device] = (
                    [Front(*(part.to(device) for part in front)) for front in self.fronts],
                    [torch.tensor(index, device=device) for index in (self.unknowns, self.places)],
                )
        return self.copies[device]

    def _product(self, device: torch.device, adjoint: bool) -> SparseMap:
        if (device, adjoint) not in self.products:
            with torch.inference_mode(False):
                matrix = self.matrix.T if adjoint else self.matrix
                self.products[device, adjoint] = SparseMap(matrix, device, torch.float64)
        return self.products[device, adjoint]


def _magnitude(values: Tensor) -> Tensor:
    """Return a factor for each row that brings it within float32's range. It moves in steps, so it has no gradient."""
    sizes = values.abs().sum(1, keepdim=True)
    logarithms = torch.where(sizes > 0, sizes, torch.ones_like(sizes)).log()
    return (RANGE_STEP * (logarithms / RANGE_STEP + 0.5).floor()).exp()
