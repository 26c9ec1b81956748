"""Traces a function of one rollout's values once, and then runs it in C for all rollouts and steps."""

import ctypes
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.backends.native.library import library
from codesign.backends.native.operations import translate
from codesign.backends.native.program import Program
from codesign.backends.native.tracing import Trace, Watch
from codesign.backends.recurrence import Body, Step
from codesign.backends.shared import Shared, storage_of
from codesign.backends.threads import kernel_threads


class _Job(ctypes.Structure):
    """The arguments of a run, laid out as the struct Job in program.c."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("instructions", "arrays", "scratch", "progress")),
        *((name, ctypes.c_ssize_t) for name in ("length", "slots", "batch", "threads")),
    )


class Kernel:
    """A body traced into a program, which runs on (steps, batch, ...) inputs of the shapes and dtypes given here.

    The batch size may differ from run to run. The constructor raises whatever tracing raises, such as Unsupported.
    """

    def __init__(self, body: Body, inputs: Sequence[Tensor], shared: Shared) -> None:
        first_input = len(shared.tensors)
        self.program = program = Program(brought=first_input + len(inputs))
        trace = Trace(program, shared.tensors, translate)
        with torch.inference_mode(False), torch.no_grad():
            values = [
                trace.wrap(program.load(array, math.prod(each.shape[2:]), each.dtype), (1, *each.shape[2:]), each.dtype)
                for array, each in enumerate(inputs, first_input)
            ]
            with Watch(trace) if shared.tensors else nullcontext():
                results = body(Step(trace.entry, len(inputs[0]), torch.device("cpu")), *values)
            results = [trace.lift(result, result.dtype) for result in results]
        self.code = program.assemble([(result.numbers, result.dtype) for result in results])
        self.results = [(result.shape[1:], result.dtype) for result in results]
        self.constants = [(storage_of(constant), 0, 0) for constant in program.held]
        program.instructions.clear()

    def new_outputs(self, steps: int, batch: int, which: slice = slice(None)) -> list[Tensor]:
        """Allocate a (steps, batch, ...) tensor for each of the body's outputs, or for some of them."""
        return [torch.empty(steps, batch, *shape, dtype=dtype, device="cpu") for shape, dtype in self.results[which]]

    @staticmethod
    def tiles(batch: int) -> int:
        """Return in how many parts the kernels work on a batch."""
        return math.ceil(batch / (library().slot_bytes() // 4))

    def bind(
        self, shared: Shared, inputs: Sequence[Tensor], outputs: Sequence[Tensor], sums: Sequence[Tensor] = ()
    ) -> Callable[[int, int], None]:
        """Attach the kernel to these tensors, and return a function that runs the steps between two instants.

        From a later instant to an earlier one, they run in reverse. An output may share memory with the input of the
        same step or of the next. Outputs must be contiguous within a rollout, and `sums` have a row for each tile.
        """
        batch, threads = inputs[0].shape[1], kernel_threads()
        inputs = list(map(_contiguous_within_rollouts, inputs))
        streams = [[(each.data_ptr(), *each.stride()[:2]) for each in side] for side in (inputs, outputs)]
        brought = [(storage, 0, 0) for storage in shared.storages]
        by_tile = [(each.data_ptr(), 0, each.stride(0)) for each in sums]
        arrays = np.array([*brought, *streams[0], *self.constants, *streams[1], *by_tile], dtype=np.intp)
        scratch = torch.empty(threads, self.code.slots, library().slot_bytes(), dtype=torch.uint8, device="cpu")
        progress = np.empty(batch, dtype=np.intp)
        addresses = (self.code.table.ctypes.data, arrays.ctypes.data, scratch.data_ptr(), progress.ctypes.data)
        job: Any = _Job(*addresses, len(self.code.table), self.code.slots, batch, threads)
        job.keeps_alive = (self, shared, inputs, outputs, sums, arrays, scratch, progress)
        return lambda begin, end: library().run(ctypes.addressof(job), begin, end)


def at_every_step(values: Sequence[Tensor], steps: int) -> list[Tensor]:
    """View (batch, ...) tensors as (steps, batch, ...) ones, which are the same memory at every step."""
    return [each.expand(steps, *each.shape) for each in values]


def _contiguous_within_rollouts(values: Tensor) -> Tensor:
    if values[:1, :1].is_contiguous():
        return values
    return values.contiguous() if values.stride(0) else values[:1].contiguous().expand_as(values)
