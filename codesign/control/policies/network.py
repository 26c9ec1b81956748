"""The policy network, and its layers in the form that a rollout runs."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from codesign.control.policies.filters import Filters
from codesign.control.policy import Policy
from codesign.linear.gains import Gains


@dataclass(frozen=True)
class Layers:
    """A network's affine maps, with all scaling folded in so that a step spends nothing on it."""

    weights: list[Tensor]
    """Each layer's (inputs, outputs) matrix."""
    biases: list[Tensor]
    time_weight: Tensor
    first_biases: Any = None
    """The first layer's bias at each step of a rollout, where steps are given by their number."""

    def first_bias(self, progress: Tensor) -> Tensor:
        """Return the first layer's bias for each entry of `progress`, which is t / horizon."""
        return self.biases[0] + (2 * progress[:, None] - 1) * self.time_weight

    def __call__(self, values: Tensor, when: int | Tensor) -> list[Tensor]:
        """Return each layer's result for (batch, inputs) values, at a step's number or at t / horizon."""
        first_bias = self.first_bias(when) if isinstance(when, Tensor) else self.first_biases[when]
        results = [torch.addmm(first_bias, values, self.weights[0])]
        for weight, bias in zip(self.weights[1:], self.biases[1:], strict=True):
            results.append(torch.addmm(bias, results[-1].relu_(), weight))
        return results


class Network(nn.Module):
    """A ReLU network. Each layer is one matrix whose last column is the bias, so an optimizer sees them together.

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

    def layers(self, level: Tensor, progress: Tensor) -> Layers:
        """Fold all scaling into the layers, for readings measured from `level` and each step's t / horizon."""
        matrices = list(self.matrices)
        matrices[-1] = matrices[-1] * self.output_scale
        parts = [matrix.split([matrix.shape[1] - 1, 1], dim=1) for matrix in matrices]
        weights, biases = [weight for weight, _ in parts], [bias.squeeze(1) for _, bias in parts]
        time_weight = weights[0][:, -1] if self.sees_time else torch.zeros_like(biases[0])
        weights[0] = weights[0][:, : len(self.input_scale)] / self.input_scale
        biases[0] = biases[0] - weights[0][:, : self.readings] @ self._centre(level)
        layers = Layers([weight.T for weight in weights], biases, time_weight)
        return replace(layers, first_biases=layers.first_bias(progress))

    def filter_gains(self, level: Tensor) -> Gains | None:
        if self.filters is None:
            return None
        return self.filters.gains(self._centre(level), self.input_scale[: self.readings])

    def _centre(self, level: Tensor) -> Tensor:
        return (self.input_shift - level).to(self.input_scale)
