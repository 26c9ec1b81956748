"""Keeps a step that is being traced from reading values behind the trace's back, which would freeze them."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from codesign.backends.unsupported import Unsupported

READING = (Tensor.numpy, Tensor.tolist, Tensor.__array__)
"""The functions that read a tensor's values without any operation."""


class NoReading(TorchFunctionMode):
    """A context that refuses those functions for the tensors that may change."""

    def __init__(self, may_change: Callable[[Tensor], bool]) -> None:
        super().__init__()
        self.may_change = may_change

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in READING and self.may_change(args[0]):
            raise Unsupported("the step takes a tensor's values out of PyTorch")
        return function(*args, **kwargs or {})
