"""Differentiate a rollout by backpropagation through time: through the solver too, or through the controller alone."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from codesign.backends.native.adjoint import Adjoint
from codesign.backends.native.kernel import Given
from codesign.backends.native.library import kernels
from codesign.control.task import Task
from codesign.rollouts.agent import Agent
from codesign.rollouts.paths import Paths, run_agent
from codesign.rollouts.rollout import Recording, kernel_key, rollout, step_arguments, traced
from codesign.spde.noise import Exogenous, NoiseSample


def differentiable_paths(task: Task, noise: NoiseSample, agent: Agent, through_solver: bool) -> Paths:
    """Roll out an agent so that autograd reaches its parameters from the drives and, if asked, from the state cost.

    The kernels do this where they can trace the step, and PyTorch otherwise.
    """
    noise = task.with_learned(noise, agent.learned)
    if through_solver and task.has_variants and task.simulators[0].is_traceable and kernels(noise.forcing):
        return _variant_by_variant(task, noise, agent)
    given = Given(agent._replace(learned=None) if kernels(noise.forcing) else None)
    learned = [tensor.requires_grad for tensor in given.tensors]
    key = (*kernel_key(task, agent, given), through_solver, noise.gains.shape[2], *learned)
    may_trace = bool(kernels(noise.forcing)) and task.kernels.get(key, True)
    if through_solver and not may_trace:
        return run_agent(task, noise, agent)
    with torch.no_grad():
        recording = rollout(task, noise, agent)
    inputs, carried, results = _recurrence(noise, recording, through_solver)
    if may_trace and key not in task.kernels:
        body = partial(_closed_step, task, agent) if through_solver else partial(_controller_step, agent)
        was_traced = recording.state_cost is not None if through_solver else bool(recording.memories)
        task.kernels[key] = traced(Adjoint, body, inputs, carried, results, given) if was_traced else None
    if not (may_trace and task.kernels[key]):
        if through_solver:
            return run_agent(task, noise, agent)
        return Paths(task, noise, recording, agent.actuation, *_acted_again(agent, noise, recording.states))

    firsts = [*[None] * through_solver, *agent.first_memory(recording.states[0])]
    backward = partial(task.kernels[key], given, inputs, carried)
    results = list(_Backpropagated.apply(backward, results, *firsts, *given.tensors))
    if through_solver:
        recording = recording._replace(state_cost=results.pop()[..., 0])
    return Paths(task, noise, recording, agent.actuation, *results)


def _variant_by_variant(task: Task, noise: NoiseSample, agent: Agent) -> Paths:
    """Give each variant's rollouts to its own kernels, which cannot mix systems, and put them back in order."""
    rollouts = noise.variants.rollouts
    variants = noise.variants.of(torch.arange(rollouts.start, rollouts.stop))
    members = {int(variant): (variants == variant).nonzero()[:, 0] for variant in variants.unique()}
    parts = [differentiable_paths(task.of_variant(own), noise.rows(rows), agent, True) for own, rows in members.items()]
    order = torch.cat(list(members.values())).argsort()
    columns = zip(*((part.states, part.state_costs(), *part.control) for part in parts), strict=True)
    states, state_costs, *control = (torch.cat(column, dim=1)[:, order] for column in columns)
    return Paths(task, noise, Recording(states, state_costs, control), agent.actuation, *control)


def _recurrence(noise: NoiseSample, recording: Recording, through_solver: bool) -> tuple[list[Tensor], ...]:
    """Sort a recording into each step's inputs, what is carried from step to step, and each step's results."""
    inputs, states, records = list(noise.exogenous), recording.states[:-1], recording.records
    if through_solver and recording.state_cost is not None:
        return inputs, [states, *recording.memories], [*records, recording.state_cost[..., None]]
    return [*inputs, states], list(recording.memories), records


def _closed_step(task: Task, agent: Agent, step: int, *values: Tensor) -> list[Tensor]:
    outside, state, memory = step_arguments(values)
    forcing, following, records = agent.act(state, memory, outside, step)
    state = task.simulator.step(state, forcing, step)
    return [state, *following, *records, task.state_cost.of_step(state, step, outside.set_points)]


def _controller_step(agent: Agent, step: int, *values: Tensor) -> list[Tensor]:
    outside, state, memory = step_arguments(values)
    _, following, records = agent.act(state, memory, outside, step)
    return [*following, *records]


def _acted_again(agent: Agent, noise: NoiseSample, states: Tensor) -> list[Tensor]:
    """Run the agent along recorded states in PyTorch, and return its records."""
    memory, rows = agent.first_memory(states[0]), []
    for step, (state, outside) in enumerate(zip(states, map(Exogenous, *noise.exogenous), strict=False)):
        _, memory, records = agent.act(state, memory, outside, step)
        rows.append(records)
    return [torch.stack(column) for column in zip(*rows, strict=True)]


class _Backpropagated(torch.autograd.Function):
    """Presents recorded results as a function of the first carried values and of the agent's tensors."""

    @staticmethod
    def forward(context: Any, backward: Callable[..., Any], results: Sequence[Tensor], *_: Tensor | None) -> Any:
        context.run_backward = backward
        return tuple(result.view_as(result) for result in results)

    @staticmethod
    def backward(context: Any, *of_results: Tensor) -> tuple[Tensor | None, ...]:
        of_firsts, of_tensors = context.run_backward(of_results)
        del context.run_backward  # it holds the rollouts
        gradients = zip([None, None, *of_firsts, *of_tensors], context.needs_input_grad, strict=True)
        return tuple(gradient if is_needed else None for gradient, is_needed in gradients)
