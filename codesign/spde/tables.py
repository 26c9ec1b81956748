"""Profiles from CSV and .npy files.

A table is plain data, {"values": nested list, "axes": [coordinates per axis]}, so a checkpoint can
carry it. Without "axes", the values are spread evenly from one end of the domain to the other.
"""

import csv
import io
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from codesign.errors import InputError
from codesign.text import read_text

Table = dict[str, Any]

SUFFIXES = (".csv", ".npy")
MAX_BYTES = 8 << 20
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
Row = tuple[int, list[str]]


def is_table_file(value: object) -> bool:
    return isinstance(value, str) and value.lower().endswith(SUFFIXES)


def is_table(value: object) -> bool:
    return isinstance(value, dict) and isinstance(value.get("values"), list) and set(value) <= {"axes", "values"}


def table_file(table: Table) -> tuple[str, bytes]:
    """The suffix and content of a file from which `read_table` gets the table back."""
    buffer, values = io.BytesIO(), np.array(table["values"])
    if "axes" not in table:
        np.save(buffer, values)
        return ".npy", buffer.getvalue()
    columns = np.stack([*np.meshgrid(*table["axes"], indexing="ij"), values]).reshape(values.ndim + 1, -1)
    np.savetxt(buffer, columns.T, "%s", ",", header=",".join([*"xyz"[: values.ndim], "value"]), comments="")
    return ".csv", buffer.getvalue()


def read_table(path: Path) -> Table:
    if path.suffix.lower() == ".npy":
        return {"values": _read_array(path).tolist()}
    text = read_text(path, MAX_BYTES)
    try:
        return parse_csv(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_csv(text: str) -> Table:
    """Rows of `x, value`, or `x, y, value` that fill a grid, or one column of values."""
    rows = _data_rows(text)
    _refuse_ambiguous_marks(rows)
    numbers = np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])
    if not np.isfinite(numbers).all():
        raise InputError("holds a number too large to compute with.")
    *coordinates, values = numbers.T
    if not coordinates:
        return {"values": values.tolist()}
    axes = [np.unique(column) for column in coordinates]
    if not math.prod(map(len, axes)) == len(np.unique(numbers[:, :-1], axis=0)) == len(values):
        raise InputError("the coordinates repeat or leave gaps. Give each point of a grid one row.")
    ordered = values[np.lexsort(coordinates[::-1])].reshape([len(axis) for axis in axes])
    return {"axes": [axis.tolist() for axis in axes], "values": ordered.tolist()}


def _data_rows(text: str) -> list[Row]:
    """The numbered rows of numbers, without titles, headers, comments and empty rows or columns."""
    lines = [
        (number, line.replace("\N{MINUS SIGN}", "-"))
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip(' \t,;|"') and not line.lstrip().startswith("#")
    ]
    sample = " ".join(line.strip(" ") for _, line in lines[-2:])
    fallback = "," if "," in sample else " "
    delimiter = next((mark for mark in ";\t|" if mark in sample), fallback)
    rows: list[Row] = []
    header: list[str] = []
    for number, line in lines:
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"line {number}: {error}.") from None
        cells = [cell.strip() for cell in cells]
        filled = [cell for cell in cells if cell]
        bad = [cell for cell in filled if not NUMBER.fullmatch(cell)]
        if not bad:
            rows.append((number, filled))
        elif rows or (NUMBER.fullmatch(filled[0]) and delimiter != " "):
            raise InputError(f"line {number}: {bad[0][:30]!r} is not a plain number. Fix or remove the row.")
        else:
            header = filled
    if len(rows) < 2:
        raise InputError("needs at least two rows of numbers, as 'x,value'.")
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"line {number} has {len(cells)} numbers but line {rows[0][0]} has {len(rows[0][1])}. "
                "Fill every cell, and separate decimal commas with semicolons."
            )
    whole = all(re.fullmatch(r"[+-]?\d+", cell) for _, cells in rows for cell in cells)
    if delimiter == "," and whole and len(rows[0][1]) == 2 != len(header):
        raise InputError(
            f"line {rows[0][0]}: {','.join(rows[0][1])!r} is two columns, or one with a decimal comma. "
            "Add the header 'x,value', or use decimal points."
        )
    return rows


def _refuse_ambiguous_marks(rows: list[Row]) -> None:
    cells = [(number, cell) for number, row in rows for cell in row]
    commas = [(number, cell) for number, cell in cells if "," in cell]
    if not commas:
        return
    number, cell = commas[0]
    if any("." in other for _, other in cells):
        raise InputError(f"line {number}: {cell!r} has a comma, other numbers a point. Use one decimal mark.")
    if all(THOUSANDS.fullmatch(other) for _, other in commas):
        raise InputError(f"line {number}: the comma in {cell!r} may mark thousands. Use decimal points.")


def _read_array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, allow_pickle=False, mmap_mode="r")
        if array.nbytes <= MAX_BYTES and array.dtype.kind in "biuf":
            return np.array(array, dtype=np.float64)
    except FileNotFoundError:
        raise InputError(f"cannot read {path}: No such file. Check the path.") from None
    except (OSError, ValueError, EOFError, AttributeError):
        pass
    raise InputError(f"{path} must be a real array of at most {MAX_BYTES >> 20} MiB, saved by numpy.save.")
