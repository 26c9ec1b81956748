"""Prepare a new run: check its discretisation, choose its start, and say which settings that overrides."""

from codesign.control.optimization import Optimization
from codesign.errors import warn
from codesign.evaluation.discretisation import discretisation_warnings
from codesign.initialization.linear_start import choose_start
from codesign.initialization.start import OPTIMAL_OUTPUT_SHARE, Start
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.pilot import run_pilot
from codesign.waiting import waiting_for


def find_start(loop: ClosedLoop, settings: Optimization, seed: int) -> Start:
    """Check the discretisation, and then set the positions, the linear feedback and the scales that suit it."""
    with waiting_for("checking the discretisation"):
        messages = list(discretisation_warnings(loop, seed))
    for message in messages:
        warn(message)
    with waiting_for("searching for positions and a first feedback"):
        start = choose_start(loop, seed)
        if start.from_linear_model:
            run_pilot(loop, seed, OPTIMAL_OUTPUT_SHARE if start.is_optimal else 1.0)
    for key, effect in start.overrides(settings, loop.design).items():
        if getattr(settings, key) != getattr(Optimization, key):  # warn only of settings that the user chose
            warn(
                f"model.optimizer.{effect}, since the search has chosen the positions. "
                "Set search to false under model.actuators and model.sensors to have it apply in full."
            )
    return start
