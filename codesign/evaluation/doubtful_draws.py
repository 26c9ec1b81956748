"""Find random calls whose arguments are probably mistaken, although they draw something."""

import ast
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from codesign.control.actuators import Actuators
from codesign.control.problem import Problem
from codesign.errors import InputError
from codesign.inputs.nested import map_leaves
from codesign.inputs.packed import is_packed
from codesign.profiles.expressions import RANDOM, evaluate, is_random, substituted, syntax_tree


def draw_warnings(problem: Problem, actuators: Actuators) -> Iterator[str]:
    """Yield a warning for each uniform() whose bounds fall, and each normal() with a negative deviation."""
    sections: dict[str, Mapping[str, Any]] = {
        "problem.parameters": problem.parameters,
        "problem.uncertain": problem.uncertain,
        "problem.set_points": problem.set_points,
        "problem.signals": problem.signals,
        "problem.equation.init_args": problem.equation._init_args,
        "actuators": {"gain": actuators.gain},
    }
    for section, entries in sections.items():
        for name, stated in entries.items():
            doubts = (_doubt(call, problem.named.nominal) for call in _random_calls(stated))
            yield from (f"{section}.{name}: {doubt}" for doubt in dict.fromkeys(doubts) if doubt)


def _random_calls(stated: Any) -> Iterator[ast.Call]:
    leaves: list[Any] = []
    map_leaves(stated, leaves.append, is_packed)
    for text in (leaf for leaf in leaves if isinstance(leaf, str) and is_random(leaf)):
        with suppress(InputError):  # it need not be an expression
            calls = (node for node in ast.walk(syntax_tree(text)) if isinstance(node, ast.Call))
            yield from (call for call in calls if ast.unparse(call.func) in RANDOM and len(call.args) == 2)


def _doubt(call: ast.Call, nominal: Mapping[str, float]) -> str | None:
    try:
        first, second = (evaluate(substituted(ast.unparse(own), nominal), {}).item() for own in call.args)
    except InputError:  # an argument that depends on the place, the time or another draw has no one value
        return None
    kind, text = ast.unparse(call.func), ast.unparse(call)
    if isinstance(first + second, complex):
        return None
    if kind == "uniform" and first > second:
        return f"{text} has its higher bound first, and draws from {second:g} to {first:g}. Write uniform(low, high)."
    if kind == "normal" and second < 0:
        return f"{text} has a negative standard deviation, which acts as {-second:g}. Write normal(mean, std)."
    return None
