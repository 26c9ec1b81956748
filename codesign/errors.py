"""Errors and warnings, and the small checks that raise them."""

import difflib
import importlib
import math
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """Bad input. `key` is the config key at fault, where there is one."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message, key)
        self.message, self.key = message, key

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message


class RunError(RuntimeError):
    """A run that failed, or that a signal stopped. Every rank raises it.

    Attributes:
        signal: The number of the signal, or 0.
    """

    def __init__(self, message: str, signal: int = 0) -> None:
        super().__init__(message)
        self.signal = signal
        self.global_rank = self.local_rank = 0


class CodesignWarning(UserWarning):
    """A result or a setting that deserves doubt."""


def warn(message: str) -> None:
    warnings.warn(message, CodesignWarning, stacklevel=2)


def print_warnings_plainly() -> None:
    """For the command line: ours without the file and the line that gave them."""
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if issubclass(category, CodesignWarning):
            print(f"warning: {message}", file=sys.stderr)
        else:
            show_others(message, category, *where)

    warnings.showwarning = show  # type: ignore[assignment]
    warnings.simplefilter("default", CodesignWarning)


@contextmanager
def under(key: str) -> Iterator[None]:
    """Prefix `key` to the key of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        dot = "." if key and error.key and not error.key.startswith("[") else ""
        raise InputError(error.message, f"{key}{dot}{error.key}") from None


def require(condition: object, key: str, message: str) -> None:
    if not condition:
        raise InputError(message, key)


def require_positive(**values: float) -> None:
    for key, value in values.items():
        require(math.isfinite(value) and value > 0, key, f"must be positive, not {value}.")


def require_non_negative(**values: float) -> None:
    for key, value in values.items():
        require(math.isfinite(value) and value >= 0, key, f"must be 0 or more, not {value}.")


def suggest(word: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(str(word), known, n=1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {', '.join(known[:16]) or 'nothing'}{', ...' * (len(known) > 16)}."


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{module} is not installed. In the spde-codesign checkout, run: pip install ".[{extra}]"'
        ) from None
