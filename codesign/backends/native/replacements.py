"""The kernels' own ways to do the primitives of physics, inside a traced step and on plain CPU tensors."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.backends.native.kernel import Kernel
from codesign.backends.native.library import float32_kernels, kernels, library
from codesign.backends.native.products import through_sparse
from codesign.backends.native.program import Place, Program
from codesign.backends.native.sparse_lu import SparseLU
from codesign.backends.native.tracing import Traced, unwatched
from codesign.backends.shared import Shared
from codesign.backends.threads import kernel_threads
from codesign.primitives import RowMap, map_rows
from codesign.space import fronts, solvers, sparse_map
from codesign.spde import normal_numbers
from codesign.spde.stepping import propagators


def _is_traced(values: Tensor) -> bool:
    return isinstance(values, Traced)


def _has_rows_to_run(values: Tensor) -> bool:
    return bool(kernels(values) and values.numel())


@map_rows.replace_where(_has_rows_to_run)
def _map_rows(values: Tensor, mapping: RowMap) -> Tensor:
    inputs, nothing = [values[None] if values.dim() == 2 else values], Shared()
    if values.dtype not in mapping.translations:
        mapping.translations[values.dtype] = Kernel.of(lambda _, rows: [mapping.function(rows)], inputs, nothing)
    kernel = mapping.translations[values.dtype]
    (result,) = kernel.new_outputs(*inputs[0].shape[:2])
    kernel.bind(nothing, inputs, [result])(0, len(result))
    return result[0] if values.dim() == 2 else result


@sparse_map.sparse_product.replace_where(_is_traced)
def _sparse_product(values: Any, mapping: sparse_map.SparseMap) -> Tensor:
    return through_sparse(values.reshape(-1, values.shape[-1]), mapping.matrix).reshape(*values.shape[:-1], -1)


@solvers.solve_sparse.replace_where(lambda right: _is_traced(right) or _has_rows_to_run(right))
def _solve_sparse(right: Tensor, solver: solvers.Solver, adjoint: bool) -> Tensor:
    return solver.solve_by(solver.fronts if solver.is_large else solver.factors(SparseLU), right, adjoint)


@solvers.solve_definite.replace_where(_is_traced)
def _solve_definite(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Spell out Gaussian elimination, which such a matrix allows without pivoting."""
    if vectors.dim() == 3:
        return _solve_for_many(matrices, vectors)
    rest, rows = torch.cat([matrices, vectors[..., None]], dim=2), []
    for _ in range(vectors.shape[1]):
        rows.append(rest[:, 0, 1:] / -rest[:, 0, :1])
        if rest.shape[1] > 1:
            rest = torch.addcmul(rest[:, 1:, 1:], rest[:, 1:, :1], rows[-1][:, None])
    known = -torch.ones_like(vectors[:, :1])
    for row in reversed(rows):
        known = torch.cat([(row * known).sum(1, keepdim=True), known], dim=1)
    return known[:, :-1]


def _solve_for_many(matrices: Tensor, columns: Tensor) -> Tensor:
    """Eliminate above each pivot too, as Gauss and Jordan do. The rows move up in turn, so the pivot is the first."""
    rest = torch.cat([matrices, columns], dim=2)
    for _ in range(columns.shape[1]):
        row = rest[:, :1, 1:] * (1 / rest[:, :1, :1])
        rest = torch.cat([torch.addcmul(rest[:, 1:, 1:], -rest[:, 1:, :1], row), row], dim=1)
    return rest


@fronts.substitute.replace_where(_is_traced)
def _substitute(right: Traced, factors: list[fronts.Front], adjoint: bool) -> Tensor:
    rows = right.numbers[0].copy()
    with unwatched():  # the factors are constants, and there are thousands of them
        fronts.sweep(factors, partial(_trace_product, right.owner.program, rows), adjoint)
    return right.owner.wrap(rows, right.shape, right.dtype)


def _trace_product(
    program: Program, rows: np.ndarray, target: Tensor, matrix: Tensor, source: Tensor, adds: bool
) -> None:
    if matrix.numel():
        place, start = Place(program.hold(matrix), int(matrix.storage_offset())), rows[None, target.numpy()]
        rows[target.numpy()] = program.dense(place, matrix.T, rows[None, source.numpy()], start if adds else None)


@propagators.sparse_factors_pay.replace_where(_is_traced)
def _always(like: Tensor, unknowns: int) -> bool:
    return True


@propagators.sparse_factors_pay.replace_where(kernels)
def _beyond_the_cost_of_a_call(like: Tensor, unknowns: int) -> bool:
    return unknowns > propagators.MAX_DENSE_BESIDE_FACTORS


@normal_numbers.source_of.replace_where(float32_kernels)
def _source(like: Tensor) -> str:
    return "the C kernels"


@normal_numbers.fill_normal.replace_where(float32_kernels)
def _fill_normal(like: Tensor, key: tuple[int, ...], rows: range, columns: int) -> Tensor:
    numbers = like.new_empty(len(rows), columns)
    library().normal(normal_numbers.seed_of(key), rows.start, len(rows), columns, kernel_threads(), numbers.data_ptr())
    return numbers
