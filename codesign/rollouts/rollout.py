"""The one time loop, which serves training, validation, the start and evaluation. A backend runs it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.backends import choice
from codesign.backends.fingerprint import fingerprint
from codesign.backends.recurrence import Recurrence
from codesign.backends.shared import Shared
from codesign.backends.threads import SMALL_BATCH, one_thread_if
from codesign.control.task import Task
from codesign.devices import full_precision
from codesign.rollouts.agent import Agent, NoControl
from codesign.spde.noise import Exogenous, NoiseSample
from codesign.spde.simulator import Simulator

NO_CONTROL = NoControl()


class Recording(NamedTuple):
    """What a batch of rollouts leaves behind."""

    states: Tensor
    """The (steps + 1, batch, parts, *grid) states, measured from the task's level."""
    state_cost: Tensor | None
    """The (steps, batch) state cost, if the backend summed it on the way."""
    records: list[Tensor]
    pairings: Sequence[Tensor] = ()
    """The results of `Agent.pairings`, if the backend computed them on the way."""
    memories: Sequence[Tensor] = ()
    """The agent's memory as each step began."""
    ends: Sequence[Tensor] = ()
    """The state and the agent's memory after the last step."""


@full_precision()
def rollout(
    task: Task, noise: NoiseSample, agent: Agent | NoControl = NO_CONTROL, through_solver: bool = True
) -> Recording:
    """Simulate a batch. The agent sees each state before that step's noise.

    If autograd is on, it runs through the agent and, with `through_solver`, through the system too.
    """
    holds_states = torch.is_grad_enabled() and not through_solver
    with torch.set_grad_enabled(torch.is_grad_enabled() and through_solver):
        simulator = task.simulator_for(noise)
        state = simulator.reset(noise.draws)
    step, first = (
        _Step(task, agent, simulator, tuple(noise.parameters), holds_states),
        [state, *agent.first_memory(state)],
    )
    if task.has_past and noise.past:
        first = list(noise.past.reached(first, noise, partial(_run_on, replace(step, holds_states=False))))
    return _recorded(step, noise, first)


@torch.no_grad()
def _run_on(step: "_Step", noise: NoiseSample, first: Sequence[Tensor]) -> Sequence[Tensor]:
    return [own.clone() for own in _recorded(step, noise, first, needs_only_ends=True).ends]


def _recorded(step: "_Step", noise: NoiseSample, first: Sequence[Tensor], needs_only_ends: bool = False) -> Recording:
    task, agent, simulator, holds_states, state = step.task, step.agent, step.simulator, step.holds_states, first[0]
    parameters = [values.to(state.dtype) for values in noise.parameters.values()]
    shared = Shared((agent._replace(learned=None), simulator.shared))
    coefficients = [*parameters, *simulator.coefficients]
    plain = Recurrence(step.plain, agent.exogenous(task, noise), first, shared, coefficients, None, needs_only_ends)

    forms = [replace(plain, step=step.with_costs)] if simulator.is_traceable else []
    if holds_states or not torch.is_grad_enabled():
        forms.append(replace(plain, step=step.acting, black_box=partial(step.finished, noise)))
        plain = forms[-1]
    with one_thread_if(state.is_cpu and state.numel() < SMALL_BATCH):
        (states, *memories), results, _ = choice.run(forms, plain, task.kernels, partial(_identity, step))
    count = agent.record_count(noise)
    records, costs = list(results[:count]), results[count:]
    ends = [history.detach()[-1] for history in (states, *memories)]
    memories = [history[:-1] for history in memories]
    states = states.detach() if holds_states else states
    if not costs:
        return Recording(states, None, records, (), memories, ends)
    return Recording(states, costs[0].squeeze(-1), records, costs[1:], memories, ends)


@dataclass(frozen=True)
class _Step:
    """The forms of one step. Each takes its number, what comes from outside, coefficients, the state and the memory."""

    task: Task
    agent: Agent | NoControl
    simulator: Simulator
    parameters: tuple[str, ...]
    """The names of the first coefficients, which the cost may use. The others are the simulator's."""
    holds_states: bool
    """Whether gradients stop at the states, as the score function needs."""

    def acting(self, number: int, *values: Tensor) -> list[Tensor]:
        """Return the forcing, the next memory and the agent's records."""
        outside, _, _, (state, *memory) = self._sorted(values)
        forcing, following, records = self.agent.act(state, memory, outside, number)
        return [forcing, *following, *records]

    def finished(self, noise: NoiseSample, state: Tensor, forcing: Tensor, number: int) -> Tensor:
        """Return the next state, for a backend that has run only `acting`."""
        simulator = (
            self.task.in_step(self.simulator, noise.at(number).signals) if self.task.problem.loads else self.simulator
        )
        return simulator.step(state, forcing, number)

    def plain(self, number: int, *values: Tensor) -> list[Tensor]:
        """Return the next state, the next memory and the agent's records."""
        outside, _, coefficients, (state, *_) = self._sorted(values)
        forcing, *others = self.acting(number, *values)
        step = self.task.in_step(self.simulator.with_coefficients(coefficients), outside.signals).step
        if self.holds_states:
            return [step(state.detach(), forcing.detach(), number).detach(), *others]
        return [step(state, forcing, number), *others]

    def with_costs(self, number: int, *values: Tensor) -> list[Tensor]:
        """Also return the state cost and the pairings, which are cheapest while the step's values are in the cache."""
        outside, parameters, _, carried = self._sorted(values)
        outputs, cost = self.plain(number, *values), self.task.state_cost
        records = outputs[len(carried) :]
        commands = self.agent.commands(records) if cost.sees_commands else None
        share = cost.of_step(outputs[0], number, outside.signals, commands, parameters)
        return [*outputs, share, *self.agent.pairings(records, outside)]

    def _sorted(self, values: Sequence[Tensor]) -> tuple[Exogenous, dict[str, Tensor], Sequence[Tensor], list[Tensor]]:
        """Sort a step's arguments into what comes from outside, the parameters, the simulator's, and those carried."""
        first = len(Exogenous._fields)
        second = first + len(self.parameters)
        third = second + len(self.simulator.coefficients)
        parameters = dict(zip(self.parameters, values[first:second], strict=True))
        return Exogenous(*values[:first]), parameters, values[second:third], list(values[third:])


def _identity(step: _Step) -> Hashable:
    """Return what must stay the same for a traced step to remain valid, also if a callback changes users' objects."""
    task, agent = step.task, step.agent
    systems = [] if task.problem.equation.is_black_box else [task.problem.equation]
    stages = agent.actuation.stages if isinstance(agent, Agent) else ()
    users_objects = fingerprint(*systems, *task.problem.cost.terms, *stages)
    return task.simulator, users_objects, step.parameters, step.holds_states
