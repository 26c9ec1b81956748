"""Refuse the Trainer settings under which training would be wrong or could not run."""

import math
import os
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import SLURMEnvironment, TorchElasticEnvironment

from codesign.control.settings import DataSettings, ModelSettings
from codesign.errors import require
from codesign.inputs.classes import class_name
from codesign.rollouts.memory_budget import available, require_fit
from codesign.training import slurm
from codesign.training.lightning_internals import cluster_environment, start_method

SHARDING = ("fsdp", "deepspeed", "modelparallel", "xla")


def check_strategy(strategy: Any) -> None:
    """Refuse a strategy that shards the parameters. It may be given as a name, a config entry or an object."""
    name = class_name(strategy)
    require(
        not any(word in name.lower() for word in SHARDING),
        "trainer.strategy",
        f"{name} shards or recasts the parameters, which here are few and partly float64. "
        "Use ddp, which shares out the rollouts.",
    )


def check_resumable(checkpoint: dict[str, Any]) -> None:
    """Refuse to resume from a checkpoint that lacks the optimizer's state."""
    require(
        checkpoint.get("optimizer_states"),
        "ckpt_path",
        "holds weights only, without the optimizer's state, so training cannot go on from it. "
        "Resume from the run's checkpoints/last.ckpt.",
    )


def check_trainer(trainer: Trainer, model: ModelSettings, data: DataSettings) -> None:
    """Refuse a Trainer whose strategy, precision, device or memory does not suit these settings."""
    check_strategy(trainer.strategy)
    _check_processes(trainer)
    message = "would weigh each micro-batch on its own. Raise data.rollouts, and bound memory with data.chunk_size."
    require(trainer.accumulate_grad_batches == 1, "trainer.accumulate_grad_batches", message)
    message = f"{trainer.precision} is too coarse for the solver and the exponential weights. Use 32 or 64."
    require(trainer.precision in ("32-true", "64-true"), "trainer.precision", message)
    message = "mps has no float64, which the actuators' basis needs. Use cpu."
    require(trainer.strategy.root_device.type != "mps", "trainer.accelerator", message)
    for key in ("rollouts", "validation_rollouts", "test_rollouts"):
        enough = getattr(data, key) >= trainer.world_size
        require(enough, f"data.{key}", f"is shared by {trainer.world_size} ranks. Give each at least one.")
    message = "simulates each rollout twice, which a Plant may not repeat exactly. Lower data.rollouts instead."
    require(not (data.chunk_size and model.problem.equation.is_black_box), "data.chunk_size", message)
    device = trainer.strategy.root_device
    limit = available() / trainer.num_devices if device.type != "cuda" else _free_memory(trainer, device)
    require_fit(model, data, limit, trainer.world_size, 8 if trainer.precision == "64-true" else 4)


def _free_memory(trainer: Trainer, device: torch.device) -> float:
    """Return the bytes of a GPU's memory that are free, or that this process has already reserved."""
    if start_method(trainer) and not torch.distributed.is_initialized():  # asking would start CUDA before a fork
        return math.inf
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)


def check_fork(trainer: Trainer) -> None:
    """Refuse to fork the ranks from a process that uses CUDA. Call it before they start."""
    uses_cuda = trainer.strategy.root_device.type == "cuda" or torch.cuda.is_initialized()
    message = "ddp_fork and ddp_notebook cannot fork a process in which CUDA has started. Use ddp or ddp_spawn."
    require(not (uses_cuda and start_method(trainer) in ("fork", "forkserver")), "trainer.strategy", message)


def _check_processes(trainer: Trainer) -> None:
    """Require that every process which torchrun or SLURM has started is a rank of this one run."""
    if TorchElasticEnvironment.detect():
        launcher, started = "torchrun", int(os.environ["WORLD_SIZE"])
    elif slurm.tasks() > 1 or isinstance(cluster_environment(trainer), SLURMEnvironment):
        launcher, started = "SLURM", slurm.tasks()
    else:
        return
    ranks = trainer.num_devices * trainer.num_nodes
    require(
        ranks == started,
        "trainer.devices",
        f"{launcher} started {started} {'task' if started == 1 else 'tasks'}, but devices times num_nodes is {ranks}. "
        "Start one task per device: set trainer.devices to the tasks per node, and trainer.num_nodes to the nodes.",
    )
