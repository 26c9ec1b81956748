"""Decides which classes a checkpoint may name."""

import importlib
from collections.abc import Iterator
from typing import Any

from codesign.errors import InputError
from codesign.inputs.classes import SHIPPED

# Classes whose construction runs no code of the checkpoint's choosing and writes to no path of it.
TRUSTED = {
    "codesign.training.callbacks": ("DomainPenalty", "GradientAccumulation", "GridRounding"),
    "pytorch_lightning.callbacks": ("EarlyStopping", "LearningRateMonitor", "Timer", "TQDMProgressBar"),
}
# Trainer keys that take classes, which jsonargparse also accepts as bare strings.
CLASS_KEYS = ("callbacks", "logger", "plugins", "profiler", "strategy", "accelerator")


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
