"""Writes the products of a traced program with its tables as C statements."""

import numpy as np
from scipy import sparse

from codesign.exports.c_operands import Operands
from codesign.exports.fixed_point import as_integers

WORTH_PACKING = 64
"""A matrix of fewer numbers is stored as floats, since the code that reads integers would take what they save."""
DENSE_ENOUGH = 0.5
"""A sparse matrix is stored whole if its entries fill this share of the rows and columns that have any."""


class Products:
    """Adds products to arrays that already hold the rest of their sums."""

    def __init__(self, operands: Operands) -> None:
        self.operands, self.code = operands, operands.code

    def add_dense(self, rows: np.ndarray, matrix: np.ndarray, target: str) -> None:
        """Add the product of (groups, depth) rows with a matrix, without its rows and last columns of zeros."""
        if not matrix.any():
            return
        width, is_used = matrix.shape[1], matrix.any(1)
        if len(rows) == 1:
            matrix = matrix[:, : np.flatnonzero(matrix.any(0))[-1] + 1]
        if matrix[~is_used].size >= rows.size:  # what that saves must pay for gathering the other rows' values
            rows, matrix = rows[:, is_used], matrix[is_used]
        if matrix.size < WORTH_PACKING or not (packed := as_integers(matrix)):
            return self.add_table(rows, self.code.table(matrix), matrix.shape[1], target)
        integers, units = packed
        call = f"add_product_{8 * integers.itemsize}({{}}, {len(matrix)}, {self.code.table(matrix, integers)}"
        call += f", {matrix.shape[1]}, {{}}, {self.code.table(units)}, {int(len(units) > 1)});"
        self._for_each_group(rows, call, width, target)

    def add_table(self, rows: np.ndarray, table: str, width: int, target: str) -> None:
        """Add the product of (groups, depth) rows with the floats at a pointer."""
        self._for_each_group(rows, f"add_product({{}}, {rows.shape[1]}, {table}, {width}, {{}});", width, target)

    def add_sparse(self, sources: np.ndarray, weights: np.ndarray, bounds: np.ndarray, target: str) -> None:
        """Add to each entry of the target its own run of weighted sources. `bounds` says where the runs begin."""
        if not sources.size:
            return
        distinct, columns = np.unique(sources, return_inverse=True)
        count = int(np.flatnonzero(np.diff(bounds))[-1]) + 1
        if count > 1 and len(sources) >= DENSE_ENOUGH * len(distinct) * count:
            matrix = sparse.csr_array((weights, columns, bounds[: count + 1]), (count, len(distinct)))
            return self.add_dense(distinct[None], matrix.toarray().T, target)
        term = f"{self.operands.constant(weights)} * {self.operands.element(sources)}"
        self.code.add(
            f"for (long row = 0, i = 0; row < {count}; row++) {{",
            "    float sum = 0;",
            f"    for (; i < {self.code.index(bounds[1 : count + 1], 'row')}; i++) sum += {term};",
            f"    {target}[row] += sum;",
            "}",
        )

    def _for_each_group(self, rows: np.ndarray, call: str, width: int, target: str) -> None:
        groups, depth = rows.shape
        if groups == 1:
            return self.code.add(call.format(self.operands.pointer(rows[0]), target))
        source = self.operands.element(rows.ravel())
        self.code.array_bytes += 4 * depth
        self.code.add(
            f"for (long row = 0; row < {groups}; row++) {{",
            f"    float window[{depth}];",
            f"    for (long j = 0, i = row * {depth}; j < {depth}; j++, i++) window[j] = {source};",
            f"    {call.format('window', f'{target} + row * {width}')}",
            "}",
        )
