"""The policy network."""

import itertools
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from codesign.control.filters import Filters
from codesign.control.linear_feedback import Gains
from codesign.errors import require, require_positive

DEFAULT_MEMORY, MAX_MEMORY = 64, 512


@dataclass
class Policy:
    """A ReLU network from what is observed to the commands.

    Args:
        hidden: The width of each hidden layer.
        sees_time: Whether time is an input too. With null, only the linear start uses it, and only if that pays.
        resolution: Most points per axis that it sees of a field; null is 64 in 1D, 16 in 2D, 6 in 3D.
        orthonormal: Whether it acts in an orthonormal basis of the footprints.
        pilot_scaling: Whether a pilot run scales its inputs and output, and it starts at zero output.
        linear_start: Whether it adds to the best linear feedback for a model that is fitted before training.
        memory: Whether it remembers earlier readings; or in how many numbers, where true is 64.
    """

    hidden: list[int] = field(default_factory=lambda: [64, 64])
    sees_time: bool | None = None
    resolution: int | None = None
    orthonormal: bool = True
    pilot_scaling: bool = True
    linear_start: bool = True
    memory: bool | int = False

    def __post_init__(self) -> None:
        for width in self.hidden:
            require_positive(hidden=width)
        require(self.resolution is None or self.resolution >= 2, "resolution", "must be at least 2.")
        require(0 <= self.memory <= MAX_MEMORY, "memory", f"must be true, false or a size up to {MAX_MEMORY}.")

    @property
    def memory_size(self) -> int:
        return DEFAULT_MEMORY if self.memory is True else int(self.memory)


@dataclass(frozen=True)
class Layers:
    """A network's affine maps, with all scaling folded in so that a step spends nothing on it."""

    weights: list[Tensor]
    """(inputs, outputs) each."""
    biases: list[Tensor]
    time_weight: Tensor

    def first_bias(self, progress: Tensor) -> Tensor:
        """One bias per entry of `progress`, which is t / horizon."""
        return self.biases[0] + (2 * progress[:, None] - 1) * self.time_weight

    def __call__(self, values: Tensor, first_bias: Tensor) -> list[Tensor]:
        """Each layer's result for (batch, inputs) values."""
        results = [torch.addmm(first_bias, values, self.weights[0])]
        for weight, bias in zip(self.weights[1:], self.biases[1:], strict=True):
            results.append(torch.addmm(bias, results[-1].relu_(), weight))
        return results


class Network(nn.Module):
    """Each layer is one matrix whose last column is the bias, so an optimizer sees them together.

    Its inputs are the readings and then the memory, the end of which its own filters keep.
    """

    input_shift: Tensor
    input_scale: Tensor
    output_scale: Tensor

    def __init__(
        self, readings: int, outputs: int, policy: Policy, filtered: int, steps: int, generator: torch.Generator
    ) -> None:
        super().__init__()
        self.readings, self.sees_time = readings, bool(policy.sees_time)
        inputs = readings + policy.memory_size
        self.matrices = nn.ParameterList()
        for fan_in, fan_out in itertools.pairwise([inputs + self.sees_time, *policy.hidden, outputs]):
            weight = nn.init.xavier_uniform_(torch.empty(fan_out, fan_in, dtype=torch.float32), generator=generator)
            self.matrices.append(nn.functional.pad(weight, (0, 1)))
        if policy.pilot_scaling:
            nn.init.zeros_(self.matrices[-1])
        self.filters = Filters(readings, filtered, steps, generator) if filtered else None
        self.register_buffer("input_shift", torch.zeros(readings, dtype=torch.float64))  # physical, so perhaps huge
        self.register_buffer("input_scale", torch.ones(inputs))
        self.register_buffer("output_scale", torch.ones(()))

    def set_precision(self, dtype: torch.dtype) -> None:
        shift = self.input_shift
        self.to(dtype)
        self.input_shift = shift

    def layers(self, level: Tensor) -> Layers:
        """For readings that are measured from `level`."""
        matrices = list(self.matrices)
        matrices[-1] = matrices[-1] * self.output_scale
        parts = [matrix.split([matrix.shape[1] - 1, 1], dim=1) for matrix in matrices]
        weights, biases = [weight for weight, _ in parts], [bias.squeeze(1) for _, bias in parts]
        time_weight = weights[0][:, -1] if self.sees_time else torch.zeros_like(biases[0])
        weights[0] = weights[0][:, : len(self.input_scale)] / self.input_scale
        biases[0] = biases[0] - weights[0][:, : self.readings] @ self._centre(level)
        return Layers([weight.T for weight in weights], biases, time_weight)

    def filter_gains(self, level: Tensor) -> Gains | None:
        if self.filters is None:
            return None
        return self.filters.gains(self._centre(level), self.input_scale[: self.readings])

    def _centre(self, level: Tensor) -> Tensor:
        return (self.input_shift - level).to(self.input_scale)
