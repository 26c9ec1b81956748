"""Differentiate a step that autograd cannot see into, by forward differences."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Step = Callable[[Tensor, Tensor], Tensor]
"""A function from (batch, ...) states and (batch, size) forcing to the next states."""

NUDGE = 1e-3
"""The size of a difference, as a share of the largest state or forcing. It is large enough for float32."""


def differenced(step: Step, state: Tensor, forcing: Tensor) -> Tensor:
    """Take the step. Its backward pass takes it again for each number of each rollout that has a gradient."""
    return _Differenced.apply(step, state, forcing)


class _Differenced(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, step: Step, state: Tensor, forcing: Tensor) -> Tensor:
        context.step = step
        context.save_for_backward(state, forcing)
        return step(state, forcing)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[None, Tensor, Tensor]:
        state, forcing = context.saved_tensors
        parts, gradient = [state.flatten(1), forcing], gradient.flatten(1)
        widths, is_needed = [part.shape[1] for part in parts], gradient.any(1)
        of_inputs = state.new_zeros(len(state), sum(widths))
        if is_needed.any():
            sizes = torch.cat([(NUDGE * part.abs().max()).expand(part.shape[1]) for part in parts])
            sizes = torch.where(sizes > 0, sizes, NUDGE)
            nudges = torch.nn.functional.pad(sizes.diag(), (0, 0, 1, 0))  # the first row nudges nothing
            nudged = torch.cat(parts, dim=1)[is_needed, None] + nudges
            states, forcings = nudged.flatten(0, 1).split(widths, dim=1)
            results = context.step(states.reshape(-1, *state.shape[1:]), forcings.contiguous())
            results = results.view(*nudged.shape[:2], -1)
            of_inputs[is_needed] = ((results[:, 1:] - results[:, :1]) * gradient[is_needed, None]).sum(2) / sizes
        of_state, of_forcing = of_inputs.split(widths, dim=1)
        return None, of_state.reshape(state.shape), of_forcing
