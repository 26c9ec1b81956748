"""Walks the nested mappings and lists that configs and records are made of."""

from collections.abc import Callable
from typing import Any


def map_leaves(value: Any, change: Callable[[Any], Any], is_leaf: Callable[[Any], bool] = lambda _: False) -> Any:
    """Return a copy of nested dicts and lists with `change` applied to each leaf.

    A container for which `is_leaf` is true is passed to `change` whole.
    """
    if is_leaf(value) or not isinstance(value, dict | list):
        return change(value)
    if isinstance(value, dict):
        return {key: map_leaves(item, change, is_leaf) for key, item in value.items()}
    return [map_leaves(item, change, is_leaf) for item in value]
