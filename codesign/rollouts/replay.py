"""Differentiates a policy along the states it has visited, from the activations that the rollout kept."""

from typing import Any

import torch
from torch import Tensor

from codesign.control.feedback import Feedback
from codesign.control.linear_feedback import Gains
from codesign.native import backward as native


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
        drives = _results(linear, readings, estimates, slice(linear.outputs))
        correction = drives - drives.detach()
    if feedback.filters is not None:
        filtered = _remembered(feedback.filters, readings, filtered)
    return torch.cat([readings, estimates, filtered], -1), correction


def _remembered(gains: Gains, readings: Tensor, memories: Tensor) -> Tensor:
    updates = _results(gains, readings, memories, slice(gains.outputs, None))
    return _Carry.apply(memories, updates, gains.carried.detach().expand(len(memories), -1, -1))


def _results(gains: Gains, readings: Tensor, memories: Tensor, columns: slice) -> Tensor:
    return torch.cat([readings, memories], -1) @ gains.matrices[..., columns] + gains.shifts[:, None, columns]


class _Carry(torch.autograd.Function):
    """Recorded memories, each as a function of the update before it, and through `carried` of all earlier ones."""

    @staticmethod
    def forward(context: Any, memories: Tensor, updates: Tensor, carried: Tensor) -> Tensor:
        context.save_for_backward(carried)
        return memories.view_as(memories)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (carried,) = context.saved_tensors
        of_updates = gradient.new_zeros(gradient.shape)
        for step in reversed(range(1, len(gradient))):
            torch.addmm(gradient[step], of_updates[step], carried[step].T, out=of_updates[step - 1])
        return None, of_updates, None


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
