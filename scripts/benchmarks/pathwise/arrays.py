"""A training run as plain arrays: what JAX needs to go on from there, and our loss and gradient on one sample."""

from typing import TYPE_CHECKING

import torch

from benchmarks.arrays import Arrays, as_numpy, noise_arrays
from codesign.control.policies.network import DefaultNetwork
from codesign.rollouts import stress

if TYPE_CHECKING:
    from codesign.training import CoDesign

GEOMETRY = ("points", "weights", "origins", "lengths", "cell", "shape", "periodic")


def arrays_of(name: str, module: "CoDesign") -> Arrays:
    start, count, stressed = module.start, module.data.rollouts, module.stressed_rollouts
    if module.gradient != "pathwise" or start.holds_positions:
        raise ValueError(f"{name} does not make the update that is to be timed, with a pathwise gradient in positions")
    loop = module.loop.bounded(start.state_bound)
    task, design, network = loop.task, loop.design, loop.design.network
    assert isinstance(network, DefaultNetwork)
    shares = torch.where(torch.arange(count) < stressed, stress.WEIGHT, 1.0) / (count - stressed)

    noise = stress.stressed(loop.sample((0, 0, 0), range(count), antithetic=True), start.stress, stressed)
    with torch.enable_grad():
        paths = loop.run(noise, "pathwise")
        loss = paths.terms().objective.sum(0) @ shares
        *of_matrices, of_fractions = torch.autograd.grad(loss, [*network.matrices, design.fractions])
    sample = {
        "starts": paths.states[0, ::2].flatten(1),
        "noise": noise.forcing[:, ::2],
        "loss": loss,
        "weights": torch.cat([gradient.flatten() for gradient in of_matrices]),
        "positions": of_fractions,
    }

    assert design.linear is not None
    cost_weight, target, _ = task.state_cost.nodal.quadratic
    arrays = noise_arrays(task.noise.channels[0]) | {
        "name": name,
        "sample": sample,
        "shares": shares,
        "stressed": stressed,
        "stress": start.stress,
        "bound": start.state_bound,
        "cost_weight": cost_weight[0],
        "target": target[0],
        "fractions": design.fractions,
        "width": design.actuators.widths[0],
        "pools": loop.measurement()[0].pools,
        "matrices": list(network.matrices),
        "input_shift": network.input_shift.float(),
        "gains": (design.linear.projection @ design.linear.matrices).float(),
        "shifts": design.linear.gains(loop.level.flatten(), torch.float32, False).shifts,
        "substeps": task.stepping.substeps,
        **{key: getattr(module.optimization, key) for key in ("policy_lr", "position_lr")},
        **{key: getattr(network, key) for key in ("input_scale", "output_scale", "sees_time")},
        **{key: getattr(task, key) for key in ("steps", "dt")},
        **{key: getattr(task.domain, key) for key in GEOMETRY},
    }
    return as_numpy(arrays)
