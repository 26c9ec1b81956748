"""The policy network, and its layers in the form that a rollout runs."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from codesign.control.policies.filters import Filters
from codesign.control.policy import Policy
from codesign.linear.gains import Gains

WRITTEN_SHARE = 0.1
"""The most that the network adds to a number of the memory in one step, as a share of its typical size."""


@dataclass(frozen=True)
class Layers:
    """A network's affine maps, with all scaling folded in so that a step spends nothing on it."""

    weights: list[Tensor]
    """Each layer's (inputs, outputs) matrix."""
    biases: list[Tensor]
    time_weight: Tensor
    writer: Sequence[Tensor] = ()
    """The weights, bias and scale by which the last hidden layer adds to the memory, if it does."""
    first_biases: Any = None
    """The first layer's bias at each step of a rollout, where steps are given by their number."""

    def first_bias(self, progress: Tensor) -> Tensor:
        """Return the first layer's bias for each entry of `progress`, which is t / horizon."""
        within = torch.where((progress >= 0) & (progress <= 1), progress, 0.5)  # it has learned no other time
        return self.biases[0] + (2 * within[:, None] - 1) * self.time_weight

    def written(self, memory: Tensor, hidden: Tensor) -> Tensor:
        """Add the network's own contribution to the memory. It is bounded, so a stable memory stays bounded."""
        weight, bias, scale = self.writer
        return torch.addcmul(memory, torch.addmm(bias, hidden, weight).tanh(), scale)

    def __call__(self, values: Tensor, when: int | Tensor) -> list[Tensor]:
        """Return each layer's result for (batch, inputs) values, at a step's number or at t / horizon."""
        first_bias = self.first_bias(when) if isinstance(when, Tensor) else self.first_biases[when]
        results = [torch.addmm(first_bias, values, self.weights[0])]
        for weight, bias in zip(self.weights[1:], self.biases[1:], strict=True):
            results.append(torch.addmm(bias, results[-1].relu_(), weight))
        return results


def optional_buffer(state: dict[str, Tensor], key: str, device: torch.device) -> Tensor | None:
    """Make room for a buffer that only some designs have, if the state that is being loaded has it."""
    return torch.empty_like(state[key], device=device) if key in state else None


class InputSizes(NamedTuple):
    """How many numbers of each kind the network sees, in their order."""

    readings: int
    set_points: int = 0
    estimated: int = 0
    filtered: int = 0
    tracked: int = 0
    """What the limiter knows of the actuators."""


class Network(nn.Module):
    """A ReLU network. Each layer is one matrix whose last column is the bias, so an optimizer sees them together.

    Its own filters keep a part of the memory. Its last hidden layer also writes to that part and to the estimate of
    the state, which makes the memory nonlinear.
    """

    input_shift: Tensor
    input_scale: Tensor
    output_scale: Tensor
    switches: Tensor | None
    writable: Tensor | None
    """1 for each number of the memory to which it may write, and 0 for the others. None is all."""

    def __init__(self, sizes: InputSizes, outputs: int, policy: Policy, steps: int, generator: torch.Generator) -> None:
        super().__init__()
        self.readings, self.told = sizes.readings, sizes.readings + sizes.set_points
        self.sees_time = policy.pilot_scaling if policy.sees_time is None else policy.sees_time
        self.has_nonlinear_memory = policy.nonlinear_memory and policy.pilot_scaling and policy.memory_size > 0
        inputs = sum(sizes)
        self.matrices = nn.ParameterList()
        for fan_in, fan_out in itertools.pairwise([inputs + self.sees_time, *policy.hidden, outputs]):
            weight = nn.init.xavier_uniform_(torch.empty(fan_out, fan_in, dtype=torch.float32), generator=generator)
            self.matrices.append(nn.functional.pad(weight, (0, 1)))
        if policy.pilot_scaling:
            nn.init.zeros_(self.matrices[-1])
        self.filters = Filters(self.told, sizes.filtered, steps, generator) if sizes.filtered else None
        written = torch.zeros(policy.memory_size, self.matrices[-1].shape[1], dtype=torch.float32)
        self.writer = nn.Parameter(written) if self.has_nonlinear_memory else None
        self.register_buffer("switches", torch.tensor([self.sees_time, self.has_nonlinear_memory]))
        self.register_buffer("writable", None)
        self.register_buffer("input_shift", torch.zeros(self.told, dtype=torch.float64))  # physical, so maybe huge
        self.register_buffer("input_scale", torch.ones(inputs))
        self.register_buffer("output_scale", torch.ones(()))

    def switch_off(self, time: bool = False, nonlinear_memory: bool = False) -> None:
        """Stop using those parts. Their parameters stay, since the optimizer and the other ranks hold them."""
        self.sees_time &= not time
        self.has_nonlinear_memory &= not nonlinear_memory
        if self.switches is not None:
            self.switches.copy_(torch.tensor([self.sees_time, self.has_nonlinear_memory]))

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: Any) -> None:
        self.writable = optional_buffer(state, f"{prefix}writable", self.input_scale.device)
        if f"{prefix}switches" in state:
            self.sees_time, self.has_nonlinear_memory = state[f"{prefix}switches"].tolist()
        else:  # a run of format 1 or 2, which goes on with the parts that it has
            width = state[f"{prefix}matrices.0"].shape[1]
            self.matrices[0].data = self.matrices[0].data[:, :width].contiguous()
            self.sees_time, self.has_nonlinear_memory = width > len(self.input_scale) + 1, False
            self.writer = self.switches = None
        super()._load_from_state_dict(state, prefix, *others)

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
        biases[0] = biases[0] - weights[0][:, : self.told] @ self._centre(level)
        writer: list[Tensor] = []
        if self.writer is not None and self.has_nonlinear_memory:
            sizes = self.input_scale[self.told : self.told + len(self.writer)]
            sizes = sizes if self.writable is None else sizes * self.writable
            writer = [self.writer[:, :-1].T, self.writer[:, -1], WRITTEN_SHARE * sizes]
        elif self.writer is not None:  # DDP needs a gradient for every parameter
            biases[-1] = biases[-1] + 0 * self.writer[0, 0]
        layers = Layers([weight.T for weight in weights], biases, time_weight, writer)
        return replace(layers, first_biases=layers.first_bias(progress))

    def filter_gains(self, level: Tensor) -> Gains | None:
        if self.filters is None:
            return None
        return self.filters.gains(self._centre(level), self.input_scale[: self.told])

    def _centre(self, level: Tensor) -> Tensor:
        return (self.input_shift - nn.functional.pad(level, (0, self.told - self.readings))).to(self.input_scale)
