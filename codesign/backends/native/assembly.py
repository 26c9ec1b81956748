"""Lays out instructions as the table that program.c reads, with a scratch slot for each row."""

from typing import NamedTuple

import numpy as np
import torch

from codesign.backends.native.program import CODES, Instruction


class Assembled(NamedTuple):
    """A program in the form that program.c reads."""

    table: np.ndarray
    """One line per instruction, laid out as the struct Instruction in program.c."""
    slots: int
    """The number of scratch slots that each thread needs."""
    indices: list[np.ndarray]
    """The arrays that the table points to, which must stay alive with it."""


def assemble(instructions: list[Instruction], row_count: int, slot_bytes: int) -> Assembled:
    slot_of, slots = _allocate(instructions, row_count)
    lines, kept = [], []

    def address(values: np.ndarray | None) -> int:
        if values is None:
            return 0
        kept.append(np.ascontiguousarray(values, dtype=np.uint32))
        return kept[-1].ctypes.data

    for each in instructions:
        places = [slot_bytes * slot_of[rows] for rows in (each.out, *each.operands)]
        count = (each.out.size or each.operands[0].size) // each.groups
        depth = each.operands[each.code == "outer"].shape[-1] if each.code in ("dense", "outer") else 0
        sizes = [CODES.index(each.code), each.dtype == torch.float64, count, each.groups, depth, each.skips_zeros]
        addresses = map(address, [*places, *[None] * (4 - len(places)), each.indices])
        lines.append([*sizes, _is_in_pairs(each), *each.place, *each.strides, *addresses])
    return Assembled(np.array(lines, dtype=np.intp), slots, kept)


def _is_in_pairs(each: Instruction) -> bool:
    """Tell whether a sparse product's first two results read the same rows, and the next two, and so on."""
    if each.code != "sparse" or each.indices is None:
        return False
    lengths, read = np.diff(each.indices), each.operands[0]
    is_second = np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)
    return np.array_equal(lengths[::2], lengths[1::2]) and np.array_equal(read[~is_second], read[is_second])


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
