"""Format results as text, and write them so that a crash or a full disk never leaves half a file."""

import json
import math
import os
from pathlib import Path
from typing import Any

import yaml

from codesign.inputs.nested import map_leaves


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Write a temporary file, flush it to disk, and only then rename it to `path`."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def to_json(value: Any) -> str:
    """Format a value as strict JSON, in which a number that is not finite becomes null."""
    finite = map_leaves(value, lambda leaf: None if isinstance(leaf, float) and not math.isfinite(leaf) else leaf)
    return json.dumps(finite, indent=2) + "\n"


def to_yaml(config: dict[str, Any]) -> str:
    """Format a config as YAML, with its keys in order and its innermost collections inline."""
    return yaml.safe_dump(config, sort_keys=False, default_flow_style=None)


def nulls_as_nan(record: Any) -> Any:
    """Turn the nulls that `to_json` wrote back into NaN, so that every figure can be formatted as a number."""
    return map_leaves(record, lambda leaf: math.nan if leaf is None else leaf)
