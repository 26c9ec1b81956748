"""Where a new run starts from, and how boldly it is trained from there."""

import sys
from dataclasses import replace

from codesign.control.design import Design
from codesign.control.optimization import Optimization
from codesign.errors import warn
from codesign.evaluation.discretisation import discretisation_warnings
from codesign.initialization.linear_start import Start, choose_start
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.pilot import run_pilot
from codesign.waiting import waiting_for

BOLDNESS = {"searched": 1.0, "held": 1.0, "optimal": 0.005}
"""Beside an optimal feedback the network can gain little, and large steps would only add their noise."""
NUDGE = 0.3


def find_start(loop: ClosedLoop, seed: int) -> Start:
    """Check the discretisation, and then set the positions, the linear feedback and the scales that suit it."""
    with waiting_for("checking the discretisation"):
        found = list(discretisation_warnings(loop, seed))
    for doubt in found:
        warn(doubt)
    with waiting_for("searching for positions and a first feedback"):
        start = choose_start(loop, seed)
        if start != "drawn":
            run_pilot(loop, seed, BOLDNESS[start])
    return start


def holds_positions(start: Start) -> bool:
    return start in ("held", "optimal")


def suited_to(start: Start, settings: Optimization, design: Design) -> Optimization:
    """The settings, without the means to escape a poor start where the start is known to be good."""
    placement = design.placement
    if start == "drawn" or not placement.searched:
        return settings
    if holds_positions(start):
        return replace(settings, widening=0.0, hold_positions=sys.maxsize)
    if len(placement.searched) < sum(placement.movable):
        return replace(settings, widening=0.0) if design.actuators.is_searched else settings
    return replace(settings, widening=0.0, position_lr=settings.position_lr * NUDGE)
