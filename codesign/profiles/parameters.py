"""Named values that are constant, drawn for each rollout, or learned."""

import ast
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from codesign.errors import require, suggest, under
from codesign.profiles.expressions import (
    MAX_CHARACTERS,
    RANDOM,
    evaluate,
    has_imaginary,
    names_in,
    parse,
    quasi_random_draws,
    scalar,
    substituted,
    syntax_tree,
)

FURTHEST = 5.0
"""The standard deviations to which a normal draw is followed. One in 1.7 million lies beyond."""
SAMPLES = 1024

Values = Mapping[str, Tensor]
"""The (batch,) values of parameters, by name."""


class Range(NamedTuple):
    low: float
    high: float


class Learned(NamedTuple):
    start: float
    bounds: Range


class Parameters:
    """Sorts stated parameters into constants, independent ones that vary, and definitions in terms of those.

    A random part of a longer expression, such as the uniform(16, 24) of `uniform(16, 24) * u`, becomes a drawn
    parameter of its own, whose name begins with an underscore.

    Args:
        stated: A number, an expression or {start, bounds} for each name.
        uncertain: Expressions that draw, by the path of the equation's argument that each replaces.
        errors: What the problem's `model_error` draws, by names that no user can choose.
    """

    def __init__(
        self,
        stated: Mapping[str, Any],
        uncertain: Mapping[str, Any] | None = None,
        errors: Mapping[str, str] | None = None,
    ) -> None:
        self.stated = stated
        self.constants: dict[str, float] = {}
        self.drawn: dict[str, str] = {}
        self.learned: dict[str, Learned] = {}
        self.definitions: dict[str, str] = {}
        self.keys: dict[str, str] = {}
        """The key of the problem under which each was stated."""
        for name in sorted(stated, key=str):
            self._read(name, ())
        self.replacements = {path: self._replacement(path, text) for path, text in sorted((uncertain or {}).items())}
        """The same expressions as `uncertain`, in which parameters do the drawing."""
        self.drawn |= errors or {}
        self.keys |= dict.fromkeys(errors or {}, "model_error")
        self.draw_counts = [_draw_count(syntax_tree(text)) for text in self.drawn.values()]
        self.draw_count = sum(self.draw_counts)
        self.nominal = self._nominal()
        """The value of every name: a drawn one's at the middle of its draws, and a learned one's start."""

    @property
    def varying(self) -> list[str]:
        """The independent parameters that are not constant."""
        return [*self.drawn, *self.learned]

    def expanded(self, text: str) -> str:
        """Rewrite an expression so that it names no parameters but the independent ones that vary."""
        expanded = substituted(text, self.constants | self.definitions)
        message = f"has over {MAX_CHARACTERS} characters with its parameters' definitions written out. Shorten those."
        require(len(expanded) <= max(MAX_CHARACTERS, len(text)), "", message)
        return expanded

    def varying_in(self, profile: Any) -> set[str]:
        """Return the independent parameters that vary and on which a profile depends."""
        named = names_in(profile)
        return named.union(*(names_in(self.definitions.get(name)) for name in named)) & set(self.varying)

    def draw(self, draws: Tensor) -> dict[str, Tensor]:
        """Return the drawn parameters' float64 values for (batch, draw_count) standard normal numbers.

        A value that is not finite, such as the root of a negative draw, is replaced by the nominal one.
        """
        return {name: own.where(own.isfinite(), self.nominal[name]) for name, own in self._evaluated(draws).items()}

    def warnings(self) -> Iterator[str]:
        """Say where `draw` replaces a noticeable share of the values."""
        if not self.drawn:
            return
        for name, values in self._evaluated(quasi_random_draws(8 * SAMPLES, self.draw_count)).items():
            if share := 1 - values.isfinite().double().mean().item():
                yield (
                    f"{self.keys[name]}: {share:.2%} of its draws are not finite, and are replaced by "
                    f"{self.nominal[name]:.3g}. Keep the argument of each sqrt and log positive, as exp(normal()) is."
                )

    def _evaluated(self, draws: Tensor) -> dict[str, Tensor]:
        own = draws.double().T.split(self.draw_counts) if self.drawn else ()
        return {name: evaluate(text, {"draws": z}) for (name, text), z in zip(self.drawn.items(), own, strict=True)}

    def completed(self, values: Values) -> dict[str, Tensor]:
        """Add the definitions' values to those of the independent parameters."""
        return {**values, **{name: evaluate(text, values) for name, text in self.definitions.items()}}

    def range_of(self, name: str, deviations: float = FURTHEST) -> Range:
        """Return a learned parameter's bounds, or a drawn one's values within so many standard deviations."""
        if name in self.learned:
            return self.learned[name].bounds
        draws = deviations * quasi_random_draws(SAMPLES, self.draw_counts[list(self.drawn).index(name)])
        draws = draws * (deviations / draws.norm(dim=1, keepdim=True)).clamp(max=1)
        values = torch.cat([evaluate(self.drawn[name], {"draws": draws.T}), scalar(self.nominal[name])[None]])
        values = values[values.isfinite()]
        return Range(values.min().item(), values.max().item())

    def _read(self, name: str, waiting: tuple[str, ...]) -> None:
        """Sort one parameter, after those that it names. `waiting` holds the ones that name it."""
        key, value = f"parameters.{name}", self.stated[name]
        require(name not in waiting, key, "is defined in terms of itself. Give it a number or a distribution.")
        if name in self.keys:
            return
        for other in sorted(names_in(value) & set(self.stated)) if isinstance(value, str) else ():
            self._read(other, (*waiting, name))
        self.keys[name] = key
        with under(key):
            if isinstance(value, dict):
                self.learned[name] = learned_of(value)
            elif isinstance(value, str):
                self._read_expression(name, value)
            else:
                kinds = "a number, an expression such as uniform(1, 2), or {start: 1, bounds: [0, 2]}"
                require(_is_number(value), "", f"must be {kinds}, not {value!r:.40}.")
                self.constants[name] = value

    def _read_expression(self, name: str, text: str) -> None:
        parse(text, (*self.stated, "draws"))
        require(not has_imaginary(text), "", "must be real. Write its imaginary part as a parameter of its own.")
        text = self.expanded(text)
        if names_in(text):
            self.definitions[name] = self._with_draws_named(text, self.keys[name])
        elif _draw_count(syntax_tree(text)):
            self.drawn[name] = text
        else:
            self.constants[name] = evaluate(text, {}).item()

    def _replacement(self, path: str, stated: Any) -> str:
        with under(key := f"uncertain.{path}"):
            text = self.expanded(str(stated))
            parse(text, (*sorted(names_in(text)), "draws", "integral()"))
            is_random = _draw_count(syntax_tree(text)) or names_in(text) & set(self.drawn)
            require(is_random, "", "draws nothing. Write it like uniform(0.5, 2) or normal(1, 0.1).")
            return self._with_draws_named(text, key)

    def _with_draws_named(self, text: str, key: str) -> str:
        """Replace each largest part of an expression that is random, real and names nothing by a new parameter."""

        def named(drawing: str) -> str:
            name = f"_draw{len(self.drawn)}"
            self.drawn[name], self.keys[name] = drawing, key
            return name

        class Namer(ast.NodeTransformer):
            def visit(self, node: Any) -> Any:
                if not _draw_count(node):
                    return node
                part = ast.unparse(node)
                if not (names_in(part) or has_imaginary(part) or "integral" in part):
                    return syntax_tree(named(part))
                node = self.generic_visit(node)
                match node:
                    case ast.Call(func=ast.Name(id="normal" | "uniform" as kind), args=arguments):
                        first, second = (f"({ast.unparse(argument)})" for argument in arguments)
                        scale = second if kind == "normal" else f"({second} - {first})"
                        return syntax_tree(f"{first} + {scale} * {named(f'{kind}(0, 1)')}")
                return node

        return ast.unparse(Namer().visit(syntax_tree(text)))

    def _nominal(self) -> dict[str, float]:
        middles = self._evaluated(torch.zeros(1, self.draw_count, device="cpu"))
        starts = {name: scalar(own.start) for name, own in self.learned.items()}
        nominal = self.constants | {name: value.item() for name, value in self.completed(middles | starts).items()}
        for name, value in nominal.items():
            require(math.isfinite(value), self.keys[name], "is not finite. Check each division, sqrt and log.")
        return nominal


def _draw_count(tree: ast.AST) -> int:
    calls = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
    return sum(isinstance(function, ast.Name) and function.id in RANDOM for function in calls)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e308


def learned_of(stated: dict[str, Any]) -> Learned:
    for key in stated:
        require(key in Learned._fields, str(key), f"is not a known key. {suggest(key, Learned._fields)}")
    start, bounds = stated.get("start"), stated.get("bounds")
    is_pair = isinstance(bounds, list | tuple) and len(bounds) == 2 and all(map(_is_number, bounds))
    require(is_pair, "bounds", "must be two finite numbers, as in {start: 0.3, bounds: [0, 0.9]}.")
    low, high = map(float, stated["bounds"])
    require(low < high, "bounds", "must rise. Write the lower one first, or give a plain number for a constant.")
    require(_is_number(start), "start", "must be a number, as in {start: 0.3, bounds: [0, 0.9]}.")
    require(low <= stated["start"] <= high, "start", f"{start} lies outside the bounds [{low:g}, {high:g}].")
    return Learned(float(stated["start"]), Range(low, high))
