"""Stir the loop for one horizon, and then let it run on with its noise off and its set points held.

Loads go off too, but one that can come to stay is also tried at its strongest.

Rollouts come in twins, which share their set points, gains and parameters but are stirred differently.
"""

import copy
import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from codesign.control.controller import Controller, feedback_of
from codesign.control.policies.feedback import Feedback
from codesign.control.task import Task
from codesign.devices import upload
from codesign.errors import InputError
from codesign.evaluation.long_run import HORIZONS
from codesign.evaluation.stability.randomness import Randomness
from codesign.profiles.expressions import quasi_random_draws
from codesign.profiles.sources import Band
from codesign.rollouts.growth import Growth, growth_of
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Paths, run_agent
from codesign.rollouts.streams import Stream
from codesign.rollouts.varied_signals import lasting_loads, with_lasting_loads, without_loads
from codesign.rollouts.workload import comfortable_chunk, make_room
from codesign.spde.noise import NoiseSample
from codesign.spde.normal_numbers import standard_normal

FEWEST_TWINS, MOST_TWINS = 3, 9
EXTREME = 2.576
"""The standard deviations between which 99% of a draw's values lie."""
STIRRING = 0.1
"""The size of the random pushes that tell twins apart even without noise, as a share of the network's usual output."""


class Snapshot(NamedTuple):
    """All that a loop carries from one step to the next, and its commands. Each is float64, with a batch of one."""

    state: Tensor
    queue: Tensor
    """The readings that are on their way."""
    actuators: list[Tensor]
    memory: Tensor
    commands: Tensor


@dataclass(frozen=True)
class QuietRun:
    """Twins 2k and 2k + 1 meet case k, and the cases repeat once there are no more. Case 0 is the nominal one."""

    loop: ClosedLoop
    paths: Paths
    cases: int
    controller: Controller | None
    """What ran in the place of the design's own, if anything."""
    cut_short: str | None = None
    """Why it lasted only one horizon, if it did."""

    @cached_property
    def calm(self) -> Growth:
        return growth_of(self.paths)

    @cached_property
    def sizes(self) -> Snapshot:
        """The usual size of each value, from the first horizon or from the part of it before rollouts run away."""
        goals = self.loop.task.state_cost.goals.abs().amax((0, 2)).cpu()
        basis, network = self.paths.basis, self.loop.design.network
        typical = (network.output_scale / basis.from_commands.norm(dim=1)).max().item()

        def peaks(history: Tensor) -> Tensor:
            early = self.calm.of(history)[: self.loop.task.steps]
            return early.abs().nan_to_num(0, 0).amax((0, 1))[None].double().cpu()

        def floored(sizes: Tensor, share: float) -> Tensor:
            largest = sizes.max().item() if sizes.numel() else 0
            return torch.where(sizes > 0, sizes.clamp(min=share * largest), largest or 1.0)

        state, memory, queue, *actuators = map(peaks, [self.paths.states[1:], *self.paths.memories])
        by_part = state.flatten(2).amax(2, keepdim=True)
        by_part = by_part if self.loop.task.problem.reduction else torch.maximum(by_part, goals[:, None])
        state = floored(by_part, 0).expand_as(state.flatten(2)).reshape(state.shape)
        commands = floored(peaks(self.paths.commands).clamp(min=typical), 1)
        actuators = [torch.full_like(own, commands.max().item()) for own in actuators]
        return Snapshot(state, floored(queue, 1e-3), actuators, floored(memory, 1e-3), commands)

    def mean(self, row: int) -> Snapshot:
        """Return a rollout's mean over the last horizon, which for a limit cycle is near its centre."""
        return self._mean_over(slice(-self.loop.task.steps, None), row)

    def start(self, row: int) -> Snapshot:
        """Return a rollout's first values, with the state on the targets wherever there are any."""
        first, task = self._mean_over(slice(1), row), self.loop.task
        if task.problem.reduction:
            return first
        return first._replace(state=task.state_cost.at_targets(first.state, -1))

    def _mean_over(self, steps: slice, row: int) -> Snapshot:
        histories = [self.paths.states[:-1], self.paths.commands, *self.paths.memories]
        state, commands, memory, queue, *own = (each[steps, row].double().mean(0)[None].cpu() for each in histories)
        return Snapshot(state, queue, own, memory, commands)


@torch.no_grad()
def quiet_run(
    loop: ClosedLoop, seed: int, most_cases: int = MOST_TWINS, controller: Controller | None = None
) -> QuietRun:
    """Simulate the twins. Where the problem does not go on past its horizon, they run for that one, without noise."""
    problem = loop.task.problem
    make_room(problem)
    twins = min(max(comfortable_chunk(problem) // (2 * HORIZONS), FEWEST_TWINS), MOST_TWINS)
    noise, corners, is_loaded = _stirring(loop, seed, twins, min(most_cases, twins))
    cases = len(corners)
    corners, is_loaded = (own[torch.arange(2 * twins) // 2 % cases] for own in (corners, is_loaded))
    try:
        quiet = then_quiet(noise, HORIZONS, _held_set_points(noise, corners))
        quiet = with_lasting_loads(loop.task, without_loads(loop.task, quiet, loop.task.steps), is_loaded)
        return QuietRun(loop, run_with(loop.longer(HORIZONS), quiet, controller), cases, controller)
    except InputError as error:
        calm = without_loads(loop.task, replace(noise, forcing=0 * noise.forcing, sensors=0 * noise.sensors))
        return QuietRun(loop, run_with(loop.longer(1), calm, controller), cases, controller, str(error))


def then_quiet(noise: NoiseSample, horizons: int, set_points: Tensor | None = None) -> NoiseSample:
    """Extend a sample to so many horizons, in which nothing comes from outside but its last signals, or those."""
    held = {"gains": noise.gains[-1], "set_points": noise.set_points[-1] if set_points is None else set_points}
    held["disturbances"] = noise.disturbances[-1]
    extended: Any = {}
    for name, values in noise.exogenous._asdict().items():
        later = held[name] if name in held else torch.zeros_like(values[-1])
        extended[name] = torch.cat([values, later.expand((horizons - 1) * len(values), -1, -1)])
    return replace(noise, **extended)


def run_with(loop: ClosedLoop, noise: NoiseSample, controller: Controller | None) -> Paths:
    """Roll out the design, or a finished controller in its place."""
    agent = loop.agent()
    if controller is not None:
        controller = copy.deepcopy(controller).to(noise.forcing)
        feedback = feedback_of(controller.get_extra_state(), controller.network)
        agent = agent._replace(feedback=_OnTheClock(**vars(feedback), progress=loop.assembly.progress))
    return run_agent(loop.task, noise, agent)


@dataclass(frozen=True)
class _OnTheClock(Feedback):
    """Tells a finished controller's feedback each step's t / horizon, in place of its number."""

    progress: Any = None

    def __call__(
        self, readings: Tensor, state: Tensor | None, set_points: Tensor, memory: Tensor, when: int | Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        return super().__call__(readings, state, set_points, memory, self.progress[when].reshape(1))


def _stirring(loop: ClosedLoop, seed: int, twins: int, most_cases: int) -> tuple[NoiseSample, Tensor, Tensor]:
    """Draw one horizon's noise for the twins. Also return each case's corner, and whether its loads stay on."""
    task, randomness = loop.task, Randomness(loop)
    rows = randomness.rows((seed, Stream.ROBUSTNESS, 2), 2 * twins)
    conditions, lasting = rows[:, rows.shape[1] - randomness.conditions :], _lasting(task, randomness.conditions)
    set_points_move = (task.set_points.samples != task.set_points.samples[:1]).any()
    corners = _corners(len(lasting), fewest=3 if set_points_move else 1)
    numbers, is_loaded = _cases(len(corners), bool(lasting_loads(task)))[:most_cases].T
    conditions[1::2] = conditions[::2]
    columns = torch.tensor(lasting, dtype=torch.long, device=rows.device)
    conditions.index_copy_(1, columns, corners[numbers[torch.arange(2 * twins) // 2 % len(numbers)]].to(rows))
    return stirred(loop, seed, rows), numbers, is_loaded > 0


def stirred(loop: ClosedLoop, seed: int, rows: Tensor) -> NoiseSample:
    """Return the noise that those rows of `Randomness` stand for, with small pushes added."""
    noise, pushes = Randomness(loop).sample(rows), random_pushes(loop, seed, len(rows))
    if not loop.task.forced.has_noise:  # to stir the modes that the actuators cannot reach, too
        pushes = pushes + Randomness(loop.exploring("score_function")).sample(rows).forcing
    return replace(noise, forcing=noise.forcing + STIRRING * pushes)


def random_pushes(loop: ClosedLoop, seed: int, batch: int) -> Tensor:
    """Return the (steps, batch, any) forcing of random commands, which are as large as the network's usual ones."""
    task, fields = loop.task, loop.basis().fields
    normal = standard_normal((seed, Stream.ROBUSTNESS, 3), range(task.steps), batch * len(fields), task.domain)
    return loop.design.network.output_scale * normal.reshape(task.steps, batch, -1) @ fields


def _cases(corners: int, has_lasting_loads: bool) -> Tensor:
    """Return rows of a corner's number and whether loads stay on. If not all fit, each corner still comes early."""
    if not has_lasting_loads:
        return torch.tensor([[number, 0] for number in range(corners)])
    by_turns = [[number, (number + 1) // 2 % 2] for number in range(1, corners)]
    return torch.tensor([[0, 0], [0, 1], *by_turns, *([number, 1 - is_on] for number, is_on in by_turns)])


def _lasting(task: Task, conditions: int) -> list[int]:
    """Return the conditions that still count past the horizon: all but the draws of loads and of noise in a band."""
    signals, passing = task.signals, []
    for name, source, count in zip(signals.names, signals.sources, signals.counts, strict=True):
        passing += [name in task.problem.loads or isinstance(source.stated, Band)] * count
    return [column for column in range(conditions) if column >= len(passing) or not passing[column]]


def _corners(count: int, fewest: int) -> Tensor:
    """Return the middle of so many standard normal draws, and then their extremes: all of those, or opposite pairs."""
    if 2**count < MOST_TWINS:
        signs = torch.tensor([[1, *own] for own in itertools.product([1, -1], repeat=max(count - 1, 0))])[:, :count]
    else:
        signs = torch.cat([torch.ones(1, count), (quasi_random_draws(MOST_TWINS, count) > 0) * 2.0 - 1])
    corners = torch.cat([0 * signs[:1], EXTREME * torch.stack([signs, -signs], dim=1).flatten(0, 1)])
    return corners if count else corners[:fewest]


def _held_set_points(noise: NoiseSample, corners: Tensor) -> Tensor:
    """Return what each rollout holds past the horizon: by turns its last set points, its highest and its lowest."""
    values, rows = noise.set_points, torch.arange(noise.set_points.shape[1], device=noise.set_points.device)
    heights = values.sum(2)
    steps = torch.stack([torch.full_like(rows, len(values) - 1), heights.argmax(0), heights.argmin(0)])
    return values[steps[upload((corners % 3).numpy(), rows.device), rows], rows]
