"""Rounds weights so that C can store them as small integers, and finds the matrices that it can store so exactly."""

import numpy as np
import torch
from torch import Tensor

FLOAT_BITS = 32
OWN_UNITS_FROM = 8
"""Rows of at least so many numbers are each worth a unit of their own."""


def rounded(matrix: Tensor, bits: int, by_row: bool = True) -> Tensor:
    """Round to integers of so many bits, times a power of two for each row, or for the whole."""
    if bits == FLOAT_BITS or not matrix.any():
        return matrix
    by_row = by_row and matrix.shape[-1] >= OWN_UNITS_FROM
    sizes = matrix.abs().amax(-1, keepdim=True) if by_row else matrix.abs().max()
    units = torch.from_numpy(_units(sizes.numpy(), bits)).to(matrix)
    return (matrix / units).round() * units


def as_integers(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return integers and their rows' units, or one unit for all, if they hold the matrix exactly in less room."""
    if not np.isfinite(matrix).all():
        return None
    for kind in (np.int8, np.int16):
        for sizes in (np.abs(matrix).max(keepdims=True), np.abs(matrix).max(1, keepdims=True)):
            units = _units(sizes, np.iinfo(kind).bits)
            integers = (matrix / units).astype(kind)
            if integers.nbytes + 4 * units.size < 4 * matrix.size and np.array_equal(integers * units, matrix):
                return integers, units.ravel()
    return None


def _units(sizes: np.ndarray, bits: int) -> np.ndarray:
    """Return the least powers of two in which integers of so many bits reach those sizes."""
    shares = np.asarray(sizes, dtype=float) / (2 ** (bits - 1) - 1)
    return np.asarray(2 ** np.ceil(np.log2(np.where(shares > 0, shares, 1))))
