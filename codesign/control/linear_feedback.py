"""The affine part of a policy, to which the network's output adds."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

MAX_RANK = 64


class Gains(NamedTuple):
    """v = z @ projection @ matrices[step] + shifts[step],  for flat states z."""

    projection: Any
    """A matrix, or None for the identity."""
    matrices: Tensor
    shifts: Tensor

    def __call__(self, state: Tensor, step: int) -> Tensor:
        features = state.flatten(1) if self.projection is None else state.flatten(1) @ self.projection
        return torch.addmm(self.shifts[step], features, self.matrices[step])

    def times(self, factor: float | Tensor) -> "Gains":
        """With the drives scaled by a number, or mapped by a matrix."""
        if isinstance(factor, Tensor):
            return Gains(self.projection, self.matrices @ factor, self.shifts @ factor)
        return Gains(self.projection, factor * self.matrices, factor * self.shifts)

    def frozen_at(self, step: int) -> "Gains":
        """The same at all steps."""
        matrices, shifts = (values[step].expand_as(values) for values in (self.matrices, self.shifts))
        return Gains(self.projection, matrices, shifts)


class LinearFeedback(nn.Module):
    """It is set once, before training, and is zero until then."""

    projection: Tensor
    matrices: Tensor
    shifts: Tensor
    level: Tensor

    def __init__(self, unknowns: int, steps: int, commands: int) -> None:
        super().__init__()
        rank = min(unknowns, max(MAX_RANK, 2 * commands))
        self.register_buffer("projection", torch.zeros(unknowns, rank, dtype=torch.float64))
        self.register_buffer("matrices", torch.zeros(steps, rank, commands, dtype=torch.float64))
        self.register_buffer("shifts", torch.zeros(steps, commands, dtype=torch.float64))
        self.register_buffer("level", torch.zeros(unknowns, dtype=torch.float64))

    def set(self, gains: Gains, level: Tensor) -> None:
        """For states measured from the flat `level`. Only the directions on which the gains act are kept."""
        full = gains.matrices if gains.projection is None else gains.projection @ gains.matrices
        rank = self.projection.shape[1]
        directions = torch.linalg.svd(full.transpose(0, 1).flatten(1), full_matrices=False).U[:, :rank]
        self.projection.zero_()[:, : directions.shape[1]] = directions
        self.matrices.copy_(self.projection.cpu().T @ full)
        self.shifts.copy_(gains.shifts)
        self.level.copy_(level)

    def gains(self, level: Tensor, dtype: torch.dtype) -> Gains:
        """For states measured from the flat `level`."""
        shifts = self.shifts + ((level - self.level) @ self.projection) @ self.matrices
        return Gains(self.projection.to(dtype), self.matrices.to(dtype), shifts.to(dtype))

    @property
    def uses_time(self) -> bool:
        return bool((self.matrices != self.matrices[0]).any() or (self.shifts != self.shifts[0]).any())
