"""Parses CSV profiles in the dialects that people save, and refuses to guess where one is ambiguous."""

import csv
import math
import re
import unicodedata
from typing import Any

import numpy as np

from codesign.errors import InputError

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
MISSING = re.compile(r"[+-]?(nan|inf|infinity|n/?a|#n/a|#[a-z/0]+[!?])", re.IGNORECASE)
Row = tuple[int, list[str]]
"""A line's number and its cells that are not empty."""


def parse_csv(text: str) -> dict[str, Any]:
    """The table of rows `x, value`, or `x, y, value` that fill a grid, or one column of values."""
    delimiter, rows = _split(text)
    header, rows = _find_data(rows, spaced=delimiter == " ")
    _refuse_ambiguous_marks(rows, delimiter, header)
    numbers = np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])
    if not np.isfinite(numbers).all():
        raise InputError("holds a number too large to compute with.")
    numbers = numbers[:, _column_order(header, numbers.shape[1])]
    *coordinates, values = numbers.T
    if not coordinates:
        return {"values": values.tolist()}
    axes = [np.unique(column) for column in coordinates]
    if not math.prod(map(len, axes)) == len(np.unique(numbers[:, :-1], axis=0)) == len(values):
        raise InputError("the coordinates repeat or leave gaps. Give each point of a grid one row.")
    ordered = values[np.lexsort(coordinates[::-1])].reshape([len(axis) for axis in axes])
    return {"axes": [axis.tolist() for axis in axes], "values": ordered.tolist()}


def _split(text: str) -> tuple[str, list[Row]]:
    """The delimiter, and the rows that are neither empty nor comments."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    lines = [
        (number, line.strip(" "))
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip(' \t,;|"') and not (line.lstrip().startswith("#") and not MISSING.match(line.lstrip()))
    ]
    sample = " ".join(line for _, line in lines[-2:])
    delimiter = next((mark for mark in ";\t|," if mark in sample), " ")
    rows = []
    for number, line in lines:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"line {number}: {error}.") from None
        if filled := [cell.strip() for cell in cells if cell.strip()]:
            rows.append((number, filled))
    return delimiter, rows


def _find_data(rows: list[Row], spaced: bool) -> tuple[list[str], list[Row]]:
    """The header, if any, and the rows of numbers. A damaged first row is not taken for a title."""
    width = len(rows[-1][1]) if rows else 0
    header: list[str] = []
    data: list[Row] = []
    for number, cells in rows:
        bad = [cell for cell in cells if not NUMBER.fullmatch(cell)]
        like_data = len(bad) < len(cells) == width or any(map(MISSING.fullmatch, bad))
        if not bad:
            data.append((number, cells))
        elif data or like_data:
            raise InputError(f"line {number}: {bad[0][:30]!r} is not a plain number. Fix or remove it.")
        else:
            header = cells
    if len(data) < 2:
        raise InputError("needs at least two rows of numbers, as 'x,value'.")
    named = len(header) > 1 and not spaced
    expected = len(header) if named else len(data[0][1])
    for number, cells in data:
        if len(cells) != expected:
            raise InputError(
                f"line {number} has {len(cells)} numbers but {'the header' if named else 'the first row'} has "
                f"{expected}. Fill every cell, and separate decimal commas with semicolons."
            )
    return header, data


def _column_order(header: list[str], columns: int) -> list[int]:
    """Coordinates first. Columns named x, y and z may stand anywhere."""
    names = [re.split(r"\W", name.lower())[0] for name in header]
    wanted = "xyz"[: columns - 1]
    if len(names) != columns or any(names.count(name) != 1 for name in wanted):
        return list(range(columns))
    order = [names.index(name) for name in wanted]
    return order + [column for column in range(columns) if column not in order]


def _refuse_ambiguous_marks(rows: list[Row], delimiter: str, header: list[str]) -> None:
    cells = [(number, cell) for number, row in rows for cell in row]
    whole = all(re.fullmatch(r"[+-]?\d+", cell) for _, cell in cells)
    if delimiter == "," and whole and len(rows[0][1]) == 2 != len(header):
        raise InputError(
            f"line {rows[0][0]}: {','.join(rows[0][1])!r} is two columns, or one with a decimal comma. "
            "Add the header 'x,value', or use decimal points."
        )
    commas = [(number, cell) for number, cell in cells if "," in cell]
    if not commas:
        return
    number, cell = commas[0]
    if any("." in other for _, other in cells):
        raise InputError(f"line {number}: {cell!r} has a comma, other numbers a point. Use one decimal mark.")
    if all(THOUSANDS.fullmatch(other) for _, other in commas):
        raise InputError(f"line {number}: the comma in {cell!r} may mark thousands. Use decimal points.")
