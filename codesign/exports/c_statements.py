"""Writes a traced program as C statements, with a loop for each product and for each chain of arithmetic."""

from collections.abc import Mapping, Sequence

import numpy as np

from codesign.backends.native.program import FUNCTIONS, Instruction, Program
from codesign.backends.shared import whole_storage
from codesign.backends.unsupported import Unsupported
from codesign.exports.c_operands import Operands
from codesign.exports.c_program import CProgram

COMPARISONS = {"less": "({} < {})", "less_equal": "({} <= {})", "equal": "({} == {})"}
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
    "where": "({} != 0 ? {} : {})",
    "pow": "powf({}, {})",
}
LONGEST_EXPRESSION = 60
"""A longer one gets an array of its own, and is not written into the next."""

Section = tuple[str, str]
"""A prefix for names, and a comment."""


class Statements:
    """Writes the instructions that some outputs need. Tables that change with time are indexed by `sample`.

    Args:
        inputs: The name of each array that the program loads.
        sections: The part of the function that begins at each of those instructions' numbers.
    """

    def __init__(self, code: CProgram, program: Program, inputs: Sequence[str], sections: Mapping[int, Section]):
        self.code, self.program, self.inputs, self.sections = code, program, inputs, sections
        self.operands = Operands(code, program.row_count)
        self.uses = np.zeros(program.row_count, dtype=int)
        self.unwritten: dict[bytes, str] = {}
        """The expressions of rows that only one further expression reads, and that so need no array."""

    def write(self, outputs: Mapping[str, np.ndarray]) -> None:
        """Compute the outputs' rows, and then copy them to the arrays of those names."""
        needed, written = self._needed(list(outputs.values())), None
        for number, (section, each) in enumerate(needed):
            is_at_hand = each.code in ("load", "spread", "convert", "detach")
            if section != written and (each.place.step_stride or not is_at_hand):
                self.code.section(*(written := section))
            if is_at_hand:
                self._locate(each)
            elif each.code in EXPRESSIONS:
                self._elementwise(each, [other for own, other in needed[number + 1 :] if own == section])
            elif each.code == "dense":
                self._dense(each)
            elif each.code == "sparse" and not np.isin(each.operands[0], each.out).any():
                self._sparse(each)
            else:
                raise Unsupported(f"the C export has no {each.code}")
        self.code.section("result", "The results.")
        for name, rows in outputs.items():
            self.operands.copy(rows.ravel(), name)

    def _needed(self, outputs: list[np.ndarray]) -> list[tuple[Section, Instruction]]:
        """List the instructions on which the outputs depend, and count how often each row is read."""
        needed, section = [], self.sections[0]
        labelled = [
            (section := self.sections.get(number, section), each)
            for number, each in enumerate(self.program.instructions)
        ]
        for rows in outputs:
            np.add.at(self.uses, rows, 1)
        for section, each in reversed(labelled):
            if self.uses[each.out].any():
                needed.append((section, each))
                for rows in each.operands:
                    np.add.at(self.uses, rows, 1)
        return needed[::-1]

    def _locate(self, each: Instruction) -> None:
        """Note where an instruction's rows already are. All arithmetic is in float."""
        if each.code == "load":
            self.operands.put(each.out, self.inputs[each.place.array])
        elif each.code != "spread":
            self.operands.alias(each.out, each.operands[0].ravel())
        elif each.place.step_stride:
            self.operands.put(each.out, self._table(each, _indices(each)))
        else:
            self.operands.values[each.out] = self._held(each)[each.place.offset + _indices(each)]

    def _elementwise(self, each: Instruction, later: list[Instruction]) -> None:
        form, terms = EXPRESSIONS[each.code], [self._term(rows.ravel()) for rows in each.operands]
        expression = form.format(*(terms if form.startswith("(") else map(_bare, terms)))
        readers = (rows for other in later for rows in _taken_as_expressions(other))
        is_read_once = (self.uses[each.out] == 1).all() and any(np.array_equal(each.out, own) for own in readers)
        if is_read_once and len(expression) <= LONGEST_EXPRESSION and each.code not in COMPARISONS:
            self.unwritten[each.out.tobytes()] = expression
        elif len(each.out) == 1:
            self.operands.put(each.out, name := self.code.scalar(_bare(expression)))
            self.operands.scalars.add(name)
        else:
            self._started(each, expression)

    def _term(self, rows: np.ndarray) -> str:
        return self.unwritten.pop(rows.tobytes(), "") or self.operands.element(rows)

    def _dense(self, each: Instruction) -> None:
        code, (rows, *start) = self.code, each.operands
        depth, width = rows.shape[1], len(each.out) // each.groups
        name = self._started(each, self._term(start[0].ravel()) if start else "0")
        if not depth:
            return
        across, down = each.strides
        matrix = self._table(each, np.add.outer(down * np.arange(depth), across * np.arange(width)).ravel())
        if each.groups == 1:
            code.add(f"add_product({self.operands.pointer(rows[0])}, {depth}, {matrix}, {width}, {name});")
            return
        source = self.operands.element(rows.ravel())
        code.add(
            f"for (long row = 0; row < {each.groups}; row++) {{",
            f"    float window[{depth}];",
            f"    for (long j = 0, i = row * {depth}; j < {depth}; j++, i++) window[j] = {source};",
            f"    add_product(window, {depth}, {matrix}, {width}, {name} + row * {width});",
            "}",
        )

    def _sparse(self, each: Instruction) -> None:
        (sources,), name = each.operands, self._started(each, "0")
        if sources.size:
            targets = self.code.index(np.repeat(np.arange(len(each.out)), np.diff(_indices(each))))
            term = f"{self.operands.constant(self._held(each))} * {self.operands.element(sources)}"
            self.code.each(len(sources), f"{name}[{targets}] += {term};")

    def _started(self, each: Instruction, first: str) -> str:
        """Declare the array of an instruction's results, fill it with their first values, and return its name."""
        name = self.code.array(len(each.out))
        self.code.each(len(each.out), f"{name}[i] = {_bare(first)};")
        self.operands.put(each.out, name)
        return name

    def _held(self, each: Instruction) -> np.ndarray:
        return whole_storage(self.program.held[each.place.array - self.program.brought]).numpy()

    def _table(self, each: Instruction, elements: np.ndarray) -> str:
        """Store those elements of an instruction's constants, and return a pointer to the present sample's."""
        array, offset, step_stride = each.place
        if not step_stride:
            return self.code.table(self._held(each)[offset + elements])
        samples = np.arange(len(self.program.held[array - self.program.brought]))
        table = self.code.table(self._held(each)[offset + np.add.outer(step_stride * samples, elements)])
        return f"({table} + sample * {len(elements)})"


def _taken_as_expressions(each: Instruction) -> list[np.ndarray]:
    """List the operands that an instruction reads one by one: all of an elementwise one's, and a product's start."""
    operands = each.operands if each.code in EXPRESSIONS else each.operands[1:] if each.code == "dense" else []
    return [rows.ravel() for rows in operands]


def _bare(expression: str) -> str:
    """Drop the brackets around a whole expression. One that only begins with a bracket ends with an index."""
    return expression[1:-1] if expression.startswith("(") and expression.endswith(")") else expression


def _indices(each: Instruction) -> np.ndarray:
    assert each.indices is not None
    return np.ravel(each.indices)
