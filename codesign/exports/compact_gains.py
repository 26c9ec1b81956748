"""The linear feedback in a form whose tables are small enough for a microcontroller."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from codesign.control.policies.part import joined
from codesign.exports.c_program import TINY
from codesign.linear.gains import Gains

FACTORING_ERROR = 2e-6
"""By how much factoring a table may change an entry, relative to the largest of its row and of its column."""

Present = Callable[[Tensor], Tensor]
"""A function that picks the present sample's entry from a table."""


class Table:
    """One float64 matrix for each sample, held as  steady + directions @ changes[sample]  where that is smaller."""

    def __init__(self, matrices: Tensor) -> None:
        steady = matrices[len(matrices) // 2]
        directions, changes = _factored(matrices, steady)
        self.steady: Tensor | None = steady.float()
        self.directions: Tensor | None = directions.float()
        self.changes = changes.float()
        if directions.numel() and steady.numel() + directions.numel() + changes.numel() >= matrices.numel():
            self.steady, self.directions, self.changes = None, None, matrices.float()

    def add_product(self, start: Tensor, values: Tensor, present: Present) -> Tensor:
        """Return  start + values @ the present matrix."""
        if self.steady is not None:
            start = torch.addmm(start, values, self.steady)
        if not self.changes.numel():
            return start
        along = values if self.directions is None else values @ self.directions
        return torch.addmm(start, along, present(self.changes))


class CompactGains:
    """The same law as some `Gains`, with entries only at the samples, and with its estimate advanced as an observer's.

    The estimate follows the model and the readings, and then the drives. Apart from those, a Kalman filter's matrix
    changes only along its readings, which makes its table many times smaller.

    Args:
        intake: How drives move the estimate, if that is known, whether or not the law is told the limited ones.
        period: The steps from one sample to the next.
    """

    def __init__(self, gains: Gains, intake: Tensor | None, period: int, present: Present) -> None:
        self.memory_size, self.intake, self.present = gains.memory_size, gains.intake, present
        matrices = gains.matrices[::period].double()
        matrices = matrices if gains.projection is None else gains.projection.double() @ matrices
        affine = torch.cat([matrices, gains.shifts[::period, None].double()], dim=1)
        own, observer = affine.split([gains.outputs, gains.memory_size], dim=2)
        self.gain, self.feedforward = Table(own[:, :-1]), own[:, -1].float()
        if not self.memory_size:
            return
        intake = intake if gains.intake is None else gains.intake
        self.from_drives = None if intake is None else Table(intake[::period].double())
        observer = observer if intake is None else observer - own @ intake[::period].double()
        self.observer, self.drift = Table(observer[:, :-1]), observer[:, -1].float()

    def __call__(self, seen: Tensor, memory: Tensor, when: Any) -> tuple[Tensor, Tensor]:
        features = joined(seen, memory)
        drives = self.gain.add_product(self._now(self.feedforward), features, self.present)
        if not self.memory_size:
            return drives, memory
        memory = self.observer.add_product(self._now(self.drift), features, self.present)
        return drives, self.corrected(memory, drives, when)

    def corrected(self, memory: Tensor, drives: Tensor, when: Any) -> Tensor:
        return memory if self.from_drives is None else self.from_drives.add_product(memory, drives, self.present)

    def _now(self, rows: Tensor) -> Tensor:
        return rows[0] if (rows == rows[0]).all() else self.present(rows)


def _factored(matrices: Tensor, steady: Tensor) -> tuple[Tensor, Tensor]:
    """Write each matrix as  steady + directions @ changes[sample],  with no more directions than float32 needs."""
    by_row = matrices.abs().amax((0, 2)).clamp(min=TINY)[:, None]
    by_column = (matrices / by_row).abs().amax((0, 1)).clamp(min=TINY)
    left = ((matrices - steady) / by_row / by_column).transpose(0, 1).flatten(1)
    directions, rank = torch.linalg.svd(left, full_matrices=False).U, 0
    while left.abs().max() > FACTORING_ERROR:
        left = left - torch.outer(directions[:, rank], directions[:, rank] @ left)
        rank += 1
    return directions[:, :rank] * by_row, directions[:, :rank].T @ ((matrices - steady) / by_row)
