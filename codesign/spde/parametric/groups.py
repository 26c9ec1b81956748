"""Groups of rollouts that have the same values of the parameters, and so can share what is built for those."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from codesign.profiles.expressions import quasi_random_draws
from codesign.profiles.parameters import Values
from codesign.spde.normal_numbers import seed_of

BLOCK, GROUPS_IN_A_BLOCK = 64, 8
BATCHES_PER_DRAW = 4
"""So many successive updates share their draws, since building a system takes about as long as a small update."""

Key = TypeVar("Key", bound=Hashable)
Built = TypeVar("Built")


def shared_draws(key: tuple[int, ...], rollouts: range, width: int) -> Tensor:
    """Return (rollouts, width) standard normal numbers, of which each block of rollouts has only a few distinct rows.

    The rows follow a Sobol sequence that the key scrambles. Each is normal by itself, and together they cover the
    distribution evenly, which makes up for their small count. The two rollouts of an antithetic pair share a row.
    """
    *stream, batch = key
    numbers = np.asarray(rollouts)
    groups = numbers // BLOCK * GROUPS_IN_A_BLOCK + numbers // 2 % GROUPS_IN_A_BLOCK
    seed = seed_of((*stream, batch // BATCHES_PER_DRAW)) >> 1
    return quasi_random_draws(int(groups.max()) + 1, width, seed)[groups]


class Groups:
    """Sorts a batch by its rollouts' values. With only one point, it takes a batch of any size.

    Attributes:
        points: The distinct values, in the order in which they first occur.
    """

    def __init__(self, values: Values) -> None:
        rows = torch.stack(list(values.values()), dim=1)
        members: dict[tuple[float, ...], list[int]] = {}
        for number, row in enumerate(rows.tolist()):
            members.setdefault(tuple(row), []).append(number)
        self.points = [dict(zip(values, row, strict=True)) for row in members]
        self._counts = list(map(len, members.values()))
        self._order = torch.tensor([number for own in members.values() for number in own], device=rows.device)
        self._back = self._order.argsort()

    def split(self, batch: Tensor) -> Sequence[Tensor]:
        """Return the rows of each group."""
        return [batch] if len(self.points) == 1 else batch.index_select(0, self._order).split(self._counts)

    def split_values(self, values: Values) -> list[Values]:
        """Split named (batch,) values. One that has a batch of one serves every group."""
        count = len(self.points)
        shares = {name: [own] * count if len(own) == 1 else self.split(own) for name, own in values.items()}
        return [{name: own[group] for name, own in shares.items()} for group in range(count)]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """Undo `split`."""
        return parts[0] if len(self.points) == 1 else torch.cat(list(parts)).index_select(0, self._back)


class RecentlyBuilt(Generic[Key, Built]):
    """Keeps what was built for the latest values: as much as two of the largest batch need, so memory follows that."""

    def __init__(self, build: Callable[[Key], Built]) -> None:
        self._build, self._capacity = build, 0
        self._kept: OrderedDict[Key, Built] = OrderedDict()

    def __call__(self, keys: Sequence[Key]) -> list[Built]:
        self._capacity = max(self._capacity, 2 * len(keys))
        for key in keys:
            if key not in self._kept:
                self._kept[key] = self._build(key)
            self._kept.move_to_end(key)
        while len(self._kept) > self._capacity:
            self._kept.popitem(last=False)
        return [self._kept[key] for key in keys]
