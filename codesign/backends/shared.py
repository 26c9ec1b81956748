"""Finds the tensors that a step reads for all rollouts alike, such as a network's weights."""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from codesign.backends.fingerprint import fingerprint
from codesign.backends.unsupported import Unsupported
from codesign.primitives import STEADY

PLAIN = (type(None), bool, int, float, str, range)


class Shared:
    """The tensors in nested dataclasses, tuples, lists, dicts and modules.

    A backend reads them anew at every run, and takes any other tensor that the step reads for a constant.
    """

    def __init__(self, nested: Any = None) -> None:
        self._nested = nested

    @property
    def tensors(self) -> list[Tensor]:
        return self._found[0]

    @property
    def signature(self) -> Hashable:
        """What a translation of the step depends on: the structure, the plain values and the layout in memory."""
        return self._found[1], *map(self.storages.index, self.storages)

    @cached_property
    def storages(self) -> list[int]:
        return list(map(storage_of, self.tensors))

    @cached_property
    def _found(self) -> tuple[list[Tensor], Hashable]:
        tensors: dict[int, tuple[int, Tensor]] = {}
        structure = _describe(self._nested, tensors)
        return [tensor for _, tensor in tensors.values()], structure

    @contextmanager
    def replaced_by(self, stand_ins: Sequence[Tensor]) -> Iterator[None]:
        """Return a context in which PyTorch's functions get a stand-in wherever they are given one of the tensors."""
        with _Replacing(dict(zip(map(id, self.tensors), stand_ins, strict=True))):
            yield


def _describe(value: Any, tensors: dict[int, tuple[int, Tensor]]) -> Any:
    """Add the tensors in `value` to those found so far, and describe all else."""
    if type(value) in PLAIN:
        return value
    if isinstance(value, tuple | list):
        return type(value), *[_describe(item, tensors) for item in value]
    if isinstance(value, Tensor):
        number, _ = tensors.setdefault(id(value), (len(tensors), value))
        return number, value.shape, value.stride(), value.storage_offset(), value.dtype
    if isinstance(value, dict):
        return tuple(value), _describe(list(value.values()), tensors)
    if isinstance(value, nn.Module):
        own = [*value.parameters(), *value.buffers()]
        return _describe(own, tensors), fingerprint(value, ignoring=own)
    if dataclasses.is_dataclass(value):
        members = [(getattr(value, name), is_steady) for name, is_steady in _fields(value.__class__)]
        return type(value), *[tuple(own) if is_steady else _describe(own, tensors) for own, is_steady in members]
    if isinstance(value, PLAIN):  # such as NumPy's float64
        return value
    raise Unsupported(f"a {type(value).__name__} hides its tensors")


@cache
def _fields(kind: type) -> list[tuple[str, bool]]:
    """List the names of a dataclass's fields, each with whether it is steady."""
    return [(field.name, field.metadata == STEADY) for field in dataclasses.fields(kind)]


class _Replacing(TorchFunctionMode):
    def __init__(self, stand_ins: dict[int, Tensor]) -> None:
        super().__init__()
        self.stand_ins = stand_ins

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, lambda own: self.stand_ins.get(id(own), own), (args, kwargs or {}))
        return function(*args, **kwargs)


def storage_of(tensor: Tensor) -> int:
    """Return the address of a tensor's storage, which its views share."""
    return tensor.untyped_storage().data_ptr()


def whole_storage(tensor: Tensor) -> Tensor:
    """Return a flat view of all the memory that a tensor is a view of, without a gradient."""
    return tensor.detach().as_strided([tensor.untyped_storage().nbytes() // tensor.itemsize], [1], 0)


def viewed_like(storage: Tensor, tensor: Tensor) -> Tensor:
    """Return the view of a flat tensor that another tensor is of its own storage."""
    return storage.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
