"""Monte Carlo estimates of how well a feedback performs."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.control.design import State
from codesign.control.problem import Problem
from codesign.rollouts.diagnosis import undefined_term
from codesign.rollouts.estimates import estimate
from codesign.rollouts.excesses import Excess, excess_of_each_limit, joined
from codesign.rollouts.growth import RUNAWAY, is_only_loaded
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Paths, run_agent, run_uncontrolled
from codesign.rollouts.workload import chunks, efficient_chunk, make_room
from codesign.spde.noise import NoiseSample
from codesign.waiting import counted, waiting_for

Run = Callable[[NoiseSample], Paths]

AVERAGED_OUTPUTS = ("heat_flux", "drag", "lift")


@dataclass(frozen=True)
class Performance:
    """Sample statistics of a feedback's cost and commands."""

    rollouts: int
    objective: float
    objective_stderr: float
    state_cost: float
    control_cost: float
    """These two are means, whatever the objective."""
    costs: Tensor
    """Each rollout's state cost and control cost, (2, rollouts)."""
    rms_error: list[float]
    """The root-mean-square error of each target."""
    mean_command: list[float]
    """Per actuator, the mean of |u|."""
    peak_command: list[float]
    """Per actuator, the largest |u| in any rollout."""
    command_waste: float
    """What the actuators' fields would cost one by one, over what their sum costs."""
    blown_up: int
    """How many rollouts are not finite, or cost a million times the median."""
    undefined_term: str | None
    """What went wrong in one of those, if it met a term that has no value."""
    excesses: list[Excess]
    """How the rollouts break each limit of the running cost, if that was watched."""
    output_means: dict[str, float]
    """The mean over time and space of each of the system's `outputs` for which that says something."""
    drift: Tensor
    """By how much each rollout costs more in the second half of the horizon than in the first."""

    def blow_ups(self, instability: str | None = None) -> str:
        """Say how many rollouts blew up, and why: a term had no value, or else the loop has that instability."""
        count = f"{self.blown_up:,} of {self.rollouts:,} rollouts blow up under this controller"
        cause = self.undefined_term or (instability and f"{instability}.")
        return f"{count}: {cause}" if cause else f"{count}."


class _Sums(NamedTuple):
    """The statistics of one batch. The tensors have a row per rollout."""

    costs: Tensor
    squared_errors: Tensor
    mean_commands: Tensor
    peak_commands: Tensor
    is_only_loaded: Tensor
    output_means: Tensor
    drift: Tensor
    effort_apart: float
    effort: float
    fault: str | None
    excesses: list[Excess]


def saving(objective: float, beside: float) -> float:
    """Return the share by which an objective is below another. Either may be negative, or infinite."""
    if math.isinf(beside) or not beside:
        return float(objective < beside) - float(objective > beside)
    return (beside - objective) / abs(beside)


def measure(loop: ClosedLoop, run: Run, key: tuple[int, ...], rollouts: int) -> Performance:
    """Estimate the performance of `run` on independent rollouts."""
    return _on_the_same_noise(loop, {"run": run}, key, rollouts)["run"]


class Comparison(NamedTuple):
    """A design beside no control, and beside any classical design or rival controller, all on the same noise."""

    result: Performance
    uncontrolled: Performance
    classical: Performance | None = None
    rival: Performance | None = None


@torch.no_grad()
def compare(
    loop: ClosedLoop,
    classical: State | None,
    key: tuple[int, ...],
    rollouts: int,
    rival: Run | None = None,
    watch: Callable[[str, Run], Run] = lambda _, run: run,
) -> Comparison:
    task, agent = loop.task, loop.agent()
    runs: dict[str, Run] = {
        "result": partial(run_agent, task, agent=agent),
        "uncontrolled": partial(run_uncontrolled, task, basis=agent.actuation.basis, learned=agent.learned),
    }
    if classical is not None:
        design = loop.design.with_state(classical)
        own = task.at_values(design.learned.numbers())  # it was made for the learned parameters' start
        runs["classical"] = partial(run_agent, own, agent=ClosedLoop(own, design).agent())
    if rival is not None:
        runs["rival"] = rival
    runs = {name: watch(name, run) for name, run in runs.items()}
    with waiting_for("measuring the design"):
        return Comparison(**_on_the_same_noise(loop, runs, key, rollouts, watched=("result", "rival")))


@torch.no_grad()
def costs_on_the_same_noise(loops: list[ClosedLoop], key: tuple[int, ...], rollouts: int) -> Tensor:
    """Return the (loops, 2, rollouts) costs of several designs for one task, with infinity for a blow-up."""
    batches = []
    for chunk in chunks(range(rollouts), efficient_chunk(loops[0].task.problem)):
        noise = loops[0].sample(key, chunk)
        batches.append(torch.stack([loop.run(noise).terms().costs for loop in loops]))
    return torch.cat(batches, dim=2).nan_to_num(torch.inf, torch.inf)


@torch.no_grad()
def _on_the_same_noise(
    loop: ClosedLoop, runs: Mapping[str, Run], key: tuple[int, ...], rollouts: int, watched: Collection[str] = ()
) -> dict[str, Performance]:
    """Measure each of the runs. Those that are `watched` are also held to the limits of the running cost."""
    problem, batches = loop.task.problem, {name: list[_Sums]() for name in runs}
    for chunk in counted(chunks(range(rollouts), efficient_chunk(problem))):
        make_room(problem)
        noise = loop.sample(key, chunk)
        for name, run in runs.items():
            batches[name].append(_sums(run(noise), loop.design.actuators.zone_count, name in watched))
        del noise  # or the next would be drawn beside it
    return {name: _performance(own, problem) for name, own in batches.items()}


def _sums(paths: Paths, actuators: int, watches_limits: bool) -> _Sums:
    terms, basis, commands = paths.terms(), paths.basis, paths.commands
    sizes = commands.unflatten(-1, (actuators, -1)).square().sum(-1).sqrt()
    half = len(commands) // 2
    own_costs = (basis.from_commands @ basis.gram * basis.from_commands).sum(1)
    return _Sums(
        terms.costs.T,
        paths.task.state_cost.mean_squares(paths.states[1:], paths.noise.signals, paths.noise.parameters),
        sizes.mean(0),
        sizes.amax(0),
        is_only_loaded(paths),
        _output_means(paths),
        terms.objective[len(commands) - half :].sum(0) - terms.objective[:half].sum(0),
        paths.task.dt * ((paths.drives @ basis.to_commands).square() * own_costs).sum().item(),
        terms.control_effort.sum().item(),
        None if terms.state_cost.isfinite().all() else undefined_term(paths),
        excess_of_each_limit(paths) if watches_limits else [],
    )


def _averaged_outputs(problem: Problem) -> list[str]:
    return [name for name in problem.equation.derived_fields if name in AVERAGED_OUTPUTS]


def _output_means(paths: Paths) -> Tensor:
    """Return the (batch, outputs) means."""
    means = [paths.domain_mean(name).mean(0)[:, None] for name in _averaged_outputs(paths.task.problem)]
    return torch.cat([paths.states.new_zeros(paths.states.shape[1], 0), *means], dim=1)


def _performance(batches: Sequence[_Sums], problem: Problem) -> Performance:
    *by_rollout, apart, together, faults, excesses = zip(*batches, strict=True)
    costs, squared_errors, means, peaks, is_loaded, outputs, drift = (
        torch.cat(own).cpu().double() for own in by_rollout
    )
    totals, rollouts = costs.sum(1), len(costs)
    typical = totals.abs().nanmedian().item() or math.inf  # a one-sided cost may be zero in most rollouts
    typical = max(typical, totals.abs().nan_to_num(0, 0).where(is_loaded > 0, 0).max().item())
    is_sound = totals.isfinite() & (totals.abs() <= RUNAWAY * typical)
    estimated, (state_cost, control_cost) = estimate(problem.cost.objective, costs.T), costs.mean(0).tolist()
    return Performance(
        rollouts=rollouts,
        objective=estimated.value,
        objective_stderr=estimated.stderr,
        state_cost=state_cost,
        control_cost=control_cost,
        costs=costs.T,
        rms_error=squared_errors.mean(0).sqrt().tolist(),
        mean_command=means.mean(0).tolist(),
        peak_command=peaks.amax(0).tolist(),
        command_waste=sum(apart) / sum(together) if sum(together) > 0 else 1.0,
        blown_up=rollouts - int(is_sound.sum()),
        undefined_term=next(filter(None, faults), None),
        excesses=[joined(own) for own in zip(*excesses, strict=True)],
        output_means=dict(zip(_averaged_outputs(problem), outputs.mean(0).tolist(), strict=True)),
        drift=drift,
    )
