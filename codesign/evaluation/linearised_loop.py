"""Linearise the plant and the controller where the loop settles, as discrete systems at the controller's period."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.errors import InputError, require
from codesign.initialization.galerkin import QUICK_UNKNOWNS, model_of
from codesign.initialization.hardware import Hardware
from codesign.initialization.linearization import MAX_UNKNOWNS, NUDGE, NoExactOptimum
from codesign.rollouts.growth import growth_of
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import comfortable_chunk

SETTLING_HORIZONS, ROLLOUTS = 3, 32


class OperatingPoint(NamedTuple):
    """The float64 means about which the loop settles, each with a batch of one."""

    state: Tensor
    """Measured from the task's level."""
    memory: Tensor
    set_points: Tensor
    commands: Tensor
    sizes: tuple[float, float]
    """The largest state and the largest command."""


class LinearisedLoop(NamedTuple):
    """Two systems on deviations from an operating point, each as A, B, C and D. The feedback is positive."""

    plant: list[Tensor]
    """From the commands to the readings. Without sensors, those are the state."""
    controller: list[Tensor]
    """From the readings, followed by the set points, to the commands."""
    point: OperatingPoint
    readings: Tensor
    """The physical readings at that point."""

    def poles(self) -> Tensor:
        """Return the poles of the closed loop."""
        (a, b, c, _), (memory, intake, output, direct) = self.plant, self.controller
        intake, direct = intake[:, : len(c)], direct[:, : len(c)]
        rows = [torch.cat([a + b @ direct @ c, b @ output], dim=1), torch.cat([intake @ c, memory], dim=1)]
        return torch.linalg.eigvals(torch.cat(rows))


@torch.no_grad()
def linearised_loop(loop: ClosedLoop, seed: int) -> LinearisedLoop:
    """Linearise a loop, or raise an InputError that says why that cannot be done."""
    task, period = loop.task.exact, loop.design.period
    message = "the plant's step depends on more than its arguments, so it cannot be linearised."
    require(not task.problem.equation.is_black_box or task.simulator.is_repeatable, "", message)
    point = _operating_point(loop, seed)
    plant, seen = _plant(loop, point, task.steps // 2 // period * period)
    return LinearisedLoop(plant, _controller(loop, point, seen), point, seen)


def _operating_point(loop: ClosedLoop, seed: int) -> OperatingPoint:
    """Average over the end of long rollouts at the mean set points; or of ordinary ones, if long ones fail."""
    for horizons in (SETTLING_HORIZONS, 1):
        with suppress(InputError):
            long = loop.longer(horizons)
            task = long.task
            noise = long.sample((seed, Stream.FIGURES, 1), range(min(ROLLOUTS, comfortable_chunk(task.problem))), True)
            noise = task.at_mean_set_points(noise)
            paths = long.run(noise)
            if (calm := growth_of(paths)).steps == task.steps:
                memories = long.memories(noise)
                histories = (paths.states[1:], memories, noise.set_points, paths.commands)
                last = [calm.of(own)[-(loop.task.steps + 1) // 2 :].double() for own in histories]
                state, memory, set_points, commands = (own.mean((0, 1))[None].cpu() for own in last)
                sizes = last[0].abs().max().item() or 1.0, last[3].abs().max().item() or 1.0
                return OperatingPoint(state, memory, set_points, commands, sizes)
    raise InputError("rollouts run away under this controller, so there is no operating point.")


def _coordinates(loop: ClosedLoop) -> tuple[Tensor, Tensor]:
    """Return the (unknowns, order) maps to the plant's states and back. A large linear system is reduced."""
    task, unknowns = loop.task.exact, loop.task.problem.unknowns
    if unknowns > QUICK_UNKNOWNS:
        with suppress(NoExactOptimum):
            known = model_of(task, loop.design, loop.design.layout, False, QUICK_UNKNOWNS)
            if known.projection is not None and known.model.to_state is not None:
                return known.projection, known.model.to_state
    message = f"the state has {unknowns:,} values, and only a linear system of over {MAX_UNKNOWNS:,} can be reduced."
    require(unknowns <= MAX_UNKNOWNS, "", message)
    return (torch.eye(unknowns, dtype=torch.float64),) * 2


def _plant(loop: ClosedLoop, point: OperatingPoint, first_step: int) -> tuple[list[Tensor], Tensor]:
    """Take central differences of one period. Return A, B, C and D, and the physical readings at the point.

    Its states are the field's, the readings on their way, and the actuators' own.
    """
    task, design = loop.task.exact, loop.design
    hardware, (projection, back) = Hardware(task, design), _coordinates(loop)
    measurement, _, actuation, _ = hardware.agent(design.layout, None, design.sensors.exist)
    actuation, measurement = replace(actuation, is_sample=None), replace(measurement, errors=None)
    gains = hardware.ratings.gains.means.repeat_interleave(hardware.ratings.repeats, dim=1)
    settled = actuation.at_rest(1)
    for step in range(task.steps):
        settled = actuation.step(point.commands, settled, gains, step)[1]
    centres = [point.state.new_zeros(1, back.shape[1]), measurement.first_queue(point.state), *settled, point.commands]

    def advance(changes: Tensor) -> Tensor:
        pieces = zip(centres, changes.split([centre.numel() for centre in centres], dim=1), strict=True)
        moved = [centre + change.view(len(change), *centre.shape[1:]) for centre, change in pieces]
        reduced, queue, *own, commands = moved
        state = point.state + (reduced @ back.T).unflatten(1, point.state.shape[1:])
        readings = measurement.read(state, queue, commands)[0]
        for step in range(first_step, first_step + design.period):
            queue = measurement.read(state, queue, commands)[1]
            results, own = actuation.step(commands, own, gains, step)
            state = task.mean_step(state, results[-1] @ actuation.basis.fields, step)
        return torch.cat([state.flatten(1) @ projection, *(each.flatten(1) for each in (queue, *own)), readings], dim=1)

    of_states, of_commands = point.sizes
    sizes = [of_states] * centres[1].numel() + [of_commands] * sum(centre.numel() for centre in centres[2:])
    nudges = NUDGE * torch.cat([of_states / back.abs().amax(0), back.new_tensor(sizes)])
    jacobian = ((advance(nudges.diag()) - advance(-nudges.diag())) / (2 * nudges[:, None])).T
    seen = measurement(point.state if task.stepping.level is None else point.state + task.stepping.level)
    return _blocks(jacobian, len(nudges) - point.commands.shape[1]), seen


@torch.enable_grad()
def _controller(loop: ClosedLoop, point: OperatingPoint, seen: Tensor) -> list[Tensor]:
    """Differentiate the whole controller's step, as it runs past its horizon. Return A, B, C and D."""
    controller, sensors = loop.controller().cpu().double(), loop.design.sensed.count
    sees_modes = loop.task.problem.reduction and not sensors
    shape = (1, -1, sensors) if sensors else point.state.shape
    centres, t = [point.memory, seen, point.set_points], 2 * loop.task.problem.horizon

    def step(values: Tensor) -> Tensor:
        memory, readings, set_points = values[None].split([centre.shape[1] for centre in centres], dim=1)
        readings = loop.task.exact.stepping.physical(readings.view(shape)) if sees_modes else readings.view(shape)
        commands, memory = controller.step(readings, t, memory, set_points)
        return torch.cat([memory, commands], dim=1)[0]

    return _blocks(torch.autograd.functional.jacobian(step, torch.cat(centres, dim=1)[0]), point.memory.shape[1])


def _blocks(jacobian: Tensor, order: int) -> list[Tensor]:
    return [block for rows in jacobian.tensor_split([order]) for block in rows.tensor_split([order], dim=1)]
