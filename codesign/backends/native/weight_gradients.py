"""Sums the gradients of shared tensors over steps and rollouts, inside the backward kernel.

Each tile of rollouts has its own sums, so the result does not depend on the number of threads.
"""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.backends.native.program import NO_ROWS, Instruction, Place
from codesign.backends.native.reverse_mode import ReversePass, Use
from codesign.backends.native.tracing import Trace
from codesign.backends.shared import Shared, viewed_like, whole_storage

WIDEST_BLOCK = 32
"""Rows of sums are padded to a multiple of this, which is the most columns that the kernel works on at once."""


class WeightGradients:
    """Runs a reverse pass with instructions that sum each use's gradient, and later gathers the sums by tensor.

    The sums of each precision lie in one array, whose number is `array` for float32 and one less for float64.
    """

    def __init__(self, trace: Trace, reverse: ReversePass, shared: Shared, steps: int, array: int) -> None:
        self.sizes = {torch.float32: 0, torch.float64: 0}
        self._pairs: dict[torch.dtype, list[np.ndarray]] = {dtype: [np.zeros((2, 0), int)] for dtype in self.sizes}
        """For each precision, the places of gradients among all learned tensors' values, and those of their sums."""
        self._place_of, self.counts = _places(shared)
        ones = {dtype: trace.lift(1.0, dtype).numbers.reshape(1, 1) for dtype in self.sizes}
        outers = [(use.position, self._outer(use, ones, steps, array)) for use in reverse.run()]
        for position, outer in reversed(outers):  # each is done at once, while its rows are still in the cache
            trace.program.instructions.insert(position, outer)
        self.gatherings = {dtype: self._gathering(dtype) for dtype, size in self.sizes.items() if size}
        self.spans = list(map(self._span, shared.tensors, self.counts, np.cumsum(self.counts).tolist()))
        del self._pairs, self._place_of

    def _outer(self, use: Use, ones: dict[torch.dtype, np.ndarray], steps: int, array: int) -> Instruction:
        """Return the instruction that sums one use's gradient, and note where each of its sums belongs."""
        read, dtype = use.instruction, use.instruction.dtype
        if read.indices is None:
            left, right = use.adjoints.reshape(read.groups, -1), read.operands[0]
            elements = np.add.outer(
                read.strides[0] * np.arange(left.shape[1]), read.strides[1] * np.arange(right.shape[1])
            )
        else:
            left, right, elements = ones[dtype], use.adjoints.reshape(1, -1), read.indices.reshape(1, -1)
        if _work(right, left) < _work(left, right):
            left, right, elements = right, left, elements.T
        tables, (height, width) = steps if read.place.step_stride else 1, elements.shape
        padded = width + -width % WIDEST_BLOCK
        sums = self.sizes[dtype] + np.arange(tables * height * padded).reshape(tables, height, padded)
        elements = read.place.offset + np.add.outer(read.place.step_stride * np.arange(tables), elements)
        self._pairs[dtype].append(
            np.stack([self._place_of[read.place.array][elements], sums[..., :width]]).reshape(2, -1)
        )
        place = Place(array - (dtype == torch.float64), self.sizes[dtype], height * padded * (tables > 1))
        self.sizes[dtype] += sums.size
        return Instruction("outer", dtype, NO_ROWS, [left, right], place, (padded, 1), len(left))

    def _gathering(self, dtype: torch.dtype) -> sparse.csr_array:
        """Return the matrix that turns sums into the gradients of all learned tensors' values."""
        pairs = np.concatenate(self._pairs[dtype], axis=1)
        places, sums = pairs[:, pairs[0] >= 0]
        ones = torch.ones(len(places), dtype=dtype).numpy()
        return sparse.csr_array((ones, (places, sums)), (sum(self.counts), self.sizes[dtype]))

    def new_sums(self, tiles: int) -> list[Tensor]:
        return [torch.zeros(1, tiles, size, dtype=dtype, device="cpu") for dtype, size in self.sizes.items()]

    def gradients(self, sums: list[Tensor], shared: Shared) -> list[Tensor | None]:
        """Return the gradient of each shared tensor that the step uses."""
        gathered = {
            dtype: self.gatherings[dtype] @ own.numpy().sum((0, 1))
            for dtype, own in zip(self.sizes, sums, strict=True)
            if dtype in self.gatherings
        }
        return [
            None if span is None else torch.from_numpy(gathered[tensor.dtype][span].reshape(tensor.shape))
            for tensor, span in zip(shared.tensors, self.spans, strict=True)
        ]

    def _span(self, tensor: Tensor, count: int, end: int) -> slice | None:
        """Say where a tensor's gradient lies among the gathered ones, or None if autograd need not follow it."""
        if not count or tensor.dtype not in self.gatherings:
            return None
        is_used = self.gatherings[tensor.dtype][end - count : end].nnz > 0
        return slice(end - count, end) if is_used or tensor.is_leaf else None


def _places(shared: Shared) -> tuple[dict[int, np.ndarray], list[int]]:
    """Number the values of all learned tensors in turn. Return each storage's numbers, and each tensor's count.

    A storage goes by the first tensor that views it. Where views overlap, one of them gets the whole gradient.
    """
    places: dict[int, np.ndarray] = {}
    counts = [tensor.numel() * tensor.requires_grad for tensor in shared.tensors]
    for tensor, storage, count, end in zip(shared.tensors, shared.storages, counts, np.cumsum(counts), strict=True):
        if count:
            size = len(whole_storage(tensor))
            own = places.setdefault(shared.storages.index(storage), np.full(size, -1))
            own[viewed_like(torch.arange(size), tensor).numpy().ravel()] = np.arange(end - count, end)
    return places, counts


def _work(left: np.ndarray, right: np.ndarray) -> int:
    """Estimate the cost of a sum. The kernel transposes the right side, which costs as much as a few more rows."""
    return (left.shape[1] + 3) * (right.shape[1] + -right.shape[1] % 16)
