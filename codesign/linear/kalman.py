"""The time-varying Kalman filter, with delayed readings as further states.

Kalman (1960), "A new approach to linear filtering and prediction problems".
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from codesign.linear.lqr import without_end
from codesign.linear.model import LinearModel, each
from codesign.linear.transitions import less_product, mT, solved, symmetric, times, transitions


@dataclass(frozen=True)
class MeasuredSystem:
    """How a state's deviation from its mean moves and is read, for each of several layouts of sensors.

    Readings that are still on their way are part of this state, after the model's own.
    """

    transition: list[Tensor]
    noise_covariance: list[Tensor]
    initial_covariance: Tensor
    readout: Tensor
    """The (layouts, readings, size) output matrices."""
    variances: Tensor
    """The variances of the readings' errors."""
    period: int
    """The steps from one sample to the next. Nothing is read in between."""

    def widened(self, rows: Tensor) -> Tensor:
        """Pad rows that act on the model's state with zeros for the delayed readings."""
        return pad(rows, (0, self.readout.shape[-1] - rows.shape[-1]))

    def filter(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each step's Kalman gain, the readings' covariance with the prior error, and the posterior's own."""
        readout, errors, forward = self.readout.contiguous().numpy(), self.variances.diag().numpy(), transitions()
        error, nothing = self.initial_covariance.expand(len(readout), -1, -1).numpy(), np.zeros_like(readout)
        for step, (transition, noise) in enumerate(zip(self.transition, self.noise_covariance, strict=True)):
            gain, seen = mT(nothing), nothing
            if step % self.period == 0:
                seen = times(readout, error)
                gain = mT(solved(seen @ mT(readout) + errors, seen))
                error = less_product(error, gain, seen)
            yield gain, seen, error
            error = symmetric(forward(transition).sandwich(error))
            error += noise.numpy()

    @np.errstate(all="ignore")
    def settled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return what `filter` yields at a sample once the middle of the horizon has lasted without end."""
        order = self.readout.shape[-1]
        transition, noise = (without_end(own, self.period, order) for own in (self.transition, self.noise_covariance))
        return deque(replace(self, transition=transition, noise_covariance=noise).filter(), self.period)[0]


def measured_system(model: LinearModel, probes: Tensor, variances: Tensor, delay: int, period: int) -> MeasuredSystem:
    """Attach sensors to a model, given (layouts, readings, unknowns) probes on the task's state.

    If the model has states for measured signals, all of those signals follow the readings, without their delay.
    """
    system = _with_sensors(model, probes, variances, delay, period)
    if model.told is None:
        return system
    readout = torch.cat([system.readout, system.widened(model.told.rows).expand(len(probes), -1, -1)], dim=1)
    return replace(system, readout=readout, variances=torch.cat([variances, model.told.variances]))


def _with_sensors(model: LinearModel, probes: Tensor, variances: Tensor, delay: int, period: int) -> MeasuredSystem:
    readout = model.readout(probes)
    start = model.initial_moment - torch.outer(model.initial_mean, model.initial_mean)
    if not delay:
        return MeasuredSystem(model.transition, model.noise_covariance, start, readout, variances, period)
    layouts, readings, order = readout.shape
    waiting = delay * readings
    identity = torch.eye(order + waiting, dtype=torch.float64).expand(layouts, -1, -1)
    queue = torch.cat([pad(readout, (0, waiting)), identity[:, order:-readings]], dim=1)
    at_rest = torch.cat([identity[:, :order, :order], *[readout] * delay], dim=1)

    def with_queue(matrix: Tensor) -> Tensor:
        return torch.cat([pad(matrix, (0, waiting)).expand(layouts, -1, -1), queue], 1)

    transition = each(model.transition, with_queue)
    noise = each(model.noise_covariance, lambda matrix: pad(matrix, (0, waiting, 0, waiting)))
    return MeasuredSystem(transition, noise, at_rest @ start @ at_rest.mT, identity[:, -readings:], variances, period)


def delayed(history: Tensor, steps: int) -> Tensor:
    """Shift a history later by some steps, repeating its first entry meanwhile."""
    if not steps:
        return history
    return torch.cat([history[:1].expand(steps, *history.shape[1:]), history])[: len(history)]
