"""Sums the gradients of shared tensors over steps and rollouts, inside the backward kernel.

Each tile of rollouts has its own sums, so the result does not depend on the number of threads.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from codesign.backends.native.program import Instruction
from codesign.backends.native.reverse_mode import ReversePass
from codesign.backends.native.tracing import Trace
from codesign.backends.shared import Shared, viewed_like, whole_storage

WIDEST_BLOCK = 32
"""Rows of sums are padded to a multiple of this, which is the most columns that the kernel works on at once."""


class _Sum(NamedTuple):
    """Where the kernel sums the outer products for one use of a shared tensor."""

    use: Instruction
    shape: tuple[int, int, int]
    """The steps, or 1 if all use the same values, and the two sides of the product."""
    is_transposed: bool


class WeightGradients:
    """Runs a reverse pass with instructions that sum each use's gradient, and later gathers the sums by tensor."""

    def __init__(self, trace: Trace, reverse: ReversePass, steps: int) -> None:
        self.sums: list[_Sum] = []
        ones = {dtype: trace.lift(1.0, dtype).numbers.reshape(1, 1) for dtype in (torch.float32, torch.float64)}
        for use, adjoints, position in reverse.run():
            if use.code == "dense":
                left, right = adjoints.reshape(use.groups, -1), use.operands[0]
            else:
                left, right = ones[use.dtype], adjoints.reshape(1, -1)
            is_transposed = _work(right, left) < _work(left, right)
            left, right = (right, left) if is_transposed else (left, right)
            shape = (steps if use.place.step_stride else 1, left.shape[1], right.shape[1])
            strides = (shape[1] * _padded(shape[2]) if use.place.step_stride else 0, _padded(shape[2]))
            trace.program.outer(len(self.sums), left, right, strides, use.dtype, position)
            self.sums.append(_Sum(use, shape, is_transposed))

    def new_sums(self, tiles: int) -> list[Tensor]:
        return [
            torch.zeros(tiles, *shape[:2], _padded(shape[2]), dtype=use.dtype, device="cpu")
            for use, shape, _ in self.sums
        ]

    def gradients(self, sums: Sequence[Tensor], shared: Shared) -> list[Tensor | None]:
        """Return the gradient of each shared tensor that has one."""
        storages: dict[int, Tensor] = {}
        for (use, shape, is_transposed), by_tile in zip(self.sums, sums, strict=True):
            storage = shared.storages[use.place.array]
            if storage not in storages:
                storages[storage] = torch.zeros_like(whole_storage(shared.tensors[use.place.array]))
            total = by_tile.sum(0)[..., : shape[2]]
            _add(storages[storage], use, total.mT if is_transposed else total)
        return [
            _taken(storages[storage], tensor) if tensor.requires_grad and storage in storages else None
            for storage, tensor in zip(shared.storages, shared.tensors, strict=True)
        ]


def _padded(width: int) -> int:
    return width + -width % WIDEST_BLOCK


def _work(left: np.ndarray, right: np.ndarray) -> int:
    """Estimate the cost of a sum. The kernel transposes the right side, which costs as much as a few more rows."""
    return (left.shape[1] + 3) * (right.shape[1] + -right.shape[1] % 16)


def _add(gradient: Tensor, use: Instruction, total: Tensor) -> None:
    """Add one use's share to the gradient of a whole storage."""
    _, offset, step_stride = use.place
    if use.indices is None:
        gradient.as_strided(total.shape, (step_stride, *use.strides), offset).add_(total)
    else:
        places = offset + np.add.outer(step_stride * np.arange(len(total)), np.ravel(use.indices))
        gradient.index_add_(0, torch.from_numpy(places.ravel()), total.flatten())


def _taken(gradient: Tensor, tensor: Tensor) -> Tensor:
    """Move a tensor's gradient out of that of its storage, so that an overlapping view does not count it again."""
    distinct = tuple(slice(None if stride else 1) for stride in tensor.stride())  # a broadcast one repeats its values
    own, taken = viewed_like(gradient, tensor)[distinct], tensor.new_zeros(tensor.shape)
    taken[distinct] = own
    own.zero_()
    return taken
