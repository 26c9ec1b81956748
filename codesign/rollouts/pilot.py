"""Scales the network's two ends from a pilot run, in which only the linear feedback acts, if there is one."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from codesign.control.policies.network import Network
from codesign.errors import require
from codesign.rollouts.diagnosis import require_true_blow_up
from codesign.rollouts.growth import growth_of
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Paths
from codesign.rollouts.streams import Stream, comfortable_chunk

PILOT_ROLLOUTS = 64
FAINTEST = 0.1
"""The least scale of a number in a protected estimate, as a share of the largest."""
UNSCALED = 1e-15
"""The output's scale in the first pilot run, at which a one-sided limit adds no command of its own."""


@torch.no_grad()
def run_pilot(loop: ClosedLoop, seed: int) -> None:
    """Refuse a system that cannot be simulated, and scale the network of one that can."""
    if loop.design.policy.pilot_scaling:
        loop.design.network.output_scale.fill_(UNSCALED)
    paths = _pilot_paths(loop, seed)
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


def _require_effect(loop: ClosedLoop, paths: Paths) -> None:
    """Refuse an actuator that sets a boundary value on which nothing depends, such as a string's velocity."""
    task, fields = loop.task, loop.footprints(loop.design.positions, loop.design.widths).to(paths.states)
    simulator, start = task.simulator_of(paths.noise, 0), paths.states[0, :1].repeat_interleave(len(fields), dim=0)
    pushed, left = (simulator.step(simulator.step(start, own, 0), own, 0) for own in (fields, 0 * fields))
    is_free = np.array([domain.weights > 0 for domain in task.problem.part_domains()])
    message = "the equation does not use that field's boundary value. Name the field whose derivatives it takes."
    require((pushed != left).cpu().numpy()[:, is_free].any(1).all(), "model.actuators.field", message)


@torch.no_grad()
def rescale(loop: ClosedLoop, seed: int, output_share: float = 1.0) -> None:
    """Scale the network again, for a new layout or linear feedback. `output_share` is a factor on its output."""
    _set_scales(loop, _pilot_paths(loop, seed), output_share)


def _pilot_paths(loop: ClosedLoop, seed: int) -> Paths:
    run = loop.run_uncontrolled if loop.design.linear is None else loop.run
    return run(loop.sample((seed, Stream.PILOT, 0), range(min(PILOT_ROLLOUTS, comfortable_chunk(loop.task.problem)))))


def _set_scales(loop: ClosedLoop, paths: Paths, output_share: float) -> None:
    if not loop.design.policy.pilot_scaling:
        return
    task, network, calm = loop.task, loop.design.network, growth_of(paths)
    objective = calm.of(paths.terms().objective).double().sum(0).mean().item() * task.steps / calm.steps

    # A field's typical size covers both where it goes by itself and where it is asked to go.
    by_field = (paths.states[: calm.steps + 1, calm.is_calm] + loop.level).flatten(3)
    variance, mean = torch.var_mean(by_field, dim=(0, 1, 3), correction=0)
    level = loop.level.flatten(1)
    targeted, goal = task.state_cost.importance > 0, task.state_cost.goals.double() + level

    def over_targets(values: Tensor, otherwise: Tensor) -> Tensor:
        return torch.where(targeted.any(1), (values.mean(0) * targeted).sum(1) / targeted.sum(1), otherwise)

    size = (variance + over_targets((goal - mean[:, None]) ** 2, 0 * mean)).sqrt()
    size = torch.where(size > 0, size, 1)
    # Inputs are measured from the targets. A drive toward them then starts out as negative feedback;
    # measured from the free state it starts out as positive feedback, and the loop can go unstable.
    centre = torch.where(targeted, goal.mean(0), over_targets(goal, mean)[:, None])
    relative = (centre - level).view_as(paths.states[0, :1]).to(paths.states)
    measurement, reading_level = loop.measurement()
    network.input_shift[: network.readings] = measurement(relative)[0] + reading_level
    if loop.design.sensors.exist and loop.design.sensed.readouts:  # they read no part of the state, so are measured
        readings = measurement(calm.of(paths.states[1:]).flatten(0, 1)) - measurement(relative)
        sizes_read = readings.double().unflatten(1, (len(loop.design.sensed.parts), -1)).square().mean((0, 2)).sqrt()
        sizes_read = torch.where(sizes_read > 0, sizes_read, 1)
    else:
        sizes_read = size if task.stepping.reduction else torch.stack([size[part] for part in loop.design.sensed.parts])
    network.input_scale[: network.readings] = sizes_read.repeat_interleave(network.readings // len(sizes_read))
    if task.set_points:
        network.input_shift[network.readings :] = task.set_points.means.mean(0)
        network.input_scale[network.readings : network.told] = task.set_points.spreads
    if len(network.input_scale) > network.told:  # what the filters hold depends on the scales above
        memories = calm.of(loop.memories(paths.noise))
        held = memories.double().square().mean((0, 1)).sqrt()
        network.input_scale[network.told :] = torch.where((held > 0) & held.isfinite(), held, 1)
        if loop.design.must_settle and loop.design.linear is not None and loop.design.linear.memory_size:
            _protect_estimate(loop.design.network, held[: loop.design.linear.memory_size] > 0)

    # A tenth of the drive that would cost as much as the pilot did.
    drive = 0.1 * math.sqrt(2 * abs(objective) / task.problem.horizon) or 1.0
    fields = paths.basis.fields
    per_command = paths.basis.from_commands.diagonal()
    drive = min(drive, ((loop.ratings.high - loop.ratings.low).double() / 2 * per_command).max().item())
    # Where control is cheap that is far too much: it must not move the state by its size in one step.
    simulator = task.simulator_of(paths.noise, 0)
    start = simulator.reset(paths.noise.draws[:1].expand(len(fields), -1))
    pushed = simulator.step(start, drive * fields, 0) - simulator.step(start, 0 * fields, 0)
    overshoot = (pushed.flatten(2).abs().amax((0, 2)) / size).max().item()
    network.output_scale.fill_(output_share * drive / max(1.0, overshoot))
    if tracked := len(network.input_scale) - network.told - loop.design.policy.memory_size:
        in_use = calm.of(paths.commands).square().mean((0, 1)).sqrt()
        typical = torch.maximum(in_use, drive / max(1.0, overshoot) / per_command)
        network.input_scale[-tracked:] = typical.repeat(tracked // len(typical))


def _protect_estimate(network: Network, is_used: Tensor) -> None:
    """Keep the network from writing to the Kalman filter's estimate, and from magnifying its faintest numbers.

    Either lets it form slow loops, which no horizon is long enough to show, and which a changed plant makes unstable.
    """
    scales = network.input_scale[network.told :][: len(is_used)]
    scales.copy_(torch.where(is_used, scales.clamp(min=FAINTEST * (scales * is_used).max()), scales))
    if network.writer is not None:
        network.writable = pad(~is_used, (0, len(network.writer) - len(is_used)), value=True).to(scales)
