"""Translates each PyTorch operation on traced tensors into a program's instructions."""

from typing import Any

import torch
from torch import Tensor

from codesign.backends.native.arithmetic import ELEMENTWISE, promoted
from codesign.backends.native.layers import LAYERS, LINEAR, as_matrix
from codesign.backends.native.products import PRODUCTS
from codesign.backends.native.tracing import Trace, Traced, held_as, tensors_in
from codesign.backends.unsupported import Unsupported

COMPUTING = ELEMENTWISE | PRODUCTS | LAYERS
"""The operations that compute new values, and so append instructions."""
MOVING = {"clone", "_unsafe_view", "roll", "flip", "repeat", "index", "index_select", "index_copy", "gather"}
MOVING |= {"cat", "stack", "complex", "unsafe_split", "unsafe_split_with_sizes"}
MOVING |= {f"{kind}_pad{dims}d" for kind in ("reflection", "replication") for dims in (1, 2, 3)}
FILLING = {name for fill in ("zeros", "ones", "full", "empty") for name in (f"{fill}_like", f"new_{fill}")}
"""The operations that make a constant tensor of a traced one's dtype."""


def translate(trace: Trace, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Record one ATen operation in the trace and return its traced result, or raise Unsupported."""
    name = function.overloadpacket.__name__
    if name not in COMPUTING and (result := function.decompose(*args, **kwargs)) is not NotImplemented:
        return result  # inside a dispatch, PyTorch does not decompose composite operations by itself
    if name.endswith("_"):
        return _in_place(trace, name[:-1], args, kwargs)
    if name in COMPUTING:
        return COMPUTING[name](*args, **kwargs)
    if name in LINEAR:
        return as_matrix(function, *args, **kwargs)
    if name == "detach":
        return _detached(trace, args[0])
    if name in MOVING or (function.is_view and function._overloadname != "dtype"):
        return _moved(trace, function, args, kwargs)
    if name in FILLING:
        filled = function(torch.zeros(args[0].shape, dtype=args[0].dtype), *args[1:], **kwargs)
        return trace.lift(filled.zero_() if "empty" in name else filled, filled.dtype)
    if name == "_to_copy":
        return _converted(trace, args[0], kwargs.get("dtype") or args[0].dtype).clone()
    if name == "constant_pad_nd":
        values, pad, *fill = args
        row = trace.lift(sum(fill), values.dtype).rows.item()
        return Traced(trace, function(values.rows, pad, row), values.dtype)
    raise Unsupported(f"the kernels have no {name}")


def _in_place(trace: Trace, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
    """Trace an in-place operation by overwriting the target's `rows`, which its views share."""
    target = args[0]
    if not isinstance(target, Traced):
        raise Unsupported("traced values are written to a plain tensor")
    result: Any
    if name in COMPUTING:
        result = COMPUTING[name](*args, **kwargs)
    elif name in ("copy", "fill", "zero"):
        result = args[1] if args[1:] else 0
    else:
        raise Unsupported(f"the kernels have no {name}_")
    target.rows.copy_(_converted(trace, result, target.dtype).rows.clone())
    target.origin = None
    return target


def _detached(trace: Trace, values: Traced) -> Tensor:
    if values.is_complex():
        return torch.complex(values.real.detach(), values.imag.detach())
    return trace.wrap(
        trace.program.apply("detach", [values.numbers], held_as(values.dtype)), values.shape, values.dtype
    )


def _converted(trace: Trace, values: Any, dtype: torch.dtype) -> Traced:
    return trace.lift(values != 0 if dtype == torch.bool else values, dtype)


def _moved(trace: Trace, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Trace an operation that only moves values, by applying it to their row numbers. It adds no work of its own."""

    def holds_values(value: Any) -> bool:
        """Return whether a tensor argument holds values, as opposed to indices."""
        return isinstance(value, Traced) or value.is_floating_point() or value.is_complex()

    dtype = promoted(*filter(holds_values, tensors_in(args)))

    def as_rows(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [as_rows(item) for item in value]
        return trace.lift(value, dtype).rows if isinstance(value, Tensor) and holds_values(value) else value

    def wrapped(rows: Tensor) -> Traced:
        return Traced(trace, rows, dtype.to_complex() if rows.is_complex() else dtype.to_real())

    result = function(*as_rows(args), **kwargs)
    return wrapped(result) if isinstance(result, Tensor) else list(map(wrapped, result))
