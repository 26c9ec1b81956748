"""Fits a controller into a small processor, by the reductions that cost least in closed loop."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from codesign.control.controller import Controller
from codesign.errors import InputError, require, under, warn
from codesign.evaluation.long_run import HORIZONS
from codesign.evaluation.paired import relative_change
from codesign.evaluation.rival import rival_run
from codesign.evaluation.stability.findings import findings_of
from codesign.exports.c_check import object_size
from codesign.exports.c_source import traced, written
from codesign.exports.c_trace import TracedStep
from codesign.exports.options import LONGEST_NAME
from codesign.exports.outages import cost_in_outages
from codesign.exports.reduction import Plan, Reduced, Reducer
from codesign.exports.samples import obstacle
from codesign.exports.size_report import KIB, cost_in_words, in_kib
from codesign.exports.stand_ins import usage_for_stand_ins
from codesign.exports.usage import usage_of, with_gain_errors
from codesign.rollouts.estimates import value_of
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import saving
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import affordable_rollouts, chunks, comfortable_chunk
from codesign.runs.checkpoint import SavedRun
from codesign.waiting import show_progress, waiting_for

COUNTED_NAME = "n" * LONGEST_NAME
"""Sizes are counted under the longest name, so that no name changes which controller fits."""
BYTES_PER_FILE, BYTES_PER_TABLE, BYTES_PER_LINE = 2560, 64, 96
"""A generous estimate of what an object file holds beside its tables' numbers."""
WORTH_COMPILING = 1.25
"""A controller is compiled once its estimated size is within this factor of the limit."""
SEARCH_ROLLOUTS, SETTLING_HORIZONS = 64, 3
DISTURBED_HORIZONS, GAIN_ERROR, DISTURBED_WEIGHT = 2, 0.1, 0.1
"""The search also counts a longer run with wrong gains. Without noise, a replay of the commands would seem as good."""
REPORTED_ROLLOUTS, LONG_ROLLOUTS = 500, 32
LEAST_COST = 1e-4
"""The share of the objective that each reduction is taken to add, so that the larger of two free ones goes first."""
WORTH_A_WARNING, WORSE_IN_OUTAGES = 0.1, 4.0
"""The excess of the objective that gets a warning, and likewise the factor on the state cost with dead sensors."""


class Fitted(NamedTuple):
    """The controller to export, and the entry `size_limit` of design.json."""

    reduced: Reduced | None
    """None if the trained controller fits."""
    record: dict[str, Any]


class _Yardstick:
    """Measures controllers beside the trained one, on the rollouts of some noise that the trained one survives."""

    def __init__(
        self, loop: ClosedLoop, trained: Controller, key: tuple[int, ...], rollouts: int, gain_error: float = 0.0
    ) -> None:
        self.loop, self.risk = loop, loop.task.problem.cost.objective
        self.chunks = chunks(range(rollouts), comfortable_chunk(loop.task.problem))
        self.noise = lru_cache(1)(lambda chunk: with_gain_errors(loop, loop.sample(key, chunk), gain_error))
        self.trained = self._costs(trained)
        self.counted = self.trained.isfinite().all(0)
        require(self.counted.any(), "", "the trained controller blows up, so no smaller one can be compared with it.")
        is_exact = torch.arange(rollouts) < (rollouts // 2 if gain_error else rollouts)
        self.groups = [group for group in (self.counted & is_exact, self.counted & ~is_exact) if group.any()]

    def _costs(self, controller: Controller) -> Tensor:
        run = rival_run(self.loop, controller)
        return torch.cat([run(self.noise(chunk)).terms().costs for chunk in self.chunks], dim=1)

    def excess(self, controller: Controller) -> float:
        """Return the share by which its objective exceeds the trained one's, in the group where that is larger."""
        costs = self._costs(controller)
        pairs = ([value_of(self.risk, own[:, group]) for own in (costs, self.trained)] for group in self.groups)
        return max(-saving(*pair) for pair in pairs)

    def figures(self, controller: Controller) -> dict[str, Any]:
        costs, trained = self._costs(controller)[:, self.counted], self.trained[:, self.counted]
        objective, beside = value_of(self.risk, costs), value_of(self.risk, trained)
        return {
            "rollouts": trained.shape[1],
            "objective": objective,
            "trained_objective": beside,
            "excess": -saving(objective, beside),
            "excess_stderr": relative_change(self.risk, trained, costs).stderr,
        }


class _Candidate(NamedTuple):
    plan: Plan
    reduced: Reduced
    size: int
    """Its estimated bytes."""
    excess: float


class _Move(NamedTuple):
    """Takes a part down to its next size, or at once to its least."""

    part: str
    goes_all_the_way: bool


class _Search:
    """Makes one move after another: the one that costs least for each byte that it saves and that must go.

    A move seldom gets cheaper as the controller shrinks, so only the one that looks best is measured again
    (Minoux, 1978, "Accelerated greedy algorithms for maximizing submodular set functions").

    Args:
        is_allowed: Tells whether a move may end on a controller. It is asked only of the move that is to be made.
    """

    def __init__(
        self,
        reducer: Reducer,
        stated: _Yardstick,
        disturbed: _Yardstick | None,
        is_allowed: Callable[[Controller], bool],
    ) -> None:
        self.reducer, self.stated, self.disturbed, self.is_allowed = reducer, stated, disturbed, is_allowed
        self.prices = {_Move(part, is_long): -math.inf for part in reducer.choices for is_long in (True, False)}
        plan = {part: sizes[0] for part, sizes in reducer.choices.items()}
        self.present = self.candidate(plan, reducer(plan))

    def candidate(self, plan: Plan, reduced: Reduced) -> _Candidate:
        excess = self.stated.excess(reduced.controller)
        if self.disturbed and math.isfinite(excess):
            excess += DISTURBED_WEIGHT * max(self.disturbed.excess(reduced.controller), 0)
        return _Candidate(plan, reduced, estimated_size(reduced.step), excess)

    def shrink(self, surplus: int) -> bool:
        """Make one move toward saving so many bytes, and return whether there was any whose loop stays finite."""
        offers: dict[_Move, _Candidate] = {}
        while self.prices and (move := min(self.prices, key=self.prices.__getitem__)) not in offers:
            if (offer := self._after(move)) is None:
                del self.prices[move]
                continue
            offers[move], saved = offer, min(self.present.size - offer.size, surplus)
            self.prices[move] = (max(offer.excess - self.present.excess, 0) + LEAST_COST) / saved
        if not self.prices or not math.isfinite(offers[move].excess):
            return False
        if not self.is_allowed(offers[move].reduced.controller):
            del self.prices[move]
            return self.shrink(surplus)
        self.present = offers[move]
        return True

    def _after(self, move: _Move) -> _Candidate | None:
        """Return the controller after a move, which passes over sizes that save nothing, or None if all do."""
        sizes = [size for size in self.reducer.choices[move.part] if size < self.present.plan[move.part]]
        for size in sizes[1:][-1:] if move.goes_all_the_way else sizes:
            reduced = self.reducer(plan := {**self.present.plan, move.part: size})
            if estimated_size(reduced.step) < self.present.size:
                return self.candidate(plan, reduced)
        return None


def estimated_size(step: TracedStep) -> int:
    tables = sum(values.nbytes + BYTES_PER_TABLE for values in step.code.tables.values())
    return BYTES_PER_FILE + tables + BYTES_PER_LINE * sum(line.endswith(";") for line in step.code.lines)


def _size(step: TracedStep) -> tuple[int, bool]:
    """Return the bytes that the controller takes, and whether a compiler gave that."""
    size = object_size(written(step, COUNTED_NAME), COUNTED_NAME)
    return size or estimated_size(step), size is not None


@torch.no_grad()
def fitted(saved: SavedRun, max_kib: float, trust: bool, loop: ClosedLoop | None = None) -> Fitted:
    """Make a run's controller fit, or raise an InputError that says how small it can get.

    Args:
        loop: The run's closed loop, if that is built already.
    """
    trained = saved.load_controller(trust).float()
    try:
        whole = traced(trained, saved.design)
    except Exception as error:  # a user's code may fail on a trace's stand-ins in any way
        raise InputError(f"is a size of the C code, but {obstacle(trained, error)}. Drop it.", "max_kib") from None
    size, is_compiled = _size(whole)
    record = {"max_kib": max_kib, "trained_kib": size / KIB, "is_compiled": is_compiled}
    if size <= max_kib * KIB:
        return Fitted(None, record | _footprint(whole, size))
    loop = loop or saved.closed_loop(trust)
    with under("max_kib"), waiting_for(f"fitting the controller into {max_kib:g} KiB"):
        usage = usage_of(loop, saved.seed)
        require(usage, "", "needs a loop that stays calm, to measure on, but the trained one runs away.")
        assert usage is not None
        disturbed, longer = usage_of(loop, saved.seed, GAIN_ERROR), None
        with suppress(InputError):  # the problem may not be defined past its horizon
            longer = usage_of(loop.longer(SETTLING_HORIZONS), saved.seed)
        reducer = Reducer(loop, trained, saved.design, usage, disturbed, longer, usage_for_stand_ins(loop, saved.seed))
        (plan, reduced, *_), size = _stable_search(reducer, saved.seed, max_kib * KIB)
        record |= _footprint(reduced.step, size) | _figures(loop, trained, reduced.controller, saved.seed)
    return Fitted(reduced, record | {"reduced": reducer.changes(plan)})


def _footprint(step: TracedStep, size: int) -> dict[str, float]:
    return {"kib": size / KIB, "stack_kib": step.code.array_bytes / KIB}


def _stable_search(reducer: Reducer, seed: int, limit: float) -> tuple[_Candidate, int]:
    """Search freely, which is quick. If that gives up stability, search again among stable controllers alone."""

    def is_stable(controller: Controller | None) -> bool:
        return not findings_of(reducer.loop, seed, controller).instability

    found = _search(reducer, seed, limit, lambda _: True)
    if not is_stable(found[0].reduced.controller) and is_stable(None):
        with suppress(InputError):
            stable = _search(reducer, seed, limit, is_stable)
            return stable if is_stable(stable[0].reduced.controller) else found
    return found


def _search(
    reducer: Reducer, seed: int, limit: float, is_allowed: Callable[[Controller], bool]
) -> tuple[_Candidate, int]:
    """Return the first controller on the search's way that fits, with its bytes."""
    least = {part: sizes[-1] for part, sizes in reducer.choices.items()}
    smallest = reducer(least)
    least_size = _size(smallest.step)[0]
    advice = "Allow more, or fit a design with fewer readings or a smaller network."
    require(least_size <= limit, "", f"this controller cannot get smaller than {in_kib(least_size)}. {advice}")
    key, loop, trained = (seed, Stream.VALIDATION, 1), reducer.loop, reducer.controller
    stated = _Yardstick(loop, trained, key, min(SEARCH_ROLLOUTS, comfortable_chunk(loop.task.problem)))
    search = _Search(reducer, stated, _longer(loop, trained, key, DISTURBED_HORIZONS, GAIN_ERROR), is_allowed)
    correction = least_size - estimated_size(smallest.step)
    while True:
        present = search.present
        show_progress(f"at {in_kib(present.size + correction)}")
        if present.size + correction <= limit * WORTH_COMPILING:
            correction = _size(present.reduced.step)[0] - present.size
        if present.size + correction <= limit:
            return present, present.size + correction
        if not search.shrink(math.ceil(present.size + correction - limit)):
            last = search.candidate(least, smallest)
            message = f"the loop blows up with each controller below {in_kib(_size(present.reduced.step)[0])}."
            require(math.isfinite(last.excess), "", f"{message} {advice}")
            return last, least_size


def _longer(
    loop: ClosedLoop, trained: Controller, key: tuple[int, ...], horizons: int, gain_error: float = 0.0
) -> _Yardstick | None:
    """Return a yardstick for so many horizons, or None if the problem or the trained loop does not last that long."""
    try:
        long = loop.longer(horizons)
        return _Yardstick(long, trained, key, min(LONG_ROLLOUTS, comfortable_chunk(long.task.problem)), gain_error)
    except InputError:
        return None


def _figures(loop: ClosedLoop, trained: Controller, reduced: Controller, seed: int) -> dict[str, Any]:
    """Measure what the reduction costs, on noise that the search has not seen, and warn if that is much."""
    key, rollouts = (seed, Stream.EVALUATION, 1), min(REPORTED_ROLLOUTS, affordable_rollouts(loop.task.problem))
    figures = _Yardstick(loop, trained, key, rollouts).figures(reduced)
    if long := _longer(loop, trained, key, HORIZONS):
        figures["long_run_excess"] = long.excess(reduced)
    if max(figures["excess"], figures.get("long_run_excess", 0)) > WORTH_A_WARNING:
        warn(f"the reduced controller costs {cost_in_words(figures)}. If that is too much, raise max_kib.")
    with suppress(InputError):  # the problem may not be defined past its horizon
        if loop.design.sensors.exist:
            figures["outage_factor"] = cost_in_outages(loop, seed, reduced, trained)
    if (factor := figures.get("outage_factor", 1)) > WORSE_IN_OUTAGES:
        warn(
            f"while sensors give NaN, the reduced controller's state cost is {factor:.0f} times the trained one's. "
            "Stop the plant when a sensor fails, or raise max_kib."
        )
    return figures
