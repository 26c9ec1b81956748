"""The quadratic cost that specs imply, from which a linear model can start a design.

Each value's distance from the middle of its bounds is divided by its tolerance, which is Bryson's rule.
"""

from collections.abc import Mapping
from dataclasses import replace

from codesign.control.cost import Cost, Target
from codesign.control.problem import Problem
from codesign.control.specs.forms import as_affine, best_value, inside_magnitude, squared
from codesign.control.specs.spec import Spec
from codesign.profiles.expressions import evaluate, names_in
from codesign.space.grid import parse_box


def implied_cost(problem: Problem, specs: Mapping[str, Spec], tolerances: Mapping[str, float], weight: float) -> Cost:
    """Return the problem's cost with a target for each value that is one field's error, and a running cost for others.

    A value that is one tolerance off, all over its region and the horizon, costs `weight`.
    """
    targets: dict[str, Target] = {}
    weights: dict[str, float] = {}
    running = []
    for name, spec in specs.items():
        if not spec.value:
            continue
        volume = float(problem.domain().quadrature(spec.region)[1].sum())
        share, best = 1 / (tolerances[name] ** 2 * volume * problem.horizon), best_value(spec, tolerances[name])
        if target := _target(problem, spec, best, share):
            key = _goal_of(target)
            weights[key] = weights.get(key, 0.0) + target.weight  # type: ignore[operator]
            targets[key] = replace(target, weight=weights[key])
        else:
            running.append(f"{share!r} * {_inside(problem, spec)} * {_squared_error(problem, spec, best)}")
    stated = " + ".join(running) or None
    return replace(problem.cost, targets=list(targets.values()), running=stated, weight=weight, kappa=None)


def target_number(posed: Problem, spec: Spec, tolerance: float | None) -> int | None:
    """Return the number, from 1, of the implied cost's target that stands for a spec."""
    if not (spec.value and tolerance and (target := _target(posed, spec, best_value(spec, tolerance), 1.0))):
        return None
    return 1 + list(map(_goal_of, posed.cost.targets)).index(_goal_of(target))


def _goal_of(target: Target) -> str:
    return repr((target.region, target.value, target.field))


def _target(problem: Problem, spec: Spec, best: float, share: float) -> Target | None:
    assert spec.value is not None
    error = spec.value if best else inside_magnitude(spec.value) or spec.value
    if spec.kind == "spread" or (affine := as_affine(error, problem.equation.fields)) is None:
        return None
    goal = f"({best!r} - ({affine.rest})) / {affine.slope!r}"
    number = None if names_in(goal) else evaluate(goal, {})
    value = goal if number is None or number.is_complex() else number.item() + 0.0
    return Target(spec.region, value, affine.field, share * affine.slope**2)


def _squared_error(problem: Problem, spec: Spec, best: float) -> str:
    assert spec.value is not None
    if spec.kind != "spread":
        return f"(({spec.value}) - {best!r})^2" if best else squared(spec.value)
    inside = _inside(problem, spec)
    return f"4 * (({spec.value}) - integral({inside} * ({spec.value})) / integral({inside}))^2"


def _inside(problem: Problem, spec: Spec) -> str:
    """Write an expression that is 1 in the spec's region, and 0 outside."""
    region, domain = spec.region, problem.domain()
    if isinstance(region, str):  # no expression can name a group such as "top face", so all of the mesh stands in
        return f"({region})" if names_in(region) <= set(domain.variables) else "1"
    if region is None:
        return "1"
    edges = zip("xyz", parse_box(region, domain.dims), (1e-6 * domain.cell).tolist(), strict=False)
    return " * ".join(f"({low - slack!r} < {axis} < {high + slack!r})" for axis, (low, high), slack in edges)
