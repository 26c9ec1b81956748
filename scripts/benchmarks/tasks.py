"""The paper-size jobs that the benchmarks time, and their numbers as plain arrays."""

from typing import Any, cast

import numpy as np
import torch

from codesign.cli.flags import read_request
from codesign.control.task import Task
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.pilot import run_pilot
from codesign.spde.space.grid_domain import GridDomain
from codesign.workflows.job import Job, prepare

PAPER_ROLLOUTS = {"heat": 200, "burgers": 100, "nagumo": 100, "beam": 250}


def paper_size(name: str) -> list[str]:
    """The shipped config, with as many rollouts as the paper uses, and with positions that are learned in the loop."""
    return ["--config", name, "--data.rollouts", str(PAPER_ROLLOUTS[name]), "--model.actuators.search", "false"]


def closed_loop(arguments: list[str]) -> tuple[Job, ClosedLoop]:
    job = prepare(read_request(arguments), "fit")
    loop = ClosedLoop(Task(job.model.problem), job.model.design(seed=0))
    run_pilot(loop, seed=0)
    return job, loop


def as_arrays(name: str) -> dict[str, Any]:
    """All that another implementation needs in order to run the same iteration."""
    job, loop = closed_loop(paper_size(name))
    task, design, axis = loop.task, loop.design, cast(GridDomain, loop.task.domain).axes[0]
    simulator: Any = task.simulator
    initial = simulator.reset(torch.zeros(1, 16))[0]
    cost_weight, target, _ = task.state_cost.completed_square
    from_drift = simulator.propagate.from_drift
    tensors = {
        "initial": initial.flatten(),
        "cost_weight": cost_weight,
        "target": target[0],
        "from_state": simulator.propagate.from_state,
        "from_drift": initial if from_drift is None else from_drift[-axis.points :],
        "offset": simulator.offsets[0],
        "noise_scale": task.noise.channels[0].scale,
        "fractions": design.fractions,
        **{name: buffer.float() for name, buffer in design.network.named_buffers()},
    }
    return {key: np.array(tensor.detach().numpy()) for key, tensor in tensors.items()} | {
        "name": name,
        "matrices": [matrix.detach().numpy() for matrix in design.network.matrices],
        **{key: getattr(task, key) for key in ("steps", "dt", "rho")},
        **{key: getattr(axis, key) for key in ("nodes", "weights", "length", "dx")},
        "width": job.model.actuators.widths[0],
        "spacing": np.ceil(job.model.actuators.min_spacing / axis.dx) / axis.cells,
        "rollouts": job.data.rollouts,
        "min_ess": job.model.loss.min_ess,
        "position_lr": job.model.optimizer.position_lr,
    }
