"""Keeps the footprints or probes of single pieces of hardware, since the layouts of a search share most of theirs."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

KEPT_NUMBERS = 5 << 23
"""How many numbers are kept by default. The pieces that were used longest ago go first."""

AT_ONCE_NUMBERS = 1 << 23
"""The most numbers that are computed at once."""

Key = tuple[Hashable, bytes]


class Pieces:
    """Computes the rows of each kind of piece once for each place.

    Args:
        tables_of: Maps (layouts, pieces, dims) positions to one or more (layouts, pieces * rows, size) tables. One
            that it gives twice is kept once.
        kinds: A label for each piece. Pieces with the same label have the same rows in the same place.
        nodes: About how many numbers one piece has.
        kept: The most numbers that are kept of each table.
    """

    def __init__(
        self,
        tables_of: Callable[[np.ndarray], Sequence[Tensor]],
        kinds: Sequence[Hashable],
        nodes: int,
        kept: int = KEPT_NUMBERS,
    ) -> None:
        self.tables_of, self.kinds, self.at_once = tables_of, kinds, max(1, AT_ONCE_NUMBERS // nodes)
        self.kept = kept
        self.known: dict[Key, list[Tensor]] = {}

    def __call__(self, layouts: np.ndarray) -> tuple[Tensor, list[Tensor]]:
        """Return a (layouts, pieces * rows, distinct rows) selection, and the tables of the distinct rows."""
        numbers: dict[Key, int] = {}
        keys = ((kind, point.tobytes()) for layout in layouts for kind, point in zip(self.kinds, layout, strict=True))
        chosen = torch.tensor([numbers.setdefault(key, len(numbers)) for key in keys]).view(len(layouts), -1, 1)
        missing = [key for key in numbers if key not in self.known]
        for start in range(0, len(missing), self.at_once):
            self._compute(missing[start : start + self.at_once], layouts[0])
        found = {key: self.known.pop(key) for key in numbers}
        columns = list(zip(*found.values(), strict=True))
        joined = {key: torch.cat(own) for key, own in {id(own[0]): own for own in columns}.items()}
        tables, rows = [joined[id(own[0])] for own in columns], columns[0][0]
        self.known |= found
        for key in list(self.known)[: -max(1, self.kept // rows.numel())]:
            del self.known[key]
        identity = torch.eye(len(tables[0]), dtype=torch.float64)
        return identity[(chosen * len(rows) + torch.arange(len(rows))).flatten(1)], tables

    def _compute(self, missing: list[Key], filler: np.ndarray) -> None:
        """Deal the missing pieces into as few layouts as hold them, and keep their rows."""
        seats: dict[Key, tuple[int, int]] = {}
        for kind in dict.fromkeys(self.kinds):
            slots = [number for number, own in enumerate(self.kinds) if own == kind]
            own = (key for key in missing if key[0] == kind)
            seats |= {key: (number // len(slots), slots[number % len(slots)]) for number, key in enumerate(own)}
        layouts = np.repeat(filler[None], 1 + max(layout for layout, _ in seats.values()), axis=0)
        for (_, point), seat in seats.items():
            layouts[seat] = np.frombuffer(point)
        tables = self.tables_of(layouts)
        for key, seat in seats.items():
            copies = {id(table): table.unflatten(1, (len(filler), -1))[seat].clone() for table in tables}
            self.known[key] = [copies[id(table)] for table in tables]
