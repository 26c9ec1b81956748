"""Warn after training of a design that is unconverged, badly placed or wasteful. A remedy needs a measurement."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from codesign.control.task import Task
from codesign.evaluation.gaps import Evaluation
from codesign.rollouts.measure import Performance, saving
from codesign.rollouts.pasts import SETTLING_HORIZONS
from codesign.runs.record import format_layout

WINDOWS = 7
STILL_FALLING, RISEN, LARGE_GAP = 0.02, 0.05, 0.03
DEAR, LITTLE_GAIN = 10.0, 0.1
"""The factor on the price of control at which the noise is blamed for a design that saves less than that share."""
MOSTLY_CANCELLED = 100.0
"""The `command_waste` at which commands are ten times what they need be. Wide footprints alone cancel less."""


def design_warnings(
    task: Task, result: Performance, free: Performance, history: Sequence[float], gaps: Evaluation
) -> Iterator[str]:
    """Yield warnings about a trained design. `history` is each update's objective since the widening ended."""
    if not task.requirements:  # the verdict on the specs says all of that better
        yield from _warnings_of_the_objective(task, result, free, history, gaps)
    if task.has_past and task.signals.is_steady:
        yield from _unsettled(result)
    if result.command_waste > MOSTLY_CANCELLED:
        yield (
            f"neighbouring actuators mostly cancel each other, with commands {math.sqrt(result.command_waste):.0f} "
            "times what their net effect needs."
        )


def _unsettled(result: Performance) -> Iterator[str]:
    """Warn if the cost of the long run still changes within the horizon on which it is measured."""
    change, error = 2 * result.drift.mean().item(), 2 * result.drift.std().item() / math.sqrt(result.rollouts)
    if abs(change) - 3 * error > STILL_FALLING * abs(result.objective):
        yield (
            f"the loop has not settled after {SETTLING_HORIZONS} horizons: its cost still changes by "
            f"{change / abs(result.objective):+.0%} within the next. Lengthen model.problem.horizon, or add a burn_in."
        )


def _warnings_of_the_objective(
    task: Task, result: Performance, free: Performance, history: Sequence[float], gaps: Evaluation
) -> Iterator[str]:
    is_useless = result.objective >= free.objective - result.objective_stderr
    price = _price_set_by_noise(task)
    if price >= DEAR and (is_useless or saving(result.objective, free.objective) < LITTLE_GAIN):
        yield (
            f"the design is {'no' if is_useless else 'little'} better than no control. The noise sets the price of "
            f"control, and is so faint that control costs {float(f'{price:.2g}'):,.0f} times what it would without "
            "noise. Set that price yourself with model.problem.cost.effort, such as 1, or 0 for free control."
        )
    elif is_useless:
        yield "the design is no better than no control, or by less than its standard error."
    elif _misses_optimum(gaps) and not history:
        yield f"the design is {gaps['policy_gap']:.0%} over the exact optimum at these positions."
    elif reason := _unconverged(history, gaps):
        yield f"training has not converged: {reason}"
    if gaps.get("placement_gap", 0) > LARGE_GAP:
        kind = "sensors" if gaps.get("sensor_placement_gap", 0) > gaps.get("actuator_placement_gap", 0) else "actuators"
        sensors = gaps.get("best_sensor_positions")
        yield (
            f"the {kind} are in a local minimum: this layout's optimum is {gaps['placement_gap']:.0%} over that "
            f"of actuators at {format_layout(gaps['best_positions'])}"
            + (f" with sensors at {format_layout(sensors)}." if sensors else ".")
        )


def _price_set_by_noise(task: Task) -> float:
    """Return the largest factor by which a field's noise multiplies the price of control in it."""
    amplitudes = task.forced.amplitudes.values() if task.problem.cost.effort is None else ()
    return max((amplitude**-2 for amplitude in amplitudes if amplitude), default=1.0)


def _misses_optimum(gaps: Evaluation) -> bool:
    return gaps.get("policy_gap", 0) - 2 * gaps.get("policy_gap_stderr", 0) > LARGE_GAP


def _unconverged(history: Sequence[float], gaps: Evaluation) -> str | None:
    if _misses_optimum(gaps):
        return f"the objective is {gaps['policy_gap']:.0%} over the optimum at these positions."
    if gaps or len(history) < 2 * WINDOWS:
        return None
    windows = np.array_split(np.array(history), WINDOWS)
    means = np.array([window.mean() for window in windows])
    # From differences, so that a trend does not pass for noise.
    chance = 3 * np.median([np.diff(window).std() / math.sqrt(len(window)) for window in windows[-3:]])
    if means[-3] - means[-1] > STILL_FALLING * abs(means[-1]) + chance:
        return (
            f"the objective fell by {saving(means[-1], means[-3]):.0%} over the last updates. Raise trainer.max_steps."
        )
    if means[-1] - means.min() > RISEN * abs(means.min()) + chance:
        excess = -saving(means[-1], means.min())
        return f"the training objective ended {excess:.0%} over its best. Lower the learning rates, or add rollouts."
    return None
