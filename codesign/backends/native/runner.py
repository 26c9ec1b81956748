"""Runs a recurrence in the C kernels."""

from collections.abc import Sequence

from torch import Tensor

from codesign.backends.native import compiler, replacements  # noqa: F401
from codesign.backends.native.adjoint import Adjoint
from codesign.backends.native.kernel import Kernel, at_every_step
from codesign.backends.native.library import kernels
from codesign.backends.recurrence import Recurrence, Run, Runner, new_histories


class NativeRunner(Runner):
    name = "native"

    def __init__(self, recurrence: Recurrence, differentiates: bool) -> None:
        constant = at_every_step([*recurrence.coefficients, *recurrence.first], recurrence.steps)
        self.kernel = Kernel(recurrence.step, [*recurrence.inputs, *constant], recurrence.shared)
        self.adjoints: dict[tuple[bool, ...], Adjoint] = {}
        """The backward passes, by which of the histories have a gradient of their own."""
        if differentiates:
            self._adjoint(recurrence, [None] * len(recurrence.first))

    @staticmethod
    def obstacle(like: Tensor) -> str | None:
        if kernels(like):
            return None
        if not like.is_cpu:
            return "the C kernels run on a CPU only"
        return "the C kernels did not compile" if compiler.is_switched_on() else "SPDE_CODESIGN_NATIVE is 0"

    def forward(self, recurrence: Recurrence) -> Run:
        steps, batch, histories = recurrence.steps, len(recurrence.first[0]), new_histories(recurrence)
        inputs = [*recurrence.inputs, *at_every_step(recurrence.coefficients, steps), *(own[:-1] for own in histories)]
        following = [history[1:] for history in histories]
        results = self.kernel.new_outputs(steps, batch, slice(len(histories), None))
        if recurrence.black_box is None:
            self.kernel.bind(recurrence.shared, inputs, [*following, *results])(0, steps)
            return Run(histories, results)
        ((handed,),) = self.kernel.new_outputs(1, batch, slice(1))
        run = self.kernel.bind(recurrence.shared, inputs, [*at_every_step([handed], steps), *following[1:], *results])
        for number, (before, after) in enumerate(zip(histories[0], following[0], strict=False)):
            run(number, number + 1)
            after.copy_(recurrence.black_box(before, handed, number))
        return Run(histories, results)

    def backward(self, recurrence: Recurrence, histories: Sequence[Tensor], seeds: Run) -> Sequence[Tensor | None]:
        return self._adjoint(recurrence, seeds.histories)(recurrence, histories, seeds)

    def _adjoint(self, recurrence: Recurrence, of_histories: Sequence[Tensor | None]) -> Adjoint:
        seeded = tuple(seed is not None for seed in of_histories)
        if seeded not in self.adjoints:
            results = self.kernel.new_outputs(1, 1, slice(len(seeded), None))
            self.adjoints[seeded] = Adjoint(recurrence, [each[0] for each in results], seeded)
        return self.adjoints[seeded]
