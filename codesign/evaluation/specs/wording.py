"""Word the verdict on the specs, for the terminal, the report and the exports. A null in it may have become NaN."""

import math
from typing import Any

from codesign.control.units import with_unit

Record = dict[str, Any]

EASED = {
    "power": "actuators.command_limits four times as wide",
    "lag": "removing all lag, delay and hold",
    "sensor noise": "a tenth of the sensors' noise",
    "field noise": "a tenth of the field's noise",
    "memory": "policy.memory",
    "other specs": "dropping the other specs",
    "actuator count": "more actuators",
    "sensor count": "more sensors",
}
EXPLAINED = {
    "grid": "the grid and the step. It is met on them, but finer ones show more. Add points, and lower dt.",
    "sample": "the size of the sample, since it is too close to call. Raise data.test_rollouts.",
    "stability": "stability. A linear controller meets it on this grid, but fit found no safe design that does.",
}


def missed(record: Record) -> list[str]:
    return [name for name, own in record.get("specs", {}).items() if not own["met"]]


def headline(record: Record) -> str:
    """Give the verdict on all specs in a sentence."""
    count, failed = len(record["specs"]), missed(record)
    if failed:
        return f"NOT MET: {', '.join(failed)}" + f" ({count - len(failed)} of {count} specs are met)" * (count > 1)
    met = f"all {count} specs are met" if count > 1 else "the spec is met"
    is_unstable = isinstance(found := record.get("stability"), dict) and found["is_stable"] is False
    return met + " within the horizon, but the loop is UNSTABLE" * is_unstable


def spec_rows(record: Record) -> dict[str, str]:
    """Format the verdict as labelled text, or give nothing if there are no specs."""
    if not record.get("specs"):
        return {}
    table = {"verdict": headline(record)}
    for name, own in record["specs"].items():
        lines = [f"{state(own)}: {asked(own)}", achieved(own), certainty(own), obstacle(own)]
        table[f"  spec {name}"] = "\n".join(filter(None, lines))
    return table | ({"targets": text} if (text := implied_targets(record)) else {})


def implied_targets(record: Record) -> str:
    """Say which spec each target of the errors stands for, if the specs imply them."""
    names: dict[int, list[str]] = {}
    for name, own in record["specs"].items():
        if "target" in own:
            names.setdefault(own["target"], []).append(name)
    listed = "; ".join(f"{number} stands for {' and '.join(own)}" for number, own in names.items())
    return listed and f"{listed}; errors count from the middle of two bounds, or from well inside a single one"


def in_brief(verdicts: dict[str, Record]) -> str:
    """List specs on rollouts, each with the figure that its share of them reaches."""
    return ", ".join(f"{name} {state(own)} ({figure_of(own)})" for name, own in verdicts.items())


def state(own: Record) -> str:
    return "met" if own["met"] else "NOT MET"


def asked(own: Record) -> str:
    """Say what a spec asks for."""
    stated, kind = own["stated"], own["kind"]
    if kind == "margins":
        return _margins(stated, "at least ")
    value, limit = stated.get("value"), _figure(own, stated.get(kind, 0), digits=6)
    texts = {
        "bound": f"{value} {_bounds(own)}",
        "settling_time": f"{value} settles to {_bounds(own)} within {limit}",
        "overshoot": f"{value} overshoots by at most {limit}",
        "spread": f"{value} differs from place to place by at most {limit}",
        "rms": f"{value} has an RMS of at most {limit}",
        "attenuation": f"{value} is {limit} below no control {_band(own)}",
        "energy": f"the commands add up to at most {limit}",
        "power": f"the commands together are at most {limit}",
    }
    share = "" if kind == "attenuation" else f" in {_percent(_share(own))} of the rollouts"
    return texts[kind] + _where_and_when(own) + "," * bool(share) + share


def achieved(own: Record) -> str:
    """Say how near the design comes, and give its worst case."""
    if own["kind"] == "margins":
        return own.get("note") or f"{_margins(own, '')}, in the worst case and on any finer grid that was tried"
    if own["kind"] == "settling_time" and not _is_number(own["achieved"]):
        return f"{_percent(own['share_met'])} of {own['rollouts']:,} rollouts meet it; {_never_settling(own)}"
    worst = f"the worst of {own['rollouts']:,} rollouts has {figure_of(own, 'worst')}"
    if own["kind"] == "attenuation":
        return f"it reaches {figure_of(own)}; {worst}"
    reached = f"{_percent(_share(own))} reach {figure_of(own)}, and " * (_share(own) < 1)
    return f"{_percent(own['share_met'])} of the rollouts meet it; {reached}{worst}"


def _never_settling(own: Record) -> str:
    if not _is_number(own.get("outside")):
        return "too many never settle"
    return f"too many never settle, and stray up to {with_unit(own['outside'], own['unit_of_error'])} outside"


def figure_of(own: Record, key: str = "achieved") -> str:
    if _is_number(own[key]):
        limits = [abs(own["stated"][name]) for name in ("at_most", "at_least") if name in own["stated"]]
        return _figure(own, own[key], digits=5 if own["kind"] == "bound" and max(limits) > 20 else 3)
    return "no settling" if own["kind"] == "settling_time" else "a blow-up"


def certainty(own: Record) -> str:
    """Say how sure the sample makes the verdict, with what a finer grid may add."""
    if own["kind"] == "margins" or own.get("share_met") == 0 == own.get("share_at_least"):
        return ""
    allowance, unit = own["allowance"], own["unit_of_error"]
    if allowance is None or (math.isnan(allowance) and own["met"]):
        grid = "; no finer grid was tried"
    elif not math.isfinite(allowance):
        return "it could not be confirmed on a finer grid and step"
    else:
        grid = f", allowing {with_unit(allowance, unit, 2)} for the grid and the step" * (allowance > 0)
    if own["kind"] == "attenuation":
        return f"with 95% confidence it is at least {figure_of(own, 'at_least')}{grid}"
    return f"with 95% confidence, at least {_percent(own['share_at_least'])} of all rollouts meet it{grid}"


def obstacle(own: Record) -> str:
    """Say what stands in the way of a spec that is missed."""
    if own["met"] or "gap_closed" not in own:
        return ""
    if own["obstacle"] in EXPLAINED:
        return f"in the way: {EXPLAINED[own['obstacle']]}"
    closed = sorted(own["gap_closed"].items(), key=lambda pair: (pair[0] != own["obstacle"], -pair[1]))
    gains = [f"{EASED[what]} would close {share:.0%} of the gap" for what, share in closed if share >= 0.05]
    idle = [EASED[what] for what, share in closed if share < 0.05]
    cause = f"in the way: {own['obstacle']}" if isinstance(own["obstacle"], str) else "no one thing stands in the way"
    return "\n".join([cause, *gains, *[f"these would not help: {'; '.join(idle)}"] * bool(idle)])


def count_rows(record: Record) -> dict[str, str]:
    """Format the counts of hardware that were tried for the fewest."""
    table = {}
    for group, found in (record.get("counts") or {}).items():
        verdict = (
            "is the fewest that was found to meet the specs" if found["meets"] else "come nearest; no count met all"
        )
        lines = [f"{found['chosen']} {verdict}", "the hardest spec, where 1 is just met and 2 is a tolerance too far:"]
        table[f"fewest {group}"] = "\n".join([*lines, *map(_count, found["curve"])])
    return table


def _count(point: Record) -> str:
    labels = {"excess": "with a linear controller", "trained_excess": "after training"}
    figures = [f"{1 + point[key]:.2f} {label}" for key, label in labels.items() if _is_number(point.get(key))]
    return f"{point['count']}: {', '.join(figures) or 'unknown'}"


def _margins(values: Record, prefix: str) -> str:
    parts = []
    for key, unit in (("gain_margin", ""), ("phase_margin", "°")):
        if key in values:
            number = with_unit(values[key], unit) if _is_number(values[key]) else "unlimited"
            parts.append(f"{key.replace('_', ' ')} {prefix}{number}")
    return " and ".join(parts)


def _bounds(own: Record) -> str:
    stated, sides = own["stated"], (("at_least", "at least"), ("at_most", "at most"))
    return " and ".join(
        f"{words} {with_unit(stated[key], own['unit_of_value'], 6)}" for key, words in sides if key in stated
    )


def _band(own: Record) -> str:
    low, high = own["stated"].get("band", (0, 0))
    return f"from {low:g} to {with_unit(high, own['unit_of_frequency'], 6)}"


def _where_and_when(own: Record) -> str:
    stated = own["stated"]
    parts = [_region(stated["region"], own["unit_of_length"])] if "region" in stated else []
    for word, end in zip(("from", "until"), stated.get("during", ()), strict=False):
        if isinstance(end, str) or _is_number(end):
            parts.append(f"{word} t = {end if isinstance(end, str) else with_unit(end, own['unit_of_time'], 6)}")
    return f", {' '.join(parts)}" if parts else ""


def _region(region: Any, unit: str) -> str:
    if isinstance(region, str):
        return f"in {region}"
    spans = zip("xyz", region if isinstance(region[0], list) else [region], strict=False)
    return "at " + with_unit(", ".join(f"{axis} = {low:g} to {high:g}" for axis, (low, high) in spans), unit)


def _figure(own: Record, number: float, digits: int) -> str:
    return with_unit(number, own["unit"], digits)


def _share(own: Record) -> float:
    return own.get("share", 1.0)


def _percent(share: float) -> str:
    """Round down, so that no share looks larger than it is."""
    digits = 2 if 0.99 < share < 1 else 1
    return f"{math.floor(share * 10 ** (2 + digits) + 1e-6) / 10**digits:g}%"


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)
