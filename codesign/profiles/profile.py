"""Samples profiles at given coordinates, by evaluating an expression or interpolating a table linearly."""

from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from codesign.errors import InputError, require
from codesign.formats.csv_tables import OVER_TIME
from codesign.formats.tables import Table, is_table_file, read_table
from codesign.inputs.nested import map_leaves
from codesign.profiles.expressions import evaluate

Profile = float | str | dict[str, Any]
"""A value over space: a number, an expression, a file's name, a table, or on a mesh one of these per region."""


class Span(NamedTuple):
    """The range of a domain along one axis, and its usual distance between nodes."""

    origin: float
    length: float
    dx: float


def inline_files(value: Any) -> Any:
    """Return nested data with the name of each profile file replaced by the file's table."""
    return map_leaves(value, lambda leaf: read_table(Path(leaf)) if is_table_file(leaf) else leaf)


def sample(profile: Profile, axes: Sequence[Span], lines: Sequence[np.ndarray]) -> Tensor:
    """Sample a profile on the product of one array of coordinates per axis.

    The result is in double precision, and broadcasts to the shape of that product.
    """
    profile = inline_files(profile)
    if not isinstance(profile, dict):
        return evaluate(profile, dict(zip("xyz", map(torch.from_numpy, np.ix_(*lines)), strict=False)))
    knots, values = _knots(profile, axes, lines)
    for index, (known, nodes) in enumerate(zip(knots, lines, strict=True)):
        values = np.apply_along_axis(partial(np.interp, nodes, known), index, values)
    return torch.from_numpy(values)


def interpolate_at(table: Table, axes: Sequence[Span], points: np.ndarray) -> np.ndarray:
    """Interpolate a table at (count, dims) scattered points."""
    from scipy.interpolate import RegularGridInterpolator

    knots, values = _knots(table, axes, points.T)
    within = np.clip(points, [known[0] for known in knots], [known[-1] for known in knots])
    return RegularGridInterpolator(knots, values)(within)


def _knots(table: Table, axes: Sequence[Span], lines: Iterable[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """Return a table's coordinates and values, after checking that it covers `lines` to within one cell."""
    require("times" not in table, "", f"is {OVER_TIME}")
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
