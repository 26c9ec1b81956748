"""Records what a controller sees and remembers in closed loop, and fits linear maps to such records."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from codesign.evaluation.stability.quiet_run import then_quiet
from codesign.rollouts.growth import growth_of
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import run_agent
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import comfortable_chunk
from codesign.spde.noise import NoiseSample

ROLLOUTS, FEWEST_ROLLOUTS, ENOUGH_SAMPLES = 64, 8, 16384
RIDGES = (1e-6, 1e-4, 1e-2, 1.0)


class Usage(NamedTuple):
    """A feedback's inputs at the samples, as (samples, rollouts, any) values on the CPU, measured from their levels."""

    readings: Tensor
    """What the network reads."""
    seen: Tensor
    """What the linear feedback reads: the same, or without sensors the state."""
    set_points: Tensor
    memory: Tensor
    progress: Tensor
    """(samples,): t / horizon."""

    def beside(self, other: "Usage") -> "Usage":
        """Return these rollouts, followed by the other's."""
        joined: Any = [torch.cat(pair, dim=1) for pair in zip(self[:-1], other[:-1], strict=True)]
        return Usage._make([*joined, self.progress])

    def with_sequel(self) -> "Usage":
        """Return these rollouts with one more sample, which is past the horizon and has the last one's inputs."""
        longer = [torch.cat([own, own[-1:]]) for own in self[:-1]]
        return Usage._make([*longer, pad(self.progress, (0, 1), value=1.0)])

    def with_end_of(self, longer: "Usage", sample: int) -> "Usage":
        """Return these rollouts with the last inputs of some longer ones in place of one sample's."""
        changed = [own.clone() for own in self[:-1]]
        for own, other in zip(changed, longer, strict=False):
            own[sample] = other[-1, torch.arange(own.shape[1]) % other.shape[1]]
        return Usage._make([*changed, self.progress])


def with_gain_errors(loop: ClosedLoop, noise: NoiseSample, share: float) -> NoiseSample:
    """In the later half of the rollouts, let each command act too weakly or too strongly, by up to that share."""
    if not share:
        return noise
    batch, generator = len(noise.draws), torch.Generator().manual_seed(0)
    errors = 2 * torch.rand(batch, loop.design.actuated.command_count, generator=generator) - 1
    errors[: batch // 2] = 0
    return noise.with_gains_times(1 + share * errors)


@torch.no_grad()
def usage_of(loop: ClosedLoop, seed: int, gain_error: float = 0.0, settles: bool = False) -> Usage | None:
    """Roll out the design. Return the rollouts that stay calm to the end, or None if there are none.

    Args:
        settles: Whether a longer loop has its noise off and its signals held once the trained horizon is over.
    """
    task, agent, period = loop.task, loop.agent(), loop.design.period
    horizon = loop.trained.task.steps
    wanted = max(FEWEST_ROLLOUTS, ENOUGH_SAMPLES * period // horizon)
    key, rollouts = (seed, Stream.USAGE, 0), range(min(ROLLOUTS, wanted, comfortable_chunk(task.problem)))
    noise = (
        then_quiet(loop.trained.sample(key, rollouts), task.steps // horizon) if settles else loop.sample(key, rollouts)
    )
    paths = run_agent(task, with_gain_errors(loop, noise, gain_error), agent)
    growth = growth_of(paths)
    if growth.steps < task.steps or not growth.is_calm.any():
        return None
    states = paths.states[:-1]
    readings = agent.measurement.along(states, agent.exogenous(task, paths.noise).sensors)
    seen = readings if loop.design.sensors.exist else states.flatten(2)
    histories = readings, seen, noise.set_points, paths.memories[0]
    readings, seen, set_points, memory = (growth.of(own)[::period].cpu() for own in histories)
    if loop.design.integrator is not None and agent.feedback.integrator is None:  # it rests within the horizon
        memory = pad(memory, (0, loop.design.actuated.command_count))
    return Usage(readings, seen, set_points, memory, torch.arange(task.steps)[::period] / horizon)


def regression(features: Tensor, targets: Tensor, importance: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Fit  targets = shift + features @ matrix  to (samples, rollouts, any) values. Return both in float64.

    Its ridge is the one with which half of the rollouts predict the other half best.

    Args:
        importance: A weight for each sample, if they do not count alike.
    """
    features, targets = features.double(), targets.double()
    shares = features.new_ones(len(features)) if importance is None else importance.double()
    centres, means = (shares @ own.mean(1) / shares.sum() for own in (features, targets))
    spreads = (features - centres).square().mean((0, 1)).sqrt()
    spreads = torch.where(spreads > 1e-6 * centres.abs(), spreads, torch.inf)  # a constant explains nothing
    roots = shares.sqrt()[:, None, None]
    scaled, targets = roots * (features - centres) / spreads, roots * (targets - means)
    halves = [(scaled[:, half::2].flatten(0, 1), targets[:, half::2].flatten(0, 1)) for half in (0, 1)]
    grams, moments = [x.T @ x for x, _ in halves], [x.T @ y for x, y in halves]
    per_ridge = len(halves[0][0]) * torch.eye(len(centres), dtype=torch.float64)
    weights = 1 / targets.square().mean((0, 1)).clamp(min=1e-200)

    def held_out_error(ridge: float) -> float:
        matrix = torch.linalg.solve(grams[0] + ridge * per_ridge, moments[0])
        return ((matrix * (grams[-1] @ matrix - 2 * moments[-1])).sum(0) @ weights).item()

    gram, moment = torch.stack(grams).sum(0), torch.stack(moments).sum(0)
    matrix = torch.linalg.solve(gram + min(reversed(RIDGES), key=held_out_error) * per_ridge, moment) / spreads[:, None]
    return means - centres @ matrix, matrix
