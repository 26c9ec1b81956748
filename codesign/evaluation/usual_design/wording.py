"""Word the comparison with tuned PID loops, for the terminal and the report."""

import math
from typing import Any

from codesign.evaluation.specs.wording import figure_of, in_brief
from codesign.runs.record import format_objective

Record = dict[str, Any]

DESIGNS = {"even": "PID, evenly spread", "placed": "PID, at these places"}


def usual_design_rows(evaluation: Record) -> dict[str, str]:
    """Format the rival as labelled text, or give nothing if none was tuned."""
    if not (rival := evaluation.get("rival")):
        return {}
    if "note" in rival:
        return {"rival": f"none, since {rival['note']}"}
    table = {"rival": "tuned PID loops on the same hardware and noise; their stability is not checked"}
    for key, label in DESIGNS.items():
        if own := rival.get(key):
            table[f"  {label}"] = "\n".join(filter(None, [in_brief(own["specs"]), _loops_of(own, rival["saves"])]))
    return table | {f"  {step} bought": text for step, text in bought(evaluation).items()}


def _loops_of(design: Record, saves: str) -> str:
    return f"{cost_of(design, saves)}, with {design['wiring']} loops"


def cost_of(design: Record, saves: str) -> str:
    return f"{saves} {format_objective(design['objective' if saves == 'objective' else 'control_cost'])}"


def bought(evaluation: Record) -> dict[str, str]:
    """Say what the step from even to chosen places bought, and what that from PID to the learned controller did."""
    rival = evaluation["rival"]
    steps = {"placement": (rival["even"], rival["placed"])} if "even" in rival else {}
    steps["the controller"] = rival["placed"], evaluation
    return {
        step: _gain(before, after, rival[f"{step.removeprefix('the ')}_saves"], rival["saves"])
        for step, (before, after) in steps.items()
    }


def _gain(before: Record, after: Record, saved: float, saves: str) -> str:
    changes = []
    for name, old in before["specs"].items():
        new = after["specs"][name]
        if not (old["met"] and new["met"]):
            outcome = "now met" if new["met"] else "no longer met" if old["met"] else "still not met"
            figures = figure_of(old), figure_of(new)
            change = " from {} to {},".format(*figures) if figures[0] != figures[1] else ""
            changes.append(f"{name}{change} {outcome}")
    if math.isfinite(saved):
        loss = f"{'' if changes else 'nothing; '}it takes {-saved:.1%} more {saves}"
        changes.append(f"{saved:.1%} less {saves}" if saved >= 0 else loss)
    return "; ".join(changes) or "nothing that can be measured"
