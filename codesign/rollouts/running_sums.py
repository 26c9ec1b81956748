"""Take cumulative sums also where `trainer.deterministic` refuses `cumsum`, as it does on CUDA."""

import torch
from torch import Tensor


def running_sums(values: Tensor) -> Tensor:
    """Return the cumulative sums along the first axis. The fallback is the scan of Hillis and Steele (1986)."""
    if values.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(0)
    shift = 1
    while shift < len(values):
        values = torch.cat([values[:shift], values[shift:] + values[:-shift]])
        shift *= 2
    return values
