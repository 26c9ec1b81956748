"""Traces a function of one rollout's values once, and then runs it in C for all rollouts and steps."""

import ctypes
import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.backends.native.library import kernels
from codesign.backends.native.operations import translate
from codesign.backends.native.program import Program, Untraceable
from codesign.backends.native.tracing import Step, Trace, storage_of
from codesign.backends.threads import kernel_threads
from codesign.primitives import STEADY

Body = Callable[..., Sequence[Tensor]]
"""A function (step, *inputs) -> outputs to trace. Its inputs and outputs are (batch, ...) tensors."""


class Given:
    """Collects, from nested dataclasses, tuples and lists, the tensors that a body uses and that change between runs.

    The body must use them only together with traced values, since what is computed from them alone is computed once.
    One kernel serves every `Given` with an equal `signature`.
    """

    def __init__(self, nested: Any = None) -> None:
        self.tensors: list[Tensor] = []
        self.storages: list[int] = []
        self.signature: Hashable = self._walk(nested)

    @property
    def learned_storages(self) -> set[int]:
        return {storage for storage, tensor in zip(self.storages, self.tensors, strict=True) if tensor.requires_grad}

    def _walk(self, value: Any) -> Any:
        """Collect the tensors in `value`, and return a hashable description of its structure and memory layout."""
        if isinstance(value, Tensor):
            self.tensors.append(value)
            self.storages.append(storage_of(value))
            shares_with = self.storages.index(self.storages[-1])
            return value.shape, value.stride(), value.storage_offset(), value.dtype, shares_with
        if isinstance(value, tuple | list):
            return type(value), *map(self._walk, value)
        if dataclasses.is_dataclass(value):
            members = [(getattr(value, field.name), field.metadata == STEADY) for field in dataclasses.fields(value)]
            return type(value), *(tuple(member) if is_steady else self._walk(member) for member, is_steady in members)
        if value is None or isinstance(value, int | float):
            return value
        raise Untraceable(f"a {type(value).__name__} hides its tensors")


class _Job(ctypes.Structure):
    """The arguments of a run, laid out as the struct Job in program.c."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("instructions", "arrays", "scratch", "progress")),
        *((name, ctypes.c_ssize_t) for name in ("length", "slots", "batch", "threads", "backwards")),
    )


class Kernel:
    """A body traced into a program, which runs on (steps, batch, ...) inputs of the shapes and dtypes given here.

    The batch size may differ from run to run. The constructor raises whatever tracing raises, such as Untraceable.
    """

    def __init__(self, body: Body, inputs: Sequence[Tensor], given: Given) -> None:
        first_input = len(given.tensors)
        self.program = program = Program(brought=first_input + len(inputs))
        trace = Trace(program, given.tensors, translate)
        with torch.inference_mode(False), torch.no_grad():
            values = [
                trace.wrap(program.load(array, math.prod(each.shape[2:]), each.dtype), (1, *each.shape[2:]), each.dtype)
                for array, each in enumerate(inputs, first_input)
            ]
            results = [trace.lift(result, result.dtype) for result in body(Step(trace, len(inputs[0])), *values)]
        for array, result in enumerate(results, program.brought + len(program.held)):
            program.store(array, result.numbers, result.dtype)
        self.results = [(result.shape[1:], result.dtype) for result in results]
        self.code = program.assemble()
        self.constants = [(storage_of(constant), 0, 0) for constant in program.held]
        program.instructions.clear()

    def new_outputs(self, steps: int, batch: int, first: int = 0) -> list[Tensor]:
        """Allocate a (steps, batch, ...) tensor for each of the body's outputs, from number `first` on."""
        return [torch.empty(steps, batch, *shape, dtype=dtype, device="cpu") for shape, dtype in self.results[first:]]

    def bind(
        self, given: Given, inputs: Sequence[Tensor], outputs: Sequence[Tensor], backwards: bool = False
    ) -> Callable[[int, int], None]:
        """Attach the kernel to these tensors, and return a function that runs the steps in range(begin, end).

        With `backwards`, the same steps run in reverse. An output may share memory with the next step's input.
        Outputs must be contiguous within a rollout.
        """
        library, batch, threads = kernels(inputs[0]), inputs[0].shape[1], kernel_threads()
        assert library is not None
        inputs = [each if each[:1, :1].is_contiguous() else each.contiguous() for each in inputs]
        streams = [[(each.data_ptr(), *each.stride()[:2]) for each in side] for side in (inputs, outputs)]
        brought = [(storage, 0, 0) for storage in given.storages]
        arrays = np.array([*brought, *streams[0], *self.constants, *streams[1]], dtype=np.intp)
        scratch = torch.empty(threads, self.code.slots, library.slot_bytes(), dtype=torch.uint8, device="cpu")
        progress = np.empty(batch, dtype=np.intp)
        addresses = (self.code.table.ctypes.data, arrays.ctypes.data, scratch.data_ptr(), progress.ctypes.data)
        job: Any = _Job(*addresses, len(self.code.table), self.code.slots, batch, threads, backwards)
        job.keeps_alive = (self, given, inputs, outputs, arrays, scratch, progress)
        return lambda begin, end: library.run(ctypes.addressof(job), begin, end)
