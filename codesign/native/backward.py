"""The network's backward pass, through the kernel."""

import ctypes
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.native.library import float32_kernels
from codesign.native.threads import all_threads, kernel_threads

TILE, MAX_WIDTH = 64, 2048
"""As in backward.c. Wider tiles would not stay in the cache."""
SLABS = 16


class Gradients(NamedTuple):
    of_inputs: Tensor | None
    of_weights: list[Tensor]
    of_biases: list[Tensor]
    """Per step."""


class _Adjoint(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_ssize_t) for name in ("inputs", "outputs")),
        *((name, ctypes.c_void_p) for name in ("weights", "values", "of_weights", "of_bias")),
    )


def backward(gradient: Tensor, inputs: list[Tensor], weights: list[Tensor], to_inputs: bool) -> Gradients | None:
    """None where the kernel does not apply."""
    steps, batch, _ = gradient.shape
    widths = [weight.shape[1] for weight in weights]
    widest = max(len(weights[0]), *widths)
    if widest > MAX_WIDTH or (library := float32_kernels(gradient)) is None:
        return None
    lanes = library.lanes()

    def padded(width: int) -> int:
        return width + -width % lanes

    of_weights = [gradient.new_empty(SLABS, weight.shape[1], padded(len(weight))) for weight in weights]
    of_biases = [gradient.new_empty(steps, padded(width)) for width in widths]
    of_inputs = gradient.new_empty(steps, batch, padded(len(weights[0]))) if to_inputs else None
    scratch = gradient.new_empty(SLABS, 3, TILE, padded(widest))
    held: list[Tensor] = []

    def at(tensor: Tensor | None) -> int | None:
        if tensor is None:
            return None
        held.append(tensor.contiguous())
        return held[-1].data_ptr()

    layers = [
        _Adjoint(*weight.shape, at(_with_padding(weight.T, lanes)), *map(at, arrays))
        for weight, *arrays in zip(weights, inputs, of_weights, of_biases, strict=True)
    ]
    chain, arrays = (_Adjoint * len(layers))(*layers), [at(gradient), at(of_inputs), at(scratch)]
    library.backward(chain, len(chain), padded(widest), *arrays, steps, batch, SLABS, kernel_threads())
    return Gradients(
        None if of_inputs is None else of_inputs[..., : len(weights[0])],
        [sums[0, :, : len(weight)].T for sums, weight in zip(of_weights, weights, strict=True)],
        [sums[:, :width] for sums, width in zip(of_biases, widths, strict=True)],
    )


def summed_products(left: Tensor, right: Tensor) -> Tensor:
    """Σ left.T @ right over all steps, for (steps, batch, width) tensors: the gradient of one layer's weights."""
    weight = left.new_empty(left.shape[-1], right.shape[-1]).T
    if right.is_contiguous() and (gradients := backward(left, [right], [weight], to_inputs=False)):
        return gradients.of_weights[0].T
    with all_threads():  # with a narrow `left`, this is several times faster than one long product
        by_step = torch.bmm(left.mT, right)
    return by_step.sum(0)


def _with_padding(matrix: Tensor, lanes: int) -> Tensor:
    missing = -matrix.shape[-1] % lanes
    return torch.nn.functional.pad(matrix, (0, missing)) if missing else matrix
