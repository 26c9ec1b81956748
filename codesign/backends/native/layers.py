"""Translates the layers of neural networks, and linear maps such as an FFT, into simpler operations."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from codesign.backends.native.products import product
from codesign.backends.native.tracing import Traced
from codesign.backends.unsupported import Unsupported

LINEAR = {"_fft_r2c", "_fft_c2r", "_fft_c2c", "cumsum", "avg_pool2d", "avg_pool3d"}
LINEAR |= {"_adaptive_avg_pool2d", "_adaptive_avg_pool3d", "upsample_linear1d", "upsample_bilinear2d"}
"""The operations that are linear in their only tensor."""
MOST_LINEAR_VALUES = 2048
"""The most numbers of a rollout for which such an operation is applied as a matrix."""


def convolution(
    values: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    is_transposed: bool,
    _: Sequence[int],
    groups: int,
) -> Tensor:
    """Trace a convolution as one product with each window of the values. Forming the windows costs nothing."""
    if is_transposed:
        raise Unsupported("the kernels have no transposed convolution")
    sizes = weight.shape[2:]
    windows = _windows(values, sizes, stride, padding, dilation, 0.0).movedim(1, 1 + len(sizes))
    places, starts = windows.shape[: 1 + len(sizes)], [None] * groups if bias is None else bias.chunk(groups)
    parts = zip(windows.reshape(places.numel(), -1).chunk(groups, 1), weight.chunk(groups), starts, strict=True)
    results = [product(seen, own.view(len(own), -1).T, start) for seen, own, start in parts]
    return torch.cat(results, 1).view(*places, -1).movedim(-1, 1).contiguous()


def max_pooling(
    values: Tensor,
    sizes: Sequence[int],
    stride: Sequence[int] = (),
    padding: Sequence[int] = (0,),
    dilation: Sequence[int] = (1,),
    rounds_up: bool = False,
) -> tuple[Tensor, Tensor]:
    """Trace the largest value in each window. Their places, which PyTorch returns too, are not known."""
    if rounds_up:
        raise Unsupported("the kernels have no pooling with ceil_mode")
    sizes = list(sizes) * (2 // len(sizes))
    largest = _windows(values, sizes, stride or sizes, padding, dilation, -math.inf).amax((-2, -1))
    return largest, torch.empty(largest.shape, dtype=torch.int64, device="meta")


def _windows(
    values: Tensor, sizes: Sequence[int], stride: Sequence[int], pads: Sequence[int], gaps: Sequence[int], fill: float
) -> Tensor:
    """View (batch, channels, *grid) values as (batch, channels, *places, *window)."""
    stride, pads, gaps = (list(each) * (len(sizes) // len(each)) for each in (stride, pads, gaps))
    windows = pad(values, [width for width in reversed(pads) for _ in range(2)], value=fill)
    for axis, size in enumerate(sizes):
        windows = windows.unfold(2 + axis, (size - 1) * gaps[axis] + 1, stride[axis])[..., :: gaps[axis]]
    return windows


def as_matrix(function: Any, values: Traced, *arguments: Any, **keywords: Any) -> Tensor:
    """Trace a linear operation as the product with the matrix that it makes of the identity."""
    parts = torch.view_as_real(values) if values.is_complex() else values
    if parts.numel() > MOST_LINEAR_VALUES:
        raise Unsupported(f"the kernels do {function.overloadpacket.__name__} only on small fields")
    units = torch.eye(parts.numel(), dtype=torch.float64).view(-1, *parts.shape[1:])
    images = function(torch.view_as_complex(units) if values.is_complex() else units, *arguments, **keywords)
    matrix = (torch.view_as_real(images) if images.is_complex() else images).reshape(parts.numel(), -1)
    result = product(parts.reshape(1, -1), matrix.to(parts.dtype)).view(len(values), *images.shape[1:], -1)
    return torch.complex(result[..., 0], result[..., 1]) if images.is_complex() else result[..., 0]


def extreme(pick: Callable[[Tensor, Tensor], Tensor], values: Tensor, dims: Sequence[int], keepdim: bool) -> Tensor:
    """Trace the largest or least value along some dimensions, by comparing halves."""
    dims = sorted(dim % values.dim() for dim in dims or range(values.dim()))
    if 0 in dims:
        raise Unsupported("the step compares rollouts with each other")
    lines = values.movedim(dims, list(range(-len(dims), 0))).flatten(-len(dims))
    while (width := lines.shape[-1]) > 1:
        half = width // 2
        lines = torch.cat([pick(lines[..., :half], lines[..., width - half :]), lines[..., half : width - half]], -1)
    return reduce(Tensor.unsqueeze, dims if keepdim else [], lines[..., 0])


def softmax(values: Tensor, dim: int, _: bool = False) -> Tensor:
    powers = (values - values.amax(dim, keepdim=True).detach()).exp()
    return powers / powers.sum(dim, keepdim=True)


def layer_norm(values: Tensor, shape: Sequence[int], weight: Any, bias: Any, eps: float) -> tuple[Tensor, ...]:
    dims = list(range(-len(shape), 0))
    mean = values.mean(dims, keepdim=True)
    centred = values - mean
    inverse = ((centred * centred).mean(dims, keepdim=True) + eps).rsqrt()
    scaled = centred * inverse if weight is None else centred * inverse * weight
    return scaled if bias is None else scaled + bias, mean, inverse


def gelu(values: Tensor, approximate: str = "none") -> Tensor:
    if approximate == "tanh":
        return values / 2 * (1 + (math.sqrt(2 / math.pi) * (values + 0.044715 * values**3)).tanh())
    return values / 2 * (1 + (values / math.sqrt(2)).erf())


def elu(values: Tensor, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Tensor:
    return scale * torch.where(values > 0, values, alpha * ((input_scale * values.clamp(max=0)).exp() - 1))


def softplus(values: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    scaled = beta * values
    return torch.where(scaled > threshold, values, (1 + scaled.clamp(max=threshold).exp()).log() / beta)


def vector_norm(values: Tensor, order: float = 2, dim: Any = None, keepdim: bool = False) -> Tensor:
    if order not in (1, 2):
        raise Unsupported(f"the kernels have no norm of order {order}")
    return values.abs().sum(dim, keepdim) if order == 1 else values.abs().square().sum(dim, keepdim).sqrt()


def cross_product(first: Tensor, second: Tensor, dim: int = -1) -> Tensor:
    trace = next(own.owner for own in (first, second) if isinstance(own, Traced))
    first, second = (trace.lift(own, own.dtype) for own in (first, second))  # rolling a shared one would freeze it
    return torch.addcmul(first.roll(-1, dim) * second.roll(1, dim), -first.roll(1, dim), second.roll(-1, dim))


LAYERS: dict[str, Callable[..., Any]] = {
    "convolution": convolution,
    "max_pool2d_with_indices": max_pooling,
    "amax": lambda values, dims=(), keepdim=False: extreme(torch.maximum, values, dims, keepdim),
    "amin": lambda values, dims=(), keepdim=False: extreme(torch.minimum, values, dims, keepdim),
    "_softmax": softmax,
    "native_layer_norm": layer_norm,
    "linalg_vector_norm": vector_norm,
    "linalg_cross": cross_product,
    "gelu": gelu,
    "elu": elu,
    "softplus": softplus,
    "silu": lambda values: values * values.sigmoid(),
    "mish": lambda values: values * softplus(values).tanh(),
    "leaky_relu": lambda values, slope=0.01: torch.where(values > 0, values, slope * values),
    "_prelu_kernel": lambda values, slope: torch.where(values > 0, values, slope * values),
}
"""The translation of each layer, by its name in ATen."""
