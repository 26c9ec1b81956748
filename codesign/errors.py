"""The package's exceptions and warning, and the small checks that raise them."""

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
    """Raised when a config, a file or an argument is invalid. The message says what to change.

    Args:
        message: What is wrong, worded to follow the key.
        key: The dotted config key at fault, or "" if there is none.

    Example:
        >>> from codesign import Grid, InputError
        >>> try:
        ...     Grid(points=2)
        ... except InputError as error:
        ...     print(error.key, "|", error.message)
        points | must be at least 4, not 2.
    """

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message, key)
        self.message, self.key = message, key

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message


class RunError(RuntimeError):
    """Raised when a run fails after it has started, or when a signal stops it. Every rank raises it.

    Args:
        message: What happened.
        signal: The number of the signal that stopped the run, or 0 if it failed.

    Attributes:
        global_rank: The rank of the process that raised it.
        local_rank: That process's rank on its own machine.

    Example:
        >>> from codesign import RunError
        >>> RunError("stopped by SIGTERM", signal=15).signal
        15
    """

    def __init__(self, message: str, signal: int = 0) -> None:
        super().__init__(message)
        self.signal = signal
        self.global_rank = self.local_rank = 0


class CodesignWarning(UserWarning):
    """Warns that a setting or a result is doubtful, such as a grid that is too coarse. The work goes on.

    Example:
        >>> import warnings
        >>> from codesign import CodesignWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", CodesignWarning)  # treat the package's warnings as errors
        ...     warnings.warn("the grid is coarse", CodesignWarning)
        Traceback (most recent call last):
        codesign.errors.CodesignWarning: the grid is coarse
    """


_collections: dict[int, list[str]] = {}


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect the messages that `warn` is given meanwhile. They are shown, or filtered, as they would be otherwise."""
    messages: list[str] = []
    _collections[id(messages)] = messages
    try:
        yield messages
    finally:
        del _collections[id(messages)]


def warnings_so_far() -> list[str]:
    """Return the list that the innermost `collected_warnings` is filling, or an empty one outside any."""
    return next(reversed(_collections.values()), [])


def warn(message: str) -> None:
    """Issue a CodesignWarning."""
    for messages in _collections.values():
        messages.append(message)
    warnings.warn(message, CodesignWarning, stacklevel=2)


def print_warnings_plainly() -> None:
    """Print each CodesignWarning as one line, without its file and line number, as the command line does."""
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
    """Raise an InputError for `key` unless `condition` is true."""
    if not condition:
        raise InputError(message, key)


def require_positive(**values: float) -> None:
    """Raise an InputError, keyed by the argument's name, unless each value is finite and above 0."""
    for key, value in values.items():
        require(math.isfinite(value) and value > 0, key, f"must be positive, not {value}.")


def require_non_negative(**values: float) -> None:
    """Raise an InputError, keyed by the argument's name, unless each value is finite and at least 0."""
    for key, value in values.items():
        require(math.isfinite(value) and value >= 0, key, f"must be 0 or more, not {value}.")


def suggest(word: object, known: Iterable[str]) -> str:
    """Return a sentence that suggests the known word nearest to `word`, or lists the known words if none is near."""
    known = list(known)
    # Checks word their message before they know that they fail, and comparing words is slow.
    nearest = [word] if str(word) in known else difflib.get_close_matches(str(word), known, n=1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {', '.join(known[:16]) or 'nothing'}{', ...' * (len(known) > 16)}."


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise an InputError that says which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{module} is not installed. In the spde-codesign checkout, run: pip install ".[{extra}]"'
        ) from None
