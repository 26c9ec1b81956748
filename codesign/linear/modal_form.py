"""Restates a large model in the eigenvectors of its state matrix. None is dropped, so it is the same model.

The state matrix then has two entries in a row, and a step of a Riccati recursion takes n² operations in place of n³.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from codesign.linear.model import LinearModel, each
from codesign.linear.transitions import LARGE_ORDER

FEWEST_STEPS = 16
"""The steps of a recursion that take as long as finding the modes."""
ROUNDING = 1e-9
"""The share by which a matrix may have changed, once it has been restated in the modes and back."""

_modes = WeakIdKeyDictionary()
"""The `_Modes` of each state matrix that is still in use, or None where they proved inaccurate."""


class ModalForm(NamedTuple):
    model: LinearModel
    into: Tensor | None
    """The matrix from the given model's states to this one's. It is None if the model is the given one."""


def modal_form(model: LinearModel) -> ModalForm:
    """Return the model in its modes; or as it is, if it is small, changes over time, or has no accurate modes."""
    transition, steps = model.transition[0], len(model.transition)
    lists = (model.transition, model.noise_covariance, model.quadratic)
    is_constant = all(matrix is own[0] for own in lists for matrix in own)
    if model.order > LARGE_ORDER and steps >= FEWEST_STEPS and is_constant:
        try:
            if transition not in _modes:
                _modes[transition] = _Modes(transition)
            if modes := _modes[transition]:
                return ModalForm(modes.restated(model), modes.into)
        except (_Inaccurate, np.linalg.LinAlgError):  # as with strong advection, whose eigenvectors are nearly alike
            _modes[transition] = None
    return ModalForm(model, None)


class _Inaccurate(Exception):
    """Rounding errors would show in these coordinates."""


class _Modes:
    """The real eigenvectors of a matrix, with two for each pair of complex ones."""

    def __init__(self, transition: Tensor) -> None:
        if not transition.isfinite().all():
            raise _Inaccurate
        balanced, (scales, _) = scipy.linalg.matrix_balance(transition.numpy(), permute=False, separate=True)
        poles, vectors = np.linalg.eig(balanced)
        vectors, blocks = np.where(poles.imag < 0, -vectors.imag, vectors.real), np.diag(poles.real)
        first = np.flatnonzero(poles.imag > 0)  # LAPACK puts its conjugate next
        blocks[first, first + 1], blocks[first + 1, first] = poles.imag[first], -poles.imag[first]
        self.back = torch.from_numpy(scales[:, None] * vectors)
        self.into = torch.from_numpy(np.linalg.inv(vectors) / scales)
        self.transition = torch.from_numpy(blocks)
        _require_same(transition, self.back, self.transition, self.into)
        self._covariances, self._costs, self._inputs, self._outputs = (WeakIdKeyDictionary() for _ in range(4))

    def restated(self, model: LinearModel) -> LinearModel:
        into, back, to_state = self.into, self.back, model.to_state
        covariance = _remembered(self._covariances, lambda matrix: _congruent(matrix, into, back))
        cost = _remembered(self._costs, lambda matrix: _congruent(matrix, back.T, into.T))
        return replace(
            model,
            transition=[self.transition] * len(model.transition),
            forcing=each(model.forcing, _remembered(self._inputs, into.matmul)),
            noise_covariance=each(model.noise_covariance, covariance),
            offset=model.offset @ into.T,
            quadratic=each(model.quadratic, cost),
            linear=model.linear @ back,
            set_points=model.set_points._replace(pulls=model.set_points.pulls @ back),
            initial_mean=into @ model.initial_mean,
            initial_moment=covariance(model.initial_moment),
            to_state=back if to_state is None else _remembered(self._outputs, lambda own: own @ back)(to_state),
            told=model.told and model.told._replace(rows=model.told.rows @ back),
        )


def _remembered(known: WeakIdKeyDictionary, change: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Change each matrix only once, since the hedges of a model share most of theirs."""

    def changed(matrix: Tensor) -> Tensor:
        if matrix not in known:
            known[matrix] = change(matrix)
        return known[matrix]

    return changed


def _congruent(matrix: Tensor, change: Tensor, inverse: Tensor) -> Tensor:
    """Return  change matrix changeᵀ.  A diagonal matrix may be given as a vector."""
    changed = (change * matrix if matrix.dim() == 1 else change @ matrix) @ change.T
    _require_same(matrix.diag() if matrix.dim() == 1 else matrix, inverse, changed, inverse.T)
    return changed


def _require_same(matrix: Tensor, left: Tensor, middle: Tensor, right: Tensor) -> None:
    """Compare a matrix with a product of three, on a few random vectors."""
    probes = torch.randn(len(matrix), 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    expected = matrix @ probes
    if not (left @ (middle @ (right @ probes)) - expected).norm() <= ROUNDING * expected.norm():
        raise _Inaccurate
