"""Prepare a new run: check its discretisation, choose its start, and say which settings that overrides."""

from functools import partial

from codesign.control.design import State
from codesign.control.optimization import Optimization
from codesign.control.settings import DataSettings, ModelSettings
from codesign.errors import warn
from codesign.evaluation.discretisation import discretisation_warnings
from codesign.initialization.selection import choose_start
from codesign.initialization.start import Start
from codesign.rollouts.loop import ClosedLoop
from codesign.training.short_runs import train_briefly
from codesign.waiting import waiting_for

LONGEST_RACE = 2000
"""The race makes no more updates than the run, and at most so many, since no checkpoint saves its work."""


def find_start(
    loop: ClosedLoop, model: ModelSettings, data: DataSettings, seed: int, updates: int
) -> tuple[Start, State | None]:
    """Check the discretisation, and then set the positions, the linear feedback and the scales that suit it."""
    with waiting_for("checking the discretisation"):
        messages = list(discretisation_warnings(loop, seed))
    for message in messages:
        warn(message)
    with waiting_for("searching for positions and a first feedback"):
        train, settings = partial(train_briefly, model, data, seed), model.optimizer
        start, classical = choose_start(loop, seed, model, train, min(max(updates, 0), LONGEST_RACE))
    for key, effect in start.overrides(settings, loop.design).items():
        if getattr(settings, key) != getattr(Optimization, key):  # warn only of settings that the user chose
            warn(
                f"model.optimizer.{effect}, since the search has chosen the positions. "
                "Set search to false under model.actuators and model.sensors to have it apply in full."
            )
    return start, classical
