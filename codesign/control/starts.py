"""Finds the states from which a problem's rollouts start, if those come from a file or from a burn-in."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from codesign.control.problem import Problem
from codesign.devices import full_precision
from codesign.errors import InputError, require, under
from codesign.primitives import RowMap
from codesign.profiles.expressions import quasi_random_draws
from codesign.profiles.sources import Band
from codesign.space.domain import Domain
from codesign.spde.normal_numbers import standard_normal
from codesign.spde.simulator import Simulator
from codesign.spde.snapshots import FromSnapshots, Snapshots, unpacked_snapshots
from codesign.waiting import counted, waiting_for

if TYPE_CHECKING:
    from codesign.control.task import Task

BATCH, MOST_CHAINS, WORK = 16, 256, 2e9
"""Rollouts burn in by batches, and more than one only while all their steps have fewer values than WORK."""
PER_CHAIN = 4
"""The snapshots that each gives, within a horizon, so that a cycle is met at several phases."""
NOISE_KEY = (0, 1 << 16)
"""Every run of a problem starts from the same snapshots."""


class Starts:
    """Finds a task's snapshots when they are first needed.

    Args:
        simulator: The task's own at the nominal parameters, which starts as the equation says.
        origin: Those of the task of which this one is a variant. On another grid they are interpolated.
    """

    task: "Task"

    def __init__(self, task: "Task", simulator: Simulator, origin: "Starts | None") -> None:
        self.exist = bool(task.problem.burn_in or task.problem.snapshots)
        if self.exist:  # otherwise nothing may keep the task alive
            is_alike = origin and (origin.task.stepping.shape == task.stepping.shape or not task.problem.reduction)
            self.task, self.simulator, self.origin = task, simulator, origin if is_alike else None

    def given_to(self, simulator: Simulator) -> Simulator:
        return FromSnapshots(simulator, lambda: self._states) if self.exist else simulator

    @cached_property
    def snapshots(self) -> Snapshots:
        return self.origin.snapshots if self.origin else _snapshots_of(self.task, self.simulator)

    @cached_property
    def _states(self) -> Tensor:
        with torch.inference_mode(False), torch.no_grad(), full_precision():
            return self.snapshots.for_(self.simulator)


def _snapshots_of(task: "Task", simulator: Simulator) -> Snapshots:
    problem = task.problem
    with under("snapshots"):
        stated = _stated(problem) if problem.snapshots else None
    if stated and not problem.burn_in:
        return stated
    steps = math.ceil(problem.burn_in / task.dt)
    chains = min(BATCH * max(int(WORK / (BATCH * steps * problem.unknowns)), 1), MOST_CHAINS)
    if stated:
        state = stated.for_(simulator)[torch.arange(max(chains, len(stated.states))) % len(stated.states)]
    else:
        state = simulator.reset(task.domain.tensor(quasi_random_draws(chains)))
    with waiting_for("burning in"):
        states = _burnt_in(task, simulator, state, steps)
    return Snapshots(
        (states if problem.reduction else task.stepping.physical(states)).cpu().double(), problem.domain(), True
    )


def _stated(problem: Problem) -> Snapshots:
    require(not problem.reduction, "", "cannot start a MatrixModel, whose state is its modes. Use burn_in.")
    states, fields, domain = unpacked_snapshots(problem.snapshots), problem.fields, problem.domain()  # type: ignore[arg-type]
    names = [name for name in fields.names if name not in problem.equation.derived_fields]
    nodes = f"{domain.size}" if problem.mesh else ", ".join(f"points along {axis}" for axis in "xyz"[: domain.dims])
    is_shaped = states.dim() == 2 + len(domain.shape) and states.shape[1] == len(names)
    is_shaped = is_shaped and (states.shape[2] == domain.size if problem.mesh else min(states.shape[2:]) >= 4)
    message = (
        f"has the shape {tuple(states.shape)}. It needs (snapshots, {len(names)}, {nodes}), for {', '.join(names)}."
    )
    require(is_shaped, "", message)
    is_transposed = states.shape[2:] == domain.shape[::-1] != domain.shape
    require(not is_transposed, "", f"has its axes in reverse order, since the grid is {domain.shape}. Put x first.")
    require(fields.is_complex or not states.is_complex(), "", "is complex, but the fields are real.")
    whole = states.new_zeros(len(states), len(fields.names), *states.shape[2:])
    whole[:, list(map(fields.names.index, names))] = states
    if not problem.mesh:
        domain = Domain(replace(problem.grid, points=list(states.shape[2:]), order=2), domain.boundary)  # type: ignore[abstract]
    return Snapshots(fields.split(whole), domain, is_simulated=False)


def _burnt_in(task: "Task", simulator: Simulator, state: Tensor, steps: int) -> Tensor:
    """Run without control, and return the snapshots. Noise goes on, and all else that depends on t is held at t = 0."""
    bands, forced, kept = _noisy_loads(task), task.noise.size, []
    step = _free_step(simulator, state, forced, list(bands))
    moments = [steps + task.steps * number // PER_CHAIN for number in range(PER_CHAIN)]
    rows, forcing = state.flatten(1), state.new_zeros(task.steps, 1, 1).expand(-1, len(state), forced)
    for number in counted(range(moments[-1])):
        horizons, within = divmod(number, task.steps)
        if not within:
            loads = _paths(task, list(bands.values()), horizons, len(state))
        if task.forced.has_noise and not within:
            forcing = task.noise.sample((*NOISE_KEY, horizons), range(len(state))).forcing
        joined = torch.cat([rows, forcing[within], loads[within]], dim=1)
        before, rows = rows, step(joined)
        if not rows.sum().isfinite():
            row = int(rows.isfinite().all(1).int().argmin())
            cause = simulator.explain_failure(before[row].view_as(state[:1]), forcing[within, row, None], 0)
            usual = "without control the system blows up. Shorten it, lower dt, or start from snapshots alone."
            raise InputError(f"at t = {number * task.dt:.3g}, {cause or usual}", "burn_in")
        kept += [rows] * moments.count(number + 1)
    return torch.cat(kept).unflatten(1, state.shape[1:])


def _noisy_loads(task: "Task") -> dict[str, Band]:
    sources = task.problem.all_signals.sources
    return {name: source for name in task.problem.loads if isinstance(source := sources[name], Band)}


def _paths(task: "Task", bands: list[Band], horizons: int, chains: int) -> Tensor:
    """Draw the (steps, chains, bands) values for the horizon that follows so many others."""
    paths, horizon = task.domain.tensor(torch.zeros(task.steps, chains, len(bands))), task.steps * task.dt
    for number, band in enumerate(bands):
        draws = standard_normal((*NOISE_KEY, 0, number + 1), range(chains), band.draw_count(horizon), task.domain)
        draws = band.later(draws, draws.new_full((chains,), horizons * horizon), horizon)
        paths[..., number] = band.values(draws, task.steps, task.dt, {})
    return paths


def _free_step(simulator: Simulator, like: Tensor, forced: int, names: list[str]) -> Callable[[Tensor], Tensor]:
    """Return the step as a function of rows with a state, its forcing and the named loads. A backend may run it."""

    def step(rows: Tensor) -> Tensor:
        state, forcing, *loads = rows.split([like[0].numel(), forced, *[1] * len(names)], dim=1)
        drawn = {name: own[:, 0] for name, own in zip(names, loads, strict=True)}
        loaded = simulator.with_signals(simulator.stepping.mean_loads(0) | drawn) if names else simulator
        return loaded.step(state.reshape(-1, *like.shape[1:]), forcing, 0).flatten(1)

    with suppress(Exception):  # a user's terms may fail in any way on a backend's stand-ins for tensors
        if simulator.is_traceable:
            (quick := RowMap(step))(torch.nn.functional.pad(like.flatten(1), (0, forced + len(names))))
            return quick
    return step
