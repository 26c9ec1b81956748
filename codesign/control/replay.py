"""Differentiates a network at the states it has visited, from the activations that the rollout kept."""

from typing import Any

import torch
from torch import Tensor

from codesign.control.policy import Layers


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
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        saved = context.saved_tensors
        inputs, weights = saved[: len(saved) // 2], saved[len(saved) // 2 :]
        of_weights: list[Tensor] = []
        of_biases: list[Tensor] = []
        for layer in reversed(range(len(inputs))):
            of_weights.insert(0, torch.bmm(gradient.mT, inputs[layer]).sum(0).T)
            of_biases.insert(0, gradient.sum(1).sum(0) if layer else gradient.sum(1))
            if layer:
                gradient = gradient @ weights[layer].T
                torch.ops.aten.threshold_backward.grad_input(gradient, inputs[layer], 0, grad_input=gradient)
        return None, *of_weights, *of_biases
