"""Give a linear model the states that accelerometers read: what its velocities and its supports last gained."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from codesign.linear.kalman import delayed
from codesign.linear.model import LinearModel, each


class BaseMotion(NamedTuple):
    """The supports' acceleration in a step is  known[step] + rows @ z,  with a value for each displacement."""

    known: Tensor
    rows: Tensor
    """They may stop short of the model's last states."""


def with_accelerations(model: LinearModel, is_velocity: Tensor, window: int, base: BaseMotion) -> LinearModel:
    """Append the changes over the last 1, 2, ..., `window` steps, which are zero before the first.

        d₁' = z' - z,      dⱼ' = dⱼ₋₁ + z' - z

    A step's forcing and its noise thus reach the next reading, and the Kalman filter needs no direct term. `to_state`
    and `rest` then give the mean acceleration in the place of each velocity, followed by that of the supports.

    Args:
        is_velocity: Which values of the task's flat state are the velocities that are read.
    """
    order, span = model.order, window * model.dt
    identity = torch.eye(order, dtype=torch.float64)
    velocities = (identity if model.to_state is None else model.to_state) * is_velocity[:, None]
    moving = velocities.any(0)
    gained = model.dt * pad(base.rows, (0, order - base.rows.shape[1]))
    changes, gained = pad(identity[moving], (0, 0, 0, len(gained))), pad(gained, (0, 0, int(moving.sum()), 0))
    size = len(changes)
    padded, lift = model.padded(window * size), torch.cat([identity, *[changes] * window])

    def stepped(transition: Tensor) -> Tensor:
        whole = pad(lift @ transition, (0, window * size))
        whole[order:, :order] += (gained - changes).repeat(window, 1)
        whole[order + size :, order:-size] += torch.eye((window - 1) * size, dtype=torch.float64)
        return whole

    rest = torch.zeros(len(base.known), len(is_velocity), dtype=torch.float64) if model.rest is None else model.rest
    rest = torch.cat([rest * is_velocity, model.dt * (base.known.cumsum(0) - base.known)], dim=1)
    read = torch.block_diag(velocities[:, moving], torch.eye(len(base.rows), dtype=torch.float64))
    return replace(
        padded,
        transition=each(model.transition, stepped),
        forcing=each(model.forcing, lambda forcing: lift @ forcing),
        noise_covariance=each(model.noise_covariance, lambda covariance: lift @ covariance @ lift.T),
        offset=model.offset @ lift.T,
        to_state=pad(read / span, (padded.order - size, 0)),
        rest=(rest - delayed(rest, window)) / span,
    )
