"""Makes a sparse solve one operation of a graph. Spelled out, a large one would take minutes to compile."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from codesign.space.solvers import Solver, solve_sparse

_solvers: "weakref.WeakValueDictionary[int, Solver]" = weakref.WeakValueDictionary()
_is_recording: ContextVar[bool] = ContextVar("recording", default=False)


@contextmanager
def solves_as_one_operation(is_recording: bool = True) -> Iterator[None]:
    token = _is_recording.set(is_recording)
    try:
        yield
    finally:
        _is_recording.reset(token)


@solve_sparse.replace_where(lambda _: _is_recording.get(), first=True)
def _recorded(right: Tensor, solver: Solver, adjoint: bool) -> Tensor:
    _solvers[id(solver)] = solver
    return _solve(right.resolve_conj(), id(solver), adjoint)


@torch.library.custom_op("codesign::solve", mutates_args=())
def _solve(right: Tensor, solver: int, adjoint: bool) -> Tensor:
    with solves_as_one_operation(False):
        return solve_sparse(right, _solvers[solver], adjoint).clone(memory_format=torch.contiguous_format)


@_solve.register_fake
def _shape_of_solution(right: Tensor, solver: int, adjoint: bool) -> Tensor:
    return right.new_empty(right.shape)
