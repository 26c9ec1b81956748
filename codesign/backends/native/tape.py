"""Decides which of a step's values the forward pass keeps, so that the backward pass need not compute them again."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codesign.backends.native.program import ELEMENTWISE, FUNCTIONS, NO_ROWS, Instruction, Place

WORTH_KEEPING = 8
"""A row is kept if computing it takes at least so many multiply-adds, which is what writing and reading it costs."""


class Taped(NamedTuple):
    forward: list[Instruction]
    backward: list[Instruction]
    slots: int
    """The slots that the tape needs for each step and tile."""


def with_tape(
    forward: list[Instruction], backward: list[Instruction], row_count: int, array: int, most_slots: int
) -> Taped:
    """Let the backward program fetch the dear rows that it shares with the forward one, and that one keep them.

    Args:
        array: The tape's array number.
    """
    is_needed, is_forward, is_dear = np.zeros((3, row_count), dtype=bool)
    for each in forward:
        is_forward[each.out] = True
        is_dear[each.out] = len(each.out) and _is_dear(each, len(each.out))
    fetching, keeping, slots = [], {}, 0
    for each in reversed(backward):
        rows = each.out[is_needed[each.out]]
        if not (each.writes_out or len(rows)):
            continue
        size = len(rows) * each.dtype.itemsize // 4
        # A ReLU is kept in place of the product before it, unless that is needed too.
        spares_one = each.code in ELEMENTWISE and any((is_dear[own] > is_needed[own]).all() for own in each.operands)
        is_worth_it = len(rows) and is_forward[rows[0]] and (spares_one or _is_dear(each, len(rows)))
        if is_worth_it and slots + size <= most_slots:
            keeping[each.out[0]] = Instruction("keep", each.dtype, NO_ROWS, [rows], Place(array, slots))
            each, slots = replace(keeping[each.out[0]], code="fetch", out=rows, operands=[]), slots + size
        fetching.append(each)
        for read in each.operands:
            is_needed[read] = True
    kept = [own for each in forward for own in (each, keeping.get(each.out[0]) if len(each.out) else None) if own]
    return Taped(kept, fetching[::-1], slots)


def _is_dear(each: Instruction, needed: int) -> bool:
    if each.code == "dense":
        return len(each.out) * each.operands[0].shape[-1] >= WORTH_KEEPING * needed
    if each.code == "sparse":
        (sources,) = each.operands
        is_solve = bool((sources >= each.out[0]).any())  # each row waits for the one before
        return is_solve or len(sources) >= WORTH_KEEPING * needed
    return each.code in (*FUNCTIONS[3:], "pow")
