"""The backward pass of a recurrence in C, and a forward pass that keeps what is dear to compute again."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from codesign.backends.native.kernel import Kernel, at_every_step, storing, tiles_of, trace_body
from codesign.backends.native.optimization import reading
from codesign.backends.native.program import Instruction, Program
from codesign.backends.native.reverse_mode import ReversePass
from codesign.backends.native.tape import with_tape
from codesign.backends.native.tracing import Traced
from codesign.backends.native.weight_gradients import WeightGradients
from codesign.backends.recurrence import Recurrence, Run

TAPE, SUMS, FIRST_FOLLOWING = -1, -2, -4
"""The numbers of the arrays that only these passes have. After the next values come the seeds, which are the
gradients that enter a step."""
SPARE_SLOTS = 1024
"""The tape may take as much memory as the histories do, and so many slots more."""


class Adjoint:
    """Traces a step together with its reverse pass. The constructor raises whatever tracing raises.

    The gradients of the coefficients and of the carried values are updated in place, from the last step to the first.

    Args:
        seeded: For each carried value, whether its history has a gradient of its own. If any has, there is no tape,
            so that the pass can follow another's forward pass.
    """

    def __init__(self, recurrence: Recurrence, seeded: Sequence[bool]) -> None:
        own = at_every_step([*recurrence.coefficients, *recurrence.first], recurrence.steps)
        trace, arguments, outputs = trace_body(recurrence.step, [*recurrence.inputs, *own], recurrence.shared)
        self.seeded, program, length = seeded, trace.program, len(trace.program.instructions)
        with torch.no_grad():
            gradients = self._trace_backwards(recurrence, arguments[len(recurrence.inputs) :], outputs)
        carried = sum(math.prod(each.shape[1:]) * each.itemsize // 4 for each in recurrence.first)
        backward = self._reading_histories(recurrence, program, outputs, gradients)
        taped = with_tape(
            storing(program, outputs, length),
            backward,
            program.row_count,
            TAPE,
            0 if any(seeded) else carried + SPARE_SLOTS,
        )
        self.forward, self.tape_slots = Kernel(program, taped.forward, outputs), taped.slots
        self.backward = Kernel(program, taped.backward, gradients)
        self.zeros = [_zero_throughout(*result) for result in self.forward.results[len(seeded) :]]

    def _reading_histories(
        self, recurrence: Recurrence, program: Program, outputs: list[Traced], gradients: list[Traced]
    ) -> list[Instruction]:
        """Return the backward instructions. They take the step's next values from the histories, without computing."""
        instructions = storing(program, gradients)
        for number, values in enumerate(outputs[: len(recurrence.first)]):
            if number or not recurrence.black_box:
                rows = program.load(FIRST_FOLLOWING - number, values.numel(), values.dtype)
                loading = program.instructions.pop()
                instructions = [loading, *reading(instructions, values.numbers.ravel(), rows, program.row_count)]
        return instructions

    def _trace_backwards(self, recurrence: Recurrence, own: list[Traced], outputs: list[Traced]) -> list[Traced]:
        """Trace the reverse pass, and return the gradients of the values numbered in `self.differentiated`."""
        trace, fixed, carried = own[0].owner, len(recurrence.coefficients), len(recurrence.first)
        following, results = dict(enumerate(outputs[:carried], fixed)), outputs[carried:]
        if recurrence.black_box:
            del following[fixed]
        reverse = self._reverse_pass(recurrence, own, following)
        unchanged = dict(enumerate(own[:fixed]))  # a coefficient is carried on as it is
        later = [(unchanged | following).get(number) for number in self.differentiated]
        seeded = [*later, *results, *itertools.compress(own[fixed:], self.seeded)]
        for number, values in enumerate(seeded):
            if values is not None:
                reverse.add(values, trace.load(FIRST_FOLLOWING - carried - number, values))
        self.weights = WeightGradients(trace, reverse, recurrence.shared, recurrence.steps, SUMS)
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

    def __call__(self, recurrence: Recurrence, run: Run, seeds: Run) -> list[Tensor | None]:
        steps, batch, fixed = recurrence.steps, len(recurrence.first[0]), len(recurrence.coefficients)
        own, at_the_end = [*recurrence.coefficients, *recurrence.first], [None] * fixed + list(seeds.histories)
        gradients = {number: own[number].new_zeros(own[number].shape) for number in self.differentiated}
        for number, gradient in gradients.items():
            if (seed := at_the_end[number]) is not None:
                gradient.copy_(seed[-1])
        in_place = at_every_step(list(gradients.values()), steps)
        inputs = [*recurrence.inputs, *at_every_step(recurrence.coefficients, steps), *run.histories]
        of_histories = [seed for seed in seeds.histories if seed is not None]
        sums = self.weights.new_sums(tiles_of(batch))
        following = [history[1:] for history in run.histories]
        of_results = [zero if seed is None else seed for seed, zero in zip(seeds.results, self.zeros, strict=True)]
        entering = [*in_place, *of_results, *of_histories]
        self.backward.bind(recurrence.shared, inputs, in_place, [*run.kept, *sums, *following, *entering])(steps, 0)
        return [*map(gradients.get, range(len(own))), *self.weights.gradients(sums, recurrence.shared)]


def _zero_throughout(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Return an array that a kernel reads as zero at any step and for any rollout."""
    return torch.zeros(shape, dtype=dtype, device="cpu").expand(2, 2, *shape)
