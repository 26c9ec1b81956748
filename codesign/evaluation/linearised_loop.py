"""Linearise the plant and the controller at an equilibrium of the loop, as discrete systems at its period."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.control.controller import Controller
from codesign.control.hardware.base_motion import base_acceleration
from codesign.errors import InputError, require
from codesign.evaluation.fuller_plant import with_shorter_steps
from codesign.evaluation.stability.quiet_run import QuietRun, Snapshot, quiet_run
from codesign.initialization.galerkin import QUICK_UNKNOWNS, model_of
from codesign.initialization.hardware import Hardware
from codesign.initialization.linearization import MAX_UNKNOWNS, NUDGE, NoExactOptimum
from codesign.linear.fixed_point import FixedPoint, fixed_point
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.workload import budget_of
from codesign.space.multifrontal import rough_solves

SAME_SLOPE = 1e-7
"""The share of the usual sizes within which two linearisations of the plant count as one."""
CREEPING = 0.01
"""The share of its usual size by which a field may move in a horizon, and still have an operating point."""
TOO_LARGE = "no small linear model stands for this system"


class OperatingPoint(NamedTuple):
    """The float64 values about which a loop is linearised, each with a batch of one."""

    state: Tensor
    """Measured from the task's level."""
    memory: Tensor
    set_points: Tensor
    commands: Tensor


class LinearisedLoop(NamedTuple):
    """Two systems on deviations from an operating point, each as A, B, C and D. The feedback is positive."""

    plant: list[Tensor]
    """From the commands to the readings. Without sensors, those are the state."""
    controller: list[Tensor]
    """From the readings, followed by the set points, to the commands."""
    point: OperatingPoint
    readings: Tensor
    """The physical readings at that point."""

    def closed(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return A, B and C of the closed loop, from a disturbance of the commands to the commands."""
        (a, b, c, _), (memory, intake, output, direct) = self.plant, self.controller
        intake, direct = intake[:, : len(c)], direct[:, : len(c)]
        to_commands = torch.cat([direct @ c, output], dim=1)
        pushes = torch.cat([b, b.new_zeros(len(memory), b.shape[1])])
        free = torch.block_diag(a, memory)
        free[len(a) :, : len(a)] = intake @ c
        return free + pushes @ to_commands, pushes, to_commands

    def poles(self) -> Tensor:
        """Return the poles of the closed loop."""
        return torch.linalg.eigvals(self.closed()[0])


class Case(NamedTuple):
    """The conditions under which a loop is held. The tensors are float64, with a batch of one."""

    step: Callable[[Tensor, Tensor, int], Tensor]
    """The simulator's, for the case's parameters."""
    set_points: Tensor
    gains: Tensor
    time: int
    """The step at which all that depends on time is frozen."""
    felt: Tensor
    """What reaches the sensors beside the state."""


class Equilibrium(NamedTuple):
    values: Tensor
    linear: LinearisedLoop
    is_far: bool
    """Whether a nonlinear search led far from the guess, so that the loop need not ever go there."""
    creeps: bool
    """Whether it is none in truth, since something slow still drifts."""


class MeanPoint(NamedTuple):
    periods: "PeriodMap"
    case: Case
    found: Equilibrium


def linearised_loop(loop: ClosedLoop, seed: int) -> LinearisedLoop:
    return mean_point(loop, seed).found.linear


@torch.no_grad()
@rough_solves(False)
def mean_point(loop: ClosedLoop, seed: int) -> MeanPoint:
    """Linearise a loop at its mean set points, on average over its gains and parameters; or raise an InputError.

    Where it has no equilibrium, its mean motion serves.
    """
    require_linearisable(loop)
    run, task = quiet_run(loop, seed, most_cases=1), loop.task.exact
    periods = PeriodMap(run)
    gains = periods.ratings.gains.means[:1].repeat_interleave(periods.ratings.repeats, dim=1)
    case = Case(
        task.mean_step, task.set_points.means[-1:], gains, task.steps - 1, periods.felt(task.signals.means[-1:])
    )
    found = periods.equilibrium(case, 0)
    if found and not (found.is_far and not run.calm.runs_away and found.linear.poles().abs().max() > 1):
        return MeanPoint(periods, case, found)  # but a distant unstable one is not where this loop works
    if run.calm.runs_away:
        raise InputError("rollouts run away under this controller, so there is no operating point.")
    return MeanPoint(periods, case, periods.where_it_ends(case, 0))


def require_linearisable(loop: ClosedLoop) -> None:
    require(budget_of(loop.task.problem).linearises, "", f"{TOO_LARGE}.")
    message = "the plant's step depends on more than its arguments, so it cannot be linearised."
    require(not loop.task.problem.equation.is_black_box or loop.task.exact.simulator.is_repeatable, "", message)


class PeriodMap:
    """One period of the loop without noise, as it runs past its horizon, in float64 on the CPU.

    Its values are the plant's and then the controller's memory. The plant's are the field's, the readings on their
    way, and the actuators' own. A large linear field is reduced, and an InputError refuses any other that is too large.

    Args:
        substeps: Into how many parts each step of the field and of the actuators is cut.
    """

    def __init__(self, run: QuietRun, substeps: int = 1) -> None:
        self.run, self.loop, self.task = run, run.loop, run.loop.task.exact
        self.substeps, self.stepped = substeps, with_shorter_steps(self.task, substeps)
        design, hardware = run.loop.design, Hardware(self.stepped, run.loop.design)
        self.projection, self.back = _reduction(run.loop)
        measurement, _, actuation, _ = hardware.agent(design.layout, None, design.sensors.exist)
        self.actuation, self.measurement = replace(actuation, is_sample=None), replace(measurement, errors=None)
        self.ratings, self.controller = hardware.ratings, copy.deepcopy(run.controller) or run.loop.controller()
        self.controller.cpu().double()
        level, state = self.task.stepping.level, run.sizes.state
        self.level = self.measurement(torch.zeros_like(state) if level is None else level[None])
        self.rest = torch.zeros_like(state).flatten(1)
        """The part of the state that a reduced model leaves out."""
        sizes = state.flatten(1) if self.back is None else 1 / (self.back.abs() / state.reshape(-1, 1)).amax(0)[None]
        self.pieces = self._pieces(sizes, run.sizes)
        self.sizes = torch.cat([own.flatten() for own in (*self.pieces, run.sizes.memory)])
        self.order = len(self.sizes) - run.sizes.memory.shape[1]
        self._nudges = NUDGE * torch.cat([self.sizes[: self.order], run.sizes.commands[0]])
        self._slopes: Tensor | None = None

    def case(self, row: int) -> Case:
        """Return the conditions that a rollout of the run meets past its horizon."""
        noise = self.run.paths.noise
        simulator = self.stepped.simulator_of(replace(noise, forcing=noise.forcing[:0]).exact(), row)
        last = (noise.signals, noise.set_points, noise.gains)
        signals, set_points, gains = (own[-1, row, None].cpu().double() for own in last)
        felt = self.felt(signals, {name: own[row, None].cpu() for name, own in noise.parameters.items()})
        return Case(self.stepped.in_step(simulator, signals).step, set_points, gains, self.task.steps - 1, felt)

    def felt(self, signals: Tensor, parameters: dict[str, Tensor] | None = None) -> Tensor:
        """Return what accelerometers feel of the supports in the last step, for (batch, any) signals."""
        if self.measurement.from_base is None:
            return signals[:, :0]
        return base_acceleration(self.task, signals[None], parameters or {}, self.task.steps - 1)[0]

    def values_of(self, snapshot: Snapshot) -> Tensor:
        state = snapshot.state.flatten(1)
        if self.projection is not None and self.back is not None:
            self.rest, state = state - state @ self.projection @ self.back.T, state @ self.projection
        return torch.cat([own.flatten() for own in (*self._pieces(state, snapshot), snapshot.memory)])

    def equilibrium(self, case: Case, row: int) -> Equilibrium | None:
        """Look for the equilibrium from where that rollout ends up, and else from the targets.

        Estimates and integrators may creep on for hundreds of horizons. If the field hardly moves meanwhile, the point
        serves at which all that is quicker than a horizon has settled.
        """
        periods = self.task.steps / self.loop.design.period
        for snapshot, tether in ((self.run.mean, 0), (self.run.mean, 1 / periods), (self.run.start, 0)):
            guess = self.values_of(snapshot(row)) / self.sizes
            if (found := self._fixed_point(case, guess, tether)) is None:
                continue
            distances = (found.point - guess).abs()  # under the tether, each is also the drift in a horizon
            if not tether or distances[: self.pieces[0].numel()].max() < CREEPING:
                is_far = found.jacobians > 2 and distances.max().item() > 0.5
                values = found.point * self.sizes
                return Equilibrium(values, self.linearised(case, values), is_far, bool(tether))
        return None

    def where_it_ends(self, case: Case, row: int) -> Equilibrium:
        """Take a rollout's last mean for the equilibrium."""
        values = self.values_of(self.run.mean(row))
        return Equilibrium(values, self.linearised(case, values), is_far=False, creeps=False)

    def _fixed_point(self, case: Case, guess: Tensor, tether: float) -> FixedPoint | None:
        """Solve for values in units of their sizes, which each period pulls back to the guess by the share `tether`."""

        def advance(scaled: Tensor) -> Tensor:
            return self.advance(case, scaled * self.sizes) / self.sizes - tether * (scaled - guess)

        def jacobian(scaled: Tensor) -> Tensor:
            return self.scaled(self.linearised(case, scaled * self.sizes).closed()[0]) - tether * torch.eye(len(guess))

        with suppress(InputError):  # a plant may refuse the states that the search tries
            return fixed_point(advance, jacobian, guess) if guess.abs().max() < 1 / NUDGE else None
        return None

    def scaled(self, transition: Tensor) -> Tensor:
        """Express the loop's or the plant's transition matrix for values in units of their usual sizes."""
        sizes = self.sizes[: len(transition)]
        return transition * sizes / sizes[:, None]

    def advance(self, case: Case, values: Tensor) -> Tensor:
        _, commands, memory = self._act(case, values)
        following = self.plant(case, torch.cat([values[None, : self.order], commands], dim=1))
        return torch.cat([following[0, : self.order], memory[0]])

    def linearised(self, case: Case, values: Tensor) -> LinearisedLoop:
        (seen, commands, _), own = self._act(case, values), values[None, : self.order]
        point = OperatingPoint(self.parts(own)[0], values[None, self.order :], case.set_points, commands)
        centre = torch.cat([own, commands], dim=1)
        if not self._has_known_slopes(case, centre):
            at_once = budget_of(self.task.problem).solves_at_once
            changes = [self._changes(case, centre, nudges) for nudges in self._nudges.diag().split(at_once)]
            self._slopes = (torch.cat(changes) / self._nudges[:, None]).T
        assert self._slopes is not None
        controller = linearised_controller(self.loop, self.controller, point, seen)
        return LinearisedLoop(_blocks(self._slopes, self.order), controller, point, seen)

    def _has_known_slopes(self, case: Case, centre: Tensor) -> bool:
        """Tell from one random direction whether the last slopes hold here too, as those of a linear plant do."""
        if self._slopes is None:
            return False
        generator = torch.Generator().manual_seed(0)
        nudge = self._nudges * torch.randn(len(self._nudges), generator=generator, dtype=torch.float64)
        error = (self._changes(case, centre, nudge[None])[0] - self._slopes @ nudge)[: self.order]
        return bool((error.abs() <= SAME_SLOPE * self._nudges[: self.order]).all())

    def _changes(self, case: Case, centre: Tensor, nudges: Tensor) -> Tensor:
        ahead, behind = self.plant(case, centre + torch.cat([nudges, -nudges])).chunk(2)
        return (ahead - behind) / 2

    def _act(self, case: Case, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the physical readings, the commands and the next memory."""
        state, queue, *_ = self.parts(values[None, : self.order])
        seen = self.measurement.read(state, queue, case.felt)[0] + self.level
        return seen, *_step(self.loop, self.controller, seen, values[None, self.order :], case.set_points)

    def plant(self, case: Case, inputs: Tensor) -> Tensor:
        """Map rows of the plant's values and the commands to its values a period later and the readings now."""
        (state, queue, *own), commands = self.parts(inputs[:, : self.order]), inputs[:, self.order :]
        if self.loop.driving.trained:  # the actuators enforce limits that the controller may not know
            commands = commands.clamp(self.ratings.low, self.ratings.high)
        readings, time = self.measurement.read(state, queue, case.felt)[0], case.time * self.substeps
        for _ in range(self.loop.design.period):
            queue = self.measurement.read(state, queue, case.felt)[1]
            for _ in range(self.substeps):
                results, own = self.actuation.step(commands, own, case.gains, time)
                state = case.step(state, results[-1] @ self.actuation.basis.fields, time)
        field = state.flatten(1) if self.projection is None else state.flatten(1) @ self.projection
        return torch.cat([field, *(each.flatten(1) for each in (queue, *own)), readings], dim=1)

    def _pieces(self, field: Tensor, snapshot: Snapshot) -> list[Tensor]:
        """List the plant's values. A held command is none of them, since each period begins with a new one."""
        held = len(snapshot.actuators) - len(self.actuation.at_rest(1))
        return [field, snapshot.queue, *snapshot.actuators[held:]]

    def parts(self, values: Tensor) -> list[Tensor]:
        """Split rows of the plant's values into the whole state, the queue and the actuators' states."""
        field, *others = values.split([own.numel() for own in self.pieces], dim=1)
        state = field if self.back is None else self.rest + field @ self.back.T
        shapes = [self.task.stepping.shape, *(own.shape[1:] for own in self.pieces[1:])]
        return [own.reshape(len(values), *shape) for own, shape in zip([state, *others], shapes, strict=True)]


def _reduction(loop: ClosedLoop) -> tuple[Tensor | None, Tensor | None]:
    """Return the (unknowns, order) maps to a large linear system's reduced states and back."""
    task, unknowns = loop.task.exact, loop.task.problem.unknowns
    if unknowns > QUICK_UNKNOWNS:
        with suppress(NoExactOptimum):
            known = model_of(task, loop.design, loop.design.layout, False, QUICK_UNKNOWNS)
            if known.projection is not None and known.model.to_state is not None:
                return known.projection, known.model.to_state
    message = f"the state has {unknowns:,} values, and only a linear system of over {MAX_UNKNOWNS:,} can be reduced."
    require(unknowns <= MAX_UNKNOWNS, "", message)
    return None, None


def _step(
    loop: ClosedLoop, controller: Controller, seen: Tensor, memory: Tensor, told: Tensor
) -> tuple[Tensor, Tensor]:
    """Run the controller past its horizon, on flat physical readings."""
    task, sensors = loop.task.exact, loop.design.sensed.count
    readings = seen.reshape(len(seen), *((-1, sensors) if sensors else task.stepping.shape))
    readings = task.stepping.physical(readings) if task.problem.reduction and not sensors else readings
    return controller.step(readings, 2 * loop.trained.task.problem.horizon, memory, told)


@torch.inference_mode(False)
@torch.enable_grad()
def linearised_controller(
    loop: ClosedLoop, controller: Controller, point: OperatingPoint, seen: Tensor
) -> list[Tensor]:
    """Differentiate the whole controller's step, as it runs past its horizon. Return A, B, C and D."""
    centres, order = [point.memory, seen, point.set_points], point.memory.shape[1]
    # A copy of the inputs for each output gives all rows of the Jacobian in one backward pass.
    copies = torch.cat(centres, dim=1).repeat(order + point.commands.shape[1], 1).requires_grad_()
    memory, readings, set_points = copies.split([centre.shape[1] for centre in centres], dim=1)
    commands, following = _step(loop, controller.cpu().double(), readings, memory, set_points)
    total = torch.cat([following, commands], dim=1).trace() + 0 * copies.sum()  # a network may ignore its inputs
    return _blocks(torch.autograd.grad(total, copies)[0], order)


def _blocks(jacobian: Tensor, order: int) -> list[Tensor]:
    return [block for rows in jacobian.tensor_split([order]) for block in rows.tensor_split([order], dim=1)]
