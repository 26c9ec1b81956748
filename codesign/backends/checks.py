"""Tries a step, and a backend's translation of it, on a few steps before either is trusted."""

import pickle
import random
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import replace
from enum import Enum
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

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
SATURATING, LAST_BITS = ("tanh", "sigmoid", "_softmax"), 4
"""The functions whose slopes come from their results, and by how many roundings those may differ among libraries."""
LONGER = 32
"""The steps and the rollouts of a further trial, where saturation left the first one's gradients to rounding."""
JITTER = 0.01
"""The size of the values that stand in for zeros in learned tensors. A zero layer would hide the layers before it."""
MOST_TRIALS, TOUCHY = 5, 0.02
"""How many sets of rollouts are tried, while rounding may change a result by over that share, as it does in a crash."""
DIFFER = "differ from eager's"

_Finding = Enum("_Finding", "AGREES SATURATED CHAOTIC DIFFERS")


def checked_runner(kind: type[Runner], recurrence: Recurrence, differentiates: bool) -> Runner:
    """Translate a step, and raise Unsupported unless that gives eager PyTorch's values and, if asked, its gradients."""
    _require_repeatable(_shortened(recurrence, 1, slice(ROLLOUTS)))
    outcome = _values_and_gradients if differentiates else _values
    tolerance = TOLERANCES[recurrence.first[0].dtype]

    def eagerly(own: Recurrence) -> Run:
        with recurrence.shared.replaced_by(own.shared.tensors) if differentiates else nullcontext():
            return run_eagerly(own)

    runner = cache(partial(kind, recurrence, differentiates))

    def tried(steps: int, rollouts: slice) -> _Finding:
        trial = _shortened(recurrence, steps, slice(None) if kind.has_fixed_batch else rollouts)
        expected = outcome(eagerly, trial)
        found = outcome(partial(run_with_gradients, runner()) if differentiates else runner().forward, trial)
        if _agree(found, expected, tolerance, [0.0] * len(expected)):
            return _Finding.AGREES
        slacks = ROUNDINGS * _distances(outcome(eagerly, _rounded(trial)), expected)
        if _agree(found, expected, tolerance, slacks):
            return _Finding.AGREES
        is_chaotic = any(slack > TOUCHY * own.norm() > 0 for slack, own in zip(slacks, expected, strict=True))
        slacks += LAST_BITS * _distances(outcome(partial(_less_saturated, eagerly), trial), expected)
        if _agree(found, expected, tolerance, slacks):
            return _Finding.SATURATED
        return _Finding.CHAOTIC if is_chaotic else _Finding.DIFFERS

    for first in range(0, min(len(recurrence.first[0]), MOST_TRIALS * ROLLOUTS), ROLLOUTS):
        if (finding := tried(STEPS, slice(first, first + ROLLOUTS))) is not _Finding.CHAOTIC:
            break
    finding = tried(LONGER, slice(LONGER)) if finding is _Finding.SATURATED else finding
    if finding in (_Finding.DIFFERS, _Finding.CHAOTIC):
        raise Unsupported(f"its {'values or gradients' if differentiates else 'values'} {DIFFER}")
    return runner()


def _agree(found: list[Tensor], expected: list[Tensor], tolerance: float, slacks: Iterable[float]) -> bool:
    triples = zip(found, expected, slacks, strict=True)
    return all(_is_near(ours, theirs, tolerance, slack) for ours, theirs, slack in triples)


def _distances(changed: list[Tensor], expected: list[Tensor]) -> np.ndarray:
    return np.array([(a - b).nan_to_num(0, 0, 0).norm().item() for a, b in zip(changed, expected, strict=True)])


def _less_saturated(run: Callable[[Recurrence], Run], recurrence: Recurrence) -> Run:
    with _OneRoundingLess():
        return run(recurrence)


class _OneRoundingLess(TorchDispatchMode):
    """Changes the last bit of each saturating function. Near its limit that is all of a slope such as 1 - tanh²."""

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        if function.overloadpacket.__name__.rstrip("_") in SATURATING:
            result.mul_(1 - torch.finfo(result.dtype).eps)
        return result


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


def _shortened(recurrence: Recurrence, steps: int, rollouts: slice) -> Recurrence:
    """Return the first steps of some rollouts. A black box is left out, since it may be a rig."""
    return replace(
        recurrence,
        needs_only_ends=False,
        inputs=[each[:steps, rollouts] for each in recurrence.inputs],
        first=[each[rollouts] for each in recurrence.first],
        coefficients=[each[rollouts] for each in recurrence.coefficients],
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


def _is_near(found: Tensor, expected: Tensor, tolerance: float, slack: float = 0.0) -> bool:
    """Compare two tensors wherever the expected one is finite. Numbers too small to be normal count as zero."""
    if found.shape != expected.shape:
        return False
    is_finite, smallest = expected.isfinite(), torch.finfo(expected.dtype).tiny ** 0.75
    found, expected = (torch.where(is_finite, each, 0).double() for each in (found, expected))
    return bool((found - expected).norm() <= tolerance * expected.norm() + slack + smallest)
