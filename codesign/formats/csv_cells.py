"""Splits CSV text into cells, dropping its comments, its columns of notes and its thousands separators."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator

from codesign.errors import InputError, require

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
MISSING = re.compile(r"[+-]?(nan|inf|infinity|n/?a|#n/a|#[a-z/0]+[!?])", re.IGNORECASE)
"""Matches what spreadsheets and programs write in place of a missing number."""
NOTES = re.compile(r"(note|comment|remark|description|label)s?", re.IGNORECASE)
"""Matches the heading of a column of notes."""
Row = tuple[int, list[str]]
"""A line's number in the file, and its cells."""


def read_cells(text: str) -> tuple[str, list[Row]]:
    """Return the delimiter of CSV text, and the non-empty cells of each row that has any."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    lines = [
        (number, line.strip(" "))
        for number, line in _logical_lines(text)
        if line.strip(' \t,;|"') and not (line.lstrip().startswith("#") and not MISSING.match(line.lstrip()))
    ]
    delimiter, rows = _delimiter([line for _, line in lines]), []
    for number, line in lines:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"line {number}: {error}.") from None
        rows.append((number, [cell.strip() for cell in cells]))
    if delimiter == ",":
        rows = _rejoined(rows)
    rows = _without_notes(_ungrouped(rows))
    return delimiter, [(number, [cell for cell in cells if cell]) for number, cells in rows if any(cells)]


def _logical_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, joining the lines over which a quoted cell runs."""
    number = 1
    for line in re.findall(r'(?:(?<![^,;\t|\n])"(?:[^"]|"")*"(?![^,;\t|\n])|[^\n])*\n', text + "\n"):
        yield number, line[:-1].replace("\n", " ")
        number += line.count("\n")


def _delimiter(lines: list[str]) -> str:
    """Return the first delimiter that most of the last lines hold outside quotes, or else a space."""
    sample = [re.sub(r'"[^"]*"', "", line) for line in lines if re.search(r"\d", line)][-20:]
    return next((mark for mark in ";\t|," if 2 * sum(mark in line for line in sample) > len(sample)), " ")


def _numeric_columns(cells: list[str]) -> tuple[int, ...]:
    return tuple(column for column, cell in enumerate(cells) if NUMBER.fullmatch(cell))


def _header(rows: list[Row]) -> list[str]:
    """Return the last row of text before the numbers begin."""
    header: list[str] = []
    for _, cells in rows:
        if len(_numeric_columns(cells)) >= min(2, sum(map(bool, cells))):
            break
        header = cells
    return header


def _rejoined(rows: list[Row]) -> list[Row]:
    """Rejoin numbers such as an unquoted 1,030.25, which the comma delimiter has split into two cells.

    A split shows where a row has more numbers than the header has names.
    """
    names = sum(bool(name) and not NOTES.fullmatch(name) for name in _header(rows))
    for _, cells in rows if names > 1 else ():
        while len(_numeric_columns(cells)) > names:
            breaks = [
                column
                for column in range(1, len(cells))
                if re.fullmatch(r"[+-]?\d{1,3},\d{3}(\d{3})*\.\d+", f"{cells[column - 1]},{cells[column]}")
            ]
            if len(breaks) != 1:
                break
            cells[breaks[0] - 1 : breaks[0] + 1] = [cells[breaks[0] - 1] + cells[breaks[0]]]
    return rows


def _ungrouped(rows: list[Row]) -> list[Row]:
    """Remove thousands separators. A comma or a point counts as one only if a cell such as 1,030.25 proves it."""
    cells = [cell for _, row in rows for cell in row]
    marks = ["[ '’]"]
    for mark, decimal in ((",", "[.]"), ("[.]", ",")):
        proof = re.compile(rf"[+-]?[1-9]\d{{0,2}}({mark}\d{{3}})+({decimal}\d+|{mark}\d{{3}})")
        if any(map(proof.fullmatch, cells)):
            marks.append(mark)
    require(len(marks) < 3, "", "marks thousands with both commas and points. Use one decimal mark.")
    for mark in marks:
        grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}({mark}\d{{3}})+((?!{mark})[.,]\d*)?")
        rows = [(number, [re.sub(mark, "", c) if grouped.fullmatch(c) else c for c in row]) for number, row in rows]
    return rows


def _without_notes(rows: list[Row]) -> list[Row]:
    """Drop the columns that are headed as notes, or that hold words beside two or more columns of numbers."""
    header = _header(rows)
    patterns = Counter(_numeric_columns(cells) for _, cells in rows)
    usual = max(patterns, key=lambda columns: patterns[columns] * bool(columns), default=())
    notes = {column for column, name in enumerate(header) if NOTES.fullmatch(name)}
    if len(usual) >= 2:
        data = [cells for _, cells in rows if set(usual) <= set(_numeric_columns(cells))]
        for column in set(range(max(map(len, data)))) - set(usual):
            filled = [cells[column] for cells in data if cells[column:] and cells[column]]
            # A column of numbers with units or gaps is damaged data, so it stays and is refused later.
            figures = sum(bool(NUMBER.match(cell) or MISSING.fullmatch(cell)) for cell in filled)
            if 2 * figures < len(filled):
                notes.add(column)
    return [(number, [cell for column, cell in enumerate(cells) if column not in notes]) for number, cells in rows]
