"""Builds the list of instructions that program.c interprets.

Instructions read and write numbered rows. A row is one scalar variable, and holds one number per rollout.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from codesign.backends.unsupported import Unsupported

FUNCTIONS = ("abs", "sqrt", "floor", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "exp", "log", "erf")
CODES = (
    *("load", "store", "spread", "convert", "dense", "sparse", "outer", "add", "subtract", "multiply", "divide"),
    *("multiply_add", "maximum", "minimum", "less", "less_equal", "equal", "where", "pow", *FUNCTIONS),
)
"""The instructions' names, in the order of the enum in program.c."""
MAX_ROWS = 1 << 24
NO_ROWS = np.zeros(0, dtype=np.int64)


class Place(NamedTuple):
    """Locates an instruction's data: in array number `array`, from element offset + step * step_stride on."""

    array: int = 0
    offset: int = 0
    step_stride: int = 0


@dataclass
class Instruction:
    """One operation, which computes the rows `out` from the rows in `operands` and the data at `place`."""

    code: str
    dtype: torch.dtype
    out: np.ndarray
    operands: list[np.ndarray]
    place: Place = field(default_factory=Place)
    strides: tuple[int, ...] = (0, 0)
    groups: int = 1
    indices: np.ndarray | None = None


class Assembled(NamedTuple):
    """A program in the form that program.c reads."""

    table: np.ndarray
    """One line per instruction, laid out as the struct Instruction in program.c."""
    slots: int
    """The number of scratch slots that each thread needs."""
    indices: list[np.ndarray]
    """The arrays that the table points to, which must stay alive with it."""


class Program:
    """A list of instructions under construction. Each method that appends one returns the rows that it writes.

    Its arrays are numbered: first the `brought` ones that each run supplies, then the constants that it holds,
    then the outputs, and last the sums of `outer`.
    """

    def __init__(self, brought: int) -> None:
        self.brought, self.row_count = brought, 0
        self.instructions: list[Instruction] = []
        self.held: list[Tensor] = []
        self._outers: list[tuple[int, Instruction]] = []

    def hold(self, constant: Tensor) -> int:
        """Keep a constant tensor with the program, and return its array number."""
        self.held.append(constant)
        return self.brought + len(self.held) - 1

    def load(self, array: int, count: int, dtype: torch.dtype) -> np.ndarray:
        """Read `count` numbers per rollout from an array into new rows."""
        return self._add(Instruction("load", dtype, self._new_rows(count), [], Place(array)))

    def spread(self, place: Place, elements: np.ndarray, dtype: torch.dtype) -> np.ndarray:
        """Copy the given elements of an array into new rows, which are then the same for all rollouts."""
        return self._add(Instruction("spread", dtype, self._new_rows(elements.size), [], place, indices=elements))

    def apply(self, code: str, operands: list[np.ndarray], dtype: torch.dtype) -> np.ndarray:
        """Apply an elementwise instruction to operands of equal size."""
        return self._add(Instruction(code, dtype, self._new_rows(operands[0].size), operands))

    def dense(self, place: Place, matrix: Tensor, rows: np.ndarray, start: np.ndarray | None) -> np.ndarray:
        """Compute start + rows @ matrix for (groups, depth) rows. `matrix` gives only the layout at `place`."""
        out, operands = self._new_rows(len(rows) * matrix.shape[1]), [rows] if start is None else [rows, start]
        return self._add(Instruction("dense", matrix.dtype, out, operands, place, matrix.T.stride(), len(rows)))

    def sparse(self, matrix: sparse.csr_array, rows: np.ndarray, dtype: torch.dtype) -> np.ndarray:
        """Compute result = matrix @ [rows, result], in which each result may use those before it."""
        out = self._new_rows(matrix.shape[0])
        place = Place(self.hold(torch.tensor(matrix.data, dtype=dtype)))
        operands = [np.concatenate([rows.ravel(), out])[matrix.indices]]
        return self._add(Instruction("sparse", dtype, out, operands, place, indices=matrix.indptr))

    def outer(
        self, number: int, left: np.ndarray, right: np.ndarray, strides: tuple[int, int], dtype: torch.dtype, at: int
    ) -> None:
        """Add the outer products of (groups, any) rows to the sums of that number, over all groups and rollouts.

        `strides` are those of the sums' steps and rows. It is done after the first `at` instructions, while the rows
        are still in the cache.
        """
        place = Place(number, 0, strides[0])
        self._outers.append(
            (at, Instruction("outer", dtype, NO_ROWS, [left, right], place, (strides[1], 1), len(left)))
        )

    def assemble(self, outputs: Sequence[tuple[np.ndarray, torch.dtype]]) -> Assembled:
        """Store the outputs' rows, drop what they do not need, and lay out the table for program.c."""
        first_output = self.brought + len(self.held)
        for at, each in reversed(self._outers):
            each.place = each.place._replace(array=first_output + len(outputs) + each.place.array)
            self.instructions.insert(at, each)
        for array, (rows, dtype) in enumerate(outputs, first_output):
            self._add(Instruction("store", dtype, NO_ROWS, [rows], Place(array)))
        self._skip_detaching()
        instructions = self._needed()
        slot_of, slots = _allocate(instructions, self.row_count)
        lines, kept = [], []

        def address(values: np.ndarray | None) -> int:
            if values is None:
                return 0
            kept.append(np.ascontiguousarray(values, dtype=np.int32))
            return kept[-1].ctypes.data

        for each in instructions:
            places = [slot_of[rows] for rows in (each.out, *each.operands)]
            count = (each.out.size or each.operands[0].size) // each.groups
            depth = each.operands[each.code == "outer"].shape[-1] if each.code in ("dense", "outer") else 0
            sizes = [CODES.index(each.code), each.dtype == torch.float64, count, each.groups, depth]
            addresses = map(address, [*places, *[None] * (4 - len(places)), each.indices])
            lines.append([*sizes, *each.place, *each.strides, *addresses])
        return Assembled(np.array(lines, dtype=np.intp), slots, kept)

    def _skip_detaching(self) -> None:
        """Let instructions read the originals of detached rows, which differ from them only in a reverse pass."""
        if not any(each.code == "detach" for each in self.instructions):
            return
        original = np.arange(self.row_count)
        for each in self.instructions:
            each.operands = [original[rows] for rows in each.operands]
            if each.code == "detach":
                original[each.out] = each.operands[0].ravel()

    def _needed(self) -> list[Instruction]:
        """Return the instructions on which a stored row depends (dead-code elimination)."""
        is_needed, needed = np.zeros(self.row_count, dtype=bool), []
        for each in reversed(self.instructions):
            if is_needed[each.out].any() or (each.code in ("store", "outer") and each.operands[0].size):
                needed.append(each)
                for rows in each.operands:
                    is_needed[rows] = True
        return needed[::-1]

    def _new_rows(self, count: int) -> np.ndarray:
        self.row_count += count
        if self.row_count > MAX_ROWS:
            raise Unsupported("the program would take too much memory")
        return np.arange(self.row_count - count, self.row_count)

    def _add(self, instruction: Instruction) -> np.ndarray:
        self.instructions.append(instruction)
        return instruction.out


def _allocate(instructions: list[Instruction], row_count: int) -> tuple[np.ndarray, int]:
    """Return each row's scratch slot, and the number of slots.

    A slot is reused after its row's last use, so that the scratch space stays in the cache. This is linear scan
    allocation without spilling (Poletto and Sarkar, 1999, "Linear scan register allocation").
    """
    last_use, width_of = np.full(row_count, -1), np.zeros(row_count, dtype=int)
    for number, each in enumerate(instructions):
        width_of[each.out] = each.dtype.itemsize // 4
        for rows in (each.out, *each.operands):
            last_use[rows] = number
    by_last_use = np.argsort(last_use, kind="stable")
    ending = np.split(by_last_use, np.searchsorted(last_use[by_last_use], range(len(instructions))))[1:]
    slot_of, size = np.zeros(row_count, dtype=int), 0
    stacks, heights = {width: np.empty(row_count, dtype=int) for width in (1, 2)}, {1: 0, 2: 0}
    for each, ended in zip(instructions, ending, strict=True):
        width, top = each.dtype.itemsize // 4, heights[each.dtype.itemsize // 4]
        heights[width] = max(top - len(each.out), 0)
        reused = stacks[width][heights[width] : top]
        fresh = size + width * np.arange(len(each.out) - len(reused))
        slot_of[each.out], size = np.concatenate([np.sort(reused), fresh]), size + width * len(fresh)
        for width, stack in stacks.items():
            freed = slot_of[ended[width_of[ended] == width]][::-1]
            stack[heights[width] : heights[width] + len(freed)] = freed
            heights[width] += len(freed)
    return slot_of, size
