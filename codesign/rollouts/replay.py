"""Differentiates a network at the states it has visited, from the activations that the rollout kept."""

from typing import Any

import torch
from torch import Tensor

from codesign.control.policy import Layers
from codesign.native import closed_loop as native


def replay(layers: Layers, first_biases: Tensor, activations: list[Tensor]) -> Tensor:
    """The network's recorded output, as a function of its parameters with the inputs held fixed.

    `activations` holds the input and then each layer's result, (steps, batch, width) each.
    """
    return _Replay.apply(activations, *layers.weights, first_biases, *layers.biases[1:])


class _Replay(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, activations: list[Tensor], *parameters: Tensor) -> Tensor:
        *inputs, output = activations
        context.save_for_backward(*inputs, *parameters[: len(inputs)])
        return output.view_as(output)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        saved = context.saved_tensors
        inputs, weights = saved[: len(saved) // 2], saved[len(saved) // 2 :]
        of_weights, of_biases = native.backward(gradient, inputs, weights) or _backward(gradient, inputs, weights)
        return None, *of_weights, of_biases[0], *(per_step.sum(0) for per_step in of_biases[1:])


def _backward(gradient: Tensor, inputs: list[Tensor], weights: list[Tensor]) -> tuple[list[Tensor], ...]:
    """Per layer, the weights' gradient and the bias's gradient per step."""
    of_weights: list[Tensor] = []
    of_biases: list[Tensor] = []
    for layer in reversed(range(len(inputs))):
        of_weights.insert(0, (gradient.flatten(0, 1).T @ inputs[layer].flatten(0, 1)).T)
        of_biases.insert(0, gradient.sum(1))
        if layer:
            gradient = torch.ops.aten.threshold_backward(gradient @ weights[layer].T, inputs[layer], 0)
    return of_weights, of_biases
