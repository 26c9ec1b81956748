"""Runs a recurrence by two compiled graphs: one step, and one step backwards."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx

from codesign.backends.compiled.recording import record
from codesign.backends.recurrence import Recurrence, Run, Runner, Step, new_histories
from codesign.backends.shared import Shared

Graph = Callable[..., list[Tensor]]


class CompiledRunner(Runner):
    """Both graphs take the step's number as a tensor, then the step's own arguments, and then the shared tensors."""

    name = "compiled"
    has_fixed_batch = True

    def __init__(self, recurrence: Recurrence, differentiates: bool) -> None:
        self.numbers = torch.arange(recurrence.steps, device=recurrence.first[0].device)[:, None]
        self.step = _compiled(step_graph(recurrence), self.numbers.device)
        self.step_back = _compiled(backward_graph(recurrence), self.numbers.device) if differentiates else None

    @staticmethod
    def obstacle(like: Tensor) -> str | None:
        return None if like.device.type in ("cpu", "cuda") else f"it does not serve the device {like.device.type}"

    def forward(self, recurrence: Recurrence) -> Run:
        histories, results = new_histories(recurrence), list[Tensor]()
        arguments = self._arguments(recurrence, histories)
        for number in range(recurrence.steps):
            outputs = list(self.step(*arguments(number)))
            if recurrence.black_box:
                outputs[0] = recurrence.black_box(histories[0][number], outputs[0], number)
            results = results or [each.new_empty(recurrence.steps, *each.shape) for each in outputs[len(histories) :]]
            places = [*(history[number + 1] for history in histories), *(result[number] for result in results)]
            torch._foreach_copy_(places, outputs)
        return Run(histories, results)

    def backward(self, recurrence: Recurrence, run: Run, seeds: Run) -> Sequence[Tensor | None]:
        assert self.step_back is not None
        steps, fixed = recurrence.steps, len(recurrence.coefficients)
        arguments = self._arguments(recurrence, run.histories)
        like_results = self.step(*arguments(0))[len(run.histories) :]
        of_results = [
            like.new_zeros(like.shape).expand(steps, *like.shape) if seed is None else seed.contiguous()
            for seed, like in zip(seeds.results, like_results, strict=True)
        ]
        variables = zip(recurrence.variables, _has_gradient(recurrence), strict=True)
        gradients = [each.new_zeros(each.shape) if has_one else None for each, has_one in variables]
        kept = [each for each in gradients if each is not None]
        for number in reversed(range(steps + 1)):
            if number < steps:
                torch._foreach_copy_(kept, self.step_back(*arguments(number), *(s[number] for s in of_results), *kept))
            for gradient, seed in zip(gradients[fixed:], seeds.histories, strict=False):
                if gradient is not None and seed is not None:
                    gradient += seed[number]
        return gradients

    def _arguments(self, recurrence: Recurrence, histories: Sequence[Tensor]) -> Callable[[int], list[Tensor]]:
        """Return a function that gives a step's arguments, laid out in memory as they were recorded."""
        inputs = [self.numbers, *map(_contiguous_steps, recurrence.inputs)]
        coefficients = [each.detach().contiguous() for each in recurrence.coefficients]
        shared = [each.detach() for each in recurrence.shared.tensors]
        carried = [history.detach() for history in histories]
        return lambda step: [*(own[step] for own in inputs), *coefficients, *(own[step] for own in carried), *shared]


def step_graph(recurrence: Recurrence) -> fx.GraphModule:
    """Record one step."""
    arguments = _examples(recurrence)
    with torch.no_grad():
        return record(lambda: _take_step(recurrence, arguments), arguments)


def backward_graph(recurrence: Recurrence) -> fx.GraphModule:
    """Record one step with its backward pass.

    The graph also takes the gradients of the step's results, and those of the variables so far, and returns the latter.
    """
    arguments, carried = _examples(recurrence), len(recurrence.first)
    with torch.no_grad():
        of_results = list(map(_fresh, _take_step(recurrence, arguments)[carried:]))
    # The places count from the first carried value, so those of the coefficients are negative.
    every = list(enumerate(arguments[1 + len(recurrence.inputs) :], -len(recurrence.coefficients)))
    variables = {place: each.requires_grad_() for place, each in itertools.compress(every, _has_gradient(recurrence))}
    so_far = {place: each.new_zeros(each.shape) for place, each in variables.items()}

    def step_back() -> list[Tensor]:
        outputs = _take_step(recurrence, arguments)
        seeds = [*map(so_far.get, range(carried)), *of_results]
        pairs = [(output, seed) for output, seed in zip(outputs, seeds, strict=True) if seed is not None]
        reached = [pair for pair in pairs if pair[0].requires_grad]
        found = torch.autograd.grad(
            [output for output, _ in reached],
            list(variables.values()),
            [seed for _, seed in reached],
            materialize_grads=True,
        )
        places = zip(variables, found, strict=True)
        # A carried value's gradient may be an argument as it is, which the caller is about to overwrite.
        return [own.clone() if 0 <= place < carried else so_far[place] + own for place, own in places]

    with torch.enable_grad(), torch.autograd.set_multithreading_enabled(False):  # other threads would not record
        return record(step_back, [*arguments, *of_results, *so_far.values()])


def _has_gradient(recurrence: Recurrence) -> list[bool]:
    """Tell for each variable whether the backward pass keeps a gradient for it."""
    wanted = [each.requires_grad for each in recurrence.variables]
    for number in range(bool(recurrence.black_box), len(recurrence.first)):
        wanted[len(recurrence.coefficients) + number] = True
    return [is_wanted and each.numel() > 0 for is_wanted, each in zip(wanted, recurrence.variables, strict=True)]


def _examples(recurrence: Recurrence) -> list[Tensor]:
    """Return copies of the first step's arguments, none of which shares memory with another."""
    own = [*(each[0] for each in recurrence.inputs), *recurrence.coefficients, *recurrence.first]
    number = torch.zeros(1, dtype=torch.int64, device=own[-1].device)
    return [number, *map(_fresh, own), *map(_with_own_memory, recurrence.shared.tensors)]


def _take_step(recurrence: Recurrence, arguments: Sequence[Tensor]) -> list[Tensor]:
    shared: Shared = recurrence.shared
    number, *own = arguments[: len(arguments) - len(shared.tensors)]
    step = Step(lambda table: table.index_select(0, number)[0], recurrence.steps, number.device)
    with shared.replaced_by(arguments[1 + len(own) :]):
        return list(recurrence.step(step, *own))


def _fresh(values: Tensor) -> Tensor:
    return values.detach().clone(memory_format=torch.contiguous_format)


def _with_own_memory(values: Tensor) -> Tensor:
    """Copy a tensor with its very strides, on which it depends what a step may view."""
    span = 1 + sum((size - 1) * stride for size, stride in zip(values.shape, values.stride(), strict=True))
    memory = values.detach().as_strided([span if values.numel() else 0], [1]).clone()
    return memory.as_strided(values.shape, values.stride())


def _contiguous_steps(values: Tensor) -> Tensor:
    return values if values[0].is_contiguous() else values.contiguous()


def _compiled(graph: fx.GraphModule, device: torch.device) -> Graph:
    """Compile a graph when it is first called. On a GPU, each call then replays one CUDA graph."""
    uses_cuda_graphs = device.type == "cuda"
    compiled = torch.compile(graph, fullgraph=True, dynamic=False, mode="reduce-overhead" if uses_cuda_graphs else None)

    def call(*arguments: Tensor) -> Any:
        if uses_cuda_graphs:
            torch.compiler.cudagraph_mark_step_begin()  # the last call's results have been copied
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the compiler tells of each operation that it leaves as it is
            return compiled(*arguments)

    return call
