"""The network's backward pass, through the kernel."""

import ctypes
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.native.library import float32_kernels
from codesign.native.threads import kernel_threads

PAD, TILE, SLABS = 16, 48, 16
MAX_WIDTH = 2048
"""Wider tiles would not stay in the cache."""


class Gradients(NamedTuple):
    of_inputs: Tensor | None
    of_weights: list[Tensor]
    of_biases: list[Tensor]
    """Per step."""


class _Adjoint(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_ssize_t) for name in ("inputs", "outputs")),
        *((name, ctypes.c_void_p) for name in ("transposed", "values", "of_weights", "of_bias")),
    )


def backward(gradient: Tensor, inputs: list[Tensor], weights: list[Tensor], to_inputs: bool) -> Gradients | None:
    """None where the kernel does not apply."""
    steps, batch, _ = gradient.shape
    widths = [weight.shape[1] for weight in weights]
    widest = _padded(max(widths))
    if widest > MAX_WIDTH or (library := float32_kernels(gradient)) is None:
        return None
    of_weights = [gradient.new_empty(SLABS, len(weight), _padded(weight.shape[1])) for weight in weights]
    of_biases = [gradient.new_empty(steps, _padded(width)) for width in widths]
    of_inputs = gradient.new_empty(steps, batch, _padded(len(weights[0]))) if to_inputs else None
    scratch = gradient.new_empty(SLABS, 2, TILE, widest)
    held: list[Tensor] = []

    def at(tensor: Tensor | None) -> int | None:
        if tensor is None:
            return None
        held.append(tensor.contiguous())
        return held[-1].data_ptr()

    layers = [
        _Adjoint(*weight.shape, at(_with_padding(weight.T)), *map(at, arrays))
        for weight, *arrays in zip(weights, inputs, of_weights, of_biases, strict=True)
    ]
    chain, arrays = (_Adjoint * len(layers))(*layers), [at(gradient), at(of_inputs), at(scratch)]
    library.backward(chain, len(chain), widest, *arrays, steps, batch, SLABS, kernel_threads())
    return Gradients(
        None if of_inputs is None else of_inputs[..., : len(weights[0])],
        [sums[0, :, :width] for sums, width in zip(of_weights, widths, strict=True)],
        [sums[:, :width] for sums, width in zip(of_biases, widths, strict=True)],
    )


def _padded(width: int) -> int:
    return -(-width // PAD) * PAD


def _with_padding(matrix: Tensor) -> Tensor:
    missing = -matrix.shape[-1] % PAD
    return torch.nn.functional.pad(matrix, (0, missing)) if missing else matrix
