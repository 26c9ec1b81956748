"""Linearise the plant with its signals as further inputs, and its targets' errors as further outputs."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.errors import require
from codesign.evaluation.linearised_loop import LinearisedLoop, MeanPoint
from codesign.initialization.linearization import NUDGE
from codesign.space.multifrontal import rough_solves

NEGLIGIBLE = 1e-7
"""The share of a target's largest error pattern under which another is left out."""
MOST_VALUES = 1 << 24


class WholePlant(NamedTuple):
    """A discrete system from the commands and then the signals, to the readings and then the targets' errors.

    A target's first output is its mean error. The squares of all its outputs sum to its mean squared error.
    """

    linear: LinearisedLoop
    from_signals: Tensor
    """The (order, signals) columns of B."""
    errors: list[Tensor]
    """For each target, the (its outputs, order + signals) rows of C beside those of D."""

    def matrices(self) -> list[Tensor]:
        a, b, c, d = self.linear.plant
        order, signals = self.from_signals.shape
        errors = torch.cat([a.new_zeros(0, order + signals), *self.errors])
        direct = torch.block_diag(d, errors[:, order:])
        return [a, torch.cat([b, self.from_signals], dim=1), torch.cat([c, errors[:, :order]]), direct]

    def closed(self) -> tuple[Tensor, Tensor]:
        """Return A of the closed loop, and its B from the signals. The controller is told the first of those."""
        (_, _, to_readings, _), (_, intake, _, direct) = self.linear.plant, self.linear.controller
        transition, pushes, _ = self.linear.closed()
        intake, direct = intake[:, len(to_readings) :], direct[:, len(to_readings) :]
        inputs = torch.cat([self.from_signals, intake.new_zeros(len(intake), self.from_signals.shape[1])])
        inputs[:, : direct.shape[1]] += pushes @ direct
        inputs[len(self.from_signals) :, : direct.shape[1]] += intake
        return transition, inputs


@torch.no_grad()
@rough_solves(False)
def whole_plant(point: MeanPoint) -> WholePlant:
    """Differentiate about the signals' last mean values. Each is held for a period. It may raise an InputError."""
    message = "the targets' errors at all nodes of so large a model would take too much memory."
    require(point.periods.order * point.periods.task.domain.size <= MOST_VALUES, "", message)
    signals = point.periods.task.signals
    centre, nudges = signals.means[-1:], NUDGE * signals.spreads.flatten()
    return WholePlant(point.found.linear, _from_signals(point, centre, nudges), _errors(point, centre, nudges))


def _from_signals(point: MeanPoint, centre: Tensor, nudges: Tensor) -> Tensor:
    periods, case, found = point
    if not periods.task.problem.loads:
        return centre.new_zeros(periods.order, len(nudges))
    signals = centre + torch.cat([nudges.diag(), -nudges.diag()])
    held = torch.cat([found.values[None, : periods.order], found.linear.point.commands], dim=1)
    case = case._replace(step=partial(periods.task.mean_step, signals=signals), felt=periods.felt(signals))
    return _changes(periods.plant(case, held.expand(len(signals), -1))[:, : periods.order]) / nudges


def _errors(point: MeanPoint, centre: Tensor, signal_nudges: Tensor) -> list[Tensor]:
    periods, task = point.periods, point.periods.task
    cost, order = task.state_cost.nodal, periods.order
    nudges = torch.cat([NUDGE * periods.sizes[:order], signal_nudges])
    inputs = torch.cat([point.found.values[None, :order], centre], dim=1) + torch.cat([nudges.diag(), -nudges.diag()])
    states = periods.parts(inputs[:, :order])[0]
    states = task.stepping.physical(states) if task.problem.reduction else states

    def outputs(number: int) -> Tensor:
        errors = cost.errors(number, states[None], task.steps, inputs[None, :, order:])[0]
        weights = cost.targets[number].weights.mean(0).expand(errors.shape[1:]).flatten()
        if not weights.any():  # its nodes then count alike, as in `StateCost.mean_squares`
            weights = torch.ones_like(weights)
        return _mean_and_spread(_changes(errors.flatten(1)), weights / weights.sum()) / nudges

    return [outputs(number) for number in range(len(cost.targets))]


def _changes(results: Tensor) -> Tensor:
    """Turn rows for the nudges forward, followed by those backward, into a column for each nudge."""
    require(results.isfinite().all(), "", "the problem is not defined on both sides of a signal's mean.")
    ahead, behind = results.chunk(2)
    return (ahead - behind).T / 2


def _mean_and_spread(errors: Tensor, shares: Tensor) -> Tensor:
    """Condense (nodes, inputs) errors into their mean, and the fewest rows that have their variance about it."""
    mean = shares @ errors
    _, sizes, patterns = torch.linalg.svd(shares.sqrt()[:, None] * (errors - mean), full_matrices=False)
    counts = sizes > NEGLIGIBLE * max(sizes[0], mean.norm())
    return torch.cat([mean[None], (sizes[:, None] * patterns)[counts]])
