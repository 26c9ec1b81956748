"""Refuses Trainer settings under which the method would be wrong."""

import torch
from pytorch_lightning import Trainer

from codesign.control.settings import DataSettings, ModelSettings
from codesign.errors import require
from codesign.rollouts.memory import available, require_fit
from codesign.spde.system import Plant


def check_trainer(trainer: Trainer, model: ModelSettings, data: DataSettings) -> None:
    require(
        trainer.accumulate_grad_batches == 1,
        "trainer.accumulate_grad_batches",
        "would weigh each micro-batch on its own. Raise data.rollouts, and bound memory with data.chunk_size.",
    )
    require(
        trainer.precision in ("32-true", "64-true"),
        "trainer.precision",
        f"{trainer.precision} is too coarse for the solver and the exponential weights. Use 32 or 64.",
    )
    require(
        trainer.strategy.root_device.type != "mps",
        "trainer.accelerator",
        "mps has no float64, which the actuators' basis needs. Use cpu.",
    )
    for key in ("rollouts", "validation_rollouts", "test_rollouts"):
        enough = getattr(data, key) >= trainer.world_size
        require(enough, f"data.{key}", f"is shared by {trainer.world_size} ranks. Give each at least one.")
    require(
        not (data.chunk_size and isinstance(model.problem.equation, Plant)),
        "data.chunk_size",
        "simulates each rollout twice, which a Plant may not repeat exactly. Lower data.rollouts instead.",
    )
    device = trainer.strategy.root_device
    limit = available() / trainer.num_devices
    if device.type == "cuda":
        limit = torch.cuda.get_device_properties(device).total_memory
    require_fit(model, data, limit, trainer.world_size, 8 if trainer.precision == "64-true" else 4)
