"""Differentiate a policy along the states it has visited, from the activations that the rollout kept.

The score-function gradient needs no more than this: Williams (1992), "Simple statistical gradient-following
algorithms for connectionist reinforcement learning".
"""

from typing import Any

import torch
from torch import Tensor

from codesign.backends.native import backward as native
from codesign.backends.native.recurrence import carry_back
from codesign.backends.native.threads import all_threads
from codesign.control.hardware.measurement import Measurement
from codesign.linear.gains import Gains
from codesign.rollouts.agent import Agent
from codesign.spde.noise import NoiseSample


def can_replay(agent: Agent, noise: NoiseSample) -> bool:
    """Tell whether all that the agent carries from step to step is a linear filter of its readings."""
    feedback: Any = agent.feedback
    has_nonlinear_memory = feedback.layers.writer or (feedback.linear and feedback.linear.intake is not None)
    has_state = has_nonlinear_memory or feedback.limiter.memory_size or agent.actuation.has_state
    return not (has_state or noise.set_points.shape[2] or noise.gains.shape[2])


def replay(agent: Agent, activations: list[Tensor], states: Tensor) -> Tensor:
    """Return the recorded drives as a function of the policy's and sensors' parameters, with the states held fixed.

    Args:
        activations: The network's input and then each layer's result, (steps, batch, width) each.
    """
    feedback: Any = agent.feedback  # a design's, which has a network and a linear memory
    measurement = agent.measurement
    layers, inputs, correction = feedback.layers, activations[0], None
    sensors_move = measurement.probes is not None and measurement.probes.requires_grad
    if torch.is_grad_enabled() and (sensors_move or feedback.filters is not None):
        sizes = [inputs.shape[-1] - feedback.memory_size, *feedback.memory_sizes[:2]]
        readings, estimates, filtered = inputs.split(sizes, -1)
        if sensors_move:
            readings = _Read.apply(readings, measurement.probes, measurement, states)
            estimates, correction = _through_linear(feedback.linear, readings, estimates)
        if feedback.filters is not None:
            filtered = _remembered(feedback.filters, readings, filtered)
        inputs = _Joined.apply(inputs, readings, estimates, filtered)
    drives = _Replay.apply(activations, inputs, *layers.weights, layers.first_biases, *layers.biases[1:])
    drives = drives if correction is None else drives + correction
    return feedback.limiter(drives, drives[..., :0])[0]


def _through_linear(linear: Gains | None, readings: Tensor, estimates: Tensor) -> tuple[Tensor, Tensor | None]:
    """Attach gradients to the linear feedback's estimates. Also return a zero with the gradient of its drives."""
    if linear is None:
        return estimates, None
    if linear.memory_size:
        estimates = _remembered(linear, readings, estimates)
    drives = _drives(linear, readings, estimates)
    return estimates, drives - drives.detach()


def _remembered(gains: Gains, readings: Tensor, memories: Tensor) -> Tensor:
    return _Remembered.apply(memories, readings, gains.matrices[..., gains.outputs :], gains.shifts[:, gains.outputs :])


def _drives(gains: Gains, readings: Tensor, memories: Tensor) -> Tensor:
    own = slice(gains.outputs)
    return torch.cat([readings, memories], -1) @ gains.matrices[..., own] + gains.shifts[:, None, own]


class _Read(torch.autograd.Function):
    """Recorded readings, as a function of the measurement's probes."""

    @staticmethod
    def forward(context: Any, readings: Tensor, probes: Tensor, measurement: Measurement, states: Tensor) -> Tensor:
        context.save_for_backward(measurement.parts_read(states.flatten(0, 1)))
        context.delay, context.probes_shape = measurement.delay, probes.shape
        return readings.view_as(readings)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (states,), steps, (nodes, sensors) = context.saved_tensors, len(gradient), context.probes_shape
        if context.delay:  # the first state gives all readings until the next one's arrive
            first, later = gradient[: context.delay + 1], gradient[context.delay + 1 :]
            gradient = torch.cat([first.sum(0, keepdim=True), later, torch.zeros_like(first[1:])])
        of_probes = native.summed_products(gradient.reshape(steps, -1, sensors), states.reshape(steps, -1, nodes))
        return None, of_probes.T, None, None


class _Joined(torch.autograd.Function):
    """A record, as the concatenation of its pieces."""

    @staticmethod
    def forward(context: Any, whole: Tensor, *pieces: Tensor) -> Tensor:
        context.sizes = [piece.shape[-1] for piece in pieces]
        return whole.view_as(whole)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, *gradient.split(context.sizes, -1)


class _Remembered(torch.autograd.Function):
    """Recorded memories, as the result of  next = [readings, memory] @ matrix + shift  over all earlier steps."""

    @staticmethod
    def forward(context: Any, memories: Tensor, readings: Tensor, matrices: Tensor, shifts: Tensor) -> Tensor:
        context.save_for_backward(memories, readings, matrices)
        return memories.view_as(memories)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        memories, readings, matrices = context.saved_tensors
        intake, carried = matrices.mT.split([readings.shape[-1], memories.shape[-1]], dim=-1)
        of_next = carry_back(gradient, carried)
        _, to_readings, to_matrices, to_shifts = context.needs_input_grad
        of_readings = of_matrices = of_shifts = None
        with all_threads():
            if to_readings:
                of_readings = of_next @ intake.squeeze(0)
            if to_matrices:  # those that are learned are the same at every step
                shares = [seen.flatten(0, 1).T @ of_next.flatten(0, 1) for seen in (readings, memories)]
                of_matrices = torch.cat(shares)[None]
            if to_shifts:
                of_shifts = of_next.sum(1).sum_to_size(len(matrices), of_next.shape[-1])
        return None, of_readings, of_matrices, of_shifts


class _Replay(torch.autograd.Function):
    """The network's recorded output, as a function of its input and its parameters."""

    @staticmethod
    def forward(context: Any, activations: list[Tensor], first_inputs: Tensor, *parameters: Tensor) -> Tensor:
        *inputs, output = activations
        context.save_for_backward(*inputs, *parameters[: len(inputs)])
        return output.view_as(output)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        saved = context.saved_tensors
        inputs, weights = saved[: len(saved) // 2], saved[len(saved) // 2 :]
        arguments = (gradient, inputs, weights, context.needs_input_grad[1])
        of_inputs, of_weights, of_biases = native.backward(*arguments) or _backward(*arguments)
        return None, of_inputs, *of_weights, of_biases[0], *(per_step.sum(0) for per_step in of_biases[1:])


def _backward(gradient: Tensor, inputs: list[Tensor], weights: list[Tensor], to_inputs: bool) -> native.Gradients:
    of_weights: list[Tensor] = []
    of_biases: list[Tensor] = []
    for layer in reversed(range(len(inputs))):
        of_weights.insert(0, (gradient.flatten(0, 1).T @ inputs[layer].flatten(0, 1)).T)
        of_biases.insert(0, gradient.sum(1))
        if layer:
            gradient = torch.ops.aten.threshold_backward(gradient @ weights[layer].T, inputs[layer], 0)
    return native.Gradients(gradient @ weights[0].T if to_inputs else None, of_weights, of_biases)
