"""Backpropagation through time in C, for any step that can be traced (Werbos, 1990).

Only the values that one step hands to the next are kept. The backward pass computes each step again from them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.backends.native.kernel import Body, Given, Kernel
from codesign.backends.native.reverse_mode import ReversePass, Use


class Adjoint:
    """The backward pass of a recurrence  (*carried', *results) = body(step, *inputs, *carried).

    All arguments have the shape (steps, batch, ...). The constructor raises whatever tracing the body raises.
    """

    def __init__(
        self, body: Body, inputs: Sequence[Tensor], carried: Sequence[Tensor], results: Sequence[Tensor], given: Given
    ) -> None:
        learned = {given.storages.index(storage) for storage in given.learned_storages}
        self.uses: list[tuple[Use, list[int]]] = []
        """Each with the numbers of the outputs that hold its adjoints and, for a product, its inputs."""

        def backward_step(step: Any, *values: Any) -> list[Tensor]:
            arguments, seeds = values[: len(inputs) + len(carried)], values[len(inputs) + len(carried) :]
            trace, variables = step.trace, arguments[len(inputs) :]
            outputs = [trace.lift(*pair) for pair in zip(body(step, *arguments), (s.dtype for s in seeds), strict=True)]
            reverse = ReversePass(trace, [variable.numbers for variable in variables], learned)
            for output, seed in zip(outputs, seeds, strict=True):
                reverse.add(output.numbers, seed.numbers, seed.dtype)
            kept: dict[bytes, Tensor] = {}
            for use in reverse.run():
                needed = [use.adjoints, *use.instruction.operands[:1]]
                kept |= {rows.tobytes(): trace.wrap(rows, (1, rows.size), use.instruction.dtype) for rows in needed}
                self.uses.append((use, [list(kept).index(rows.tobytes()) for rows in needed]))
            earlier = [trace.wrap(reverse.of(each.numbers, each.dtype), each.shape, each.dtype) for each in variables]
            return [*earlier, *kept.values()]

        self.kernel = Kernel(backward_step, [*inputs, *carried, *carried, *results], given)

    def __call__(
        self, given: Given, inputs: Sequence[Tensor], carried: Sequence[Tensor], of_results: Sequence[Tensor]
    ) -> tuple[list[Tensor], list[Tensor | None]]:
        """From the results' gradients, return those of the first carried values and of each of the given tensors."""
        steps, batch = of_results[0].shape[:2]
        of_carried = [each.new_empty(steps + 1, *each.shape[1:]) for each in carried]
        for each in of_carried:
            each[-1].zero_()
        kept = self.kernel.new_outputs(steps, batch, first=len(carried))
        reads = [*inputs, *carried, *(each[1:] for each in of_carried), *of_results]
        self.kernel.bind(given, reads, [*(each[:-1] for each in of_carried), *kept], backwards=True)(0, steps)

        sums = {
            storage: tensor.new_zeros(tensor.untyped_storage().nbytes() // tensor.itemsize)
            for storage, tensor in zip(given.storages, given.tensors, strict=True)
            if tensor.requires_grad
        }
        for use, numbers in self.uses:
            _add_gradient(sums[given.storages[use.instruction.place.array]], use, *(kept[each] for each in numbers))
        pairs = zip(given.storages, given.tensors, strict=True)
        return [each[0] for each in of_carried], [_taken(sums[s], t) if t.requires_grad else None for s, t in pairs]


def _add_gradient(sums: Tensor, use: Use, adjoints: Tensor, inputs: Tensor | None = None) -> None:
    """Add one use's share to the gradient of a whole storage, summed over the rollouts."""
    instruction, steps = use.instruction, len(adjoints)
    _, offset, step_stride = instruction.place
    if inputs is None:
        assert instruction.indices is not None
        places = offset + np.add.outer(step_stride * np.arange(steps), np.ravel(instruction.indices))
        sums.index_add_(0, torch.from_numpy(places.ravel()), adjoints.sum(1).flatten())
        return
    adjoints, inputs = (each.view(steps, -1, each.shape[-1] // instruction.groups) for each in (adjoints, inputs))
    if not step_stride:  # all steps share the matrix, so one long product sums them
        adjoints, inputs = adjoints.flatten(0, 1)[None], inputs.flatten(0, 1)[None]
    product = torch.bmm(adjoints.mT, inputs)
    sums.as_strided(product.shape, (step_stride, *instruction.strides), offset).add_(product)


def _taken(sums: Tensor, tensor: Tensor) -> Tensor:
    """Move a tensor's gradient out of that of its storage, so that an overlapping view does not count it again."""
    own = sums.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
    gradient = own.clone()
    own.zero_()
    return gradient
