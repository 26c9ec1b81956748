"""Hold a loop to the specs on its margins."""

import math
from typing import Any, NamedTuple

from codesign.control.specs.spec import MARGINS, Spec
from codesign.errors import InputError
from codesign.evaluation.stability.findings import findings_of
from codesign.rollouts.loop import ClosedLoop

TOLERANCE = 0.3
"""A margin's tolerance, as a share of what is asked: of the decibels of a gain, and of the degrees of a phase."""


class LoopMargins(NamedTuple):
    """The least margins of any one actuator. The gain's holds both up and down."""

    gain_margin: float
    phase_margin: float


NONE = LoopMargins(1.0, 0.0)


def loop_margins(loop: ClosedLoop, seed: int) -> LoopMargins | None:
    """Return the lesser of the margins on the design's grid and on a finer one, or None if they cannot be found."""
    try:
        found = findings_of(loop, seed)
    except InputError:  # a plant may refuse the states of a bad design
        return NONE
    own, finer = (_margins_in(stability or {}) for stability in (found.record["stability"], found.finer_stability))
    return own and LoopMargins(*map(min, own, finer or own))


def _margins_in(stability: dict[str, Any]) -> LoopMargins | None:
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
