"""Form the losses, each a weighted sum of the terms of a batch of rollouts, with the weights held fixed.

The exponential weights follow from Girsanov's theorem: Evans, Kendall, Boutselis and Theodorou (RSS 2020),
"Spatio-Temporal Stochastic Optimization: Theory and Applications to Optimal Control and Co-Design".
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from codesign.control.cost import Cost
from codesign.control.losses import Gradient, Loss
from codesign.control.settings import ModelSettings
from codesign.rollouts import stress
from codesign.rollouts.paths import Terms

COOLING_UPDATES = 100
"""The updates over which β falls to zero, where the loss is differentiated through the solver."""
DIFFERENCED_SHARE = 1 / 8
"""The share of the rollouts that is differentiated where that takes finite differences."""


@dataclass(frozen=True)
class Weighting:
    """The weights of one update, with their effective sample size and their tempering β."""

    factors: dict[str, Tensor]
    """The (steps or 1, rollouts) factors on each term, by its name."""
    effective_sample_size: Tensor
    tempering: Tensor

    def loss(self, terms: Terms, rollouts: slice = slice(None)) -> Tensor:
        """The share of the loss that comes from `terms`, those of the given rollouts."""
        shares = [(factor[:, rollouts] * getattr(terms, name)).sum() for name, factor in self.factors.items()]
        return sum(shares[1:], shares[0])


def pairs_help(cost: Cost, gradient: Gradient) -> bool:
    """Tell whether antithetic pairs lower that gradient's variance.

    The two of a pair share their draws and often their cost, which halves the few rollouts in a tail. The score
    function still needs them, since they cancel the part of the cost that the noise did not cause.
    """
    return cost.is_mean or gradient == "score_function"


@torch.no_grad()
def weigh_update(terms: Terms, model: ModelSettings, gradient: Gradient, cooled: float, stressed: int = 0) -> Weighting:
    """Weigh all rollouts of an update against each other, for that kind of gradient.

    Args:
        cooled: How far a pathwise gradient's β has fallen, from 0 at first to 1 or more once it is zero.
        stressed: How many of the first rollouts met stronger noise than the problem states.
    """
    loss, problem, rho = model.loss, model.problem, model.problem.rho_in_force
    if gradient == "score_function":
        return weigh(terms, loss, rho, bool(model.actuators.command_price), model.noise_prices_control)
    share = loss.min_ess + (1 - loss.min_ess) * cooled if loss.kind == "exponentiated" else 1.0
    return _through_solver(terms.objective.double().sum(0), rho, share, stressed, problem.equation.is_black_box)


@torch.no_grad()
def weigh(terms: Terms, loss: Loss, rho: float, is_priced: bool = True, noise_prices_control: bool = True) -> Weighting:
    """Weigh rollouts for the score-function gradient. Commands that have no price need no weights.

    If the noise prices control, N brings in the gradient of P. Otherwise P is differentiated directly.
    """
    objective = terms.objective.double()
    count, one = objective.shape[1], objective.new_ones(())

    # -ρ J~ from each step onward. A step's noise cannot change the cost before it.
    exponents = objective.add(terms.noise_term, alpha=noise_prices_control / math.sqrt(rho)).mul_(-rho)
    if loss.kind == "printed":
        weights = exponents.sum(0, keepdim=True).softmax(1)
        factors = {"noise_term": -math.sqrt(rho) * weights, "control_effort": -rho / 2 * weights}
        return Weighting(factors, 1 / weights.square().sum(), one)
    exponents = exponents.flip(0).cumsum(0).flip(0) if loss.cost_to_go else exponents.sum(0, keepdim=True)
    beta = tempering(exponents[0], loss.min_ess * count) if loss.min_ess else one
    weights = (beta * exponents).softmax(1)
    factors = {"noise_term": torch.rsub(weights, math.sqrt(rho) * loss.centred / count, alpha=math.sqrt(rho))}
    if is_priced:
        factors["command_cost"] = beta * rho * weights
    if not noise_prices_control:
        factors["control_effort"] = beta * rho / 2 * weights
    return Weighting(factors, vector_norm(weights[0]) ** -2, beta)


def _through_solver(objectives: Tensor, rho: float, effective_share: float, stressed: int, thins: bool) -> Weighting:
    """Weigh each rollout's own objective. That is the gradient of  -log mean exp(-β ρ objective) / (β ρ)."""
    ordinary = objectives[stressed:]
    count = len(ordinary)
    beta = tempering(-rho * ordinary, effective_share * count) if effective_share < 1 else ordinary.new_zeros(())
    weights = (-beta * rho * ordinary).softmax(0)
    factor = torch.nn.functional.pad(weights, (stressed, 0), value=stress.WEIGHT / count)[None]
    size = weights @ ordinary.abs()
    factor = factor / torch.where(size > 0, size, 1)  # relative to the objective, so that clipping is free of units
    if thins:
        factor = factor * _thinning(factor[0] * objectives.abs(), math.ceil(DIFFERENCED_SHARE * count))
    factors = {"state_cost": factor, "control_effort": factor / 2, "command_cost": factor}
    return Weighting(factors, vector_norm(weights) ** -2, beta)


def _thinning(sizes: Tensor, count: int) -> Tensor:
    """Pick at most `count` entries by systematic sampling in proportion to size. Each gets 1 / its chance, others 0."""
    chances = (count * sizes / sizes.sum()).clamp(max=1)
    is_picked = chances.cumsum(0).round().diff(prepend=chances.new_zeros(1)) > 0
    return torch.where(is_picked, 1 / chances, 0)


def tempering(exponents: Tensor, sample_size: float, candidates: int = 32) -> Tensor:
    """The largest β ≤ 1 at which softmax(β exponents) has that effective sample size.

    Two scans of log β and an interpolation: no host sync, and continuous in the exponents.
    """
    exponents = exponents - exponents.max()
    shares = torch.linspace(0, 1, candidates, dtype=exponents.dtype, device=exponents.device)
    logs = torch.lerp((-1e-3 / exponents.min()).abs().log().clamp(max=-1), shares[0], shares)
    for scan in range(2):
        sizes = vector_norm(torch.outer(logs.exp(), exponents).softmax(1), dim=1) ** -2
        first_short = (sizes >= sample_size).sum().clamp(1, candidates - 1)
        bracket = torch.stack([first_short - 1, first_short])
        low, high = logs[bracket]
        logs = logs if scan else torch.lerp(low, high, shares)
    above, below = sizes[bracket] - sample_size
    return torch.lerp(low, high, torch.where(below >= 0, 1, above / (above - below))).exp()
