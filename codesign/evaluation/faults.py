"""The ways in which the hardware or a load may differ from what the controller was trained on."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.control.task import Task
from codesign.errors import InputError
from codesign.rollouts.agent import Agent
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Paths, run_agent
from codesign.rollouts.retimed import RetimedTask, has_terms_in_time
from codesign.rollouts.varied_signals import delayed, scaled
from codesign.spde.noise import NoiseSample

GAIN_ERRORS, EXTRA_PERIODS = (-0.3, 0.3), (1, 3)
LOAD_ERROR, LOAD_DELAY = 0.3, 0.1
"""The share by which a load is off, and the share of the horizon by which it comes late."""
TERMS_IN_TIME = "terms in t"
"""The name of the load that the equation states in t. No signal can have it."""


class Fault(NamedTuple):
    """A loop with one such difference, or by default with none."""

    task: Task
    agent: Agent
    change: Callable[[NoiseSample], NoiseSample] = lambda noise: noise
    gain: float = 1.0
    """The factor on all actuators together, which the agent already has."""
    removes: str | None = None
    """The load that stays away, if that changes with time and the controller is not told of it."""

    def paths(self, noise: NoiseSample) -> Paths:
        return run_agent(self.task, self.change(noise), self.agent)

    def paths_unless_refused(self, noise: NoiseSample) -> Paths | None:
        """A plant may refuse the states to which a fault leads."""
        try:
            return self.paths(noise)
        except InputError:
            return None


def gain_faults(sound: Fault) -> dict[str, Fault]:
    faults = {}
    for error in GAIN_ERRORS:
        name = f"gain {abs(error):.0%} {'lower' if error < 0 else 'higher'}"
        faults[name] = sound._replace(agent=_with_gains(sound.agent, 1 + error), gain=1 + error)
    return faults


def hardware_faults(sound: Fault, loop: ClosedLoop) -> dict[str, Fault]:
    """List the delays, and each dead actuator and sensor."""
    design, faults = loop.design, {}
    for periods in EXTRA_PERIODS:
        late = _delayed(sound.agent, periods * design.period)
        faults[f"{periods} period{'s' * (periods > 1)} late"] = sound._replace(agent=late)
    for number in range(design.actuators.zone_count):
        gains = torch.ones_like(loop.ratings.low)
        gains.view(design.actuators.zone_count, -1)[number] = 0
        name = "zone" if design.actuators.zones else "actuator"
        faults[f"{name} {number + 1} dead"] = sound._replace(agent=_with_gains(sound.agent, gains))
    for number in range(design.sensed.count):
        measurement = sound.agent.measurement.without(number, design.sensed.count)
        faults[f"sensor {number + 1} dead"] = sound._replace(agent=sound.agent._replace(measurement=measurement))
    return faults


def load_faults(sound: Fault, noise: NoiseSample) -> dict[str, Fault]:
    """List the ways to remove, scale and delay each load, but for those that would change nothing."""
    task, faults = sound.task, {}
    steps = max(1, round(LOAD_DELAY * task.steps))
    late = f"late by {steps * task.dt:.3g}"
    for name in task.problem.loads:
        samples, rest = task.signals.samples[..., task.signals.names.index(name)], task.signals.rest_of(name)
        moves = bool((samples != samples[0]).any())
        if not torch.allclose(samples, samples.new_tensor(rest), rtol=1e-9, atol=0):
            absent, weaker, stronger = (
                sound._replace(change=partial(scaled, task, name=name, factor=factor))
                for factor in (0.0, 1 - LOAD_ERROR, 1 + LOAD_ERROR)
            )
            absent = absent._replace(removes=name if moves and not _is_announced(task, name) else None)
            faults[f"{name} held at {rest:.4g}" if rest else f"{name} absent"] = absent
            faults |= {f"{name} {LOAD_ERROR:.0%} weaker": weaker, f"{name} {LOAD_ERROR:.0%} stronger": stronger}
        if moves:
            faults[f"{name} {late}"] = sound._replace(change=partial(delayed, task, name=name, steps=steps))
    if has_terms_in_time(task, noise):
        faults[f"{TERMS_IN_TIME} held"] = sound._replace(task=RetimedTask(task, task.steps), removes=TERMS_IN_TIME)
        faults[f"{TERMS_IN_TIME} {late}"] = sound._replace(task=RetimedTask(task, steps))
    return faults


def _is_announced(task: Task, name: str) -> bool:
    """Tell whether a load is measured, or shares a drawn parameter with a signal that is, as a warning of it does."""
    signals, varying_in = task.problem.all_signals, task.problem.named.varying_in
    own = varying_in(signals.texts.get(name))
    return name in signals.measured or any(own & varying_in(signals.texts.get(told)) for told in signals.measured)


def _with_gains(agent: Agent, gains: Tensor | float) -> Agent:
    """Multiply what each command does. In the basis, that leaves the step as it has been traced."""
    basis = agent.actuation.basis
    mixing = ((basis.to_commands.double() * gains) @ basis.from_commands.double()).to(basis.gram)
    fields, duals, gram = mixing @ basis.fields, mixing @ basis.duals, mixing @ basis.gram @ mixing.T
    scaled_basis = replace(basis, fields=fields, duals=duals, gram=gram)
    return agent._replace(actuation=replace(agent.actuation, basis=scaled_basis))


def _delayed(agent: Agent, steps: int) -> Agent:
    """Let the commands reach the actuators so many steps later."""
    actuation = agent.actuation
    queue = actuation.basis.gram.new_zeros(1, steps, len(actuation.basis.gram))
    late = replace(actuation, first_states=[queue, *actuation.first_states], stages=[_wait, *actuation.stages])
    return agent._replace(actuation=late)


def _wait(commands: Tensor, queue: Tensor, dt: float) -> tuple[Tensor, Tensor]:
    return queue[:, 0], torch.cat([queue[:, 1:], commands[:, None]], dim=1)
