"""Calls the methods that users write, and says what is wrong with them."""

import copy
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from codesign.errors import InputError, require, under
from codesign.profiles.expressions import DRAWS
from codesign.space.domain import Domain
from codesign.space.operators import Operator, Term, terms_of
from codesign.spde.batch_domain import for_step
from codesign.spde.fields import Fields
from codesign.spde.scope import parameters_like
from codesign.spde.system import System

PACKAGE = Path(__file__).parents[2]


def call(system: object, method: str, shapes: str, *arguments: Any, **keywords: Any) -> Any:
    """Call a user's method, and turn its failure into an InputError. `shapes` describes the arguments in that."""
    try:
        return getattr(system, method)(*arguments, **keywords)
    except InputError as error:
        if error.key or type(system).__module__.startswith("codesign."):
            raise
        raise InputError(f"{_site(system, method, error)}: {error}") from None
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip()[:300].rstrip('.')}"
        raise InputError(f"{_site(system, method, error)} raised {' '.join(cause.split())}. {shapes}") from error


def _site(system: object, method: str, error: Exception) -> str:
    frames = [(Path(frame.filename), frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    outside = [f" ({path.name}, line {line})" for path, line in frames if PACKAGE not in path.parents]
    return f"{type(system).__name__}.{method}(){outside[0] if outside else ''}"


class Methods:
    """An equation's methods on (batch, parts, *grid) real states, with their results checked."""

    def __init__(self, equation: System, fields: Fields, domain: Domain) -> None:
        self.equation, self.fields, self.domain = equation, fields, domain
        self.shape = (len(fields.names), *domain.shape)
        self.shapes = f"States are (batch, fields, *grid) = (batch, {', '.join(map(str, self.shape))})."

    def with_signals(self, values: Mapping[str, Tensor]) -> "Methods":
        other = copy.copy(self)
        other.domain = for_step(self.domain, values)
        return other

    def linear(self) -> list[list[tuple[Term, ...]]]:
        """Return the terms of A, by the row and column of their fields."""
        count = len(self.fields.names)
        linear = call(self.equation, "linear", f"The grid's shape is {self.domain.shape}.", self.domain)
        rows = [[linear]] if isinstance(linear, Operator | int | float | complex) else linear
        is_table = isinstance(rows, list | tuple) and all(isinstance(row, list | tuple) for row in rows)
        message = f"linear() must return an operator, or {count} rows of {count}: one per name in `fields`."
        require(is_table and [len(row) for row in rows] == [count] * count, "", message)
        with under("linear()"):
            return [[terms_of(block, self.domain.scheme) for block in row] for row in rows]

    def nominal_start(self) -> Tensor:
        """Return one first state, with all random draws at their middle."""
        state = self.initial_state(torch.zeros(2, DRAWS, dtype=torch.float64))[:1]
        require(state.isfinite().all(), "initial", "is not finite at every node. Look for NaN, 1/0 or log(0) in it.")
        return state

    def has_complex_terms(self) -> bool:
        """Tell whether any term is complex, although these fields are real."""
        try:
            is_complex = any(term.is_complex for row in self.linear() for block in row for term in block)
            state = self.initial_state(torch.zeros(2, DRAWS, dtype=torch.float64))
            self.nonlinear(state, 0.0)
            self.gain(state, 0.0)
        except ComplexValues:
            return True
        return is_complex

    def initial_state(self, draws: Tensor) -> Tensor:
        with under("initial"):
            state = call(self.equation, "initial_state", self.shapes, self.domain, draws)
            return self.fields.split(self._checked("initial_state", state, (len(draws), *self.shape)))

    def nonlinear(self, state: Tensor, t: float) -> Tensor | None:
        reaction = call(self.equation, "nonlinear", self.shapes, self.fields.join(state), t, self.domain)
        if reaction is None:
            return None
        return self.fields.split(self._checked("nonlinear", reaction, (len(state), *self.shape)))

    def gain(self, state: Tensor, t: float) -> Tensor | None:
        """Return G by field and not by part, so it is complex if the fields are."""
        gain = call(self.equation, "gain", self.shapes, self.fields.join(state), t, self.domain)
        return None if gain is None else self._checked("gain", gain, (len(state), *self.shape), broadcasts=True)

    def varying_diffusivity(self, state: Tensor, t: float, coordinates: dict[str, Tensor]) -> Tensor | None:
        method, coordinates = "varying_diffusivity", coordinates | parameters_like(state, self.domain)
        values = call(self.equation, method, self.shapes, self.fields.join(state), t, coordinates)
        require(values is None or not self.fields.is_complex, "", f"{method}() is for real fields only.")
        return None if values is None else self._checked(method, values, state.shape, broadcasts=True).expand_as(state)

    def undefined_term(self, state: Tensor, t: float) -> str | None:
        """Name a term that has no value at one physical state, if there is such a term."""
        terms = {
            "reaction, nonlinear(),": self.nonlinear(state, t),
            "gain": self.gain(state, t),
            "diffusivity": self.varying_diffusivity(state, t, self.domain.variables),
        }
        for name, values in terms.items():
            if values is None:
                continue
            is_undefined = values.isnan() if t else ~values.isfinite()  # later, an infinity is more likely an overflow
            nodes = (is_undefined | torch.zeros_like(state[:, :1], dtype=torch.bool)).any(1).flatten().nonzero()
            if len(nodes):
                there = state[0].flatten(1)[:, nodes[0, 0]].tolist()
                at = ", ".join(f"{part} = {value:.3g}" for part, value in zip(self.fields.parts, there, strict=True))
                return (
                    f"the {name} is not a number at {at}, t = {t:g}. Noise and control take a field anywhere, so guard "
                    "the argument of each sqrt, log, power and division, as in sqrt(max(u, 0))."
                )
        return None

    def _checked(self, method: str, values: Any, shape: tuple[int, ...], broadcasts: bool = False) -> Tensor:
        if broadcasts and isinstance(values, int | float | complex):
            values = self.domain.tensor(values)
        if not isinstance(values, Tensor):
            raise InputError(f"{method}() returned a {type(values).__name__}, not a torch tensor. {self.shapes}")
        if values.shape != shape:
            sizes = zip(reversed(values.shape), reversed(shape), strict=False)
            if not (broadcasts and values.dim() <= len(shape) and all(size in (1, full) for size, full in sizes)):
                require_shape(values.shape, shape, method)
        if values.is_complex() and not self.fields.is_complex:
            raise ComplexValues(f"{method}() returned complex values. Set is_complex = True on the equation.")
        return values if values.dtype == self.domain.dtype else self.domain.tensor(values)


class ComplexValues(InputError):
    """A method returned complex values where real ones were expected."""


def require_shape(shape: tuple[int, ...], expected: tuple[int, ...], method: str) -> None:
    if tuple(shape) != tuple(expected):
        raise InputError(f"{method}() returned shape {tuple(shape)}, not (batch, fields, *grid) = {tuple(expected)}.")
