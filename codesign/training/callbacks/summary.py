"""Measures the finished design, and writes design.json."""

from typing import Any

from pytorch_lightning import Callback, Trainer

from codesign.errors import warn
from codesign.rollouts.measure import measure
from codesign.rollouts.streams import Stream
from codesign.runs.files import to_json, write_atomically
from codesign.runs.record import design_record
from codesign.training.run_folder import RunFolder


class Summary(Callback):
    def __init__(self, run: RunFolder) -> None:
        self.run = run

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.is_global_zero:
            self._write(trainer, pl_module)
        trainer.strategy.barrier()  # every rank returns a finished run

    def _write(self, trainer: Trainer, pl_module: Any) -> None:
        loop = pl_module.to(trainer.strategy.root_device).loop
        key, rollouts = (pl_module.seed, Stream.TEST, 0), pl_module.data.test_rollouts
        result, free = (measure(loop, run, key, rollouts) for run in (loop.run, loop.run_uncontrolled))
        pl_module.cpu()
        record = design_record(loop.design, result, free, trainer.global_step)
        write_atomically(self.run.path / "design.json", to_json(record))
        if not result.objective < free.objective - result.objective_stderr:
            warn(
                "the design is no better than no control. Train for longer, lower model.optimizer.policy_lr, "
                "or raise the weight of model.problem.cost if control does not pay."
            )
