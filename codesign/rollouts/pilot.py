"""Scales the network's two ends from a pilot run, in which only the linear feedback acts, if there is one."""

import math

import numpy as np
import torch
from torch import Tensor

from codesign.control.design import Design
from codesign.errors import require, warn
from codesign.rollouts.diagnosis import require_true_blow_up
from codesign.rollouts.excitation import excited, telling_commands
from codesign.rollouts.growth import Growth, growth_of
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Paths
from codesign.rollouts.sensing import felt_by
from codesign.rollouts.spec_checks import check_specs
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import CHUNK_NUMBERS, comfortable_chunk

PILOT_ROLLOUTS = 64
UNSCALED = 1e-15
"""The output's scale in the first pilot run, at which a one-sided limit adds no command of its own."""


@torch.no_grad()
def run_pilot(loop: ClosedLoop, seed: int) -> None:
    """Refuse a system that cannot be simulated, and scale the network of one that can."""
    loop = loop.from_the_start()
    _warn_of_idle_memory(loop)
    if loop.design.policy.pilot_scaling:
        loop.design.network.output_scale.fill_(UNSCALED)
    paths = _pilot_paths(loop, seed)
    check_specs(paths)
    if not paths.states.isfinite().all():
        require_true_blow_up(paths)
    elif loop.task.state_cost.running:
        message = (
            "is not a number at states that rollouts reach. Guard each sqrt, log and power, as in sqrt(max(u, 0))."
        )
        require(not paths.terms().state_cost.isnan().any(), "model.problem.cost.running", message)
    if loop.design.placement.sets_values:
        _require_effect(loop, paths)
    _set_scales(loop, paths, 1.0)


def _warn_of_idle_memory(loop: ClosedLoop) -> None:
    design = loop.design
    has_filter = design.linear is not None and design.linear.memory_size
    if design.policy.network is not None and design.policy.memory_size and not (has_filter or design.must_settle):
        warn("model.policy.memory has no effect here: there is no Kalman filter, and the network keeps its own memory.")


def _require_effect(loop: ClosedLoop, paths: Paths) -> None:
    """Refuse an actuator that sets a boundary value on which nothing depends, such as a string's velocity."""
    task, fields = loop.task, loop.footprints(loop.design.positions, loop.design.widths).to(paths.states)
    simulator, start = task.simulator_of(paths.noise, 0), paths.states[0, :1].repeat_interleave(len(fields), dim=0)
    pushed, left = (simulator.step(simulator.step(start, own, 0), own, 0) for own in (fields, 0 * fields))
    is_free = np.array([domain.weights > 0 for domain in task.problem.part_domains()])
    message = "the equation does not use that field's boundary value. Name the field whose derivatives it takes."
    is_moved = task.stepping.fields.without_history(pushed != left)
    require(is_moved.cpu().numpy()[:, is_free].any(1).all(), "model.actuators.field", message)


@torch.no_grad()
def rescale(loop: ClosedLoop, seed: int, output_share: float = 1.0) -> None:
    """Scale the network again, for a new layout or linear feedback. `output_share` is a factor on its output."""
    loop = loop.from_the_start()
    _set_scales(loop, _pilot_paths(loop, seed), output_share)


def _pilot_paths(loop: ClosedLoop, seed: int) -> Paths:
    run = loop.run_uncontrolled if loop.design.linear is None else loop.run
    noise = loop.sample((seed, Stream.PILOT, 0), range(min(PILOT_ROLLOUTS, comfortable_chunk(loop.task.problem))))
    return run(excited(loop, noise, seed))


def _set_scales(loop: ClosedLoop, paths: Paths, output_share: float) -> None:
    if not loop.design.policy.pilot_scaling:
        return
    design, calm = loop.design, growth_of(paths)
    centres, sizes = _fields_centres_and_sizes(loop, paths, calm)
    design.network.scale_inputs(*_inputs_centres_and_sizes(loop, paths, calm, centres, sizes))
    drive = _typical_drive(loop, paths, calm, sizes)
    echoes = _echoes(design, output_share * drive)
    design.network.scale_memory(lambda: calm.of(loop.memories(paths.noise)), echoes, design.must_settle)

    def typical_commands() -> Tensor:
        in_use = calm.of(paths.commands).square().mean((0, 1)).sqrt()
        return torch.maximum(in_use, drive / paths.basis.from_commands.diagonal())

    design.network.scale_output(output_share * drive, typical_commands)


def _echoes(design: Design, drive: float) -> Tensor | None:
    """Return how far one step of drives of that size moves each number of a Kalman filter that is told of them."""
    intake = design.linear.intake if design.linear is not None and design.tells_filter else None
    return None if intake is None else drive * intake.square().sum(1).mean(0).sqrt()


def _fields_centres_and_sizes(loop: ClosedLoop, paths: Paths, calm: Growth) -> tuple[Tensor, Tensor]:
    """Return the state about which inputs are centred, with a batch of one, and each field's typical size."""
    task = loop.task
    # A field's typical size covers both where it goes by itself and where it is asked to go.
    stride = math.ceil(paths.states[1:].numel() / CHUNK_NUMBERS)
    by_field = (paths.states[: calm.steps + 1 : stride, calm.is_calm] + loop.level).flatten(3)
    variance, mean = torch.var_mean(by_field, dim=(0, 1, 3), correction=0)
    level = loop.level.flatten(1)
    targeted, goal = task.state_cost.importance > 0, task.state_cost.goals.double() + level

    def over_targets(values: Tensor, otherwise: Tensor) -> Tensor:
        return torch.where(targeted.any(1), (values.mean(0) * targeted).sum(1) / targeted.sum(1), otherwise)

    size = (variance + over_targets((goal - mean[:, None]) ** 2, 0 * mean)).sqrt()
    # Inputs are measured from the targets. A drive toward them then starts out as negative feedback;
    # measured from the free state it starts out as positive feedback, and the loop can go unstable.
    centre = torch.where(targeted, goal.mean(0), over_targets(goal, mean)[:, None])
    return (centre - level).view_as(paths.states[0, :1]).to(paths.states), torch.where(size > 0, size, 1)


def _inputs_centres_and_sizes(
    loop: ClosedLoop, paths: Paths, calm: Growth, centre: Tensor, size: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the physical centre and the typical size of each reading, and then of each set point."""
    task, sensed, (measurement, reading_level) = loop.task, loop.design.sensed, loop.measurement()
    centres = measurement(centre)[0] + reading_level
    if sensed.count and (sensed.readouts or sensed.accelerometers or sensed.own_parts):  # no one part gives their size
        if sensed.accelerometers:
            readings = calm.of(measurement.along(paths.states[:-1], felt_by(measurement, task, paths.noise)))
            readings = readings.flatten(0, 1)
        else:
            readings = measurement(calm.of(paths.states[1:]).flatten(0, 1)) - measurement(centre)
        sizes = readings.double().unflatten(1, (len(sensed.parts), -1)).square().mean((0, 2)).sqrt()
        sizes = torch.where(sizes > 0, sizes, 1)
    else:
        sizes = size if task.stepping.reduction else torch.stack([size[part] for part in sensed.parts])
    sizes = sizes.repeat_interleave(len(centres) // len(sizes))
    if not task.set_points:
        return centres, sizes
    set_points = task.set_points
    return torch.cat([centres, set_points.means.mean(0).to(centres)]), torch.cat([sizes, set_points.spreads.to(sizes)])


def _typical_drive(loop: ClosedLoop, paths: Paths, calm: Growth, size: Tensor) -> float:
    task = loop.task
    if (commands := telling_commands(loop)) is not None:
        return (commands * paths.basis.from_commands.diagonal()).median().item()
    objective = calm.of(paths.terms().objective).double().sum(0).mean().item() * task.steps / calm.steps
    # A tenth of the drive that would cost as much as the pilot did.
    drive = 0.1 * math.sqrt(2 * abs(objective) / task.problem.horizon) or 1.0
    fields = paths.basis.fields
    per_command = paths.basis.from_commands.diagonal()
    within_limits = ((loop.ratings.high - loop.ratings.low).double() / 2 * per_command).max().item()
    drive = min(drive, within_limits)
    # Where control is cheap that is far too much: it must not move the state by its size in one step.
    simulator = task.simulator_of(paths.noise, 0)
    start = simulator.reset(paths.noise.draws[:1].expand(len(fields), -1))

    derived = len(task.problem.equation.derived_fields)  # a pressure, for one, leaps with any command

    def overshoot(drive: float) -> float:
        pushed = simulator.step(start, drive * fields, 0) - simulator.step(start, 0 * fields, 0)
        return (pushed.flatten(2).abs().amax((0, 2)) / size)[: len(size) - derived].max().item()

    if loop.footprints.is_free and not loop.design.actuators.command_price:  # then only its effect sizes a drive
        larger = (drive * 10**power for power in range(16))
        drive = next((each for each in larger if overshoot(each) >= 1), drive)
    return min(drive / max(1.0, overshoot(drive)), within_limits)
