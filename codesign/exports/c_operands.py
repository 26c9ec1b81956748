"""Tells where the rows of a traced program are in C, and writes the expressions that read them."""

import numpy as np

from codesign.exports.c_program import CProgram, literal

CONSTANT = -1
"""It stands in place of an array's number, for a row whose value is known."""
MOST_RUNS = 8
"""Values in more pieces than this are copied by a table of indices, and not by a loop for each piece."""
MOST_REPEATS = 4
"""Values that repeat more often than this are gathered once each, and read through a table of indices."""


class Operands:
    """Each row is an element of a named array, or a constant."""

    def __init__(self, code: CProgram, rows: int) -> None:
        self.code, self.names = code, list[str]()
        self.arrays, self.indices = np.full(rows, CONSTANT), np.zeros(rows, dtype=int)
        self.values = np.zeros(rows)
        self.scalars: set[str] = set()
        """The names that stand for one float, and not for an array."""
        self._gathered: dict[bytes, str] = {}

    def put(self, rows: np.ndarray, name: str) -> None:
        """Note that an array holds those rows, in order."""
        self.arrays[rows], self.indices[rows] = len(self.names), np.arange(len(rows))
        self.names.append(name)

    def put_scalar(self, rows: np.ndarray, name: str) -> None:
        self.put(rows, name)
        self.scalars.add(name)

    def alias(self, rows: np.ndarray, originals: np.ndarray) -> None:
        for known in (self.arrays, self.indices, self.values):
            known[rows] = known[originals]

    def element(self, rows: np.ndarray) -> str:
        """Return an expression for the `i`th of the flat rows. If they lie in several arrays, gather them first."""
        arrays = self.arrays[rows]
        if (arrays != arrays[0]).any():
            distinct, order = np.unique(rows, return_inverse=True)
            if len(rows) <= MOST_REPEATS * len(distinct):
                return f"{self.pointer(rows)}[i]"
            return f"{self.pointer(distinct)}[{self.code.index(order)}]"
        if arrays[0] != CONSTANT:
            name = self.names[arrays[0]]
            return name if name in self.scalars else f"{name}[{self.code.index(self.indices[rows])}]"
        return self.constant(self.values[rows])

    def constant(self, values: np.ndarray) -> str:
        """Return an expression for the `i`th of some numbers. A pattern that repeats is stored once."""
        if (values == values[0]).all():
            return literal(values[0])
        periods = (own for own in np.flatnonzero(values == values[0])[1:] if len(values) % own == 0)
        period = next((own for own in periods if (values.reshape(-1, own) == values[:own]).all()), len(values))
        return f"{self.code.table(values[:period])}[{self.code.index(np.arange(len(values)) % period)}]"

    def pointer(self, rows: np.ndarray) -> str:
        """Return a pointer to the flat rows, side by side in one array."""
        array, first = self.arrays[rows[0]], self.indices[rows[0]]
        if array != CONSTANT and len(self._runs(rows)) == 1:
            name = self.names[array]
            return f"&{name}" if name in self.scalars else f"({name} + {first})" if first else name
        if rows.tobytes() not in self._gathered:
            self._gathered[rows.tobytes()] = name = self.code.array(len(rows), "_input")
            self.copy(rows, name)
        return self._gathered[rows.tobytes()]

    def copy(self, rows: np.ndarray, target: str) -> None:
        """Write the flat rows to an array."""
        pieces = self._runs(rows)
        if len(pieces) > MOST_RUNS:
            pieces = [np.flatnonzero(self.arrays[rows] == array) for array in np.unique(self.arrays[rows])]
        for places in pieces:
            self.code.each(len(places), f"{target}[{self.code.index(places)}] = {self.element(rows[places])};")

    def _runs(self, rows: np.ndarray) -> list[np.ndarray]:
        """Split the rows' places wherever the rows stop being neighbours in one array."""
        arrays = self.arrays[rows]
        breaks = (np.diff(arrays) != 0) | ((np.diff(self.indices[rows]) != 1) & (arrays[1:] != CONSTANT))
        return np.split(np.arange(len(rows)), np.flatnonzero(breaks) + 1) if len(rows) else []
