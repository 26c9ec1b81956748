"""Parses CSV tables in the dialects that people save, and refuses to guess where one is ambiguous."""

import math
import re
from typing import Any, NoReturn

import numpy as np

from codesign.errors import InputError, require
from codesign.formats.csv_cells import MISSING, NUMBER, Row, read_cells

THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""Matches a number whose comma or point could be either a decimal mark or a thousands separator."""
POSITIONS = {"x", "pos", "position", "location", "distance", "dist", "coordinate", "coord", "station", "chainage"}
"""The words that head a column of positions and no other column."""
LENGTHS = {"length", "depth", "height", "radius", "r", "s", "z"}
"""The words that may head either the positions or the values, as the depth of a river does."""
TIMES = {"t", "time", "times", "timestamp", "zeit", "temps", "tiempo", "seconds", "minutes", "hours", "days"}
TIME_UNITS = {"s", "sec", "secs", "seconds", "ms", "us", "min", "mins", "minutes", "h", "hr", "hours", "days"}
FILLERS = {"in", "elapsed", "stamp", "step", "sim", "simulation", "flow", "physical"}
"""The words that may stand beside one of TIMES without changing its meaning, as "constant" would."""
OVER_TIME = (
    "a table over time, and a profile is one over space. State it under model.problem.signals, as in "
    "{recipe: {file: recipe.csv, measured: true}}, and write that name here."
)


def parse_csv(text: str) -> dict[str, Any]:
    """Parse CSV text into a table.

    The text holds rows `x, value`, or rows `x, y, value` that fill a grid, or a single column of values.
    """
    titles, numbers = _columns(text)
    if len(titles) > 1 and _names_time(titles[0], is_beside_position=_names_position(titles[1:])):
        _refuse_time(titles[0])
    order = _column_order(titles, numbers)
    for title in filter(_names_time, (titles[column] for column in order[:-1])):
        _refuse_time(title)
    *coordinates, values = numbers[:, order].T
    if not coordinates:
        return {"values": values.tolist()}
    axes = [np.unique(column) for column in coordinates]
    if not math.prod(map(len, axes)) == len(np.unique(numbers[:, :-1], axis=0)) == len(values):
        raise InputError("the coordinates repeat or leave gaps. Give each point of a grid one row.")
    ordered = values[np.lexsort(coordinates[::-1])].reshape([len(axis) for axis in axes])
    return {"axes": [axis.tolist() for axis in axes], "values": ordered.tolist()}


def parse_time_csv(text: str, name: str) -> dict[str, Any]:
    """Parse rows `t, value`. The time is the first column unless the header says otherwise. `name` picks a value."""
    titles, numbers = _columns(text)
    require(len(titles) > 1, "", "has one column. Give each value its time, as 't,value'.")
    time = next((column for column, title in enumerate(titles) if _names_time(title)), 0)
    is_spatial = _names_position(titles[time : time + 1]) and not _names_time(titles[time])
    require(not is_spatial, "", f"its column {titles[time][:30]!r} is a position. Head the column of times 't'.")
    others = [column for column in range(len(titles)) if column != time]
    if len(others) > 1:
        others = [column for column in others if re.split(r"[(\[/]", titles[column])[0].strip() == name]
    require(len(others) == 1, "", f"has several columns of values. Head just one of them '{name}'.")
    return {"times": numbers[:, time].tolist(), "values": numbers[:, others[0]].tolist()}


def _columns(text: str) -> tuple[list[str], np.ndarray]:
    """Return each column's title, which is empty without a header, and the numbers."""
    delimiter, rows = read_cells(text)
    header, rows = _find_data(rows, spaced=delimiter == " ")
    _refuse_ambiguous_marks(rows, delimiter, header)
    numbers = np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])
    require(np.isfinite(numbers).all(), "", "holds a number too large to compute with.")
    if delimiter == " " and len(header) > numbers.shape[1]:  # a unit in brackets is no column of its own
        header = re.split(r" (?![(\[])", " ".join(header))
    return header if len(header) == numbers.shape[1] else [""] * numbers.shape[1], numbers


def _names_time(title: str, is_beside_position: bool = False) -> bool:
    """Tell whether a title is that of times. T is a temperature, and beside a position t may be a thickness."""
    name, *unit = (re.findall(r"[a-z]+", part.lower()) for part in re.split(r"[(\[/]", title, maxsplit=1))
    has_unit_of_time = any(len(words) == 1 and words[0] in TIME_UNITS for words in (*unit, name[1:]))
    if name == ["t"] and not has_unit_of_time:
        return not (title.startswith("T") or unit or is_beside_position)
    is_called_time = bool(TIMES & set(name)) and set(name) <= TIMES | TIME_UNITS | FILLERS
    return is_called_time or (has_unit_of_time and not is_beside_position and not _names_position(name))


def _refuse_time(title: str) -> NoReturn:
    raise InputError(f"its column {title[:30]!r} makes it {OVER_TIME} If that is a position, head it 'x'.")


def _find_data(rows: list[Row], spaced: bool) -> tuple[list[str], list[Row]]:
    """Split the rows into the header, if any, and the data. A damaged first row is refused, not taken for a title."""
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
        elif len(cells) != len(header) or _names_position(cells) or not _names_position(header):
            header = cells  # a row of units below the header does not replace it
    require(len(data) >= 2, "", "needs at least two rows of numbers, as 'x,value'.")
    named = len(header) > 1 and not spaced
    expected = len(header) if named else len(data[0][1])
    for number, cells in data:
        if len(cells) != expected:
            raise InputError(
                f"line {number} has {len(cells)} numbers but {'the header' if named else 'the first row'} has "
                f"{expected}. Fill every cell, and separate decimal commas with semicolons."
            )
    return header, data


def _names_position(cells: list[str]) -> bool:
    return bool(POSITIONS & set(re.findall(r"[a-z]+", " ".join(cells).lower())))


def _column_order(titles: list[str], numbers: np.ndarray) -> list[int]:
    """Return the columns' numbers with the coordinates first. Columns headed x, y and z may stand anywhere."""
    columns = numbers.shape[1]
    # Units, in brackets or after a slash, say nothing of a column's role.
    words = [re.findall(r"[a-z]+", re.split(r"[(\[/]", title)[0].lower()) for title in titles]
    order = []
    for axis in "xyz"[: columns - 1]:
        named = [column for column, found in enumerate(words) if found[:1] == [axis]]
        named = named or [
            column for column, found in enumerate(words) if axis in found and POSITIONS & {*found} - {"x"}
        ]
        order += named if len(named) == 1 else []
    if len(order) == columns - 1:
        return order + [column for column in range(columns) if column not in order]
    if columns == 2 and _position_is_second(words, numbers):
        return [1, 0]
    return list(range(columns))


def _position_is_second(words: list[list[str]], numbers: np.ndarray) -> bool:
    """Return whether the second of two columns is the position.

    The header decides if it can. Otherwise the first column is the position, and data that contradict this are refused.
    """
    first, second = (bool(POSITIONS & set(found)) for found in words)
    if first != second:
        return second
    steps = np.diff(numbers, axis=0).T
    is_rising = [bool((step > 0).all()) for step in steps]
    is_ordered = is_rising[0] or bool((steps[0] < 0).all())
    is_even = [len(step) >= 3 and np.ptp(step) < 0.02 * step.mean() for step in steps]
    is_length = [bool(LENGTHS & set(found)) for found in words]
    if is_length == [False, True] and is_rising[1] and not is_ordered:
        return True
    looks_second = (is_even[1] and not is_even[0]) or (is_rising[1] and not is_ordered and any(words))
    if not is_length[0] and (looks_second or (is_length[1] and is_rising[1] and not is_even[0])):
        raise InputError("the second column looks like the position, and the first does not. Head the position 'x'.")
    return False


def _refuse_ambiguous_marks(rows: list[Row], delimiter: str, header: list[str]) -> None:
    """Raise an InputError if a comma in the numbers could be read in two ways."""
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
