"""Random inputs of the usual level and size, on which an exported controller is checked."""

from functools import partial

import torch
from torch import Tensor

from codesign.control.controller import Controller
from codesign.errors import RunError

TRIALS = 5
TOLERANCE = 1e-3
"""An export may differ from the controller by this share of the largest output."""


class Mismatch(RunError):
    """Raised when an exported file does not give the controller's results."""


def sample_inputs(controller: Controller) -> dict[str, Tensor]:
    """Return TRIALS rows of each input by its name. `state` and `readings` are float64, and any may have no columns."""
    parts = controller.get_extra_state()
    normal = partial(torch.randn, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    shifts, scales = (torch.tensor(parts["usual"][name], dtype=torch.float64) for name in ("centres", "sizes"))
    seen, told = len(shifts) - len(parts["set_points"]), len(shifts)
    states = normal(TRIALS, *parts["state_shape"])
    groups = parts["sensor_level"].shape[1] if parts["probes"] is not None else len(states[0])
    if parts["to_modes"] is None:
        level, size = (values[:seen].view(groups, -1).mean(1, keepdim=True) for values in (shifts, scales))
    else:
        level, size = shifts[:seen].new_zeros(()), scales[0]
    if size.numel() in (1, len(parts["read_parts"] or states[0])):  # otherwise the sensors read no whole parts
        read = parts["read_parts"] or slice(None)
        states.flatten(2)[:, read] = level + size * states.flatten(2)[:, read]
    sizes = torch.ones(controller.initial_memory().shape[1], dtype=torch.float64)
    sizes[: len(scales) - told] = scales[told:]
    if parts["integrator"]:
        sizes[-len(parts["integrator"]["longest_step"]) :] = parts["integrator"]["longest_step"]
    return {
        "state": states,
        "readings": level + size * normal(TRIALS, *parts["sensor_level"].shape[1:]),
        "time": parts["horizon"] * torch.linspace(0, 1.3, TRIALS),
        "memory": (sizes * normal(TRIALS, len(sizes))).float(),
        "set_points": (shifts[seen:] + scales[seen:told] * normal(TRIALS, told - seen)).float(),
    }


def is_close(found: Tensor, expected: Tensor) -> bool:
    return not expected.numel() or bool((found - expected).abs().max() <= TOLERANCE * expected.abs().max())
