"""Profiles: a number, an expression, a file, a table or one such per group, which gives a value at each node."""

from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from codesign.errors import InputError
from codesign.inputs.nested import map_leaves
from codesign.spde.profiles.expressions import evaluate
from codesign.spde.profiles.tables import Table, is_table_file, read_table

Profile = float | str | dict[str, Any]


class Span(NamedTuple):
    origin: float
    length: float
    dx: float


def inline_files(value: Any) -> Any:
    """`value` with each profile file replaced by its table."""
    return map_leaves(value, lambda leaf: read_table(Path(leaf)) if is_table_file(leaf) else leaf)


def sample(profile: Profile, axes: Sequence[Span], lines: Sequence[np.ndarray]) -> Tensor:
    """Float64 values that broadcast over the product of one list of coordinates per axis."""
    profile = inline_files(profile)
    if not isinstance(profile, dict):
        return evaluate(profile, dict(zip("xyz", map(torch.from_numpy, np.ix_(*lines)), strict=False)))
    knots, values = _knots(profile, axes, lines)
    for index, (known, nodes) in enumerate(zip(knots, lines, strict=True)):
        values = np.apply_along_axis(partial(np.interp, nodes, known), index, values)
    return torch.from_numpy(values)


def interpolate_at(table: Table, axes: Sequence[Span], points: np.ndarray) -> np.ndarray:
    """At (count, dims) points of a domain with that bounding box."""
    from scipy.interpolate import RegularGridInterpolator

    knots, values = _knots(table, axes, points.T)
    within = np.clip(points, [known[0] for known in knots], [known[-1] for known in knots])
    return RegularGridInterpolator(knots, values)(within)


def _knots(table: Table, axes: Sequence[Span], lines: Iterable[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """The table's coordinates, checked to reach over those `lines`; and its values."""
    try:
        values = np.array(table["values"], dtype=np.float64)
        sizes = zip(axes, values.shape, strict=False)
        evenly = [axis.origin + np.linspace(0, axis.length, size) for axis, size in sizes]
        knots = [np.array(coordinates, dtype=np.float64) for coordinates in table.get("axes", evenly)]
    except (KeyError, TypeError, ValueError):
        raise InputError(
            "a table is {values: [...]}, with optional axes: [[x0, x1, ...]]. Only a mesh takes values by group."
        ) from None
    if values.ndim != len(axes) or [k.shape for k in knots] != [(size,) for size in values.shape]:
        raise InputError(
            f"the table has shape {values.shape} but the grid is {len(axes)}D. "
            "Give one coordinate column per axis, then the values."
        )
    for axis, known, nodes in zip(axes, knots, lines, strict=True):
        if len(known) < 2 or (np.diff(known) <= 0).any():
            raise InputError("a table needs two or more rising coordinates per axis.")
        if nodes.min() < known[0] - axis.dx or nodes.max() > known[-1] + axis.dx:
            raise InputError(
                f"the table covers [{known[0]:g}, {known[-1]:g}] but is needed on "
                f"[{nodes.min():g}, {nodes.max():g}]. Extend it, or check its units."
            )
    return knots, values
