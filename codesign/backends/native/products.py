"""Translates matrix products, sums and means of traced values into dense and sparse instructions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.backends.native.tracing import Traced, held_as
from codesign.backends.unsupported import Unsupported

MOSTLY_ZERO = 0.3
"""A constant matrix with a smaller share of nonzero entries than this is applied as a sparse one."""
MOST_TERMS = 1 << 17


def product(left: Tensor, right: Tensor, start: Tensor | None = None) -> Tensor:
    """Trace start + left @ right. It is quick where one of the two factors is the same for all rollouts."""
    if isinstance(right, Traced) and right.origin is None:
        if isinstance(left, Traced):
            return _own_product(left, right, start)
        result = product(right.T, left.T).T
        return (result if start is None else result + start).contiguous()
    if not isinstance(left, Traced) or left.dtype != right.dtype:
        raise Unsupported("the step multiplies a constant matrix by one from a table")
    trace, shape, dtype = left.owner, (len(left), right.shape[1]), held_as(left.dtype)
    numbers = left.numbers
    if isinstance(right, Traced):
        assert right.origin is not None
        place, matrix = right.origin
    elif trace.is_shared(right):
        place, matrix = trace.locate(right)
    elif shape[1] == 1 or right.count_nonzero() < MOSTLY_ZERO * right.numel():
        result = through_sparse(left, sparse.csr_array(right.detach().numpy().T))
        return result if start is None else result + start
    else:
        counts = torch.from_numpy(~trace.is_zero(left).all(0))
        numbers, (place, transposed) = numbers[:, counts.numpy()], trace.locate(right[counts].T)
        matrix = transposed.T
    first = None if start is None else np.broadcast_to(trace.lift(start, dtype).numbers, shape)
    return trace.wrap(trace.program.dense(place, matrix, numbers, first), shape, dtype)


def _own_product(left: Tensor, right: Tensor, start: Tensor | None) -> Tensor:
    """Trace a product of two matrices that are both a rollout's own, term by term."""
    if left.numel() * right.shape[1] > MOST_TERMS:
        raise Unsupported("the step multiplies two large matrices that it computes itself")
    result = left.new_zeros(len(left), right.shape[1]) if start is None else start
    for column, row in zip(left.T, right, strict=True):
        result = torch.addcmul(result, column[:, None], row)
    return result


def through_sparse(values: Traced, matrix: sparse.csr_array) -> Traced:
    """Trace the product of a sparse matrix with each row of the (groups, width) values.

    With one group, the matrix's columns past `width` refer to earlier results, which gives a triangular solve.
    """
    groups, trace = len(values), values.owner
    whole = matrix if groups == 1 else sparse.csr_array(sparse.kron(sparse.eye_array(groups), matrix, format="csr"))
    numbers = trace.program.sparse(whole, values.numbers, held_as(values.dtype))
    return trace.wrap(numbers, (groups, matrix.shape[0]), values.dtype)


def batched_product(left: Tensor, right: Tensor) -> Tensor:
    """Trace torch.bmm, as a single product if every batch entry has the same matrix."""
    if not isinstance(left, Traced):
        return batched_product(right.mT, left.mT).mT.contiguous()
    if len(right) > 1 and right.stride(0):
        return torch.stack(list(map(product, left, right)))
    return product(left.flatten(0, 1), right[0]).unflatten(0, left.shape[:2])


def total(values: Any, dims: Sequence[int] | None = None, keepdim: bool = False) -> Tensor:
    """Trace a sum over some dimensions of a rollout's values, as a product with ones."""
    summed = sorted(dim % values.dim() for dim in dims or range(values.dim()))
    if 0 in summed and len(values) == 1:
        raise Unsupported("the step sums over the rollouts")
    width = math.prod(values.shape[dim] for dim in summed)
    lines = values.movedim(summed, list(range(-len(summed), 0))).reshape(-1, width)
    shape = [1 if dim in summed else size for dim, size in enumerate(values.shape) if keepdim or dim not in summed]
    return product(lines, torch.ones(width, 1, dtype=values.dtype)).view(shape)


def mean(values: Tensor, dims: Sequence[int] | None = None, keepdim: bool = False) -> Tensor:
    sums = total(values, dims, keepdim)
    return sums * (sums.numel() / values.numel())


PRODUCTS: dict[str, Callable[..., Tensor]] = {
    "mm": product,
    "addmm": lambda start, left, right: product(left, right, start),
    "mv": lambda matrix, vector: product(matrix, vector[:, None])[:, 0],
    "bmm": batched_product,
    "baddbmm": lambda start, left, right: batched_product(left, right) + start,
    "sum": total,
    "mean": mean,
}
"""The translation of each product and reduction, by its name in ATen."""
