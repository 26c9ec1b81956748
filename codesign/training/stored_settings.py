"""Rebuild the arguments of `CoDesign` from a stored run."""

import typing
from collections.abc import Collection
from typing import Any

from codesign.config.schema import build
from codesign.config.trust import require_trusted
from codesign.control.settings import ModelSettings
from codesign.errors import under


def stored_settings(model: dict[str, Any], replaced: Collection[str], trust: bool) -> dict[str, Any]:
    """Build each part of a stored `model` section that the caller does not replace."""
    stored = {key: value for key, value in model.items() if key not in replaced}
    if not trust:
        require_trusted({"model": stored})
    hints, settings = typing.get_type_hints(ModelSettings), {}
    for key, value in stored.items():
        with under(f"model.{key}"):
            settings[key] = build(hints[key], value)
    return settings
