"""A task's numbers as plain arrays: all that another implementation needs to make the same update."""

from typing import Any

import numpy as np
import torch

from benchmarks.tasks import TASKS, closed_loop
from codesign.control.policies.network import DefaultNetwork
from codesign.inputs.nested import map_leaves
from codesign.profiles.expressions import DRAWS
from codesign.rollouts.measure import measure
from codesign.space.solvers import Solver
from codesign.spde.correlation import AlongAxes, Matern
from codesign.spde.stepping.assembly import assemble
from codesign.spde.stepping.methods import Methods
from codesign.spde.stepping.modes import find_modes
from codesign.spde.stepping.propagators import DensePropagator, ModalPropagator

Arrays = dict[str, Any]


@torch.no_grad()
def as_arrays(name: str) -> Arrays:
    job, loop = closed_loop(TASKS[name])
    task, design, network = loop.task, loop.design, loop.design.network
    assert isinstance(network, DefaultNetwork)
    cost_weight, target, _ = task.state_cost.nodal.quadratic
    measurement, reading_level = loop.measurement()
    arrays = _dynamics(task) | noise_arrays(task.noise.channels[0])
    arrays |= {
        "name": name,
        "uncontrolled": measure(loop, loop.run_uncontrolled, (0,), 256).objective,
        "cost_weight": cost_weight[0],
        "target": target[0],
        "fractions": design.fractions,
        "matrices": list(network.matrices),
        "filters": network.filters and dict(network.filters.named_parameters()),
        "input_shift": (network.input_shift - reading_level).float(),
        "pools": measurement.pools,
        "errors": measurement.errors,
        "actuators": design.actuators.count,
        "channels": len(task.noise.channels),
        "width": design.actuators.widths[0],
        "sensor_width": max([*design.sensed.widths, task.domain.cell[0] / 2]),
        "spacing": np.ceil(design.actuators.min_spacing / task.domain.cell[0]) * task.domain.cell[0],
        "rollouts": job.data.rollouts,
        "min_ess": job.model.loss.min_ess,
        "policy_lr": job.model.optimizer.policy_lr,
        "position_lr": job.model.optimizer.position_lr,
        **{key: getattr(network, key) for key in ("input_scale", "output_scale")},
        **{key: getattr(task, key) for key in ("steps", "dt", "rho")},
        **{key: getattr(task.domain, key) for key in ("points", "weights", "origins", "lengths", "cell", "shape")},
    }
    return as_numpy(arrays)


def as_numpy(arrays: Arrays) -> Arrays:
    return map_leaves(arrays, lambda leaf: leaf.detach().numpy().copy() if isinstance(leaf, torch.Tensor) else leaf)


def _dynamics(task: Any) -> Arrays:
    simulator = task.simulator
    propagator = getattr(simulator.propagate, "dense", simulator.propagate)
    starts = simulator.reset(torch.eye(DRAWS + 1)[:, 1:])
    arrays = {"initial": starts[0].flatten(), "offset": simulator.offsets[0, 0]}
    arrays["random_starts"] = (spread := (starts[1:] - starts[0]).flatten(1))[spread.any(1)]
    if task.problem.mesh:  # the board's reaction is affine
        at_zero, at_one = simulator.reaction(torch.stack([0 * starts[0], 0 * starts[0] + 1]), 0.0).flatten(1)
        arrays |= {"source": at_zero, "decay": at_one - at_zero}
    if isinstance(propagator, DensePropagator):
        from_drift = None if propagator.from_drift is None else propagator.from_drift[-task.noise.size :]
        arrays["diagonals"] = None if propagator.rates is None else _diagonals(propagator.rates)
        from_state = propagator.from_state if propagator.rates is None else None  # JAX then steps by the rates too
        return arrays | {"from_state": from_state, "from_drift": from_drift}
    return arrays | {"solver": _solver(propagator.solve), "modes": None if task.problem.mesh else _modes(task)}


def _diagonals(matrix: torch.Tensor) -> list[list[Any]]:
    """[shift, factors] for which  z @ matrix = Σ roll(z, shift) * factors."""
    columns = torch.arange(len(matrix))
    wrapped = {shift: matrix[(columns - shift) % len(matrix), columns] for shift in range(len(matrix))}
    return [[shift, factors] for shift, factors in wrapped.items() if factors.any()]


def _modes(task: Any) -> Arrays | None:
    domains = task.problem.part_domains(task.exact.domain.device, torch.float64)
    linear = assemble(Methods(task.problem.equation, task.problem.fields, domains[0]), domains)
    modes = find_modes(linear.matrix[linear.free][:, linear.free], domains)
    if modes is None:
        return None
    modal = ModalPropagator(modes, task.domain, task.dt, is_exact=False)
    return {"into": modal.to_modes, "back": modal.from_modes, "factors": modal.from_state[0, 0]}


def _solver(solver: Solver) -> Arrays:
    bands = solver.bands
    assert bands is not None
    arrays = {key: getattr(bands, key) for key in ("unknowns", "places", "sizes", "inverses")}
    inverse = solver(torch.eye(len(bands.places)))
    return arrays | {"couplings": list(map(list, bands.couplings)), "inverse": inverse * (inverse.abs() > 1e-20)}


def noise_arrays(channel: Any) -> Arrays:
    correlation = channel.correlation
    if isinstance(correlation, AlongAxes):
        return {"noise_scale": channel.scale, "roots": correlation.roots, "precisions": correlation.precisions}
    if isinstance(correlation, Matern):
        smoothing = correlation.smoothing.matrix
        precision = (smoothing / correlation.volumes.numpy() @ smoothing).tocoo()
        entries = [torch.from_numpy(own) for own in (precision.row, precision.col, precision.data)]
        arrays = {"smoother": _solver(correlation.solve), "precision": entries}
        return arrays | {"noise_scale": channel.scale * correlation.mass_roots}
    return {"noise_scale": channel.scale}
