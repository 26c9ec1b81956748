"""Import the classes that configs name, and remember how their instances were made."""

import functools
import importlib
import inspect
import os
import sys
from typing import Any

from codesign.errors import InputError, suggest

SHIPPED = "codesign.spde"


class Configurable:
    """A class that a config may name. It remembers its constructor's arguments, from which a checkpoint rebuilds it."""

    _init_args: dict[str, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> "Configurable":
        made = super().__new__(cls)
        parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        made._init_args = defaults | dict(zip((p.name for p in parameters), args, strict=False)) | kwargs
        return made

    def __init__(self) -> None:
        pass

    def __reduce__(self) -> tuple[Any, ...]:
        """Let a spawned rank build its own, since a solver or a rig's connection seldom pickles."""
        return functools.partial(type(self), **self._init_args), ()


def constructed(cls: type, arguments: dict[str, Any]) -> Any:
    """Call a class, and turn whatever a user's own constructor raises into an InputError."""
    try:
        return cls(**arguments)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{cls.__name__}() raised {type(error).__name__}: {error}") from error


def import_members(module_name: str) -> dict[str, Any]:
    """Import a module, which may be a file in the working directory, and return what it defines."""
    if os.getcwd() not in sys.path:  # the user's own file, without shadowing installed packages
        sys.path.append(os.getcwd())
    try:
        return vars(importlib.import_module(module_name))
    except (ImportError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"cannot import '{module_name}': {error}. Run from the folder that holds it.") from None
    except Exception as error:  # from the module's own code
        raise InputError(f"importing '{module_name}' raised {type(error).__name__}: {error}") from error


def import_class(path: str, base: type) -> Any:
    """Import the subclass of `base` at a dotted path, or the shipped equation of that name."""
    module_name, _, name = path.rpartition(".")
    members = import_members(module_name or SHIPPED).items()
    classes = {key: value for key, value in members if isinstance(value, type) and base in value.__mro__}
    if name not in classes:
        advice = suggest(name, classes) if classes else f"Write mine.Name for the {base.__name__} `Name` in mine.py."
        raise InputError(f"'{path}' is not a known class of this kind. {advice}")
    return classes[name]


def class_path(cls: type) -> str:
    return f"{SHIPPED if cls.__module__.startswith(SHIPPED + '.') else cls.__module__}.{cls.__name__}"


def class_name(spec: Any) -> str:
    """Return the bare name of the class that a config entry names, or of which it is an instance."""
    named = spec.get("class_path") if isinstance(spec, dict) else spec
    if isinstance(named, str):
        return named.rpartition(".")[2]
    return named.__name__ if isinstance(named, type) else type(named).__name__
