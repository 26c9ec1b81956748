"""Read off the form of a spec's value: what it wants to be zero, and how near."""

import ast
import math
from collections.abc import Sequence
from typing import NamedTuple

from codesign.control.specs.spec import ON_COMMANDS, Spec
from codesign.profiles.expressions import evaluate, names_in, substituted, syntax_tree
from codesign.profiles.syntax import partial_derivative
from codesign.spde.scope import state_names

OF_A_BUDGET = 0.2
"""The tolerance of a limit on the commands, as a share of it. Most of a budget goes to what no design can save."""


class Affine(NamedTuple):
    """An expression that is  slope * field + rest."""

    field: str
    slope: float
    rest: str


def inside_magnitude(expression: str) -> str | None:
    """Return the argument of an outermost abs(), or None if there is none."""
    match syntax_tree(expression):
        case ast.Call(func=ast.Name(id="abs"), args=[inner]):
            return ast.unparse(inner)
    return None


def squared(expression: str) -> str:
    """Square an expression. A root is undone instead, since it has no slope at zero."""
    match syntax_tree(expression):
        case ast.Call(func=ast.Name(id="sqrt"), args=[inner]):
            return f"({ast.unparse(inner)})"
    return f"({inside_magnitude(expression) or expression})^2"


def as_affine(expression: str, fields: Sequence[str]) -> Affine | None:
    """Split an expression that is a constant multiple of one field, plus anything that is free of the state."""
    names = state_names(expression, fields)
    if len(names) != 1 or (field := names.pop()) not in fields or not _is_linear(syntax_tree(expression), field):
        return None
    slope = partial_derivative(expression, field)
    if slope is None or names_in(slope) or (number := evaluate(slope, {})).is_complex() or not number.item():
        return None
    return Affine(field, number.item(), substituted(expression, {field: 0}))


def _is_linear(node: ast.expr, field: str) -> bool:
    """Tell whether the field is reached by sums and products alone. A derivative would pass over a step in it."""
    match node:
        case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div()):
            return _is_linear(node.left, field) and _is_linear(node.right, field)
        case ast.UnaryOp():
            return _is_linear(node.operand, field)
    return isinstance(node, ast.Name) or field not in names_in(ast.unparse(node))


def is_magnitude(spec: Spec) -> bool:
    """Tell whether a spec only holds down an abs() or a sqrt(), which is then best at zero."""
    match syntax_tree(spec.value or "0"):
        case ast.Call(func=ast.Name(id="abs" | "sqrt")):
            return spec.at_least is None and (spec.at_most or 0) > 0
    return False


def stated_tolerance(spec: Spec) -> float | None:
    """Return the change of a spec's figure that counts as large, or None if only rollouts can tell."""
    if spec.kind in ON_COMMANDS:
        return OF_A_BUDGET * spec.limit
    if spec.kind in ("overshoot", "spread", "rms"):
        return spec.limit
    low, high = spec.bounds
    if is_magnitude(spec):
        return high
    return (high - low) / 2 if math.isfinite(high - low) else None


def best_value(spec: Spec, tolerance: float) -> float:
    """Return the value that keeps one tolerance within the bounds."""
    low, high = spec.bounds
    return high - tolerance if math.isfinite(high) else low + tolerance if math.isfinite(low) else 0.0
