"""Hold a loop to the specs on its margins."""

import math
import weakref
from contextlib import suppress
from typing import Any, NamedTuple

from codesign.control.specs.spec import MARGINS, Spec
from codesign.errors import InputError
from codesign.evaluation.fuller_plant import on_a_fuller_plant, substeps_to_continuous_time
from codesign.evaluation.stability.findings import findings_of
from codesign.evaluation.stability.verdict import Verdict
from codesign.rollouts.loop import ClosedLoop

TOLERANCE = 0.3
"""A margin's tolerance, as a share of what is asked: of the decibels of a gain, and of the degrees of a phase."""


class LoopMargins(NamedTuple):
    """The least margins of any one actuator. The gain's holds both up and down."""

    gain_margin: float
    phase_margin: float


NONE = LoopMargins(1.0, 0.0)
_known: "weakref.WeakKeyDictionary[Any, dict[int, LoopMargins | None]]" = weakref.WeakKeyDictionary()


def loop_margins(loop: ClosedLoop, seed: int) -> LoopMargins | None:
    """Return the lesser of the margins on the design's grid and on a finer one, or None if they cannot be found."""
    try:
        found = findings_of(loop, seed)
    except InputError:  # a plant may refuse the states of a bad design
        return NONE
    if loop.trained is not loop:
        return _with_finer(loop, seed, _margins_in(found.record))
    known = _known.setdefault(loop.task, {})  # the task keeps its findings, so their ids stay their own
    if id(found) not in known:
        known[id(found)] = _with_finer(loop, seed, _margins_in(found.record))
    return known[id(found)]


def _with_finer(loop: ClosedLoop, seed: int, own: LoopMargins | None) -> LoopMargins | None:
    specs = loop.task.requirements.on_margins.values()
    if own is None or all(margin_excess(spec, own) > 0 for spec in specs):
        return own
    with suppress(InputError):
        finer = on_a_fuller_plant(loop) or loop
        other = _margins_in(Verdict(finer, seed, None, substeps_to_continuous_time(loop, finer)).record())
        return LoopMargins(*map(min, own, other or own))
    return own


def _margins_in(record: dict[str, Any]) -> LoopMargins | None:
    stability = record["stability"] or {}
    if stability.get("is_stable") is False:
        return NONE
    if "disk_margin" not in stability:
        return None
    gain, phase = (math.inf if stability[key] is None else stability[key] for key in MARGINS)
    lower = stability["lower_gain_margin"]
    return LoopMargins(min(gain, 1 / lower if lower else math.inf), phase)


def margin_excess(spec: Spec, margins: LoopMargins | None) -> float:
    """Return by how many tolerances the worse of the two margins falls short. Unknown ones count as none."""
    gain, phase = margins or NONE
    shares = [math.log(gain) / math.log(spec.gain_margin)] if spec.gain_margin else []
    shares += [phase / spec.phase_margin] if spec.phase_margin else []
    return max((1 - min(shares)) / TOLERANCE, -1.0)
