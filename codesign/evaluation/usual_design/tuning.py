"""Tune PID loops on the real system: a scan of wirings and gains, and then descent from the best few."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from scipy.optimize import minimize
from torch import Tensor

from codesign.errors import InputError
from codesign.evaluation.usual_design.wiring import Gains, Wiring
from codesign.rollouts.agent import Agent
from codesign.rollouts.paths import run_agent

SIZES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
ROUNDS = ((3, 30), (2, 30), (1, 100))
"""How many tunings go into each round, and their updates in it."""
RETUNING, LEARNING_RATE, TRIALS_PER_UPDATE = 50, 0.15, 2


class Tuning(NamedTuple):
    wiring: Wiring
    gains: Gains
    settings: Tensor
    loss: float = math.inf

    @property
    def agent(self) -> Agent:
        return self.wiring.agent(self.gains, self.settings)


def tuned(wirings: list[Wiring], has_gradient: bool, earlier: Tuning | None = None) -> Tuning:
    """Return the best loops. Each wiring enters with its best PI gains, and with its best for damping.

    An `earlier` tuning of other hardware enters too, on the wiring that it suits best.
    """
    scans = [scan for wiring in wirings for scan in _scans(wiring)]
    if earlier:
        scans.append([earlier._replace(wiring=wiring) for wiring in wirings])
    entrants = [min(map(_scored, scan), key=lambda own: own.loss) for scan in scans]
    improved = _descended if has_gradient else _searched
    for count, updates in ROUNDS:
        entrants = [improved(own, updates) for own in sorted(entrants, key=lambda own: own.loss)[:count]]
    return entrants[0]


def retuned(tuning: Tuning, has_gradient: bool) -> Tuning:
    """Go on from a tuning, after the cost has changed."""
    return (_descended if has_gradient else _searched)(_scored(tuning), RETUNING)


def _scans(wiring: Wiring) -> Iterator[list[Tuning]]:
    """With a delay, either sign of a position or a rate may damp."""
    settings, samples = wiring.first_settings(), wiring.samples
    yield [
        Tuning(wiring, Gains(size, size / (slowness * samples), 0), settings) for size in SIZES for slowness in (1, 5)
    ]
    signed = [sign * size for sign, size in itertools.product((1, -1), SIZES[:4])]
    dampers = [Gains(0, 0, samples * size) for size in signed] + [Gains(-size, 0, 0) for size in SIZES[:3]]
    yield [Tuning(wiring, gains, settings) for gains in dampers]


def _loss(tuning: Tuning) -> Tensor:
    hardware = tuning.wiring.hardware
    try:
        costs = run_agent(hardware.loop.task, hardware.noise, tuning.agent).terms().costs
    except InputError:  # a plant may refuse the states of a bad tuning
        return torch.tensor(math.inf)
    return hardware.loop.task.problem.cost.objective.value(*costs)


@torch.no_grad()
def _scored(tuning: Tuning) -> Tuning:
    return tuning._replace(loss=_loss(tuning).nan_to_num(math.inf, math.inf).item())


@torch.enable_grad()
def _descended(best: Tuning, updates: int) -> Tuning:
    settings = best.settings.clone().requires_grad_()
    optimizer = torch.optim.Adam([settings], betas=(0.8, 0.95))
    for update in range(updates):
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - update / updates) * min(1, (update + 1) / 5)
        loss = _loss(best._replace(settings=settings))
        if (value := loss.item()) < best.loss:
            best = best._replace(settings=settings.detach().clone(), loss=value)
        if not math.isfinite(value):
            break
        (settings.grad,) = torch.autograd.grad(loss / (abs(value) or 1), settings)
        optimizer.step()
    return best


def _searched(first: Tuning, updates: int) -> Tuning:
    """Tune all loops alike by Nelder and Mead's method, for a system that has no gradient."""

    def changed(changes: Tensor) -> Tuning:
        return _scored(first._replace(settings=first.settings + torch.as_tensor(changes).to(first.settings)[:, None]))

    simplex = 0.5 * torch.eye(len(first.settings) + 1, len(first.settings)).numpy()
    options = {"maxfev": TRIALS_PER_UPDATE * updates, "initial_simplex": simplex}
    found = minimize(lambda own: min(changed(own).loss, 1e300), simplex[-1], method="Nelder-Mead", options=options)
    return changed(found.x)
