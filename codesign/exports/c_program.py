"""Builds the text of a C function from constant tables and statements."""

import re
import textwrap
from collections import Counter
from collections.abc import Mapping

import numpy as np

from codesign.errors import RunError
from codesign.exports.c_helpers import HELPERS

TINY = 1e-30
"""Smaller constants are written as 0, since subnormal products are slow."""
FLOAT_MAX = float(np.finfo(np.float32).max)
TYPES = {"float32": "float", "int8": "int_least8_t", "int16": "int_least16_t", "int32": "int_least32_t"}
TYPES |= {"uint8": "uint_least8_t", "uint16": "uint_least16_t"}
"""The C type of each kind of table."""


def literal(value: float) -> str:
    """Write a number as a float constant that reads back to the same bits."""
    return f"{np.float32(min(max(value, -FLOAT_MAX), FLOAT_MAX) if abs(value) > TINY else 0)!s}f"


class CProgram:
    """The tables and the statements of one function.

    Args:
        known: Arrays by name. A table that holds the same numbers, in any order, takes that name.
    """

    def __init__(self, known: Mapping[str, np.ndarray]) -> None:
        self.tables: dict[str, np.ndarray] = {}
        self.lines: list[str] = []
        self.array_bytes = 0
        """The most that the function's own arrays take on the stack."""
        self.prefix, self._counts = "", Counter[str]()
        self._known = {_content(values): name for name, values in reversed(list(known.items()))}
        self._stored: dict[tuple[str, bytes], str] = {}

    def add(self, *lines: str) -> None:
        self.lines += lines

    def section(self, prefix: str, comment: str) -> None:
        """Begin a part of the function, whose arrays and tables are named by the prefix."""
        self.prefix = prefix
        self.add(*[""] * bool(self.lines), f"/* {comment} */")

    def each(self, count: int, statement: str) -> None:
        """Add a statement for each `i` below the count."""
        if count == 1:
            self.add(re.sub(r"\bi\b", "0", statement))
        elif count:
            self.add(f"for (long i = 0; i < {count}; i++) {statement}")

    def array(self, count: int, kind: str = "", is_zero: bool = False) -> str:
        """Declare an array of floats, and return its name."""
        name = self._numbered(f"{self.prefix}{kind}")
        self.add(f"float {name}[{count}]{' = {0}' * is_zero};")
        self.array_bytes += 4 * count
        return name

    def scalar(self, expression: str) -> str:
        """Declare one float with that value, and return its name."""
        name = self._numbered(self.prefix)
        self.each(1, f"const float {name} = {expression};")
        return name

    def table(self, values: np.ndarray, integers: np.ndarray | None = None) -> str:
        """Store values as a flat array of constants, or the integers that stand for them, and return its name."""
        if np.isnan(values).any():
            raise RunError("the controller's weights are not finite, so nothing was written. Train it again.")
        name = self._known.get(_content(values), f"{self.prefix}_table")
        return self._constants(name, (values.astype(np.float32) if integers is None else integers).ravel())

    def index(self, indices: np.ndarray, i: str = "i") -> str:
        """Return an expression for the `i`th of some whole numbers: a formula if they are regular, or else a table."""
        steps = np.diff(indices)
        inner = int(np.argmax(steps != steps[0])) + 1 if (steps != steps[:1]).any() else len(indices)
        across, along = int(indices[inner % len(indices)] - indices[0]), int(steps[:1].sum())
        counts = np.arange(len(indices))
        if np.array_equal(indices, indices[0] + across * (counts // inner) + along * (counts % inner)):
            factors = {f"({i} / {inner})": across, f"({i} % {inner})": along} if inner < len(indices) else {i: along}
            terms = [term if factor == 1 else f"{factor} * {term}" for term, factor in factors.items() if factor]
            return " + ".join([str(indices[0])] * bool(indices[0]) + terms).replace("+ -", "- ") or "0"
        kind = np.min_scalar_type(indices.max()) if indices.max() < 1 << 16 else np.dtype(np.int32)
        return self._constants(f"{self.prefix}_order", indices.astype(kind)) + f"[{i}]"

    def text(self, signature: str) -> str:
        """Return the tables, the helpers that are called, and the function."""
        body = textwrap.indent("\n".join(self.lines), "    ")
        helpers = [helper.lstrip() + "\n" for name, helper in HELPERS.items() if f"{name}(" in body]
        tables = [_definition(name, values) for name, values in self.tables.items()]
        return "\n".join([*tables, *helpers, signature, "{", body, "}", ""])

    def _numbered(self, stem: str) -> str:
        self._counts[stem] += 1
        return f"{stem}_{self._counts[stem]}"

    def _constants(self, stem: str, values: np.ndarray) -> str:
        if (key := (values.dtype.name, values.tobytes())) not in self._stored:
            is_new_name = stem in self._known.values() and stem not in self._stored.values()
            self._stored[key] = stem if is_new_name else self._numbered(stem)
            self.tables[self._stored[key]] = values
        return self._stored[key]


def _definition(name: str, values: np.ndarray) -> str:
    write, width = (literal, 7) if values.dtype == np.float32 else (str, 16)
    words = list(map(write, values.tolist()))
    lines = ",\n    ".join(", ".join(words[first : first + width]) for first in range(0, len(words), width))
    return f"static const {TYPES[values.dtype.name]} {name}[{len(words)}] = {{\n    {lines}\n}};\n"


def _content(values: np.ndarray) -> bytes:
    return np.sort(values.astype(np.float32), axis=None).tobytes()
