"""Integral action, which removes what is left of a steady error once the horizon has passed."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from codesign.control.policies.part import Signals, joined


class Integrator(NamedTuple):
    """Sums  [readings or state, set points] @ matrix + shift  into a trim of each command, which is its memory.

    Within the horizon it rests, since the rest of the controller is optimal there. Against windup, it adds at most
    `longest_step` at a time.
    """

    matrix: Tensor
    shift: Tensor
    longest_step: Tensor
    is_active: Any = None
    """(steps, 1): 1 where it sums, for a rollout whose steps are given by their number."""

    @classmethod
    def of(cls, table: Tensor, level: Tensor, dtype: torch.dtype) -> "Integrator":
        """Build it for inputs measured from the flat `level`. `table` stacks its three parts for physical inputs."""
        matrix, shift, longest_step = table[:-2], table[-2], table[-1]
        return cls(
            *(part.to(dtype, copy=True) for part in (matrix, shift + level @ matrix[: len(level)], longest_step))
        )

    @property
    def memory_size(self) -> int:
        return len(self.shift)

    def __call__(self, seen: Tensor, signals: Signals, trims: Tensor, when: int | Tensor) -> tuple[Tensor, Tensor]:
        """Return what it adds to the commands, and the next trims."""
        steps = torch.addmm(self.shift, joined(seen, signals.set_points), self.matrix)
        steps = (steps / self.longest_step).clamp(-1, 1) * self.longest_step
        is_active = when[:, None] >= 1 if isinstance(when, Tensor) else self.is_active[when] > 0
        return trims, torch.where(is_active, trims + steps, trims)
