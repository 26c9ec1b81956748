"""Balanced truncation over a finite horizon, by the square-root method.

Moore (1981), "Principal component analysis in linear systems"; Laub, Heath, Paige and Ward (1987).
"""

import math

import numpy as np
import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from codesign.linear.modal_form import modal_form
from codesign.linear.model import LinearModel, as_matrix, each
from codesign.linear.transitions import LARGE_ORDER, Transition


def truncated(
    model: LinearModel, order: int, pushes: Tensor | None = None, probes: Tensor | None = None
) -> LinearModel:
    """Reduce a model to the `order` directions that are both easy to reach and costly.

    Args:
        pushes: The (count, forcing) fields that actuators can make. By default they can make any.
        probes: The (count, unknowns) rows that sensors read. What they see is kept too.
    """
    if model.order <= order:
        return model
    given, model = model, modal_form(model).model
    into, back = balance(*_gramians(given, model, pushes, probes), order)
    return LinearModel(
        model.dt,
        each(model.transition, lambda matrix: into @ matrix @ back),
        each(model.forcing, lambda matrix: into @ matrix),
        each(model.noise_covariance, lambda matrix: into @ matrix @ into.T),
        model.offset @ into.T,
        each(model.quadratic, lambda own: back.T @ as_matrix(own) @ back),
        model.linear @ back,
        model.constant,
        model.set_points._replace(pulls=model.set_points.pulls @ back),
        into @ model.initial_mean,
        into @ model.initial_moment @ into.T,
        back if model.to_state is None else model.to_state @ back,
        model.rest,
        model.told and model.told._replace(rows=model.told.rows @ back),
    )


def _gramians(
    given: LinearModel, model: LinearModel, pushes: Tensor | None, probes: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the controllability and the observability Gramian, from the matrices of the horizon's middle.

    `model` is the `given` one in any coordinates. The sources of motion count alike in the given ones.
    """
    steps = len(model.transition)
    totals = [source.trace() for source in _sources(given, pushes)]
    shares = [source / total for source, total in zip(_sources(model, pushes), totals, strict=True) if total > 0]
    transition = model.transition[steps // 2] / _growth(given.transition[steps // 2], steps)
    reach, cost = _summed(torch.stack(shares).sum(0), transition, steps), _mean_cost(model)
    if probes is not None:  # together the readings count as much as the cost, whatever their units
        rows = torch.cat([model.readout(probes), model.told.rows]) if model.told else model.readout(probes)
        sizes = (rows @ reach * rows).sum(1)
        rows = rows[sizes > 0] / sizes[sizes > 0, None].sqrt()
        cost = cost + rows.T @ rows * (cost * reach).sum() / max(len(rows), 1)
    return reach, _summed(cost, transition.T, steps)


def _sources(model: LinearModel, pushes: Tensor | None) -> list[Tensor]:
    """Return the second moments of all that moves the state."""
    middle = len(model.transition) // 2
    driven = model.forcing[middle] if pushes is None else model.forcing[middle] @ pushes.T
    return [driven @ driven.T, model.initial_moment, model.offset.T @ model.offset, model.noise_covariance[middle]]


def _mean_cost(model: LinearModel) -> Tensor:
    first, *others = model.quadratic
    return as_matrix(first if all(own is first for own in others) else sum(others, first) / len(model.quadratic))


def balance(reach: Tensor, effect: Tensor, order: int, least: float = 1e-9) -> tuple[Tensor, Tensor]:
    """Return the maps into and back from the coordinates in which two Gramians are equal, diagonal and largest."""
    reach_root, effect_root = _root(reach), _root(effect)
    left, sizes, right = torch.linalg.svd(effect_root.T @ reach_root, full_matrices=False)
    order = min(order, int((sizes > least * sizes[:1]).sum()))
    scale = sizes[:order].rsqrt()
    return (effect_root @ left[:, :order] * scale).T, reach_root @ right[:order].T * scale


@np.errstate(all="ignore")
def _summed(source: Tensor, transition: Tensor, steps: int) -> Tensor:
    """Return Σ Aᵏ source Aᵏᵀ over the horizon. Each pass doubles the steps that are summed."""
    power, total = Transition(transition), source.numpy()[None]
    for doublings in range(math.ceil(math.log2(steps))):
        power = power.squared() if doublings else power
        total = total + power.sandwich(total)
    return torch.from_numpy(total[0])


def _growth(transition: Tensor, steps: int) -> Tensor:
    """Return a matrix's growth per step, or 1. Control will remove it, and it would hide every other direction."""
    vector = torch.ones(len(transition), dtype=torch.float64).cumsum(0).sin()
    growths = []
    for _ in range(2 * steps):
        vector = transition @ (vector / vector.norm().clamp(min=1e-300))
        growths.append(vector.norm().clamp(min=1e-300).log())
    return torch.stack(growths[steps:]).mean().exp().clamp(min=1)


def _root(gramian: Tensor) -> Tensor:
    """Factor a Gramian at a unit diagonal, or states in small units would drown in the rounding of the others."""
    scales = gramian.diagonal().clamp(min=1e-300).sqrt()
    scales = scales.clamp(min=1e-7 * scales.max().item())[:, None]
    gramian = gramian / scales / scales.T
    if len(gramian) > LARGE_ORDER and gramian.isfinite().all():  # a pivoted Cholesky factor takes a tenth of the time
        factor, pivots, rank, _ = dpstrf(gramian.numpy(), tol=1e-14, lower=True)
        return scales * torch.from_numpy(factor)[:, :rank].tril()[pivots.argsort()]
    values, vectors = torch.linalg.eigh(gramian)
    kept = values > 1e-15 * values[-1]
    return scales * vectors[:, kept] * values[kept].sqrt()
