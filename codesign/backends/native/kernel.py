"""Traces a function of one rollout's values once, and then runs it in C for all rollouts and steps."""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.backends.native.assembly import assemble
from codesign.backends.native.library import library
from codesign.backends.native.operations import translate
from codesign.backends.native.optimization import optimized, without_detaching
from codesign.backends.native.program import Instruction, Program
from codesign.backends.native.tracing import Trace, Traced, Watch, tracing_mode
from codesign.backends.reading import NoReading
from codesign.backends.recurrence import Body, Step
from codesign.backends.shared import Shared, storage_of
from codesign.backends.threads import kernel_threads


class _Job(ctypes.Structure):
    """The arguments of a run, laid out as the struct Job in program.c."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("instructions", "arrays", "scratch", "progress")),
        *((name, ctypes.c_ssize_t) for name in ("length", "slots", "batch", "threads")),
    )


def trace_body(body: Body, inputs: Sequence[Tensor], shared: Shared) -> tuple[Trace, list[Traced], list[Traced]]:
    """Trace a body for (steps, batch, ...) inputs like these, and return the trace with its arguments and results."""
    first_input = len(shared.tensors)
    program = Program(brought=first_input + len(inputs))
    trace = Trace(program, shared.tensors, translate)
    with tracing_mode():
        values = [trace.load(array, each[0]) for array, each in enumerate(inputs, first_input)]
        with NoReading(trace.may_change), Watch(trace):
            results = body(Step(trace.entry, len(inputs[0]), torch.device("cpu")), *values)
        return trace, values, [trace.lift(result, result.dtype) for result in results]


def storing(program: Program, outputs: Sequence[Traced], length: int | None = None) -> list[Instruction]:
    """Return the program's first instructions, or all, followed by those that store the outputs."""
    stores = program.stores([(output.numbers, output.dtype) for output in outputs])
    return without_detaching([*program.instructions[:length], *stores], program.row_count)


class Kernel:
    """Instructions of a program, ready to run on any number of rollouts."""

    def __init__(self, program: Program, instructions: list[Instruction], outputs: Sequence[Traced]) -> None:
        self.code = assemble(optimized(instructions, program.row_count), program.row_count, slot_bytes())
        self.results = [(output.shape[1:], output.dtype) for output in outputs]
        self.held = program.held
        self.constants = [(storage_of(constant), 0, 0) for constant in program.held]

    @classmethod
    def of(cls, body: Body, inputs: Sequence[Tensor], shared: Shared) -> "Kernel":
        trace, _, outputs = trace_body(body, inputs, shared)
        return cls(trace.program, storing(trace.program, outputs), outputs)

    def new_outputs(self, steps: int, batch: int, which: slice = slice(None)) -> list[Tensor]:
        """Allocate a (steps, batch, ...) tensor for each of the body's outputs, or for some of them."""
        return [torch.empty(steps, batch, *shape, dtype=dtype, device="cpu") for shape, dtype in self.results[which]]

    def bind(
        self, shared: Shared, inputs: Sequence[Tensor], outputs: Sequence[Tensor], others: Sequence[Tensor] = ()
    ) -> Callable[[int, int], None]:
        """Attach the kernel to these tensors, and return a function that runs the steps between two instants.

        From a later instant to an earlier one, they run in reverse. An output may share memory with the input of the
        same step or of the next, and must be contiguous within a rollout.

        Args:
            others: The arrays numbered -1, -2 and so on, each with the steps first and then the rollouts or tiles.
        """
        batch, threads = inputs[0].shape[1], kernel_threads()
        inputs, others = ([*map(_contiguous_within_rollouts, group)] for group in (inputs, others))
        brought = [*((storage, 0, 0) for storage in shared.storages), *map(_layout, inputs)]
        arrays = np.array([*map(_layout, others[::-1]), *brought, *self.constants, *map(_layout, outputs)], np.intp)
        scratch = torch.empty(threads, self.code.slots, slot_bytes(), dtype=torch.uint8, device="cpu")
        progress = np.empty(batch, dtype=np.intp)
        first_array = arrays[len(others) :].ctypes.data
        addresses = (self.code.table.ctypes.data, first_array, scratch.data_ptr(), progress.ctypes.data)
        job: Any = _Job(*addresses, len(self.code.table), self.code.slots, batch, threads)
        job.keeps_alive = (self, shared, inputs, outputs, others, arrays, scratch, progress)
        return lambda begin, end: library().run(ctypes.addressof(job), begin, end)


def slot_bytes() -> int:
    return library().slot_bytes()


def tiles_of(batch: int) -> int:
    """Return in how many parts the kernels work on a batch."""
    return math.ceil(batch / (slot_bytes() // 4))


def at_every_step(values: Sequence[Tensor], steps: int) -> list[Tensor]:
    """View (batch, ...) tensors as (steps, batch, ...) ones, which are the same memory at every step."""
    return [each.expand(steps, *each.shape) for each in values]


def _layout(values: Tensor) -> tuple[int, ...]:
    return values.data_ptr(), *values.stride()[:2]


def _contiguous_within_rollouts(values: Tensor) -> Tensor:
    if values.is_contiguous() or _is_packed(values.shape[2:], values.stride()[2:]):
        return values
    return values.contiguous() if values.stride(0) else values[:1].contiguous().expand_as(values)


@cache
def _is_packed(shape: tuple[int, ...], strides: tuple[int, ...]) -> bool:
    return torch.empty_strided(shape, strides, device="meta").is_contiguous()
