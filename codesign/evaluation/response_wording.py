"""Word the frequency responses of an evaluation."""

from typing import Any

import numpy as np

from codesign.control.units import Units, with_unit

Record = dict[str, Any]

MODES_IN_A_LINE = 6
FELT = 0.01
"""The share of the peak without control under which a response does not matter, however much it has grown."""


def response_rows(evaluation: Record) -> dict[str, str]:
    """Format an evaluation's frequency responses, if it has any, as labelled text."""
    record = evaluation.get("frequency_responses")
    if not record or not record.get("paths"):
        return {"response to tones": f"none, since {record['note']}"} if record and "note" in record else {}
    bare = "" if Units.of(evaluation).frequency else "; frequencies are cycles per unit of time"
    table = {"response to tones": f"the error with control, beside that without{bare}"}
    for path in record["paths"]:
        table[f"  {path['signal']} to target {path['target']}"] = _in_words(evaluation, path)
    return table


def gain_unit(evaluation: Record, path: Record) -> str:
    """Return the unit of a path's gain, as in "K per W"."""
    error = evaluation["error_units"][path["target"] - 1] if "error_units" in evaluation else ""
    return f"{error} per {Units.of(evaluation).of_difference(path['signal']) or 'unit'}".strip()


def _in_words(evaluation: Record, path: Record) -> str:
    frequencies, closed = evaluation["frequency_responses"]["frequencies"], np.array(path["closed"])

    def at(frequency: float) -> str:
        return with_unit(f"at {frequency:.3g}", Units.of(evaluation).frequency)

    if not isinstance(path["open"], list):
        peak = f"{closed.max():.3g} {gain_unit(evaluation, path)}"
        return f"at most {peak}, {at(frequencies[closed.argmax()])}; none without control"
    if modes := path["modes"][:MODES_IN_A_LINE]:
        return "at the modes, " + ", ".join(f"{-own['attenuation']:+.1f} dB {at(own['frequency'])}" for own in modes)
    changes = 20 * np.log10(closed / np.array(path["open"]))
    is_felt = np.maximum(closed, path["open"]) >= FELT * max(path["open"])
    worst_place = np.where(is_felt, changes, -np.inf).argmax()
    slowest, worst = (f"{changes[place]:+.1f} dB {at(frequencies[place])}" for place in (0, worst_place))
    return f"{slowest}, and at worst {worst}"
