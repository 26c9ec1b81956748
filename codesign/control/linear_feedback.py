"""Affine maps that may change with time and may remember, and the one to which a network's output adds."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

MAX_RANK = 64


class Gains(NamedTuple):
    """[drives, next memory] = [seen @ projection, memory] @ matrices[step] + shifts[step].

    A single matrix and shift serve at every step. Memory starts at zero.
    """

    projection: Any
    """A matrix, or None for the identity."""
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
        """The drives and the next memory. `when` is the step, or t / horizon for all rows or for each."""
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
        """Gains fade as the horizon nears its end. Past it, those of its middle serve."""
        steps = len(self.shifts)
        step = (progress * steps + 0.01).floor().long()
        return torch.where((step >= 0) & (step < steps), step, steps // 2)

    def multiplied_out(self) -> "Gains":
        """Without a projection, which saves each step a product."""
        return self if self.projection is None else Gains(None, self.projection @ self.matrices, self.shifts)

    def times(self, factor: float | Tensor) -> "Gains":
        """With the drives scaled by a number, or mapped by a matrix."""
        drives, memory = (torch.eye(size).to(self.shifts) for size in (self.outputs, self.memory_size))
        change = torch.block_diag(factor if isinstance(factor, Tensor) else factor * drives, memory)
        return self._replace(matrices=self.matrices @ change, shifts=self.shifts @ change)

    def frozen_at(self, step: int) -> "Gains":
        """The same at all steps."""
        matrices, shifts = (values[step].expand_as(values) for values in (self.matrices, self.shifts))
        return self._replace(matrices=matrices, shifts=shifts)

    def growth(self) -> float:
        """The factor by which the horizon can magnify a change of the memory, if what is seen does not change."""
        product = torch.eye(self.memory_size).to(self.matrices)
        for matrix in self.carried:
            product = product @ matrix
        return product.norm().nan_to_num(torch.inf).item()


class LinearFeedback(nn.Module):
    """It is set once, before training, and is zero until then.

    Args:
        reads_sensors: Otherwise it sees the state.
        memory_size: For an estimate of the state from the readings.
    """

    projection: Tensor
    matrices: Tensor
    shifts: Tensor
    level: Tensor

    def __init__(self, inputs: int, steps: int, commands: int, reads_sensors: bool, memory_size: int) -> None:
        super().__init__()
        self.reads_sensors, self.memory_size = reads_sensors, memory_size
        self.rank = inputs if reads_sensors else min(inputs, max(MAX_RANK, 2 * commands))
        outputs = commands + memory_size
        self.register_buffer("projection", torch.eye(inputs, self.rank, dtype=torch.float64))
        self.register_buffer("matrices", torch.zeros(steps, self.rank + memory_size, outputs, dtype=torch.float64))
        self.register_buffer("shifts", torch.zeros(steps, outputs, dtype=torch.float64))
        self.register_buffer("level", torch.zeros(inputs, dtype=torch.float64))

    def set(self, gains: Gains, level: Tensor) -> None:
        """For inputs measured from the flat `level`. Of a state, only the directions on which gains act are kept."""
        matrices = gains.multiplied_out().matrices
        if not self.reads_sensors:
            directions = torch.linalg.svd(matrices.transpose(0, 1).flatten(1), full_matrices=False).U[:, : self.rank]
            self.projection.zero_()[:, : directions.shape[1]] = directions
            matrices = self.projection.cpu().T @ matrices
        self.matrices.copy_(matrices)
        self.shifts.copy_(gains.shifts)
        self.level.copy_(level)

    def gains(self, level: Tensor, dtype: torch.dtype) -> Gains:
        """For inputs measured from the flat `level`."""
        shifts = self.shifts + ((level - self.level) @ self.projection) @ self.matrices[:, : self.rank]
        projection = None if self.reads_sensors else self.projection.to(dtype)
        return Gains(projection, self.matrices.to(dtype), shifts.to(dtype), self.memory_size)

    @property
    def uses_time(self) -> bool:
        return bool((self.matrices != self.matrices[0]).any() or (self.shifts != self.shifts[0]).any())
