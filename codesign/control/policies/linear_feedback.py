"""The fixed linear feedback to which the network's output adds."""

from typing import Any

import torch
from torch import Tensor, nn

from codesign.linear.gains import Gains

MAX_RANK = 64


class LinearFeedback(nn.Module):
    """Holds the gains of the linear start. They are set once, before training, and are zero until then.

    Args:
        inputs: How many readings, or values of the state, it sees.
        known: How many set points and lagging commands follow those.
        reads_sensors: Whether it acts on sensor readings. Otherwise it sees the state.
        memory_size: The usual size of its estimate of the state. Gains that are set or loaded may have a larger one.
    """

    projection: Tensor
    matrices: Tensor
    shifts: Tensor
    level: Tensor
    intake: Tensor | None

    def __init__(
        self, inputs: int, known: int, steps: int, commands: int, reads_sensors: bool, memory_size: int
    ) -> None:
        super().__init__()
        self.reads_sensors, self.usual_size, self.commands = reads_sensors, memory_size, commands
        self.rank = inputs if reads_sensors else min(inputs, max(MAX_RANK, 2 * commands))
        features, outputs = self.rank + known + memory_size, commands + memory_size
        self.known, self.steps = known, steps
        self.register_buffer("projection", torch.eye(inputs, self.rank, dtype=torch.float64))
        self.register_buffer("matrices", torch.zeros(steps, features, outputs, dtype=torch.float64))
        self.register_buffer("shifts", torch.zeros(steps, outputs, dtype=torch.float64))
        intake = torch.zeros(steps, commands, memory_size, dtype=torch.float64)
        self.register_buffer("intake", intake if memory_size else None)
        self.register_buffer("level", torch.zeros(inputs, dtype=torch.float64))

    @property
    def memory_size(self) -> int:
        return self.shifts.shape[1] - self.commands

    @property
    def has_sequel(self) -> bool:
        return len(self.shifts) > self.steps

    @torch.inference_mode(False)
    def _make_room(self, tables: dict[str, Tensor | None]) -> None:
        """Give the tables the shapes of those, which depend on the size of the estimate and on any sequel."""
        for name, table in tables.items():
            own = getattr(self, name)
            if own is None or table is None:
                continue
            rows = len(table) if len(table) == self.steps + 1 else self.steps
            shape = (rows, *(table if self.usual_size else own).shape[1:])
            if own.shape != shape:
                setattr(self, name, own.new_zeros(shape))

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: Any) -> None:
        if f"{prefix}intake" not in state:  # a run of format 1 or 2
            self.intake = None
        self._make_room({name: state.get(prefix + name) for name in ("matrices", "shifts", "intake")})
        super()._load_from_state_dict(state, prefix, *others)

    def set(self, gains: Gains, level: Tensor) -> None:
        """Store gains for inputs measured from the flat `level`, keeping only the directions on which they act."""
        matrices = gains.multiplied_out().matrices
        if not self.reads_sensors:
            matrices, from_known = matrices.split([len(level), self.known], dim=1)
            directions = torch.linalg.svd(matrices.transpose(0, 1).flatten(1), full_matrices=False).U[:, : self.rank]
            self.projection.zero_()[:, : directions.shape[1]] = directions
            matrices = torch.cat([self.projection.cpu().T @ matrices, from_known], dim=1)
        self._make_room({"matrices": matrices, "shifts": gains.shifts, "intake": gains.intake})
        self.matrices.copy_(matrices)
        self.shifts.copy_(gains.shifts)
        self.level.copy_(level)
        if self.intake is not None:
            self.intake.copy_(gains.intake)

    def set_feedforward(self, drives: Tensor) -> None:
        """Store (steps, commands) drives that depend on nothing that is seen. The last holds outside the horizon."""
        drives = torch.cat([drives, drives[-1:]])
        self._make_room({"matrices": drives, "shifts": drives})
        self.shifts.copy_(drives)

    def freeze(self) -> None:
        """Use the gains that serve outside the horizon at every step."""
        outside = Gains(None, self.matrices, self.shifts, has_sequel=self.has_sequel).outside
        for table in (self.matrices, self.shifts, self.intake):
            if table is not None:
                table.copy_(table[outside].clone())

    def gains(self, level: Tensor, dtype: torch.dtype, is_told_the_drives: bool) -> Gains:
        """Return the gains for inputs measured from the flat `level`, with their intake if it is to be used."""
        shifts = self.shifts + ((level - self.level) @ self.projection) @ self.matrices[:, : self.rank]
        passed = torch.eye(self.known, dtype=dtype, device=shifts.device)
        projection = None if self.reads_sensors else torch.block_diag(self.projection.to(dtype), passed)
        intake = self.intake.to(dtype) if is_told_the_drives and self.intake is not None else None
        return Gains(projection, self.matrices.to(dtype), shifts.to(dtype), self.memory_size, intake, self.has_sequel)

    @property
    def uses_time(self) -> bool:
        return bool((self.matrices != self.matrices[0]).any() or (self.shifts != self.shifts[0]).any())
