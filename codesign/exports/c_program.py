"""Builds the text of a C function from constant tables and products with them."""

import textwrap

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.errors import RunError

FACTORING_ERROR = 2e-6
"""By how much factoring a table may change an entry, relative to the largest of its row and of its column."""
TINY = 1e-30
"""Smaller constants are written as 0, since subnormal products are slow."""

HELPERS = {
    "copy": """
static void copy(const float *from, long count, float *to)
{
    for (long i = 0; i < count; i++) to[i] = from[i];
}""",
    "add_product": """
/* out += in * matrix, for a matrix that is stored row by row. */
static void add_product(const float *restrict in, long rows, const float *restrict matrix, long columns,
                        float *restrict out)
{
    for (long i = 0; i < rows; i++)
        for (long j = 0; j < columns; j++) out[j] += in[i] * matrix[i * columns + j];
}""",
    "clip": """
static float clip(float value, float low, float high)
{
    return value < low ? low : value > high ? high : value;
}""",
    "saturate": """
/* The limits are the lowest and highest value, those between which nothing changes, and the width of each bend. */
static float saturate(float value, const float *limits)
{
    const float straight = clip(value, limits[2], limits[3]);
    return clip(straight + limits[4] * tanhf((value - straight) / limits[4]), limits[0], limits[1]);
}""",
}
"""The functions that a step may call, each after those that it calls."""


def literal(value: float) -> str:
    """Write a number as a float constant that reads back to the same bits."""
    return f"{np.float32(value if abs(value) > TINY else 0)!s}f"


class CProgram:
    """The tables and the statements of one function. Tables that change with time are indexed by `sample`."""

    def __init__(self) -> None:
        self.tables: list[str] = []
        self.lines: list[str] = []

    def add(self, *lines: str) -> None:
        self.lines += lines

    def section(self, comment: str) -> None:
        self.add(*[""] * bool(self.lines), f"/* {comment} */")

    def each(self, count: int, statement: str) -> None:
        """Add a statement for each `i` below the count."""
        if count:
            self.add(f"for (long i = 0; i < {count}; i++) {statement}")

    def table(self, name: str, values: Tensor) -> str:
        """Store values as a flat array of constants, and return its name."""
        if not values.isfinite().all():
            raise RunError("the controller's weights are not finite, so nothing was written. Train it again.")
        words = map(literal, values.flatten().tolist())
        return self._array("float", name, list(words))

    def by_sample(self, name: str, values: Tensor) -> str:
        """Store one entry per sample, or only one if they are equal, and return a pointer to the present one."""
        if (values == values[0]).all():
            return self.table(name, values[0])
        return f"{self.table(name, values)} + sample * {values[0].numel()}"

    def start(self, name: str, values: Tensor, table: str) -> None:
        """Declare an array that holds the present one of the (samples, count) values."""
        count = values.shape[1]
        self.add(f"float {name}[{count}];", f"copy({self.by_sample(table, values)}, {count}, {name});")

    def add_product(self, source: str, matrices: Tensor, target: str, name: str) -> None:
        """Add  source @ matrix  to the target, for (samples, rows, columns) matrices."""
        samples, rows, columns = matrices.shape
        if not matrices.any():
            return
        steady = matrices[samples // 2]
        directions, changes = _factored(matrices.double(), steady.double())
        rank = directions.shape[1]
        if not rank or steady.numel() + directions.numel() + changes.numel() >= matrices.numel():
            stored = self.by_sample(name, matrices if rank else steady[None])
            self.add(f"add_product({source}, {rows}, {stored}, {columns}, {target});")
            return
        along, stored = f"{name}_along", self.by_sample(f"{name}_changes", changes)
        self.add(f"float {along}[{rank}] = {{0}};")
        self.add(f"add_product({source}, {rows}, {self.table(name, steady)}, {columns}, {target});")
        self.add(f"add_product({source}, {rows}, {self.table(f'{name}_directions', directions)}, {rank}, {along});")
        self.add(f"add_product({along}, {rank}, {stored}, {columns}, {target});")

    def add_sparse_product(self, source: str, matrix: sparse.coo_array, target: str, name: str) -> None:
        """Add  source @ matrix  to the target, for a matrix that is mostly zero."""
        rows, columns = (
            self._array("long", f"{name}_{kind}", list(map(str, indices)))
            for kind, indices in (("from", matrix.row), ("to", matrix.col))
        )
        weights = self.table(name, torch.from_numpy(matrix.data))
        self.each(matrix.nnz, f"{target}[{columns}[i]] += {weights}[i] * {source}[{rows}[i]];")

    def text(self, signature: str) -> str:
        """Return the tables, the helpers that are called, and the function."""
        parts = [signature, "{", textwrap.indent("\n".join(self.lines), "    "), "}", ""]
        for name, helper in reversed(HELPERS.items()):
            if any(f"{name}(" in part for part in parts):
                parts.insert(0, helper.lstrip() + "\n")
        return "\n".join([*self.tables, *parts])

    def _array(self, kind: str, name: str, words: list[str]) -> str:
        lines = (", ".join(words[first : first + 7]) for first in range(0, len(words), 7))
        self.tables.append(f"static const {kind} {name}[{len(words)}] = {{\n    " + ",\n    ".join(lines) + "\n};\n")
        return name


def _factored(matrices: Tensor, steady: Tensor) -> tuple[Tensor, Tensor]:
    """Write each matrix as  steady + directions @ changes[sample],  with as few directions as float32 can tell apart.

    A Kalman filter's matrix changes only along its readings, so this makes its table many times smaller.
    """
    by_row = matrices.abs().amax((0, 2)).clamp(min=TINY)[:, None]
    by_column = (matrices / by_row).abs().amax((0, 1)).clamp(min=TINY)
    left = ((matrices - steady) / by_row / by_column).transpose(0, 1).flatten(1)
    directions, rank = torch.linalg.svd(left, full_matrices=False).U, 0
    while left.abs().max() > FACTORING_ERROR:
        left = left - torch.outer(directions[:, rank], directions[:, rank] @ left)
        rank += 1
    return directions[:, :rank] * by_row, directions[:, :rank].T @ ((matrices - steady) / by_row)
