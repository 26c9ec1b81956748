"""Joins a runner's own backward pass to autograd."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from codesign.backends.recurrence import Recurrence, Run, Runner


def run_with_gradients(runner: Runner, recurrence: Recurrence) -> Run:
    """Run a recurrence so that autograd reaches its variables."""
    outputs, count = _Backpropagated.apply(runner, recurrence, *recurrence.variables), len(recurrence.first)
    return Run(outputs[:count], outputs[count:])


class _Backpropagated(torch.autograd.Function):
    """Backpropagation through time (Werbos, 1990)."""

    @staticmethod
    def forward(context: Any, runner: Runner, recurrence: Recurrence, *_: Tensor) -> tuple[Tensor, ...]:
        histories, results, kept = runner.forward(recurrence)
        context.set_materialize_grads(False)
        # Saved this way, the large tensors are freed after the backward pass, and dropped by checkpointing.
        context.save_for_backward(*histories, *recurrence.inputs, *kept)
        context.runner, context.recurrence = runner, replace(recurrence, inputs=())
        context.first_kept = len(histories) + len(recurrence.inputs)
        return *histories, *results

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, count = context.saved_tensors, len(context.recurrence.first)
        recurrence = replace(context.recurrence, inputs=saved[count : context.first_kept])
        run = Run(saved[:count], (), saved[context.first_kept :])
        gradients = context.runner.backward(recurrence, run, Run(seeds[:count], seeds[count:]))
        pairs = zip(gradients, context.needs_input_grad[2:], strict=True)
        return None, None, *(gradient if is_needed else None for gradient, is_needed in pairs)
