"""What training, the pilot run and the exports ask of a design's network, whichever it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from codesign.control.hardware.footprints import Basis
from codesign.control.policies.part import Part, within_horizon


class Surroundings(NamedTuple):
    """What a network needs to know of the loop in which it is about to run."""

    level: Tensor
    """The flat level from which readings are measured."""
    progress: Tensor
    """Each step's t / horizon."""
    clock: Tensor
    """The same, as a network sees it."""
    estimated: int
    """The size of the linear feedback's estimate of the state."""
    basis: Callable[[], Basis]
    positions: Callable[[], tuple[Tensor, Tensor]]
    """Returns the positions of the actuators and of the sensors."""


class ScaledNetwork(nn.Module, ABC):
    """A network's weights, with the scales that the pilot run gives its two ends.

    Args:
        readings: How many readings it sees.
        set_points: How many set points follow those.
        others: How many further inputs have a scale.
    """

    input_shift: Tensor
    input_scale: Tensor
    output_scale: Tensor
    switches: Tensor | None
    passes_off: Tensor | None
    """Marks a network that was trained under `Limiter.passing_off`, as all have been since format 8."""

    def __init__(self, readings: int, set_points: int, others: int, sees_time: bool, writes_memory: bool) -> None:
        super().__init__()
        self.readings, self.told = readings, readings + set_points
        self.sees_time, self.has_nonlinear_memory = sees_time, writes_memory
        self.register_buffer("switches", torch.tensor([sees_time, writes_memory]))
        self.register_buffer("input_shift", torch.zeros(self.told, dtype=torch.float64))  # physical, so maybe huge
        self.register_buffer("input_scale", torch.ones(self.told + others))
        self.register_buffer("output_scale", torch.ones(()))
        self.register_buffer("passes_off", torch.tensor(True))

    @abstractmethod
    def part(self, surroundings: Surroundings) -> Part:
        """Return the network as it stands, with its scaling folded in, as a part of a `Feedback`."""

    def stored(self, surroundings: Surroundings) -> dict[str, Any]:
        """Return that part as the tensors and plain data which a `Controller` holds, with the usual inputs."""
        return {"usual": usual_inputs(self.input_shift, self.input_scale)}

    @property
    def own_module(self) -> nn.Module | None:
        """The module that a `Controller` must hold beside those, if there is one."""
        return None

    @property
    def is_silent(self) -> bool:
        """Whether its output is known to be zero, as it is before training."""
        return False

    def scale_inputs(self, centres: Tensor, sizes: Tensor) -> None:
        """Take the physical centre and the typical size of each reading, and then of each set point."""
        self.input_shift.copy_(centres)
        self.input_scale[: self.told] = sizes

    def scale_memory(self, memories: Callable[[], Tensor], echoes: Tensor | None, protects_estimate: bool) -> None:
        """Scale any memory that it reads.

        Args:
            memories: Simulates the pilot's (steps, batch, size) memories.
            echoes: How far one step of its own output moves each number of the estimate, if the filter is told of it.
        """

    def scale_output(self, drive: float, commands: Callable[[], Tensor]) -> None:
        """Take the drive that an output of 1 stands for. `commands` gives each command's typical size."""
        self.output_scale.fill_(drive)

    def switch_off(self, time: bool = False, nonlinear_memory: bool = False) -> None:
        """Stop using those parts. Their parameters stay, since the optimizer and the other ranks hold them."""
        self.sees_time &= not time
        self.has_nonlinear_memory &= not nonlinear_memory
        if self.switches is not None:
            self.switches.copy_(torch.tensor([self.sees_time, self.has_nonlinear_memory]))

    def set_precision(self, dtype: torch.dtype) -> None:
        shift = self.input_shift
        self._apply(lambda values: in_precision(values, dtype))
        self.input_shift = shift

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: Any) -> None:
        self.passes_off = optional_buffer(state, f"{prefix}passes_off", self.output_scale.device)
        if f"{prefix}switches" in state:
            self.sees_time, self.has_nonlinear_memory = state[f"{prefix}switches"].tolist()
        super()._load_from_state_dict(state, prefix, *others)

    def _centre(self, level: Tensor) -> Tensor:
        """Return the inputs' centres, for readings that are measured from `level`."""
        return (self.input_shift - nn.functional.pad(level, (0, self.told - self.readings))).to(self.input_scale)


def clock(progress: Tensor) -> Tensor:
    """Return a column that runs from -1 to 1 as t / horizon runs from 0 to 1."""
    return 2 * within_horizon(progress)[:, None] - 1


def usual_inputs(centres: Tensor, sizes: Tensor) -> dict[str, list[float]]:
    """Return the centres of the readings and the set points, and the sizes of those and of any memory after them."""
    return {"centres": centres.tolist(), "sizes": sizes.tolist()}


def in_precision(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert real and complex numbers to the precision of a real dtype, and leave others as they are."""
    if values.is_complex():
        return values.to(dtype.to_complex())
    return values.to(dtype) if values.is_floating_point() else values


def optional_buffer(state: dict[str, Tensor], key: str, device: torch.device) -> Tensor | None:
    """Make room for a buffer that only some designs have, if the state that is being loaded has it."""
    return torch.empty_like(state[key], device=device) if key in state else None
