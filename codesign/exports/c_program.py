"""Builds the text of a C function from constant tables and statements."""

import re
import textwrap
from collections import Counter
from collections.abc import Mapping

import numpy as np

from codesign.errors import RunError

TINY = 1e-30
"""Smaller constants are written as 0, since subnormal products are slow."""
FLOAT_MAX = float(np.finfo(np.float32).max)

HELPERS = {
    "add_product": """
/* out += in * matrix, for a matrix that is stored row by row. */
static void add_product(const float *restrict in, long rows, const float *restrict matrix, long columns,
                        float *restrict out)
{
    for (long i = 0; i < rows; i++)
        for (long j = 0; j < columns; j++) out[j] += in[i] * matrix[i * columns + j];
}""",
    "at_least": """
static float at_least(float value, float low)
{
    return value < low ? low : value;
}""",
    "at_most": """
static float at_most(float value, float high)
{
    return value > high ? high : value;
}""",
}
"""The functions that a step may call."""


def literal(value: float) -> str:
    """Write a number as a float constant that reads back to the same bits."""
    return f"{np.float32(np.clip(value, -FLOAT_MAX, FLOAT_MAX) if abs(value) > TINY else 0)!s}f"


class CProgram:
    """The tables and the statements of one function.

    Args:
        known: Arrays by name. A table that holds the same numbers, in any order, takes that name.
    """

    def __init__(self, known: Mapping[str, np.ndarray]) -> None:
        self.tables: list[str] = []
        self.lines: list[str] = []
        self.prefix, self._counts = "", Counter[str]()
        self._known = {np.sort(values.astype(np.float32), axis=None).tobytes(): name for name, values in known.items()}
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

    def array(self, count: int, kind: str = "") -> str:
        """Declare an array of floats, and return its name."""
        name = self._numbered(f"{self.prefix}{kind}")
        self.add(f"float {name}[{count}];")
        return name

    def scalar(self, expression: str) -> str:
        """Declare one float with that value, and return its name."""
        name = self._numbered(self.prefix)
        self.each(1, f"const float {name} = {expression};")
        return name

    def table(self, values: np.ndarray) -> str:
        """Store values as a flat array of constants, and return its name."""
        if np.isnan(values).any():
            raise RunError("the controller's weights are not finite, so nothing was written. Train it again.")
        values = values.astype(np.float32).ravel()
        name = self._known.get(np.sort(values).tobytes(), f"{self.prefix}_table")
        return self._constants("float", name, values, list(map(literal, values.tolist())))

    def index(self, indices: np.ndarray) -> str:
        """Return an expression for the `i`th of some whole numbers: a formula if they are regular, or else a table."""
        steps = np.diff(indices)
        inner = int(np.argmax(steps != steps[0])) + 1 if (steps != steps[:1]).any() else len(indices)
        across, along = int(indices[inner % len(indices)] - indices[0]), int(steps[:1].sum())
        counts = np.arange(len(indices))
        if np.array_equal(indices, indices[0] + across * (counts // inner) + along * (counts % inner)):
            factors = {f"(i / {inner})": across, f"(i % {inner})": along} if inner < len(indices) else {"i": along}
            terms = [term if factor == 1 else f"{factor} * {term}" for term, factor in factors.items() if factor]
            return " + ".join([str(indices[0])] * bool(indices[0]) + terms).replace("+ -", "- ") or "0"
        kind = "unsigned short" if indices.max() < 1 << 16 else "long"
        return self._constants(kind, f"{self.prefix}_order", indices, list(map(str, indices))) + "[i]"

    def text(self, signature: str) -> str:
        """Return the tables, the helpers that are called, and the function."""
        body = textwrap.indent("\n".join(self.lines), "    ")
        helpers = [helper.lstrip() + "\n" for name, helper in HELPERS.items() if f"{name}(" in body]
        return "\n".join([*self.tables, *helpers, signature, "{", body, "}", ""])

    def _numbered(self, stem: str) -> str:
        self._counts[stem] += 1
        return f"{stem}_{self._counts[stem]}"

    def _constants(self, kind: str, stem: str, values: np.ndarray, words: list[str]) -> str:
        if (key := (kind, values.tobytes())) not in self._stored:
            is_new_name = stem in self._known.values() and stem not in self._stored.values()
            self._stored[key] = name = stem if is_new_name else self._numbered(stem)
            width = 7 if kind == "float" else 16
            lines = ",\n    ".join(", ".join(words[first : first + width]) for first in range(0, len(words), width))
            self.tables.append(f"static const {kind} {name}[{len(words)}] = {{\n    {lines}\n}};\n")
        return self._stored[key]
