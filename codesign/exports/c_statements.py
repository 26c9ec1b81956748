"""Writes a traced program as C statements, with a loop for each product and for each chain of arithmetic."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from codesign.backends.native.optimization import needed
from codesign.backends.native.program import FUNCTIONS, Instruction, Program
from codesign.backends.shared import whole_storage
from codesign.backends.unsupported import Unsupported
from codesign.exports.c_operands import Operands
from codesign.exports.c_products import Products
from codesign.exports.c_program import CProgram

COMPARISONS = {
    "less": "({} < {})",
    "less_equal": "({} <= {})",
    "equal": "({} == {})",
    "is_within": "is_within({}, {})",
}
EXPRESSIONS = {
    **{name: f"{name}f({{}})" for name in FUNCTIONS},
    **COMPARISONS,
    "abs": "fabsf({})",
    "add": "({} + {})",
    "subtract": "({} - {})",
    "multiply": "({} * {})",
    "divide": "({} / {})",
    "multiply_add": "({} * {} + {})",
    "maximum": "at_least({}, {})",
    "minimum": "at_most({}, {})",
    "clamp": "at_most(at_least({}, {}), {})",
    "hardtanh": "at_most(at_least({}, {}), {})",
    "where": "({} ? {} : {})",
    "pow": "powf({}, {})",
}
LONGEST_EXPRESSION = 60
"""A longer one gets an array of its own, and is not written into the next."""
TIME, SAMPLE = "t", "sample"
"""The names of the one float that the program loads, and of the number that it stores to index its tables by."""

Section = tuple[str, str]
"""A prefix for names, and a comment."""


class Statements:
    """Writes the instructions on which a program's stores depend.

    Args:
        arrays: The name of each array that the program loads or stores.
        sections: The part of the function that begins at each of those instructions' numbers.
    """

    def __init__(self, code: CProgram, program: Program, arrays: Sequence[str], sections: Mapping[int, Section]):
        self.code, self.program, self.arrays = code, program, arrays
        self.operands = Operands(code, program.row_count)
        self.products = Products(self.operands)
        instructions, section = _with_range_tests(program.instructions), sections[0]
        section_of = {id(each): (section := sections.get(number, section)) for number, each in enumerate(instructions)}
        self.needed = [(section_of[id(each)], each) for each in needed(instructions, program.row_count)]
        read = [rows.ravel() for _, each in self.needed for rows in each.operands]
        self.uses = np.bincount(np.concatenate(read), minlength=program.row_count)
        self.readers = {
            rows.tobytes(): (section, each.code == "where" and rows is each.operands[0])
            for section, each in self.needed
            for rows in _taken_as_expressions(each)
        }
        """For rows that an instruction reads one by one: its section, and whether they are its condition."""
        self.unwritten: dict[bytes, str] = {}
        """The expressions of rows that only one further expression reads, and that so need no array."""
        self.spare: dict[bytes, str] = {}
        """The arrays of this section that only one instruction reads, and that it may therefore overwrite."""

    def write(self) -> None:
        written = None
        for section, each in self.needed:
            is_at_hand = each.code in ("load", "spread", "convert", "detach")
            if section != written and (each.place.step_stride or not is_at_hand):
                self.code.section(*(written := section))
                self.spare.clear()
            if is_at_hand:
                self._locate(each)
            elif each.code in EXPRESSIONS:
                self._elementwise(each, section)
            elif each.code == "dense":
                self._dense(each)
            elif each.code == "sparse" and not np.isin(each.operands[0], each.out).any():
                self.products.add_sparse(each.operands[0], self._held(each), _indices(each), self._started(each))
            elif each.code == "store":
                self._store(each.operands[0].ravel(), self.arrays[each.place.array])
            else:
                raise Unsupported(f"the C export has no {each.code}")

    def _locate(self, each: Instruction) -> None:
        """Note where an instruction's rows already are. All arithmetic is in float."""
        if each.code == "load":
            name = self.arrays[each.place.array]
            (self.operands.put_scalar if name == TIME else self.operands.put)(each.out, name)
        elif each.code != "spread":
            self.operands.alias(each.out, each.operands[0].ravel())
        elif each.place.step_stride:
            self.operands.put(each.out, self._present(each, _indices(each)))
        else:
            self.operands.values[each.out] = self._held(each)[each.place.offset + _indices(each)]

    def _store(self, rows: np.ndarray, name: str) -> None:
        if name == SAMPLE:
            self.code.each(1, f"const long {SAMPLE} = (long){self.operands.element(rows)};")
        else:
            self.operands.copy(rows, name)

    def _elementwise(self, each: Instruction, section: Section) -> None:
        form, terms = EXPRESSIONS[each.code], [self._term(rows) for rows in each.operands]
        if each.code == "where" and " * " in terms[0]:  # compilers warn of a bare product as a condition
            terms[0] += " != 0"
        expression = form.format(*(terms if form.startswith("(") else map(_bare, terms)))
        reader, is_condition = self.readers.get(each.out.tobytes(), (None, False))
        is_float = each.code not in COMPARISONS  # a comparison is an int, which only a condition may be
        is_short = len(expression) <= LONGEST_EXPRESSION
        if reader == section and self._is_read_once(each) and is_short and (is_float or is_condition):
            self.unwritten[each.out.tobytes()] = expression
        elif len(each.out) == 1:
            self.operands.put_scalar(each.out, self.code.scalar(_bare(expression)))
        else:
            name = self._result(each, self._spare_among(each.operands) or self.code.array(len(each.out)))
            self.code.each(len(each.out), f"{name}[i] = {_bare(expression)};")

    def _term(self, rows: np.ndarray) -> str:
        return self.unwritten.pop(rows.tobytes(), "") or self.operands.element(rows.ravel())

    def _dense(self, each: Instruction) -> None:
        rows, *start = each.operands
        depth, width, (across, down) = rows.shape[1], len(each.out) // each.groups, each.strides
        name, elements = self._started(each, start), np.add.outer(down * np.arange(depth), across * np.arange(width))
        if depth and each.place.step_stride:
            self.products.add_table(rows, self._present(each, elements.ravel()), width, name)
        elif depth:
            self.products.add_dense(rows, self._held(each)[each.place.offset + elements], name)

    def _started(self, each: Instruction, start: Sequence[np.ndarray] = ()) -> str:
        """Return the name of an array for a product's results, which holds their start, or zeros."""
        if spare := self._spare_among(start):
            return self._result(each, spare)
        first = self._term(start[0]) if start else ""
        name = self.code.array(len(each.out), is_zero=not first)
        if first:
            self.code.each(len(each.out), f"{name}[i] = {_bare(first)};")
        return self._result(each, name)

    def _spare_among(self, operands: Sequence[np.ndarray]) -> str | None:
        return next((self.spare.pop(key) for rows in operands if (key := rows.tobytes()) in self.spare), None)

    def _result(self, each: Instruction, name: str) -> str:
        self.operands.put(each.out, name)
        if self._is_read_once(each):
            self.spare[each.out.tobytes()] = name
        return name

    def _is_read_once(self, each: Instruction) -> bool:
        return bool((self.uses[each.out] == 1).all())

    def _held(self, each: Instruction) -> np.ndarray:
        return whole_storage(self.program.held[each.place.array - self.program.brought]).numpy()

    def _present(self, each: Instruction, elements: np.ndarray) -> str:
        """Store those elements of each sample's constants, and return a pointer to the present sample's."""
        array, offset, step_stride = each.place
        samples = np.arange(len(self.program.held[array - self.program.brought]))
        table = self.code.table(self._held(each)[offset + np.add.outer(step_stride * samples, elements)])
        return f"({table} + {SAMPLE} * {len(elements)})"


def _with_range_tests(instructions: list[Instruction]) -> list[Instruction]:
    """Make one instruction of each  |value| <= bound."""
    magnitudes = {each.out.tobytes(): each.operands[0] for each in instructions if each.code == "abs"}

    def fused(each: Instruction) -> Instruction:
        values = magnitudes.get(each.operands[0].tobytes()) if each.code == "less_equal" else None
        return each if values is None else replace(each, code="is_within", operands=[values, each.operands[1]])

    return list(map(fused, instructions))


def _taken_as_expressions(each: Instruction) -> list[np.ndarray]:
    """List the operands that an instruction reads one by one: all of an elementwise one's, and a product's start."""
    return each.operands if each.code in EXPRESSIONS else each.operands[1:] if each.code == "dense" else []


def _bare(expression: str) -> str:
    """Drop the brackets around a whole expression. One that only begins with a bracket ends with an index."""
    return expression[1:-1] if expression.startswith("(") and expression.endswith(")") else expression


def _indices(each: Instruction) -> np.ndarray:
    assert each.indices is not None
    return np.ravel(each.indices)
