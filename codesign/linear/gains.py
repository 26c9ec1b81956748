"""An affine feedback that may change with time and may have a state of its own."""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Gains(NamedTuple):
    """[drives, next memory] = [seen @ projection, memory] @ matrices[step] + shifts[step].

    A single matrix and shift serve at every step. Memory starts at zero.
    """

    projection: Any
    """The matrix that is applied first to what is seen, or None for the identity."""
    matrices: Tensor
    shifts: Tensor
    memory_size: int = 0

    @property
    def outputs(self) -> int:
        return self.shifts.shape[1] - self.memory_size

    @property
    def carried(self) -> Tensor:
        """The part of the matrices that leads from memory to memory."""
        return self.matrices[:, self.matrices.shape[1] - self.memory_size :, self.outputs :]

    def __call__(self, seen: Tensor, memory: Tensor, when: int | Tensor) -> tuple[Tensor, Tensor]:
        """Return the drives and the next memory. `when` is the step, or t / horizon for all rows or for each."""
        features = seen.flatten(1) if self.projection is None else seen.flatten(1) @ self.projection
        if self.memory_size:
            features = torch.cat([features, memory], dim=1)
        if len(self.shifts) == 1:
            when = 0
        if isinstance(when, Tensor):
            step = self._step(when)
            results = (features[..., None] * self.matrices[step]).sum(1) + self.shifts[step]
        else:
            results = torch.addmm(self.shifts[when], features, self.matrices[when])
        return (results[:, : self.outputs], results[:, self.outputs :]) if self.memory_size else (results, memory)

    def _step(self, progress: Tensor) -> Tensor:
        """Convert t / horizon to a step. Past the horizon its middle serves, since gains fade near its end."""
        steps = len(self.shifts)
        step = (progress * steps + 0.01).floor().long()
        return torch.where((step >= 0) & (step < steps), step, steps // 2)

    def multiplied_out(self) -> "Gains":
        """Fold the projection into the matrices, which saves each step a product."""
        return self if self.projection is None else Gains(None, self.projection @ self.matrices, self.shifts)

    def times(self, factor: float | Tensor) -> "Gains":
        """Return these gains with the drives scaled by a number, or mapped by a matrix."""
        drives, memory = (torch.eye(size).to(self.shifts) for size in (self.outputs, self.memory_size))
        change = torch.block_diag(factor if isinstance(factor, Tensor) else factor * drives, memory)
        return self._replace(matrices=self.matrices @ change, shifts=self.shifts @ change)

    def frozen_at(self, step: int) -> "Gains":
        """Return time-invariant gains, which are those of one step."""
        matrices, shifts = (values[step].expand_as(values) for values in (self.matrices, self.shifts))
        return self._replace(matrices=matrices, shifts=shifts)

    def growth(self) -> float:
        """The factor by which the horizon can magnify a change of the memory, if what is seen does not change."""
        product = torch.eye(self.memory_size).to(self.matrices)
        for matrix in self.carried:
            product = product @ matrix
        return product.norm().nan_to_num(torch.inf).item()
