"""Tries a step, and a backend's translation of it, on a few steps before either is trusted."""

import pickle
import random
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from codesign.backends.autograd import run_with_gradients
from codesign.backends.eager import run_eagerly
from codesign.backends.recurrence import Recurrence, Run, Runner
from codesign.backends.shared import Shared, storage_of, viewed_like, whole_storage
from codesign.backends.unsupported import Unsupported
from codesign.gradients import leaves_of

STEPS, ROLLOUTS = 2, 3
TOLERANCES = {torch.float32: 2e-3, torch.float64: 1e-6}
"""By how much a backend may differ from eager PyTorch, relative to each tensor's norm."""
ROUNDINGS = 30
"""It may also differ by so many times what rounding the inputs changes, which is more where terms cancel."""
JITTER = 0.01
"""The size of the values that stand in for zeros in learned tensors. A zero layer would hide the layers before it."""


def checked_runner(kind: type[Runner], recurrence: Recurrence, differentiates: bool) -> Runner:
    """Translate a step, and raise Unsupported unless that gives eager PyTorch's values and, if asked, its gradients."""
    _require_repeatable(_shortened(recurrence, 1, ROLLOUTS))
    trial = _shortened(recurrence, STEPS, None if kind.has_fixed_batch else ROLLOUTS)

    def eagerly(own: Recurrence) -> Run:
        with recurrence.shared.replaced_by(own.shared.tensors) if differentiates else nullcontext():
            return run_eagerly(own)

    outcome = _values_and_gradients if differentiates else _values
    expected, runner = outcome(eagerly, trial), kind(recurrence, differentiates)
    found = outcome(partial(run_with_gradients, runner) if differentiates else runner.forward, trial)
    tolerance = TOLERANCES[trial.first[0].dtype]
    if all(map(partial(_is_near, tolerance=tolerance), found, expected)):
        return runner
    for ours, theirs, rounded in zip(found, expected, outcome(eagerly, _rounded(trial)), strict=True):
        if not _is_near(ours, theirs, tolerance, slack=ROUNDINGS * (rounded - theirs).nan_to_num(0, 0, 0).norm()):
            raise Unsupported(f"its {'values or gradients' if differentiates else 'values'} differ from eager's")
    return runner


def _require_repeatable(trial: Recurrence) -> None:
    """Refuse a step that draws random numbers or counts its calls, since a trace would freeze that."""
    before = _random_states()
    first, second = (_values(run_eagerly, trial) for _ in range(2))
    if _random_states() != before:
        raise Unsupported("the step draws random numbers")
    tolerance = 0.0 if trial.first[0].is_cpu else 1e-6  # a GPU may add in any order
    if not all(map(partial(_is_near, tolerance=tolerance), first, second)):
        raise Unsupported("the step gives another result each time, as if it drew random numbers")


def _random_states() -> bytes:
    """Return the states of Python's and NumPy's own generators. Tracing notices PyTorch's."""
    return pickle.dumps((random.getstate(), np.random.get_state()))


def _shortened(recurrence: Recurrence, steps: int, rollouts: int | None) -> Recurrence:
    """Return the first steps of the first rollouts. A black box is left out, since it may be a rig."""
    return replace(
        recurrence,
        inputs=[each[:steps, :rollouts] for each in recurrence.inputs],
        first=[each[:rollouts] for each in recurrence.first],
        coefficients=[each[:rollouts] for each in recurrence.coefficients],
        black_box=recurrence.black_box and (lambda state, *_: state),
    )


def _rounded(recurrence: Recurrence) -> Recurrence:
    """Return the recurrence with the last bits of its inputs and first values changed."""
    generator = torch.Generator().manual_seed(1)

    def changed(values: Tensor) -> Tensor:
        return values * (1 + 2 * torch.finfo(values.dtype).eps * _normal_like(values, generator))

    return replace(recurrence, inputs=[*map(changed, recurrence.inputs)], first=[*map(changed, recurrence.first)])


@torch.no_grad()
def _values(run: Callable[[Recurrence], Run], recurrence: Recurrence) -> list[Tensor]:
    return _flat(run(recurrence))


def _values_and_gradients(run: Callable[[Recurrence], Run], recurrence: Recurrence) -> list[Tensor]:
    """Run on copies of the variables, and differentiate a random sum of the results."""
    generator = torch.Generator().manual_seed(0)
    copied, leaves = _on_leaves(recurrence, generator)
    outcome = run(copied)
    total = sum((each * _normal_like(each, generator)).sum() for each in outcome.results)
    values = [each.detach() for each in _flat(outcome)]
    if not (isinstance(total, Tensor) and total.requires_grad):
        return values + [torch.zeros_like(leaf) for leaf in leaves]
    if leaves_of(total) - set(map(id, leaves)):
        raise Unsupported("the step uses a tensor that needs a gradient, such as an nn.Parameter, outside the design")
    return values + list(torch.autograd.grad(total, leaves, allow_unused=True, materialize_grads=True))


def _on_leaves(recurrence: Recurrence, generator: torch.Generator) -> tuple[Recurrence, list[Tensor]]:
    """Cut the variables off from what they were computed from. Views of one storage stay views of one."""
    storages = {storage_of(each): whole_storage(each) for each in recurrence.shared.tensors if each.requires_grad}
    for address, values in storages.items():
        storages[address] = torch.where(values == 0, JITTER * _normal_like(values, generator), values).requires_grad_()
    shared = [
        viewed_like(storages[storage_of(each)], each) if each.requires_grad else each
        for each in recurrence.shared.tensors
    ]
    first, coefficients = (
        [each.detach().requires_grad_(each.requires_grad) for each in group]
        for group in (recurrence.first, recurrence.coefficients)
    )
    leaves = [*storages.values(), *(each for each in (*first, *coefficients) if each.requires_grad)]
    return replace(recurrence, first=first, coefficients=coefficients, shared=Shared(shared)), leaves


def _normal_like(values: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(values.shape, generator=generator, dtype=values.dtype, device="cpu").to(values.device)


def _flat(run: Run) -> list[Tensor]:
    return [*run.histories, *run.results]


def _is_near(found: Tensor, expected: Tensor, tolerance: float, slack: Tensor | float = 0.0) -> bool:
    """Compare two tensors wherever the expected one is finite. Numbers too small to be normal count as zero."""
    if found.shape != expected.shape:
        return False
    is_finite, smallest = expected.isfinite(), torch.finfo(expected.dtype).tiny ** 0.75
    found, expected = (torch.where(is_finite, each, 0).double() for each in (found, expected))
    return bool((found - expected).norm() <= tolerance * expected.norm() + slack + smallest)
