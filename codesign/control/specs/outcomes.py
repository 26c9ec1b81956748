"""Hold rollouts to a spec."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.control.specs.spec import Spec
from codesign.control.targets import change_within_steps, signal_variables
from codesign.errors import require, under
from codesign.profiles.expressions import evaluate, scalar
from codesign.spde.scope import Scope
from codesign.spde.simulator import Stepping

SHARPNESS = 12
"""The power by which the moments near a rollout's worst share its gradient. The worst alone would teach too little."""
VALUES_AT_ONCE, CELLS_PER_CYCLE = 1 << 22, 2


class Motion(NamedTuple):
    """What specs look at in a batch of rollouts, as (steps, batch, ...) values after each step."""

    states: Tensor
    signals: Tensor
    commands: Tensor
    parameters: Mapping[str, Tensor]

    def rows(self, rows: slice) -> "Motion":
        parameters = {name: own[rows] for name, own in self.parameters.items()}
        return Motion(self.states[:, rows], self.signals[:, rows], self.commands[:, rows], parameters)


class Outcome(NamedTuple):
    """How each of some rollouts does."""

    figures: Tensor
    """The (batch,) numbers that the spec limits, such as the worst values or the settling times."""
    excess: Tensor
    """By how much each breaks it, in the value's units; at most 0 if it is met. An attenuation's is the band's RMS."""
    course: Tensor
    """The (steps, batch) values over time that lead to the figure."""


class SpecOnNodes:
    """A spec on a task's nodes and steps.

    Args:
        wiring: The index of each actuator's zone, or nothing if each has its own command.
    """

    def __init__(
        self, spec: Spec, tolerance: float, stepping: Stepping, signal_names: list[str], wiring: Sequence[int] = ()
    ) -> None:
        self.spec, self.tolerance, self.stepping, self.signal_names = spec, tolerance, stepping, signal_names
        self.wiring = list(wiring)
        domain = stepping.domain
        self.domain = domain if stepping.level is None else domain.to(domain.device, torch.float64)
        self.times = stepping.dt * torch.arange(1, stepping.steps + 1, dtype=torch.float64, device=domain.device)
        with under("region"):
            window = domain.window(spec.region)
        self.window = [own if isinstance(own, slice) else torch.tensor(own, device=domain.device) for own in window]
        volumes = domain.quadrature(None)[1].reshape(domain.shape)[window].ravel()
        self.shares = self.domain.tensor(volumes / volumes.sum())

    def __call__(self, motion: Motion) -> Outcome:
        per_rollout = self.stepping.steps * len(self.stepping.fields.parts) * self.domain.size
        at_once, batch = max(1, VALUES_AT_ONCE // per_rollout), motion.states.shape[1]
        judge: Callable[[Motion], Outcome] = getattr(self, f"_{self.spec.kind}")
        if batch <= at_once:
            return judge(motion)
        parts = [judge(motion.rows(slice(first, first + at_once))) for first in range(0, batch, at_once)]
        return Outcome(*(torch.cat(own, dim=-1) for own in zip(*parts, strict=True)))

    def values(self, motion: Motion) -> Tensor:
        """Return the (steps, batch, nodes of the region) values."""
        stepping, (steps, batch) = self.stepping, motion.states.shape[:2]
        physical = stepping.fields.join(stepping.physical(motion.states.flatten(0, 1)))
        spread = (..., *[None] * (1 + len(self.domain.shape)))
        named = signal_variables(
            self.signal_names, (motion.signals + change_within_steps(motion.signals)).flatten(0, 1), len(spread) - 1
        )
        named |= {name: scalar(value) for name, value in stepping.parameters.items()}
        named |= {name: own.to(self.domain.dtype).repeat(steps)[spread] for name, own in motion.parameters.items()}
        named["t"] = self.times.to(self.domain.dtype).repeat_interleave(batch)[spread]
        with under("value"):
            values = Scope(self.domain, stepping.fields.names, physical, 0.0, **named).raw(self.spec.value)
            require(not values.is_complex(), "", "is complex. Take abs() or real() of the fields.")
        values = self.domain.tensor(values).expand(steps * batch, 1, *self.domain.shape)
        return values[(slice(None), 0, *self.window)].reshape(steps, batch, -1)

    def span(self, motion: Motion) -> list[Tensor]:
        """Return each rollout's first and last time."""
        known = {name: scalar(value) for name, value in self.stepping.parameters.items()} | dict(motion.parameters)
        stated, zeros = self.spec.during or (None, None), self.times.new_zeros(motion.states.shape[1])
        defaults = 0.0, self.stepping.steps * self.stepping.dt
        with under("during"):
            ends = [default if own is None else own for own, default in zip(stated, defaults, strict=True)]
            return [zeros + evaluate(own, known).detach().real for own in ends]

    def applies(self, motion: Motion) -> Tensor:
        """Tell at which (steps, batch) moments the spec holds a rollout to its limit."""
        (first, last), dt = self.span(motion), self.stepping.dt
        if self.spec.settling_time:  # a value that is out of bounds at one step has settled at the next at best
            first = first + self.spec.settling_time - (1 - 2e-6) * dt
        return (self.times[:, None] >= first - 1e-6 * dt) & (self.times[:, None] <= last + 1e-6 * dt)

    def _bound(self, motion: Motion) -> Outcome:
        course, excess = self._furthest_out(self.values(motion))
        applies = self.applies(motion)
        worst_step = _masked(excess.detach(), applies).argmax(0, keepdim=True)
        return Outcome(course.gather(0, worst_step)[0], self._worst(excess, applies), course)

    def _furthest_out(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return each step's value that lies nearest to a bound or furthest past one, and its excess."""
        low, high = self.spec.bounds
        if math.isinf(low) or math.isinf(high):
            course = values.amax(2) if math.isinf(low) else values.amin(2)
            return course, course - high if math.isinf(low) else low - course
        least, most = values.amin(2), values.amax(2)
        return torch.where(most - high > low - least, most, least), torch.maximum(most - high, low - least)

    def _settling_time(self, motion: Motion) -> Outcome:
        course, excess = self._furthest_out(self.values(motion))
        (first, last), times, dt = self.span(motion), self.times[:, None], self.stepping.dt
        is_out = ~(excess <= 0) & (times >= first - 1e-6 * dt) & (times <= last + 1e-6 * dt)
        settled = torch.where(is_out, times + dt, first).amax(0)
        figures = torch.where(settled > last.clamp(max=times[-1]) + 1e-6 * dt, math.inf, settled - first)
        return Outcome(figures, self._worst(excess, self.applies(motion)), course)

    def _overshoot(self, motion: Motion) -> Outcome:
        values, applies = self.values(motion), self.applies(motion)
        start = (values.detach() @ self.shares).gather(0, applies.int().argmax(0, keepdim=True))
        return self._limited(torch.where(start > self.spec.limit, -values.amin(2), values.amax(2)), applies)

    def _spread(self, motion: Motion) -> Outcome:
        values = self.values(motion)
        return self._limited(values.amax(2) - values.amin(2), self.applies(motion))

    def _power(self, motion: Motion) -> Outcome:
        return self._limited(self._of_all_pieces(motion.commands), self.applies(motion))

    def _of_all_pieces(self, commands: Tensor) -> Tensor:
        """Add up the sizes of the commands. Every piece of a zone draws the whole of its zone's."""
        sizes = commands.abs()
        if self.wiring:
            return sizes.unflatten(2, (max(self.wiring) + 1, -1))[:, :, self.wiring].sum((2, 3))
        return sizes.sum(2)

    def _limited(self, course: Tensor, applies: Tensor) -> Outcome:
        excess = self._worst(course - self.spec.limit, applies)
        return Outcome(excess + self.spec.limit, excess, course)

    def _energy(self, motion: Motion) -> Outcome:
        (first, last), times, dt = self.span(motion), self.times[:, None], self.stepping.dt
        durations = (torch.minimum(times, last) - torch.maximum(times - dt, first)).clamp(min=0)
        spent = self._of_all_pieces(motion.commands) * durations
        return Outcome(spent.sum(0), spent.sum(0) - self.spec.limit, spent.detach().cumsum(0))

    def _rms(self, motion: Motion) -> Outcome:
        squares, applies = self.values(motion).square() @ self.shares, self.applies(motion)
        figures = _root((squares * applies).sum(0) / applies.sum(0).clamp(min=1))
        return Outcome(figures, figures - self.spec.limit, squares.detach().sqrt())

    def _attenuation(self, motion: Motion) -> Outcome:
        assert self.spec.band is not None
        low, high = self.spec.band
        figures = _root((high - low) * self.spectra(motion, self.frequencies(low, high)).mean(0))
        return Outcome(figures, figures, figures[None])

    def frequencies(self, low: float, high: float) -> Tensor:
        """Cut a band into cells as narrow as the horizon can tell apart, and return their centres."""
        count = math.ceil(CELLS_PER_CYCLE * (high - low) * self.stepping.steps * self.stepping.dt)
        return low + (high - low) * (torch.arange(count).to(self.times) + 0.5) / count

    def spectra(self, motion: Motion, frequencies: Tensor) -> Tensor:
        """Return the value's (frequencies, batch) power density over its region, by a periodogram in a Hann window."""
        values, (first, last) = self.values(motion), self.span(motion)
        progress = ((self.times[:, None] - first) / (last - first)).clamp(0, 1)
        taper = torch.sin(math.pi * progress).square().to(values.dtype)
        phases = 2 * math.pi * torch.outer(frequencies, self.times)
        waves = torch.cat([phases.cos(), phases.sin()]).to(values.dtype)
        parts = (waves @ (values * taper[..., None]).flatten(1)).view(2, len(frequencies), *values.shape[1:])
        return 2 * self.stepping.dt * (parts.square().sum(0) @ self.shares) / taper.square().sum(0)

    def _worst(self, excess: Tensor, applies: Tensor) -> Tensor:
        """Return each rollout's largest excess. One to which the spec never applies is well within it."""
        fixed = excess.detach()
        worst = torch.where(applies.any(0), _masked(fixed, applies).amax(0), -self.tolerance)
        if not excess.requires_grad:
            return worst
        logs = SHARPNESS * (1 + fixed / self.tolerance).clamp(min=1e-3).log()
        weights = _masked(logs, applies).softmax(0).nan_to_num(0)
        return worst + (weights * (excess - fixed)).sum(0)


def _masked(values: Tensor, applies: Tensor) -> Tensor:
    """Leave out the moments that do not count. A value that is no number is as bad as can be."""
    return torch.where(applies, values.nan_to_num(math.inf, math.inf), -math.inf)


def _root(squares: Tensor) -> Tensor:
    return (squares + torch.finfo(squares.dtype).tiny).sqrt()  # so that it has a slope at zero
