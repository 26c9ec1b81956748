"""Measures how much memory a user's network takes, if possible without allocating its weights."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor, nn

from codesign.control.hardware.connections import actuated_fields, sensed_fields
from codesign.control.hardware.readings import shapes_of
from codesign.control.policies.interface import Shapes
from codesign.control.policies.neighbourhoods import DEFAULT_POINTS, local_shapes
from codesign.control.policies.preparation import seeded, with_layers
from codesign.control.settings import ModelSettings


class NetworkSize(NamedTuple):
    """Counts of real numbers."""

    weights: int = 0
    activations: int = 0
    """What one step of one rollout keeps for the backward pass."""


def size_of_own_network(model: ModelSettings) -> NetworkSize:
    """Measure `policy.network`. One that cannot run counts as nothing, since the design refuses it with the reason."""
    assert model.policy.network is not None
    for device in ("meta", "cpu"):  # a network that reads its tensors' values needs real ones
        with suppress(Exception), seeded(0), torch.inference_mode(False), torch.enable_grad():
            shapes = _shapes(model)
            with torch.device(device):
                module = with_layers(model.policy.network, shapes).to(device).float().eval()
            per_row = _saved_numbers(module, shapes, 3, device) - _saved_numbers(module, shapes, 2, device)
            rows = model.actuators.count if model.policy.is_local else 1
            return NetworkSize(sum(map(_numbers, module.parameters())), rows * per_row)
    return NetworkSize()


def _shapes(model: ModelSettings) -> Shapes:
    problem, policy, count = model.problem, model.policy, model.actuators.count
    sensed, dims = sensed_fields(problem, model.sensors, model.actuators), problem.geometry.dims
    whole = shapes_of(problem, actuated_fields(problem, model.actuators), sensed, policy.resolution)
    if not policy.is_local:
        return whole
    return local_shapes(whole, (getattr(policy.network, "points", None) or DEFAULT_POINTS[dims],) * dims, count)


def _saved_numbers(module: nn.Module, shapes: Shapes, rows: int, device: str) -> int:
    """Count what autograd saves in one call. Two layers may save the same tensor, or views of it."""
    saved: dict[int, Tensor] = {}

    def note(values: Tensor) -> None:
        whole = values if values._base is None else values._base
        saved[id(whole)] = whole

    sizes = [shapes.readings, (shapes.signals,), (getattr(module, "memory_size", 0),), ()]
    inputs = [torch.ones(rows, *own, dtype=torch.float32, device=device, requires_grad=True) for own in sizes]
    with torch.autograd.graph.saved_tensors_hooks(note, lambda nothing: nothing):
        module(*inputs)
    return sum(map(_numbers, saved.values()))


def _numbers(values: Tensor) -> int:
    return values.numel() * (2 if values.is_complex() else 1)
