"""Identify a linear model from rollouts whose forcing is known, without any equation.

This is least squares on POD coordinates, or dynamic mode decomposition with control: Proctor, Brunton and
Kutz (2016), "Dynamic mode decomposition with control".
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from codesign.linear.accelerations import BaseMotion
from codesign.linear.model import LinearModel, ModelCost

MAX_ORDER = 400
SAMPLES_PER_ORDER = 6
MISFIT, TRUNCATED_MISFIT = 1e-3, 0.1
"""Shares of the states' changes that a model may leave unexplained."""
NEGLIGIBLE = 1e-9
"""Singular values below this share of the largest are dropped."""


@dataclass(frozen=True)
class Identified:
    """A linear model of a task, whose state is  z @ projection  for the task's flat state z."""

    model: LinearModel
    projection: Tensor | None
    """The (unknowns, order) map to the model's state, or None if that is z itself."""
    is_faithful: bool
    """Whether it explains the rollouts, as far as its order allows."""
    base: BaseMotion | None = None
    """How the supports move, if accelerometers read that and states of the model stand for some of it."""


class Known(NamedTuple):
    """What a model needs that is known beforehand, and so is not identified."""

    dt: float
    cost: Callable[[Tensor, Tensor], ModelCost]
    """Gives the cost of a model, from its map `back` and the (steps, unknowns) part of the state that it omits."""
    starts: Iterable[Tensor]
    """Batches of first states, from which the start's mean and covariance are taken."""
    noise_covariance: Callable[[Tensor], Tensor]
    """Gives the covariance of  rows @ noise,  for (count, forcing) rows."""


class Matrices(NamedTuple):
    """The constant matrices of a reduced model."""

    transition: Tensor
    from_forcing: Tensor
    noise_covariance: Tensor
    projection: Tensor
    back: Tensor
    """`projection` leads to the model's state and `back` from it. Both are (unknowns, order)."""


def identify(states: Tensor, forcing: Tensor, known: Known) -> Identified:
    """Fit a model to float64 (steps + 1, batch, ...) states under (steps, batch, size) forcing.

    The matrices are constant. What the batch has in common at each step goes into the offsets, so a
    nonlinear system is linearised about its mean path.
    """
    scales = _part_scales(states)
    states, mean, mean_forcing = states.flatten(2), states.flatten(2).mean(1), forcing.mean(1)
    deviations, pushes = states - mean[:, None], (forcing - mean_forcing[:, None]).flatten(0, 1)
    order = min(MAX_ORDER, max(1, len(pushes) // SAMPLES_PER_ORDER))
    directions, sizes = _principal(deviations.flatten(0, 1) / scales, order)
    push_directions, push_sizes = _principal(pushes, order)
    push_projection = push_directions / push_sizes

    def fit(kept: int) -> tuple[Matrices, float]:
        """Fit a model on so many of the directions, and return it with its misfit."""
        own, spreads = directions[:, :kept], sizes[:kept]
        projection, back = own / scales[:, None] / spreads, own * scales[:, None] * spreads
        reduced = deviations @ projection
        before, after = reduced[:-1].flatten(0, 1), reduced[1:].flatten(0, 1)
        causes = torch.cat([before, pushes @ push_projection], dim=1)
        gram = causes.T @ causes
        gram += 1e-13 * gram.diagonal().max() * torch.eye(len(gram), dtype=torch.float64)
        fitted = torch.linalg.solve(gram, causes.T @ after)
        residuals = after - causes @ fitted
        transition, from_forcing = fitted[:kept].T, (push_projection @ fitted[kept:]).T
        covariance = residuals.T @ residuals / len(residuals) + known.noise_covariance(from_forcing)
        misfit = ((residuals * spreads).norm() / ((after - before) * spreads).norm()).item()
        return Matrices(transition, from_forcing, covariance, projection, back), misfit

    matrices, misfit = fit(len(sizes))
    is_faithful = misfit < (TRUNCATED_MISFIT if order in (len(sizes), len(push_sizes)) else MISFIT)
    # Least squares explains a nonlinearity by the faintest directions, with huge gains that hold on this grid alone.
    if not is_faithful and (distinct := int((sizes > MISFIT * sizes[0]).sum())) < len(sizes):
        matrices, _ = fit(distinct)
    return Identified(about_mean(matrices, mean, mean_forcing, known), matrices.projection, is_faithful)


def about_mean(matrices: Matrices, mean: Tensor, mean_forcing: Tensor, known: Known) -> LinearModel:
    """Complete a model so that it follows the flat (steps + 1, unknowns) mean path exactly under the mean forcing."""
    transition, from_forcing, covariance, projection, back = matrices
    steps = len(mean_forcing)
    path, first = mean @ projection, torch.cat([batch.flatten(1) @ projection for batch in known.starts])
    unmoved = mean - path @ back.T  # the part of the mean path that no forcing changes
    return LinearModel(
        known.dt,
        [transition.contiguous()] * steps,
        [from_forcing.contiguous()] * steps,
        [covariance] * steps,
        path[1:] - path[:-1] @ transition.T - mean_forcing @ from_forcing.T,
        *known.cost(back, unmoved[1:]),
        first.mean(0),
        first.T @ first / len(first),
        back,
        unmoved[:-1],
    )


def _part_scales(states: Tensor) -> Tensor:
    """Return each part's spread over the rollouts, once per unknown, so that its units do not matter."""
    spreads = states.var(1).transpose(0, 1).flatten(1).mean(1).sqrt()
    return torch.where(spreads > 0, spreads, 1).repeat_interleave(states[0, 0, 0].numel())


def _principal(samples: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """Return the leading POD modes of the rows as columns, and the rows' root mean square along each."""
    span = None
    if samples.shape[1] > 1.5 * order:  # a random sketch finds them
        mixing = torch.randn(len(samples), order + 20, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        span = torch.linalg.qr(samples.T @ mixing).Q
        samples = samples @ span
    _, sizes, rows = torch.linalg.svd(torch.linalg.qr(samples, mode="r").R, full_matrices=False)
    kept = min(order, int((sizes > NEGLIGIBLE * sizes[0]).sum()))
    directions = rows[:kept].T if span is None else span @ rows[:kept].T
    return directions, sizes[:kept] / len(samples) ** 0.5
