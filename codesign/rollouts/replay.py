"""Differentiates a policy along the states it has visited, from the activations that the rollout kept."""

from typing import Any

import torch
from torch import Tensor

from codesign.control.feedback import Feedback
from codesign.control.linear_feedback import Gains
from codesign.native import backward as native
from codesign.native.threads import one_thread_if

SMALL_MEMORY = 1 << 15
"""In numbers, for a whole batch."""


def replay(feedback: Feedback, first_biases: Tensor, activations: list[Tensor], readings: Tensor | None) -> Tensor:
    """The recorded drives, as a function of the policy's parameters with the states held fixed.

    Args:
        activations: The network's input and then each layer's result, (steps, batch, width) each.
        readings: Given if they have a gradient, because the sensors move.
    """
    layers, inputs, correction = feedback.layers, activations[0], None
    if torch.is_grad_enabled() and (readings is not None or feedback.filters is not None):
        inputs, correction = _inputs_again(feedback, inputs, readings)
    drives = _Replay.apply(activations, inputs, *layers.weights, first_biases, *layers.biases[1:])
    return drives if correction is None else drives + correction


def _inputs_again(feedback: Feedback, inputs: Tensor, readings: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """With their gradients; and a zero that has the gradient of the linear feedback, which the record includes."""
    recorded, estimates, filtered = inputs.split([inputs.shape[-1] - feedback.memory_size, *feedback.memory_sizes], -1)
    correction = None
    if readings is None:
        readings = recorded
    elif (linear := feedback.linear) is not None:
        estimates = _remembered(linear, readings, estimates) if linear.memory_size else estimates
        drives = _drives(linear, readings, estimates)
        correction = drives - drives.detach()
    if feedback.filters is not None:
        filtered = _remembered(feedback.filters, readings, filtered)
    return torch.cat([readings, estimates, filtered], -1), correction


def _remembered(gains: Gains, readings: Tensor, memories: Tensor) -> Tensor:
    return _Remembered.apply(memories, readings, gains.matrices[..., gains.outputs :], gains.shifts[:, gains.outputs :])


def _drives(gains: Gains, readings: Tensor, memories: Tensor) -> Tensor:
    own = slice(gains.outputs)
    return torch.cat([readings, memories], -1) @ gains.matrices[..., own] + gains.shifts[:, None, own]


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
        of_next = torch.cat([gradient[1:], torch.zeros_like(gradient[:1])])
        sums, backwards = of_next.unbind(), carried.contiguous().expand(len(gradient), -1, -1).unbind()
        with one_thread_if(gradient[0].numel() < SMALL_MEMORY):
            for step in reversed(range(1, len(gradient))):
                sums[step - 1].addmm_(sums[step], backwards[step])
        _, to_readings, to_matrices, to_shifts = context.needs_input_grad
        of_readings = of_next @ intake.squeeze(0) if to_readings else None
        of_shifts = of_next.sum(1).sum_to_size(len(matrices), of_next.shape[-1]) if to_shifts else None
        of_matrices = None
        if to_matrices:  # those that are learned are the same at every step
            of_matrices = torch.cat([seen.flatten(0, 1).T @ of_next.flatten(0, 1) for seen in (readings, memories)])[
                None
            ]
        return None, of_readings, of_matrices, of_shifts


class _Replay(torch.autograd.Function):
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
