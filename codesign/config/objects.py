"""Read configs given in Python, whose values may be paths, arrays, settings objects and Lightning's objects."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from typing import Any

from codesign.config.files import Config, merge, nest, normalised, read_config
from codesign.errors import require

Source = str | os.PathLike[str] | Mapping[str, Any]
"""A config may be given as the name of a shipped one, as a file, or as a mapping."""


def read_sources(sources: Iterable[Source]) -> Config:
    """Merge the sources in order, without changing any of them."""
    config: Config = {}
    for source in sources:
        if isinstance(source, Mapping):
            for key, value in source.items():
                config = merge(config, normalised(nest(str(key).split("."), as_data(value))))
        else:
            is_path = isinstance(source, str | os.PathLike)
            require(is_path, "config", f"must be a name, a path or a dict, not a {type(source).__name__}.")
            config = merge(config, read_config(os.fspath(source)))
    return config


def split_objects(trainer: Config) -> tuple[Config, Config]:
    """Split the Trainer's settings into those that can be stored and those that are live objects."""
    stored, live = {}, {}
    for key, value in trainer.items():
        if _is_data(value):
            stored[key] = value
        elif key == "callbacks":
            stored[key] = [callback for callback in value if _is_data(callback)]
            live[key] = [callback for callback in value if not _is_data(callback)]
        else:
            live[key] = value
    return stored, live


def as_data(value: Any) -> Any:
    """Convert settings objects, arrays and paths to plain data. Classes and other objects stay as they are."""
    if isinstance(value, type):
        return value
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("codesign."):
        return {field.name: as_data(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: as_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [as_data(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _is_data(value: Any) -> bool:
    if isinstance(value, dict | list):
        return all(map(_is_data, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, int | float | str)
