"""The rollout and the network's backward pass, through the kernels."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from codesign.native.library import MAX_WIDTH, TILE, Addresses, Adjoint, Layer, Rollout, kernels, padded

SLABS = 16
SMALL_STATE = 1 << 15
ROLLOUTS_PER_THREAD = 12


@dataclass(frozen=True)
class DenseStep:
    """z' = z @ from_state + (reaction + forcing) @ from_drift + offsets[step], forced on the last unknowns."""

    dt: float
    from_state: Tensor
    from_drift: Tensor | None
    """None where it is dt from_state."""
    offsets: Tensor
    reaction: Callable[[Tensor, float], Tensor | None] | None
    """(state, t) -> F."""


@dataclass(frozen=True)
class DenseFeedback:
    """Φ = (network(z @ observer + errors[step]) + z @ gains[step]) @ fields, for a ReLU network."""

    observer: Tensor | None
    errors: Tensor | None
    weights: list[Tensor]
    biases: list[Tensor]
    """Each is one row, or has a row per step."""
    gains: Tensor | None
    gains_take_readings: bool
    """Then they act on the network's input in place of z."""
    fields: Tensor


def applies(dynamics: DenseStep, weights: list[Tensor]) -> bool:
    return _widest(dynamics, weights) <= MAX_WIDTH and kernels(dynamics.from_state) is not None


@torch.no_grad()
def roll_out(
    dynamics: DenseStep, feedback: DenseFeedback, start: Tensor, forcing: Tensor, weight: Tensor, centre: Tensor
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """The states, their costs Σ weight (z - centre)², and the network's input and each layer's result."""
    library = kernels(forcing)
    assert library is not None
    steps, batch, nodes = forcing.shape
    unknowns = len(dynamics.from_state)
    states = forcing.new_empty(steps + 1, *start.shape)
    states[0] = start
    costs = forcing.new_empty(steps, batch)
    results = [forcing.new_empty(steps, batch, matrix.shape[1]) for matrix in feedback.weights]
    readings = states[:-1].flatten(2)
    if feedback.observer is not None:
        readings = forcing.new_empty(steps, batch, feedback.observer.shape[1])

    at = Addresses()
    layers = []
    for matrix, bias, result in zip(feedback.weights, feedback.biases, results, strict=True):
        bias_stride = padded(bias.shape[-1]) if bias.dim() == 2 else 0
        layers.append(Layer(*matrix.shape, bias_stride, at(matrix, True), at(bias, True), at(result)))
    chain = (Layer * len(layers))(*layers)
    widest = _widest(dynamics, feedback.weights)
    threads = max(1, min(torch.get_num_threads(), batch // ROLLOUTS_PER_THREAD))
    plan = Rollout(
        batch=batch,
        nodes=nodes,
        unknowns=unknowns,
        widest=widest,
        threads=threads,
        depth=len(chain),
        gains_take_readings=feedback.gains_take_readings,
        layers=ctypes.addressof(chain),
        observer=at(feedback.observer, True),
        errors=at(feedback.errors),
        gains=at(feedback.gains, True),
        fields=at(feedback.fields, True),
        noise=at(forcing),
        from_state=at(dynamics.from_state, True),
        from_drift=at(dynamics.from_drift, True),
        offsets=at(dynamics.offsets, True),
        cost_weight=at(weight, True),
        cost_centre=at(centre, True),
        costs=at(costs),
        readings=at(readings),
        states=at(states),
        scratch=at(forcing.new_empty(threads, 2, TILE, widest)),
        dt=dynamics.dt,
    )
    address = ctypes.addressof(plan)
    visited = states.unbind() if dynamics.reaction else ()
    with torch.inference_mode(), _serial_if_small(batch * unknowns):
        for step in range(steps):
            reaction = dynamics.reaction(visited[step], step * dynamics.dt) if dynamics.reaction else None
            if reaction is not None and not _is_laid_out_like(reaction, start):
                reaction = torch.empty_like(states[0]).copy_(reaction)
            library.advance(address, step, None if reaction is None else reaction.data_ptr())
    return states, costs, [readings, *results]


def _widest(dynamics: DenseStep, weights: list[Tensor]) -> int:
    return padded(max(len(dynamics.from_state), *(size for weight in weights for size in weight.shape)))


@contextmanager
def _serial_if_small(numbers: int) -> Iterator[None]:
    """PyTorch's threads only slow the nonlinearity of a small state. The kernels keep theirs."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1 if numbers < SMALL_STATE else threads)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _is_laid_out_like(values: Tensor, state: Any) -> bool:
    return values.shape == state.shape and values.dtype == state.dtype and values.is_cpu and values.is_contiguous()


def backward(gradient: Tensor, inputs: list[Tensor], weights: list[Tensor]) -> tuple[list[Tensor], ...] | None:
    """Per layer, the weights' gradient and the bias's gradient per step; None where the kernels do not apply."""
    steps, batch, _ = gradient.shape
    widest = padded(max(weight.shape[1] for weight in weights))
    if widest > MAX_WIDTH or (library := kernels(gradient)) is None:
        return None
    of_weights = [gradient.new_zeros(SLABS, len(weight), padded(weight.shape[1])) for weight in weights]
    of_biases = [gradient.new_zeros(steps, padded(weight.shape[1])) for weight in weights]
    at = Addresses()
    chain = (Adjoint * len(weights))(
        *(
            Adjoint(*weight.shape, at(weight.T, True), *map(at, arrays))
            for weight, *arrays in zip(weights, inputs, of_weights, of_biases, strict=True)
        )
    )
    scratch = at(gradient.new_empty(SLABS, 2, TILE, widest))
    library.backward(chain, len(chain), widest, at(gradient), scratch, steps, batch, SLABS, torch.get_num_threads())
    widths = [weight.shape[1] for weight in weights]
    return (
        [sums.sum(0)[:, :width] for sums, width in zip(of_weights, widths, strict=True)],
        [sums[:, :width] for sums, width in zip(of_biases, widths, strict=True)],
    )
