"""Fingerprints all that a user's object can read, so that its trace is made again when any of that changes."""

import sys
import sysconfig
import zlib
from collections import deque
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

MOST_VALUES = 100_000
"""The most values that a fingerprint visits. Those nearest to the objects come first."""
PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)
LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def fingerprint(*objects: Any, ignoring: Sequence[Any] = ()) -> Hashable:
    """Return a value that changes with the objects' attributes, also with those that change in place.

    It follows containers, arrays, networks, and the user's own classes and functions with the globals that they name.
    """
    marks: list[Hashable] = []
    waiting = deque(value for each in objects for value in (type(each), *_members(each)))
    seen: dict[int, Any] = {id(each): each for each in (*objects, *ignoring)}  # keeps temporaries and their ids alive
    while waiting and len(marks) < MOST_VALUES:
        value = waiting.popleft()
        if isinstance(value, PLAIN):
            marks.append(value if value == value else "nan")
        elif id(value) not in seen:
            seen[id(value)] = value
            marks.append(_mark(value))
            waiting.extend(_members(value) if _is_followed(value) else ())
    return tuple(marks)


def _mark(value: Any) -> Hashable:
    """Tell a value from others by its content if it is an array, by its size if a container, and else by identity."""
    if isinstance(value, Tensor) and value.is_cpu and value.layout == torch.strided:
        value = value.numpy(force=True) if value.dtype != torch.bfloat16 else value.detach().float().numpy()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, value.dtype.str, zlib.crc32(np.ascontiguousarray(value).view(np.uint8).data)
    if isinstance(value, Mapping | list | tuple | set | frozenset | deque):
        return len(value)
    return id(value.__func__ if isinstance(value, MethodType) else value)


def _is_followed(value: Any) -> bool:
    """Tell whether to look inside a value. A library's objects, such as a Trainer, lead to far too much."""
    if isinstance(value, Mapping | list | tuple | set | frozenset | deque | np.ndarray | MethodType | partial):
        return True
    if isinstance(value, ModuleType):
        return _is_users(value.__name__)
    owner = value if isinstance(value, type | FunctionType) else type(value)
    is_record = owner.__module__ in ("types", "argparse", "builtins") or owner.__module__.startswith("scipy.sparse")
    is_network = isinstance(value, torch.nn.Module) and not hasattr(type(value), "training_step")
    return is_record or is_network or _is_users(owner.__module__)


@cache
def _is_users(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    is_library = module.partition(".")[0] in {"codesign", *sys.builtin_module_names} or file.startswith(LIBRARIES)
    return not is_library


def _members(value: Any) -> Iterator[Any]:
    """Yield the values that can be read through this one."""
    if isinstance(value, Mapping):
        yield from (part for item in value.items() for part in item)
    elif isinstance(value, list | tuple | set | frozenset | deque):
        yield from value
    elif isinstance(value, np.ndarray):
        yield from value.flat if value.dtype.hasobject else ()
    elif isinstance(value, MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, property | staticmethod | classmethod):
        yield value.fget if isinstance(value, property) else value.__func__
    elif isinstance(value, FunctionType):
        yield from _read_by(value)
    elif isinstance(value, type | ModuleType):
        yield from (member for name, member in vars(value).items() if not name.startswith("__") or name == "__call__")
        yield from getattr(value, "__bases__", ())
    else:
        yield type(value)
        yield from (member for name, member in getattr(value, "__dict__", {}).items() if name != "_init_args")


def _read_by(function: FunctionType) -> Iterator[Any]:
    """Yield a function's defaults, the variables that it closes over, and the globals that it names."""
    yield from (function.__defaults__, function.__kwdefaults__)
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # the variable has no value yet
            continue
    yield from (function.__globals__[name] for name in _names_in(function.__code__) if name in function.__globals__)


@cache
def _names_in(code: CodeType) -> tuple[str, ...]:
    inner = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names_in(constant))
    return (*code.co_names, *inner)
