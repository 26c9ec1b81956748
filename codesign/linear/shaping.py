"""Fit a linear filter whose response to white noise resembles a signal, so that a Kalman filter can predict it.

The fit is autoregressive, by the method of Burg (1975), "Maximum entropy spectral analysis", which is always stable.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

MOST_ORDER = 4
WORTH_A_STATE = 0.05
"""The share of the prediction's error that a further state must remove."""
EXPLAINED = 1e-9
"""The share of the signal's power below which the prediction's error is rounding."""
LASTING_HORIZONS = 100
"""A constant or a tone fades over so many horizons, since rounding may push a pole at 1 outside the unit circle."""
RENEWED = 0.1
"""The least share of its power that a signal renews in a horizon. A filter would otherwise stop listening to a tone."""


class Shaping(NamedTuple):
    """x' = transition x + shock w, for standard normal w. The signal is size x[0], and x has unit variance."""

    transition: Tensor
    shock: Tensor
    size: float


def shaping_filter(paths: Tensor) -> Shaping:
    """Fit float64 (steps, samples) paths, which are not all zero."""
    polynomials, powers = _predictors(paths)
    order = len(polynomials) - 1
    companion = torch.eye(order, dtype=torch.float64).roll(1, 0)
    companion[0] = -polynomials[-1][1:]
    # The errors of predicting backwards are uncorrelated, which the past values themselves are far from.
    rows = [
        pad(own.flip(0), (0, order - len(own))) / math.sqrt(power)
        for own, power in zip(polynomials[:-1], powers, strict=False)
    ]
    whitening = torch.stack(rows)
    transition, shock = whitening @ companion @ torch.linalg.inv(whitening), math.sqrt(powers[-1]) * whitening[:, 0]
    response, renewed = shock, 0.0
    for _ in paths:
        response, renewed = transition @ response, renewed + response[0].item() ** 2
    return Shaping(transition, shock * math.sqrt(max(1.0, RENEWED / renewed)), paths.square().mean().sqrt().item())


def _predictors(paths: Tensor) -> tuple[list[Tensor], list[float]]:
    """Return the polynomial of the prediction's error for each order from 0, and that error's share of the power."""
    polynomials, powers, forward, backward = [paths.new_ones(1)], [1.0], paths, paths
    most = 1 - 1 / (LASTING_HORIZONS * len(paths))
    for order in range(MOST_ORDER):
        forward, backward = forward[1:], backward[:-1]
        reflection = (
            (-2 * (forward * backward).sum() / (forward.square() + backward.square()).sum()).nan_to_num().item()
        )
        if order > 1 and reflection**2 < WORTH_A_STATE:  # a tone at a quarter of the sampling rate needs the second
            break
        is_exact, reflection = abs(reflection) >= most, min(max(reflection, -most), most)
        forward, backward = forward + reflection * backward, backward + reflection * forward
        longer = pad(polynomials[-1], (0, 1))
        polynomials.append(longer + reflection * longer.flip(0))
        powers.append(powers[-1] * (1 - reflection**2))
        if (is_exact and order) or forward.square().mean() <= EXPLAINED * paths.square().mean():
            break
    return polynomials, powers
