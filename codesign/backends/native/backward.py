"""Backpropagates through a ReLU network for all steps of a batch at once, with the kernel in backward.c."""

import ctypes
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.backends.native.library import float32_kernels
from codesign.backends.native.threads import all_threads, kernel_threads

TILE, MAX_WIDTH = 64, 2048
"""The rollouts in a tile and the widest layer, as in backward.c. Larger tiles would not stay in the cache."""
SLABS = 16
"""The number of runs of steps that are summed separately. It is fixed, so sums do not depend on the thread count."""


class Gradients(NamedTuple):
    """The gradients of a loss with respect to a network's inputs, weights and biases."""

    of_inputs: Tensor | None
    of_weights: list[Tensor]
    of_biases: list[Tensor]
    """For each layer, the (steps, outputs) gradient, which is not yet summed over the steps."""


class _Adjoint(ctypes.Structure):
    """One layer's sizes and arrays, laid out as the struct Adjoint in backward.c."""

    _fields_ = (
        *((name, ctypes.c_ssize_t) for name in ("inputs", "outputs")),
        *((name, ctypes.c_void_p) for name in ("weights", "values", "of_weights", "of_bias")),
    )


def backward(gradient: Tensor, inputs: list[Tensor], weights: list[Tensor], to_inputs: bool) -> Gradients | None:
    """Backpropagate through a ReLU network, or return None if the kernel cannot take these tensors.

    Args:
        gradient: The (steps, batch, outputs) gradient of the network's output.
        inputs: Each layer's (steps, batch, inputs) input, kept from the forward pass.
        weights: Each layer's (inputs, outputs) matrix.
        to_inputs: Whether to compute the gradient of the first layer's input too.
    """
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
        """Return the address of a contiguous version of the tensor, and keep that version alive."""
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
    """Sum left.T @ right over the steps of (steps, batch, width) tensors, as for one layer's weight gradient."""
    weight = left.new_empty(left.shape[-1], right.shape[-1]).T
    if right.is_contiguous() and (gradients := backward(left, [right], [weight], to_inputs=False)):
        return gradients.of_weights[0].T
    with all_threads():  # with a narrow `left`, this is several times faster than one long product
        by_step = torch.bmm(left.mT, right)
    return by_step.sum(0)


def _with_padding(matrix: Tensor, lanes: int) -> Tensor:
    missing = -matrix.shape[-1] % lanes
    return torch.nn.functional.pad(matrix, (0, missing)) if missing else matrix
