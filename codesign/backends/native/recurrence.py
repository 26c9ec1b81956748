"""Runs the adjoint of a linear recurrence backwards in time."""

import functools

import torch
from torch import Tensor

from codesign.backends.native.kernel import Given, Kernel
from codesign.backends.native.library import kernels
from codesign.backends.native.threads import SMALL_BATCH, one_thread_if


def carry_back(gradients: Tensor, matrices: Tensor) -> Tensor:
    """Return the sums for which sums[t - 1] = gradients[t] + sums[t] @ matrices[t], and the last sum is zero.

    `gradients` is (steps, batch, size). `matrices` holds a (size, size) matrix for each step, or one for all.
    """
    steps, sums = len(gradients), gradients.new_empty(gradients.shape)
    sums[-1].zero_()
    table = _table(matrices, steps)
    if kernels(gradients) and steps > 1:
        kernel = _kernel(steps, matrices.shape, matrices.dtype)
        kernel.bind(Given(table), [gradients[1:], sums[1:]], [sums[:-1]], backwards=True)(0, steps - 1)
        return sums
    with one_thread_if(sums[0].numel() < SMALL_BATCH):
        for step in reversed(range(steps - 1)):
            torch.addmm(gradients[step + 1], sums[step + 1], table[step], out=sums[step])
    return sums


def _table(matrices: Tensor, steps: int) -> Tensor:
    """Return the matrices from the second step on, in a memory layout that does not depend on their origin."""
    return matrices.clone(memory_format=torch.contiguous_format).expand(steps, -1, -1)[1:]


@functools.lru_cache(16)
def _kernel(steps: int, shape: torch.Size, dtype: torch.dtype) -> Kernel:
    table = _table(torch.empty(shape, dtype=dtype, device="cpu"), steps)
    rows = table.new_empty(steps - 1, 1, shape[-1])
    return Kernel(lambda step, own, later: [torch.addmm(own, later, table[step])], [rows, rows], Given(table))
