"""Finds the classes that configs name, and decides which a checkpoint may name."""

import importlib
import os
import sys
from collections.abc import Iterator
from typing import Any

from codesign.errors import InputError, suggest

SHIPPED = "codesign.spde"

# Classes whose construction runs no code of the checkpoint's choosing and writes to no path of it.
TRUSTED = {
    "codesign.training.callbacks": ("DomainPenalty", "GradientAccumulation", "GridRounding"),
    "pytorch_lightning.callbacks": ("EarlyStopping", "LearningRateMonitor", "Timer", "TQDMProgressBar"),
}
# Trainer keys that take classes, which jsonargparse also accepts as bare strings.
CLASS_KEYS = ("callbacks", "logger", "plugins", "profiler", "strategy", "accelerator")


def import_class(path: str, base: type) -> Any:
    """The subclass of `base` at a dotted path, or the shipped equation of that name."""
    module_name, _, name = path.rpartition(".")
    if os.getcwd() not in sys.path:  # the user's own file, without shadowing installed packages
        sys.path.append(os.getcwd())
    try:
        module = importlib.import_module(module_name or SHIPPED)
    except (ImportError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"cannot import '{module_name}': {error}. Run from the folder that holds it.") from None
    members = vars(module).items()
    classes = {key: value for key, value in members if isinstance(value, type) and base in value.__mro__}
    if name not in classes:
        raise InputError(f"'{path}' is not a known class of this kind. {suggest(name, classes)}")
    return classes[name]


def class_path(cls: type) -> str:
    return f"{SHIPPED if cls.__module__.startswith(SHIPPED + '.') else cls.__module__}.{cls.__name__}"


def untrusted_classes(config: dict[str, Any]) -> set[str]:
    """The classes outside the allow-list that a config names."""
    allowed = TRUSTED | {SHIPPED: importlib.import_module(SHIPPED).__all__}
    names = {form for module, listed in allowed.items() for name in listed for form in (name, f"{module}.{name}")}
    return set(map(str, _named_classes(config))) - names


def require_trusted(config: dict[str, Any], named_by_user: dict[str, Any] | None = None) -> None:
    """Refuse a checkpoint's config if it names a class that neither the allow-list nor the user does."""
    if paths := untrusted_classes(config) - untrusted_classes(named_by_user or {}):
        raise InputError(
            f"the checkpoint names {min(paths)[:80]!r}, and importing that runs its code. If you trust it, add --trust."
        )


def _named_classes(config: dict[str, Any]) -> Iterator[Any]:
    model, trainer = config.get("model", {}), config.get("trainer", {})
    if "." in (algorithm := str(model.get("optimizer", {}).get("algorithm"))):
        yield algorithm
    if equation := model.get("problem", {}).get("equation"):
        yield equation.get("class_path") if isinstance(equation, dict) else equation
    for key in CLASS_KEYS:
        value = trainer.get(key)
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, dict):
                yield str(item.get("class_path"))
                yield from _nested_classes(item.get("init_args"))
            elif isinstance(item, str) and not item.isidentifier():
                yield item


def _nested_classes(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        if "class_path" in value:
            yield str(value["class_path"])
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _nested_classes(item)
