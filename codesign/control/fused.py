"""The rollout and the network's backward pass, through the kernels."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from codesign.control.observer import Observer
from codesign.control.policy import Layers
from codesign.control.problem import Task
from codesign.native.library import MAX_WIDTH, Addresses, Adjoint, Layer, Rollout, kernels, padded
from codesign.spde.equation import Equation
from codesign.spde.noise import NoiseSample
from codesign.spde.propagators import DensePropagator
from codesign.spde.simulator import Simulator

SLABS = 16
SMALL_STATE = 1 << 15
ROLLOUTS_PER_THREAD = 12


@torch.no_grad()
def fused_rollout(
    task: Task, noise: NoiseSample, observer: Observer, layers: Layers, first_biases: Tensor, fields: Tensor
) -> tuple[Tensor, Tensor, list[Tensor]] | None:
    """The states, their costs and the network's activations, or None where the kernels do not apply."""
    simulator, forcing = task.simulator, noise.forcing
    if not (isinstance(simulator, Simulator) and isinstance(solver := simulator.propagate, DensePropagator)):
        return None
    equation, (steps, batch, nodes), unknowns = simulator.equation, forcing.shape, len(solver.from_state)
    widest = padded(max(unknowns, *(size for weight in layers.weights for size in weight.shape)))
    if not simulator.forces_last_field or widest > MAX_WIDTH or (library := kernels(forcing)) is None:
        return None

    states = forcing.new_empty(steps + 1, batch, len(task.fields), nodes)
    states[0] = simulator.reset(noise.draws)
    results = [forcing.new_empty(steps, batch, weight.shape[1]) for weight in layers.weights]
    costs, (weight, centre, floor) = forcing.new_empty(steps, batch), task.state_cost.completed_square
    readings, matrix = states[:-1].flatten(2), None
    if not observer.is_identity:
        one_field = observer.pools[0] if observer.probes is None else observer.probes
        matrix = torch.block_diag(*[one_field] * len(task.fields))
        readings = forcing.new_empty(steps, batch, matrix.shape[1])

    at = Addresses()
    chain = (Layer * len(results))(
        *(
            Layer(*weight.shape, padded(bias.shape[-1]) * (bias.dim() - 1), at(weight, True), at(bias, True), at(out))
            for weight, bias, out in zip(layers.weights, [first_biases, *layers.biases[1:]], results, strict=True)
        )
    )
    plan = Rollout(
        batch=batch,
        nodes=nodes,
        unknowns=unknowns,
        widest=widest,
        threads=max(1, min(torch.get_num_threads(), batch // ROLLOUTS_PER_THREAD)),
        depth=len(chain),
        layers=ctypes.addressof(chain),
        observer=at(matrix, True),
        errors=at(observer.noise * noise.sensors if observer.noise else None),
        fields=at(fields, True),
        noise=at(forcing),
        from_state=at(solver.from_state, True),
        from_drift=at(solver.from_drift, True),
        offsets=at(simulator.offsets, True),
        cost_weight=at(weight, True),
        cost_centre=at(centre, True),
        costs=at(costs),
        readings=at(readings),
        states=at(states),
        dt=task.dt,
    )
    address, is_linear = ctypes.addressof(plan), type(equation).nonlinear is Equation.nonlinear
    with torch.inference_mode(), _serial_if_small(batch * unknowns):
        for step, state in enumerate([None] * steps if is_linear else states[:-1].unbind()):
            reaction = None if state is None else equation.nonlinear(state, step * task.dt, task.domain)
            if reaction is not None and not _is_laid_out_like(reaction, state):
                reaction = torch.empty_like(states[0]).copy_(reaction)
            library.advance(address, step, None if reaction is None else reaction.data_ptr())
    return states, costs + floor[:, None], [readings, *results]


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


def fused_backward(gradient: Tensor, inputs: list[Tensor], weights: list[Tensor]) -> tuple[list[Tensor], ...] | None:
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
    library.backward(chain, len(chain), widest, at(gradient), steps, batch, SLABS, torch.get_num_threads())
    widths = [weight.shape[1] for weight in weights]
    return (
        [sums.sum(0)[:, :width] for sums, width in zip(of_weights, widths, strict=True)],
        [sums[:, :width] for sums, width in zip(of_biases, widths, strict=True)],
    )
