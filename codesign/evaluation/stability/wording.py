"""Word a `safety_record` for the terminal, the report and the exports. A null in it may have become NaN."""

import math
from typing import Any

from codesign.control.units import Units, with_unit

Record = dict[str, Any]


def is_unstable(record: Record) -> bool:
    return _stability(record).get("is_stable") is False


def headline(record: Record) -> str:
    """Give the verdict in a few sentences, with the cause of an instability."""
    if not (found := _stability(record)):
        return f"Stability is unknown: {record.get('stability_note', 'it was not checked.')}"
    if found["is_stable"]:
        losses = record.get("losses", {})
        risk = f"it runs away {_losses(losses)}" if math.isfinite(_number(losses.get("chance"))) else None
        clauses = [f"the loop is {_summary(found)}", _margins(record), found.get("note"), _chatter(record), risk]
        return " ".join(map(sentence, filter(None, clauses)))
    return f"The loop is {_summary(found)}. {_explanation(found)}"


def stability_warning(record: Record) -> str | None:
    if is_unstable(record):
        return f"t{headline(record)[1:]}"
    return f"{_chatter(record)}." if "chatter" in record else None


def safety_rows(record: Record, in_full: bool = True) -> dict[str, str]:
    """Format the record as labelled text. Without `in_full` it gives only the main figures."""
    if "stability" not in record:
        return {}
    risks = {"chatter": _chatter(record)} if "chatter" in record else {}
    risks |= {"runs away": _losses(record["losses"])} if "losses" in record else {}
    if not (found := _stability(record)):
        return {"stability": f"unknown: {record['stability_note']}"} | risks
    table = {"stability": _summary(found), "  margins": _margins(record)}
    if in_full:
        table |= {
            "    all at once": _joint_margins(found.get("all_at_once")) * found["is_stable"],
            "  without noise": found.get("without_noise", ""),
            "  cause": found.get("cause", ""),
            "  note": found.get("note", ""),
        }
    return table | risks


def sentence(text: str | None) -> str:
    return f"{text[0].upper()}{text[1:].rstrip('.')}." if text else ""


def _stability(record: Record) -> Record:
    return found if isinstance(found := record.get("stability"), dict) else {}


def _number(value: float | None) -> float:
    """Read a margin, which is infinite where the record has none."""
    return math.inf if value is None or math.isnan(value) else value


def _summary(found: Record) -> str:
    word, radius = "stable" if found["is_stable"] else "UNSTABLE", _number(found["spectral_radius"])
    if math.isinf(radius):
        return f"{word} in simulation"
    if radius < 1 and not found["is_stable"]:
        return f"{word}, although its spectral radius is {_radius(radius)}"
    cases, neutral = found.get("cases", 1), found.get("neutral_modes", 0)
    text = f"{word}, with a spectral radius of {_radius(radius)}" + f" in the worst of {cases} cases" * (cases > 1)
    return text + f", apart from {neutral} neutral mode{'s' * (neutral > 1)}" * (found["is_stable"] and neutral > 0)


def _radius(radius: float) -> str:
    """Give enough digits to show the distance from 1."""
    return f"{radius:.{max(3, 1 - math.floor(math.log10(abs(1 - radius) or 1)))}f}"


def _explanation(found: Record) -> str:
    quiet = found.get("without_noise")
    return " ".join(filter(None, [sentence(found.get("cause")), sentence(quiet and f"without noise {quiet}")]))


def _margins(record: Record) -> str:
    found = _stability(record)
    if "disk_margin" not in found or not found["is_stable"]:
        return ""
    gain, phase, delay, disk = (_number(found[f"{name}_margin"]) for name in ("gain", "phase", "delay", "disk"))
    lower, late = found["lower_gain_margin"], with_unit(f"{delay:.3g}", Units.of(record)["t"])
    parts = [
        f"gain margin {_limit(gain)}" + f" (down to {lower:.3g})" * (lower > 0),
        f"phase margin {_limit(phase, '°')}" + f" (a delay of {late})" * math.isfinite(delay),
        f"disk margin {_limit(disk)}",
    ]
    scope = ", for one actuator at a time" * ("all_at_once" in found)
    return ", ".join(parts) + scope + "; other cases may have less" * (found.get("cases", 1) > 1)


def _joint_margins(joint: Record | None) -> str:
    if not joint:
        return ""
    disk, gain, phase = (_number(joint[f"{name}_margin"]) for name in ("disk", "gain", "phase"))
    gains = "any gain" if math.isinf(gain) else f"a gain from {1 / gain:.3g} to {gain:.3g}"
    return f"disk margin {_limit(disk)}, so each actuator may have {gains}, or a phase within ±{phase:.0f}°"


def _limit(value: float, unit: str = "") -> str:
    return "unlimited" if math.isinf(value) else f"{float(f'{value:.3g}'):g}{unit}"


def _chatter(record: Record) -> str:
    if not isinstance(found := record.get("chatter"), dict):
        return ""
    where = f"on {found['oscillating']} of {found['plants']} plants whose sensors and actuators have small offsets"
    swing = with_unit(f"{found['swing']:.2g}", Units.of(record).of_difference("command"))
    return f"{where}, the controller keeps oscillating, and commands swing by up to ±{swing}"


def _losses(losses: Record) -> str:
    bound, chance = losses["upper_bound"], _number(losses["chance"])
    among = 100_000 if bound < 0.01 else 100
    most = f"{_rounded_up(bound * among):g}"
    if math.isfinite(chance):
        text = f"in about {float(f'{chance * among:.2g}'):g} of {among:,} rollouts, and in at most {most}"
    else:
        text = f"in at most {most} of {among:,} rollouts"
    return f"{text} (95% confidence, by {losses['method']} {losses['rollouts']:,} rollouts)"


def _rounded_up(value: float) -> float:
    """Round a bound up to two digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / unit - 1e-9) * unit
