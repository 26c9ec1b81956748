"""The sizes of the states with which a system or a cost is tested for being linear or quadratic."""

import torch
from torch import Tensor

from codesign.spde.simulator import Stepping


def probe_sizes(stepping: Stepping) -> tuple[float, Tensor]:
    """Return a unit that does not drown in the level's rounding error, and ten sizes from far below it to far above."""
    unit = 1.0 if stepping.level is None else max(1.0, stepping.level.abs().max().item())
    return unit, unit * torch.logspace(-3, 6, 10, dtype=torch.float64)
