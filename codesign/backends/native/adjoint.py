"""The backward pass of a recurrence in C. It computes each step again from what was carried into it."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from codesign.backends.native.kernel import Kernel, at_every_step
from codesign.backends.native.reverse_mode import ReversePass
from codesign.backends.native.tracing import Traced
from codesign.backends.native.weight_gradients import WeightGradients
from codesign.backends.recurrence import Recurrence, Run


class Adjoint:
    """Traces a step together with its reverse pass. The constructor raises whatever tracing raises.

    The gradients of the coefficients and of the carried values are updated in place, from the last step to the first.

    Args:
        results: A (batch, ...) tensor like each of the step's results.
        seeded: For each carried value, whether its history has a gradient of its own.
    """

    def __init__(self, recurrence: Recurrence, results: Sequence[Tensor], seeded: Sequence[bool]) -> None:
        self.results, self.seeded = results, seeded
        own = [*recurrence.coefficients, *recurrence.first]
        groups = [recurrence.inputs, own, own, results, list(itertools.compress(recurrence.first, seeded))]

        def backward_step(step: Any, *values: Traced) -> list[Tensor]:
            remaining = iter(values)
            return self._trace(recurrence, step, *(list(itertools.islice(remaining, len(each))) for each in groups))

        constant = at_every_step([each for group in groups[1:] for each in group], recurrence.steps)
        self.kernel = Kernel(backward_step, [*recurrence.inputs, *constant], recurrence.shared)

    def _trace(self, recurrence: Recurrence, step: Any, *groups: list[Traced]) -> list[Tensor]:
        """Trace one step backwards, and return the gradients of the values numbered in `self.differentiated`."""
        inputs, own, of_own, of_results, of_histories = groups
        trace, fixed = inputs[0].owner, len(recurrence.coefficients)
        outputs = [trace.lift(each, each.dtype) for each in recurrence.step(step, *inputs, *own)]
        following, results = dict(enumerate(outputs[: len(own) - fixed], fixed)), outputs[len(own) - fixed :]
        if recurrence.black_box:
            del following[fixed]
        reverse = self._reverse_pass(recurrence, own, following)
        for number in self.differentiated:
            later = following.get(number, own[number])  # a coefficient is carried unchanged
            if number < fixed or number in following:
                reverse.add(later, of_own[number])
        for output, seed in zip(results, of_results, strict=True):
            reverse.add(output, seed)
        for value, seed in zip(itertools.compress(own[fixed:], self.seeded), of_histories, strict=True):
            reverse.add(value, seed)
        self.weights = WeightGradients(trace, reverse, recurrence.steps)
        return [reverse.gradient_of(own[number]) for number in self.differentiated]

    def _reverse_pass(self, recurrence: Recurrence, own: list[Traced], following: dict[int, Traced]) -> ReversePass:
        """Prepare the reverse pass. It leaves out the carried values that depend on nothing that is learned."""
        shared = recurrence.shared
        pairs = zip(shared.storages, shared.tensors, strict=True)
        learned = {shared.storages.index(storage) for storage, tensor in pairs if tensor.requires_grad}
        wanted = {number for number, each in enumerate(recurrence.variables[: len(own)]) if each.requires_grad}
        self.differentiated = sorted(number for number in {*wanted, *following} if own[number].numel())
        while True:
            reverse = ReversePass(own[0].owner, [own[number] for number in self.differentiated], learned)
            needed = [each for each in self.differentiated if each in wanted or reverse.reaches(following[each])]
            if needed == self.differentiated:
                return reverse
            self.differentiated = needed

    def __call__(self, recurrence: Recurrence, histories: Sequence[Tensor], seeds: Run) -> list[Tensor | None]:
        steps, batch, shared = recurrence.steps, len(histories[0][0]), recurrence.shared
        gradients = [each.new_zeros(each.shape) for each in (*recurrence.coefficients, *recurrence.first)]
        for gradient, seed in zip(gradients[len(recurrence.coefficients) :], seeds.histories, strict=True):
            if seed is not None:
                gradient.copy_(seed[-1])
        in_place = at_every_step(gradients, steps)
        reads = [
            *recurrence.inputs,
            *at_every_step(recurrence.coefficients, steps),
            *(history[:-1] for history in histories),
            *in_place,
            *self._filled(seeds.results, steps, batch),
            *(seed[:-1] for seed in seeds.histories if seed is not None),
        ]
        sums = self.weights.new_sums(self.kernel.tiles(batch))
        self.kernel.bind(shared, reads, [in_place[number] for number in self.differentiated], sums)(steps, 0)
        return [*gradients, *self.weights.gradients(sums, shared)]

    def _filled(self, seeds: Sequence[Tensor | None], steps: int, batch: int) -> Iterator[Tensor]:
        for seed, like in zip(seeds, self.results, strict=True):
            yield torch.zeros_like(like).expand(steps, batch, *like.shape[1:]) if seed is None else seed
