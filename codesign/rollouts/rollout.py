"""The one time loop, which serves training, validation, the start and evaluation.

PyTorch runs it step by step. Where they can, the kernels trace the very same step and run that.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from codesign.backends.native import replacements  # noqa: F401
from codesign.backends.native.fingerprint import fingerprint
from codesign.backends.native.kernel import Given, Kernel
from codesign.backends.native.library import kernels
from codesign.backends.native.program import Untraceable
from codesign.backends.threads import SMALL_BATCH, one_thread_if
from codesign.control.task import Task
from codesign.devices import full_precision
from codesign.rollouts.agent import Agent, Memory, NoControl
from codesign.spde.noise import Exogenous, NoiseSample
from codesign.spde.simulator import Simulator

MOST_KERNELS = 32
NO_CONTROL = NoControl()


class Recording(NamedTuple):
    """What a batch of rollouts leaves behind."""

    states: Tensor
    """The (steps + 1, batch, parts, *grid) states, measured from the task's level."""
    state_cost: Tensor | None
    """The (steps, batch) state cost, if the kernels summed it on the way."""
    records: list[Tensor]
    pairings: Sequence[Tensor] = ()
    """The results of `Basis.pairings`, if the kernels computed them on the way."""
    memories: Sequence[Tensor] = ()
    """The agent's memory as each step began."""


class _Traces(NamedTuple):
    """The traced kernel of the whole step or, if that cannot be traced, of the agent's part."""

    whole: Kernel | None
    acting: Kernel | None
    records: int
    """The number of records that the agent makes. Its pairings follow them."""


@full_precision()
def rollout(task: Task, noise: NoiseSample, agent: Agent | NoControl = NO_CONTROL) -> Recording:
    """Simulate a batch. The agent sees each state before that step's noise, and autograd runs through the solver."""
    simulator = task.simulator_for(noise)
    state = simulator.reset(noise.draws)
    memory = agent.first_memory(state)
    with one_thread_if(state.is_cpu and state.numel() < SMALL_BATCH):
        if not torch.is_grad_enabled() and kernels(state):
            with suppress(Untraceable):
                return _in_kernels(task, noise, agent, simulator, [state, *memory])
        return _in_pytorch(noise, agent, simulator, state, memory)


def _in_pytorch(
    noise: NoiseSample, agent: Agent | NoControl, simulator: Simulator, state: Tensor, memory: Memory
) -> Recording:
    rows = []
    for step, outside in enumerate(map(Exogenous, *noise.exogenous)):
        forcing, following, records = agent.act(state, memory, outside, step)
        rows.append([state, *memory, *records])
        state, memory = simulator.step(state, forcing, step), following
    states, *others = zip(*rows, strict=True)
    stacked = [torch.stack(column) for column in others]
    return Recording(torch.stack([*states, state]), None, stacked[len(memory) :], (), stacked[: len(memory)])


def _in_kernels(
    task: Task, noise: NoiseSample, agent: Agent | NoControl, simulator: Simulator, start: list[Tensor]
) -> Recording:
    """Run the loop in the C kernels. If the system's step cannot be traced, they act and PyTorch steps in between."""
    steps, batch, given = task.steps, len(start[0]), Given(agent._replace(learned=None))
    histories = [first.new_empty(steps + 1, *first.shape) for first in start]
    for history, first in zip(histories, start, strict=True):
        history[0] = first
    inputs = [*noise.exogenous, *(history[:-1] for history in histories)]
    states, *memories = (history[1:] for history in histories)

    def acting(step: int, *values: Tensor) -> list[Tensor]:
        outside, state, memory = step_arguments(values)
        forcing, remembered, records = agent.act(state, memory, outside, step)
        return [*remembered, forcing, *records]

    def whole_step(step: int, *values: Tensor) -> list[Tensor]:
        outside, state, memory = step_arguments(values)
        controlled, remembered, records = agent.act(state, memory, outside, step, pairs=True)
        state = simulator.step(state, controlled, step)
        cost = task.state_cost.of_step(state, step, outside.set_points)
        return [*remembered, state, cost, *records]

    key = (*kernel_key(task, agent, given), *(each.shape[2:] for each in inputs))
    if key not in task.kernels:
        if len(task.kernels) >= MOST_KERNELS:
            task.kernels.clear()
        is_repeatable = simulator.is_traceable and _repeats(simulator, start[0], noise.forcing[0])
        whole = traced(Kernel, whole_step, inputs, given) if is_repeatable else None
        *_, records = agent.act(start[0], start[1:], noise.at(0), 0)
        task.kernels[key] = _Traces(whole, None if whole else traced(Kernel, acting, inputs, given), len(records))
    whole, partial, count = task.kernels[key]
    if whole:
        costs, *records = whole.new_outputs(steps, batch, first=len(histories))
        whole.bind(given, inputs, [*memories, states, costs, *records])(0, steps)
        return Recording(histories[0], costs[..., 0], records[:count], records[count:], step_arguments(inputs)[2])
    if partial is None:
        raise Untraceable
    forcing, records = torch.empty_like(noise.forcing[0]), partial.new_outputs(steps, batch, first=len(histories))
    act = partial.bind(given, inputs, [*memories, forcing.expand(steps, -1, -1), *records])
    for step, (state, following) in enumerate(zip(histories[0], states, strict=False)):
        act(step, step + 1)
        following.copy_(simulator.step(state, forcing, step))
    return Recording(histories[0], None, records, (), step_arguments(inputs)[2])


def step_arguments(values: Sequence[Tensor]) -> tuple[Exogenous, Tensor, Memory]:
    """Sort the flat arguments of a traced step into what comes from outside, the state, and the agent's memory."""
    count = len(Exogenous._fields)
    return Exogenous(*values[:count]), values[count], values[count + 1 :]


def kernel_key(task: Task, agent: Agent | NoControl, given: Given) -> tuple[Hashable, ...]:
    """Return what must stay the same for a traced step to remain valid, also if a callback changes users' objects."""
    systems = [] if task.systems[0].is_black_box else task.systems[:1]
    stages = agent.actuation.stages if isinstance(agent, Agent) else ()
    return task.simulators[0], fingerprint(*systems, *task.problem.cost.terms, *stages), given.signature


def traced(kind: Callable[..., Any], *arguments: Any) -> Any:
    """Build a kernel or an adjoint, or return None if its body cannot be traced."""
    try:
        return kind(*arguments)
    except Exception:  # users' code may fail on traced values in any way; a real fault shows again in PyTorch
        return None


def _repeats(simulator: Simulator, state: Tensor, forcing: Tensor) -> bool:
    """Test whether a step is deterministic. A trace would freeze a term that draws random numbers or counts calls."""
    first, second = (simulator.step(state[:2], forcing[:2], 0) for _ in range(2))
    return torch.equal(first, second)
