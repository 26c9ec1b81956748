"""Builds a smaller controller from a trained one, by a plan that says how much to keep of each part."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from codesign.control.controller import Controller, feedback_of
from codesign.control.design import State
from codesign.control.policies.part import Signals, joined
from codesign.control.policies.ramps import best_knots
from codesign.control.policies.scaled import clock
from codesign.exports.c_trace import TracedStep, observer_of, sampling_of
from codesign.exports.compact_gains import CompactGains, Observer, Shifts, Table
from codesign.exports.fixed_point import FLOAT_BITS
from codesign.exports.pruning import LINEAR, NO_NETWORK, hidden_layers, smaller_layers, smaller_module
from codesign.exports.stand_ins import stand_ins_for
from codesign.exports.usage import Usage
from codesign.rollouts.loop import ClosedLoop

Plan = Mapping[str, int]
"""How much is kept of each thing that `Reducer.choices` lists."""

BITS = [FLOAT_BITS, 16, 8]
COUNTS = [512, 384, 256, 192, 128, 96, 64, 48, 32, 24, 16, 12, 8, 6, 4, 3, 2, 1]
ONLY_IN_THE_GAINS = ("gain_bits", "gain_times", "shift_times")
KNOTS = [64, 32, 16, 8, 4, 2, 1]


class Reduced(NamedTuple):
    """One controller in two forms, and the numbers of the trained one's memory that it keeps."""

    controller: Controller
    step: TracedStep
    kept: Tensor


class _Network(NamedTuple):
    """A reduced controller without its new gains, and the means at each sample of what its network puts out."""

    parts: dict[str, Any]
    module: nn.Module | None
    kept: Tensor
    asked: Tensor
    written: Tensor


class Reducer:
    """Reduces a float32 controller so that it acts as before on the inputs that it met in closed loop.

    Whatever is dropped or rounded, its mean at each sample moves into the linear feedback's shifts.

    Args:
        usual: Its inputs on the stated problem, which give those means.
        disturbed: Any on a plant that is off. They show how it answers errors, even if the problem has no noise.
        longer: Any past the horizon. They give the means of the sample whose shifts serve from then on.
        for_stand_ins: Those on which to fit what stands in for bad readings, if not the first two.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        controller: Controller,
        design: State,
        usual: Usage,
        disturbed: Usage | None = None,
        longer: Usage | None = None,
        for_stand_ins: Usage | None = None,
    ) -> None:
        self.loop, self.controller, self.parts = loop, controller, controller.get_extra_state()
        self.observer, self.usual_rollouts = observer_of(controller, design), usual.memory.shape[1]
        self.usage = Usage(*(own.float() for own in (usual.beside(disturbed) if disturbed else usual)))
        self.recorded = Usage(*(own.float() for own in for_stand_ins)) if for_stand_ins else self.usage
        if self.observer and sampling_of(controller).has_sequel:
            self.usage = self.usage.with_sequel()
        if longer and self.observer:
            self.usage = self.usage.with_end_of(longer, sampling_of(controller).outside)
        self.sizes = feedback_of(self.parts, controller.network).memory_sizes
        self.asked, self.written = self._network_means(self.parts, controller.network, self.usage.memory)
        self._networks: dict[tuple[int, ...], _Network] = {}

    @cached_property
    def choices(self) -> dict[str, list[int]]:
        """For each thing that can shrink, its sizes from the trained one down."""
        (estimated, filtered, *_), module = self.sizes, self.controller.network
        choices = {"weight_bits": BITS}
        if module is None:
            widest = max(map(len, self.parts["biases"][:-1]), default=LINEAR)
            choices["units"] = _down_from(widest, [*COUNTS[:-2], LINEAR, NO_NETWORK])
            choices["filters"] = _down_from(filtered, [count for count in [*COUNTS, 0] if count % 2 == 0])
            choices["written_memory"] = _down_from(bool(self.parts["writer"]), [0])
        else:
            widest = max((layer.out_features for layer, *_ in hidden_layers(module)), default=0)
            choices["units"] = _down_from(widest, COUNTS)
        if (observer := self.observer) is not None:
            choices |= {"states": _down_from(estimated, [*COUNTS, 0]), "gain_bits": BITS}
            choices["gain_times"] = _times(observer.gain, observer.transition, observer.intake)
            choices["shift_times"] = _times(observer.feedforward, observer.drift)
        return choices

    def changes(self, plan: Plan) -> dict[str, list[int]]:
        """Return the kept size and the trained one of each thing that a plan shrinks."""
        moot = ("filters", "written_memory", "weight_bits") if plan["units"] == NO_NETWORK else ()
        sizes = {part: [plan[part], own[0]] for part, own in self.choices.items() if part not in moot}
        return {part: pair for part, pair in sizes.items() if pair[0] < pair[1]}

    @torch.no_grad()
    def __call__(self, plan: Plan) -> Reduced:
        key = tuple(size for part, size in plan.items() if part not in ONLY_IN_THE_GAINS)
        if key not in self._networks:
            self._networks[key] = self._network(plan)
        parts, module, kept, asked, written = self._networks[key]
        linear = None
        if self.observer is not None:
            linear = self._linear(self.observer, plan, asked, written)
            gains = linear.whole().gains(sampling_of(self.controller), self._is_told_the_drives)
            parts = parts | {"linear": gains._asdict()}
        controller = Controller(parts, module)
        return Reduced(controller, TracedStep(controller, linear), kept)

    def _network(self, plan: Plan) -> _Network:
        (estimated, filtered, *_), told = self.sizes, len(self.parts["usual"]["centres"])
        filters = self._best_filters(0 if plan["units"] == NO_NETWORK else plan.get("filters", filtered))
        own = torch.cat([torch.arange(plan.get("states", 0)), estimated + filters])
        kept = torch.cat([own, torch.arange(estimated + filtered, sum(self.sizes))])
        usage, parts, module = self.usage._replace(memory=self.usage.memory[..., kept]), dict(self.parts), None
        parts["linear"] = parts["linear"] and parts["linear"] | {"memory_size": plan["states"]}
        parts["stand_ins"] = stand_ins_for(self.loop, self.recorded._replace(memory=self.recorded.memory[..., kept]))
        if self.controller.network is None:
            inputs = torch.cat([torch.arange(told), told + kept[kept < sum(self.sizes[:3])]])
            parts |= self._layers(plan, inputs, own if plan["written_memory"] else own[:0])
            parts["filters"] = self._filters(torch.cat([torch.arange(told), told + filters]), filters)
            parts["usual"] = parts["usual"] | {"sizes": [parts["usual"]["sizes"][number] for number in inputs]}
        else:
            run = partial(self._network_means, parts, memory=usage.memory)
            module = smaller_module(self.controller.network, run, plan["units"], plan["weight_bits"])
        return _Network(parts, module, kept, *self._network_means(parts, module, usage.memory))

    @property
    def _is_told_the_drives(self) -> bool:
        return self.parts["linear"]["intake"] is not None

    def _network_means(self, parts: dict[str, Any], module: nn.Module | None, memory: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means at each sample of a network's drives, and of what it adds to the estimate."""
        feedback, usage, shape = feedback_of(parts, module), self.usage, memory.shape[:2]
        estimate, own, actuators, _ = memory.flatten(0, 1).split(feedback.memory_sizes, dim=1)
        signals = Signals(usage.set_points.flatten(0, 1), estimate, actuators)
        progress = usage.progress.repeat_interleave(shape[1])
        assert feedback.network is not None
        asked, following = feedback.network(usage.readings.flatten(0, 1), signals, own, progress)
        written = following[:, : estimate.shape[1]] if following.shape != own.shape else torch.zeros_like(estimate)
        return self._mean(asked.unflatten(0, shape)), self._mean(written.unflatten(0, shape))

    def _mean(self, values: Tensor) -> Tensor:
        return values[:, : self.usual_rollouts].double().mean(1)

    def _best_filters(self, count: int) -> Tensor:
        """Return the numbers of the oscillators, two to each, that move the first layer most."""
        estimated, filtered, *_ = self.sizes
        if count == filtered:
            return torch.arange(filtered)
        first = len(self.parts["usual"]["centres"]) + estimated
        spreads = self.usage.memory[..., estimated : estimated + filtered].var((0, 1))
        effects = spreads * self.parts["weights"][0][first : first + filtered].square().sum(1)
        pairs = effects[: filtered // 2 * 2].view(-1, 2).sum(1).topk(count // 2).indices.sort().values
        return (2 * pairs[:, None] + torch.arange(2)).flatten()

    def _filters(self, rows: Tensor, kept: Tensor) -> dict[str, Any] | None:
        if not len(kept):
            return None
        whole = self.parts["filters"]
        matrices, shifts = whole["matrices"][:, rows][..., kept], whole["shifts"][:, kept]
        return whole | {"matrices": matrices, "shifts": shifts, "memory_size": len(kept)}

    def _layers(self, plan: Plan, kept: Tensor, written: Tensor) -> dict[str, Any]:
        usage = self.usage
        inputs = torch.cat([usage.readings, usage.set_points, usage.memory[..., : sum(self.sizes[:3])]], dim=2)
        phases = clock(usage.progress)[:, None].expand(-1, inputs.shape[1], 1)
        return smaller_layers(self.parts, inputs.double(), phases, kept, written, plan["units"], plan["weight_bits"])

    def _linear(self, whole: Observer, plan: Plan, asked: Tensor, written: Tensor) -> CompactGains:
        """Truncate the estimate, whose states are balanced and in order, and keep the tables at fewer times.

        Args:
            asked: The reduced network's mean drives at each sample.
            written: What it adds to the estimate, likewise.
        """
        usage, states, samples = self.usage, plan["states"], len(whole.gain)
        estimate, _, actuators, _ = (own.flatten(0, 1) for own in usage.memory.split(self.sizes, dim=2))
        known = joined(usage.seen.flatten(0, 1), usage.set_points.flatten(0, 1), estimate, actuators)
        features = known[:, : whole.gain.shape[1]].unflatten(0, (samples, -1)).double()  # it may see the lag
        rows, outside = features.shape[2] - self.sizes[0] + states, sampling_of(self.controller).outside

        def knots(values: Tensor, most: int) -> list[int] | None:
            return None if most == samples else best_knots(values.flatten(1), outside, most)

        def table(matrices: Tensor, inputs: Tensor, kept: int, bits: int = FLOAT_BITS) -> tuple[Table, Tensor]:
            """Return the table for the first inputs, and what it misses of the mean product at each sample."""
            means = self._mean(inputs)[:, None]
            spreads = (inputs - means).square().mean((0, 1)).sqrt()[:kept, None]
            small = Table(matrices[:, :kept], knots(spreads * matrices[:, :kept], plan["gain_times"]), bits)
            return small, (means @ matrices - means[..., :kept] @ small.whole())[:, 0]

        gain, of_gain = table(whole.gain, features, rows, plan["gain_bits"])
        transition, of_transition = table(whole.transition[..., :states], features, rows)
        drives = whole.feedforward[:, None] + features @ whole.gain
        intake, of_intake = table(whole.intake[..., :states], drives, drives.shape[2])
        feedforward = whole.feedforward + of_gain + self.asked - asked
        drift = whole.drift[:, :states] + of_transition + of_intake + self.written[:, :states] - written
        if not self._is_told_the_drives:  # the estimate follows the linear drives, which now hold some of the network's
            drift = drift - ((self.asked - asked)[:, None] @ intake.whole())[:, 0]
        shifts = [Shifts(own, knots(own, plan["shift_times"])) for own in (feedforward, drift)]
        return CompactGains(gain, shifts[0], transition, shifts[1], intake)


def _down_from(size: int, smaller: list[int]) -> list[int]:
    return [int(size), *(each for each in smaller if each < size)]


def _times(*tables: Tensor) -> list[int]:
    """List at how many times those tables may be kept."""
    is_steady = all(torch.equal(own, own[:1].expand_as(own)) for own in tables)
    return [1] if is_steady else _down_from(len(tables[0]), KNOTS)
