"""The algebra of one step of a Riccati recursion, in the way that is quickest for the matrices' size and zeros.

It works on NumPy arrays, since an operation on small matrices takes PyTorch several times as long.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

LARGE_ORDER = 256
"""The order beyond which it pays to look for zeros in a matrix, and to make them by a change of coordinates."""
MOSTLY_ZERO = 0.03
UNTHREADED = 64
"""The longest side of a matrix that NumPy is sure to multiply on one thread."""


class Transition:
    """A matrix A, or one for each layout."""

    def __init__(self, matrix: Tensor) -> None:
        order = matrix.shape[-1]
        self.matrix, self._sparse = matrix, None
        if order > LARGE_ORDER and matrix.numel() == order**2 and matrix.count_nonzero() < MOSTLY_ZERO * order**2:
            self._sparse = sparse.csr_array(matrix.reshape(order, order).numpy())

    def __call__(self, states: Tensor) -> Tensor:
        """Advance (batch, order) states by the one matrix."""
        if self._sparse is None or type(states) is not Tensor:  # a backend may be tracing them
            return states @ self.matrix.mT
        return torch.from_numpy(self._sparse @ states.numpy().T).T

    def sandwich(self, inner: np.ndarray) -> np.ndarray:
        """Return A inner Aᵀ for (layouts, order, order) symmetric matrices."""
        if self._sparse is not None and len(inner) == 1:
            return (self._sparse @ (self._sparse @ inner[0]).T)[None]
        if _is_for_pytorch(inner):
            return (self.matrix @ torch.from_numpy(inner) @ self.matrix.mT).numpy()
        return mT(self._transposed) @ inner @ self._transposed

    @cached_property
    def _transposed(self) -> np.ndarray:
        return self.matrix.mT.contiguous().numpy()

    def squared(self) -> "Transition":
        if self._sparse is None:
            return Transition(self.matrix @ self.matrix)
        return Transition(torch.from_numpy((self._sparse @ self._sparse).toarray()))


def transitions(transposed: bool = False) -> Callable[[Tensor], Transition]:
    """Return a function that prepares each step's matrix, and keeps the two that alternate within a sample period."""
    return lru_cache(maxsize=2)(lambda matrix: Transition(matrix.mT if transposed else matrix))


def _is_for_pytorch(matrices: np.ndarray) -> bool:
    """Tell whether this is a single large matrix. NumPy would start threads for it, which compete with PyTorch's."""
    return max(matrices.shape[-2:]) > UNTHREADED and (matrices.ndim == 2 or len(matrices) == 1)


def times(rows: np.ndarray, square: np.ndarray) -> np.ndarray:
    """Multiply each layout's rows by a square matrix."""
    if _is_for_pytorch(square) and len(rows) == 1:
        return (torch.from_numpy(rows) @ torch.from_numpy(square)).numpy()
    return rows @ square


def less_product(squares: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return  squares - columns @ rows  for each layout."""
    if _is_for_pytorch(squares):
        return torch.baddbmm(*map(torch.from_numpy, (squares, columns, rows)), alpha=-1).numpy()
    product = columns @ rows
    return np.subtract(squares, product, out=product)


def traces(matrices: np.ndarray, other: Tensor) -> np.ndarray:
    """Return the trace of each symmetric matrix times one other."""
    return np.einsum("lij,ij->l", matrices, other.numpy())


def mT(matrices: np.ndarray) -> np.ndarray:
    """Transpose each matrix. Arrays have this attribute only from NumPy 2 on."""
    return matrices.swapaxes(-1, -2)


def symmetric(matrices: np.ndarray) -> np.ndarray:
    """Symmetrise matrices, since an unstable system would magnify their rounding errors."""
    if _is_for_pytorch(matrices):
        whole = torch.from_numpy(matrices)
        return (whole + whole.mT).mul_(0.5).numpy()
    total = matrices + mT(matrices)
    total *= 0.5
    return total


def solved(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve each layout's small system. A singular one gives no finite result, and leaves the others theirs."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        return torch.linalg.solve_ex(torch.from_numpy(matrices), torch.from_numpy(right)).result.numpy()
