"""The default policy network, and its layers in the form that a rollout runs."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from codesign.control.policies.filters import Filters
from codesign.control.policies.part import Signals, joined
from codesign.control.policies.scaled import ScaledNetwork, Surroundings, clock, optional_buffer
from codesign.control.policy import Policy
from codesign.linear.gains import Gains

FAINTEST = 0.1
"""The least scale of a number in a protected estimate, as a share of the largest."""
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
    filters: Gains | None = None
    """The linear recurrence that keeps its own memory."""
    first_biases: Any = None
    """The first layer's bias at each step of a rollout, where steps are given by their number."""

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Layers":
        filters = None if stored["filters"] is None else Gains(**stored["filters"])
        return cls(stored["weights"], stored["biases"], stored["time_weight"], stored["writer"], filters)

    @property
    def memory_size(self) -> int:
        return 0 if self.filters is None else self.filters.memory_size

    def first_bias(self, progress: Tensor) -> Tensor:
        """Return the first layer's bias for each entry of `progress`, which is t / horizon."""
        return self.biases[0] + clock(progress) * self.time_weight

    def __call__(self, readings: Tensor, signals: Signals, memory: Tensor, when: int | Tensor) -> tuple[Tensor, Tensor]:
        """Return the drives and the next memory. If it writes, its additions to the estimate precede that memory."""
        told = joined(readings, signals.set_points)
        hidden = joined(told, signals.estimate, memory, signals.actuators)
        first_bias = self.first_bias(when) if isinstance(when, Tensor) else self.first_biases[when]
        result = torch.addmm(first_bias, hidden, self.weights[0])
        for weight, bias in zip(self.weights[1:], self.biases[1:], strict=True):
            hidden = result.relu_()
            result = torch.addmm(bias, hidden, weight)
        if self.filters is not None:
            memory = self.filters(told, memory, when)[1]
        if self.writer:  # what it adds is bounded, so a stable memory stays bounded
            weight, bias, scale = self.writer
            memory = joined(torch.zeros_like(signals.estimate), memory)
            memory = torch.addcmul(memory, torch.addmm(bias, hidden, weight).tanh(), scale)
        return result, memory


class InputSizes(NamedTuple):
    """How many numbers of each kind the network sees, in their order."""

    readings: int
    set_points: int = 0
    estimated: int = 0
    filtered: int = 0
    tracked: int = 0
    """What the limiter knows of the actuators."""


class DefaultNetwork(ScaledNetwork):
    """A ReLU network. Each layer is one matrix whose last column is the bias, so an optimizer sees them together.

    Its own filters keep a part of the memory. Its last hidden layer also writes to that part and to the estimate of
    the state, which makes the memory nonlinear. Of an estimate that is larger than usual, it sees only the start.
    """

    writable: Tensor | None
    """1 for each number of the memory to which it may write, and 0 for the others. None is all."""

    def __init__(self, sizes: InputSizes, outputs: int, policy: Policy, steps: int, generator: torch.Generator) -> None:
        sees_time = policy.pilot_scaling if policy.sees_time is None else policy.sees_time
        writes_memory = policy.nonlinear_memory and policy.pilot_scaling and policy.memory_size > 0
        super().__init__(sizes.readings, sizes.set_points, sum(sizes[2:]), sees_time, writes_memory)
        self.sizes, inputs = sizes, sum(sizes)
        self.matrices = nn.ParameterList()
        for fan_in, fan_out in itertools.pairwise([inputs + self.sees_time, *policy.hidden, outputs]):
            weight = nn.init.xavier_uniform_(torch.empty(fan_out, fan_in, dtype=torch.float32), generator=generator)
            self.matrices.append(nn.functional.pad(weight, (0, 1)))
        if policy.pilot_scaling:
            nn.init.zeros_(self.matrices[-1])
        self.filters = Filters(self.told, sizes.filtered, steps, generator) if sizes.filtered else None
        written = torch.zeros(policy.memory_size, self.matrices[-1].shape[1], dtype=torch.float32)
        self.writer = nn.Parameter(written) if self.has_nonlinear_memory else None
        self.register_buffer("writable", None)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: Any) -> None:
        self.writable = optional_buffer(state, f"{prefix}writable", self.input_scale.device)
        if f"{prefix}switches" not in state:  # a run of format 1 or 2, which goes on with the parts that it has
            width = state[f"{prefix}matrices.0"].shape[1]
            self.matrices[0].data = self.matrices[0].data[:, :width].contiguous()
            self.sees_time, self.has_nonlinear_memory = width > len(self.input_scale) + 1, False
            self.writer = self.switches = None
        super()._load_from_state_dict(state, prefix, *others)

    @property
    def is_silent(self) -> bool:
        return not self.matrices[-1].any()

    def scale_memory(self, memories: Callable[[], Tensor], echoes: Tensor | None, protects_estimate: bool) -> None:
        if len(self.input_scale) == self.told:
            return
        held = memories().double().square().mean((0, 1)).sqrt()
        if echoes is not None:  # read at a finer scale, its output would come back to it magnified, and could run away
            held[: len(echoes)].clamp_(min=echoes)
        unseen, seen = len(held) + self.told - len(self.input_scale), self.sizes.estimated
        held = torch.cat([held[:seen], held[seen + unseen :]])
        self.input_scale[self.told :] = torch.where((held > 0) & held.isfinite(), held, 1)
        if protects_estimate and self.sizes.estimated:
            self._protect_estimate(held[: self.sizes.estimated] > 0)

    def _protect_estimate(self, is_used: Tensor) -> None:
        """Keep from writing to the Kalman filter's estimate, and from magnifying its faintest numbers.

        Either forms slow loops, which no horizon is long enough to show, and which a changed plant makes unstable.
        """
        scales = self.input_scale[self.told :][: len(is_used)]
        scales.copy_(torch.where(is_used, scales.clamp(min=FAINTEST * (scales * is_used).max()), scales))
        if self.writer is not None:
            self.writable = nn.functional.pad(~is_used, (0, len(self.writer) - len(is_used)), value=True).to(scales)

    def scale_output(self, drive: float, commands: Callable[[], Tensor]) -> None:
        super().scale_output(drive, commands)
        if tracked := self.sizes.tracked:
            typical = commands()
            self.input_scale[-tracked:] = typical.repeat(tracked // len(typical))

    def part(self, surroundings: Surroundings) -> Layers:
        centre, inputs = self._centre(surroundings.level), self.input_scale.shape[0]
        matrices: list[Tensor] = list(self.matrices.parameters())
        matrices[-1] = matrices[-1] * self.output_scale
        scaled, timed, bias = matrices[0].T.split_with_sizes([inputs, matrices[0].shape[1] - inputs - 1, 1])
        scaled = scaled / self.input_scale[:, None]
        later = [matrix.T.split_with_sizes([matrix.shape[1] - 1, 1]) for matrix in matrices[1:]]
        weights = [scaled, *(weight for weight, _ in later)]
        biases = [torch.addmm(bias, centre[None], scaled[: self.told], alpha=-1), *(own for _, own in later)]
        time_weight = timed if self.sees_time else torch.zeros_like(bias)
        writer: list[Tensor] = []
        if self.writer is not None and self.has_nonlinear_memory:
            sizes = self.input_scale[self.told : self.told + len(self.writer)]
            sizes = sizes if self.writable is None else sizes * self.writable
            writer = [self.writer[:, :-1].T, self.writer[:, -1], WRITTEN_SHARE * sizes]
        elif self.writer is not None:  # DDP needs a gradient for every parameter
            biases[-1] = biases[-1] + 0 * self.writer[0, 0]
        if unseen := surroundings.estimated - self.sizes.estimated:
            weights[0] = _with_zeros(weights[0].T, self.told + self.sizes.estimated, unseen).T
            writer = [_with_zeros(each, self.sizes.estimated, unseen) for each in writer]
        filters = None if self.filters is None else self.filters.gains(centre, self.input_scale[: self.told])
        first_biases = torch.addmm(biases[0], surroundings.clock, time_weight)
        return Layers(weights, biases, time_weight, writer, filters, first_biases)

    def stored(self, surroundings: Surroundings) -> dict[str, Any]:
        layers = self.part(surroundings)
        stored, end = super().stored(surroundings), self.told + self.sizes.estimated
        sizes = stored["usual"]["sizes"]
        sizes[end:end] = sizes[end - 1 : end] * (surroundings.estimated - self.sizes.estimated)
        return stored | {
            "weights": layers.weights,
            "biases": [bias[0] for bias in layers.biases],
            "time_weight": layers.time_weight[0],
            "writer": layers.writer,
            "filters": layers.filters and layers.filters._asdict(),
            "network": None,
        }


def _with_zeros(values: Tensor, place: int, count: int) -> Tensor:
    """Insert so many zeros at a place of the last axis."""
    return torch.cat([nn.functional.pad(values[..., :place], (0, count)), values[..., place:]], dim=-1)
