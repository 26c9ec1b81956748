"""The fixed linear feedback to which the network's output adds."""

import torch
from torch import Tensor, nn

from codesign.linear.gains import Gains

MAX_RANK = 64


class LinearFeedback(nn.Module):
    """Holds the gains of the linear start. They are set once, before training, and are zero until then.

    Args:
        reads_sensors: Whether it acts on sensor readings. Otherwise it sees the state.
        memory_size: The size of its estimate of the state.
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
        """Store gains for inputs measured from the flat `level`, keeping only the directions on which they act."""
        matrices = gains.multiplied_out().matrices
        if not self.reads_sensors:
            directions = torch.linalg.svd(matrices.transpose(0, 1).flatten(1), full_matrices=False).U[:, : self.rank]
            self.projection.zero_()[:, : directions.shape[1]] = directions
            matrices = self.projection.cpu().T @ matrices
        self.matrices.copy_(matrices)
        self.shifts.copy_(gains.shifts)
        self.level.copy_(level)

    def gains(self, level: Tensor, dtype: torch.dtype) -> Gains:
        """Return the gains for inputs measured from the flat `level`."""
        shifts = self.shifts + ((level - self.level) @ self.projection) @ self.matrices[:, : self.rank]
        projection = None if self.reads_sensors else self.projection.to(dtype)
        return Gains(projection, self.matrices.to(dtype), shifts.to(dtype), self.memory_size)

    @property
    def uses_time(self) -> bool:
        return bool((self.matrices != self.matrices[0]).any() or (self.shifts != self.shifts[0]).any())
