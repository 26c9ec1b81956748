"""Write a config as YAML for a reader."""

from typing import Any

import numpy as np

from codesign.config.files import Config
from codesign.config.schema import describe
from codesign.formats.tables import is_table
from codesign.inputs.classes import Configurable, class_name
from codesign.inputs.nested import map_leaves
from codesign.inputs.packed import is_packed, kind_of
from codesign.runs.files import to_yaml


def readable(config: Config) -> str:
    return to_yaml(_without_arrays(map_leaves(config, _as_data, _is_array)))


def _is_array(leaf: Any) -> bool:
    return is_table(leaf) or is_packed(leaf)


def _as_data(leaf: Any) -> Any:
    """Turn an object that a caller from Python has put among the changes into what YAML can show."""
    if isinstance(leaf, Configurable):
        return describe(leaf)
    return leaf if leaf is None or _is_array(leaf) or isinstance(leaf, int | float | str) else class_name(leaf)


def _without_arrays(config: dict[str, Any]) -> dict[str, Any]:
    """Replace a config's mesh and tables by a few words each."""

    def summarise(leaf: Any) -> Any:
        if is_packed(leaf):
            return f"(the {kind_of(leaf)}, which the run holds as {kind_of(leaf)}.npz)"
        return f"(a table of {np.size(leaf['values'])} values)" if is_table(leaf) else leaf

    return map_leaves(config, summarise, _is_array)
