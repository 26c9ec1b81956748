"""Chooses the backend for a recurrence: the first that can translate it, and whose translation agrees with eager."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor

from codesign.backends.autograd import run_with_gradients
from codesign.backends.checks import DIFFER, checked_runner
from codesign.backends.compiled.runner import CompiledRunner
from codesign.backends.eager import run_eagerly
from codesign.backends.native.runner import NativeRunner
from codesign.backends.recurrence import Recurrence, Run, Runner
from codesign.backends.unsupported import Unsupported, reason_for
from codesign.errors import InputError, suggest

Backend = Literal["auto", "eager", "native", "compiled"]

MOST_CHOICES, MOST_COMPILATIONS = 32, 8
STEPS_THAT_REPAY_COMPILING = 100_000
"""From so many steps over all updates, `auto` compiles for a GPU. No timing may decide, as runs must be repeatable."""


class Choice(NamedTuple):
    """The backend that runs a recurrence, and why none before it does."""

    runner: Runner | None = None
    """None is eager PyTorch."""
    form: int = 0
    """Which of the recurrence's forms it runs."""
    refusals: tuple[str, ...] = ()

    @property
    def backend(self) -> str:
        return self.runner.name if self.runner else "eager"


@dataclass
class Preference:
    """The backend that the user asked for, and those that have run since."""

    backend: Backend = "auto"
    updates: int = 0
    """How many updates are to come."""
    latest: dict[bool, Choice] = field(default_factory=dict)
    """The latest choice for rollouts with gradients, and the latest for those without."""
    compilations: int = 0

    def __post_init__(self) -> None:
        if self.backend not in (names := get_args(Backend)):
            raise InputError(f"'{self.backend}' is unknown. {suggest(str(self.backend), names)}", "backend")

    def outcome(self) -> dict[str, str]:
        """Name the backend that ran the updates, or without any the rollouts, and say why it was that one."""
        choice = self.latest.get(True) or self.latest.get(False) or Choice()
        if choice.backend == self.backend and not choice.refusals:
            return {"name": choice.backend, "reason": "as asked"}
        reasons = [*choice.refusals] or ["the C kernels can trace the step"]
        if self.backend == "compiled" and True not in self.latest:
            reasons = ["only updates are compiled, and there were none"]
        if choice.form:
            reasons.append("so PyTorch steps the system, and the backend runs the controller")
        return {"name": choice.backend, "reason": "; ".join(reasons)}

    def warning(self) -> str | None:
        """Word a warning if the updates do not run in the backend that the user asked for, or should."""
        outcome = self.outcome()
        if self.backend == "auto" and outcome["name"] == "eager" and DIFFER in outcome["reason"]:
            return f"the updates run in plain PyTorch, which is many times slower ({outcome['reason']})."
        if self.backend in ("auto", outcome["name"]):
            return None
        return f"the backend is {outcome['name']}, and not {self.backend} ({outcome['reason']})."

    def allow(self, kind: type[Runner]) -> None:
        """Refuse to compile again and again, as a callback that changes the equation at every update would ask."""
        self.compilations += kind is CompiledRunner
        if kind is CompiledRunner and self.compilations > MOST_COMPILATIONS:
            raise Unsupported("the step keeps changing")

    def candidates(self, steps: int, differentiates: bool, like: Tensor) -> Iterator[type[Runner] | str]:
        """Yield the runners to try in turn, and the reasons for which others are not tried."""
        if self.backend == "compiled" and differentiates:
            yield CompiledRunner
        if self.backend != "eager":
            yield NativeRunner
        if self.backend in ("auto", "native") and differentiates:
            yield self._why_not_to_compile(steps, like) or CompiledRunner

    def _why_not_to_compile(self, steps: int, like: Tensor) -> str | None:
        if like.is_cpu:
            return "compiled: it is no faster than eager on a CPU"
        is_short = self.updates * steps < STEPS_THAT_REPAY_COMPILING
        return "compiled: the run is too short to repay compiling" if is_short else None


_preference: ContextVar[Preference | None] = ContextVar("backend", default=None)


@contextmanager
def preferring(preference: Preference) -> Iterator[None]:
    """Return a context in which recurrences are run as the preference says."""
    token = _preference.set(preference)
    try:
        yield
    finally:
        _preference.reset(token)


def run(
    forms: Sequence[Recurrence], plain: Recurrence, choices: dict[Hashable, Any], identity: Callable[[], Hashable]
) -> Run:
    """Run a recurrence, with gradients if autograd is on.

    Args:
        forms: Its forms for the backends that trace it, with the fastest first. They have the same variables.
        plain: Its form for eager PyTorch.
        choices: The choices made so far, which this adds to.
        identity: Returns what else must stay the same for a translation of the step to remain valid.
    """
    preference, differentiates = _preference.get() or Preference(), torch.is_grad_enabled()
    choice = _choice(forms, preference, choices, identity)
    preference.latest[differentiates] = choice
    if choice.runner is None:
        return run_eagerly(plain)
    form = forms[choice.form]
    return run_with_gradients(choice.runner, form) if differentiates else choice.runner.forward(form)


def _choice(
    forms: Sequence[Recurrence],
    preference: Preference,
    choices: dict[Hashable, Any],
    identity: Callable[[], Hashable],
) -> Choice:
    """Return the choice that was made for such a recurrence, or make it."""
    if not forms:
        return Choice(refusals=("no other backend can differentiate this system",))
    wanted = preference.candidates(forms[0].steps, torch.is_grad_enabled(), forms[0].first[0])
    candidates = [_unless_barred(candidate, forms[0].first[0]) for candidate in wanted]
    if all(isinstance(candidate, str) for candidate in candidates):
        return Choice(refusals=tuple(map(str, candidates)))
    try:
        key = (identity(), len(forms), *candidates, *_shapes(forms[0], CompiledRunner in candidates))
    except Unsupported as error:
        return Choice(refusals=(str(error),))
    if (choice := choices.get(key)) is None:
        if len(choices) >= MOST_CHOICES:
            choices.clear()
        with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):  # hides from checkpointing
            choice = choices[key] = _first_that_agrees(forms, candidates, preference)
    return choice


def _unless_barred(candidate: type[Runner] | str, like: Tensor) -> type[Runner] | str:
    if isinstance(candidate, str) or (obstacle := candidate.obstacle(like)) is None:
        return candidate
    return f"{candidate.name}: {obstacle}"


def _shapes(recurrence: Recurrence, with_batch: bool) -> Iterator[Hashable]:
    yield recurrence.shared.signature, recurrence.steps, with_batch and len(recurrence.first[0])
    yield from (each.shape[2:] for each in recurrence.inputs)
    yield from ((each.shape[1:], each.dtype) for each in (*recurrence.coefficients, *recurrence.first))
    yield torch.is_grad_enabled() and tuple(each.requires_grad for each in recurrence.variables)


def _first_that_agrees(
    forms: Sequence[Recurrence], candidates: Sequence[type[Runner] | str], preference: Preference
) -> Choice:
    differentiates, refusals = torch.is_grad_enabled(), []
    for candidate in candidates:
        if isinstance(candidate, str):
            refusals.append(candidate)
            continue
        for number, form in enumerate(forms):
            try:
                preference.allow(candidate)
                runner = checked_runner(candidate, form, differentiates)
            except Exception as error:  # users' code may fail on stand-ins in any way; a real fault shows in eager
                refusals.append(f"{candidate.name}: {reason_for(error)}")
            else:
                return Choice(runner, number, tuple(dict.fromkeys(refusals)))
    return Choice(refusals=tuple(dict.fromkeys(refusals)))
