"""Footprints that together are one cubic spline through the commands of the actuators on a field."""

import torch
from torch import Tensor


def cardinal_splines(knots: Tensor, places: Tensor) -> Tensor:
    """Return for each of the (..., count) knots the (places,) spline that is 1 there and 0 at all others.

    All are in [0, 1], at whose two ends every spline is 0. The first and the last knot join no new cubic, which is
    de Boor's not-a-knot condition. A single knot has a parabola.
    """
    count, joints = knots.shape[-1], knots.sort(-1).values[..., 1:-1]

    def basis(points: Tensor) -> Tensor:
        points = points[..., None]
        ends_at_zero = points * (1 - points) * torch.cat([torch.ones_like(points), points], dim=-1)
        rest = 1 - joints[..., None, :]
        kinks = (points - joints[..., None, :]).relu() ** 3 - points * rest**3
        return torch.cat([ends_at_zero.expand(*kinks.shape[:-1], 2)[..., :count], kinks], dim=-1)

    return torch.linalg.solve_ex(basis(knots).mT, basis(places).mT).result
