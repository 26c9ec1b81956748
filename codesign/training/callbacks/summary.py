"""Measures the finished design, writes design.json and tells the user."""

import sys
from typing import Any

from pytorch_lightning import Callback, Trainer

from codesign.rollouts.measure import measure
from codesign.rollouts.streams import Stream
from codesign.runs.files import to_json, write_atomically
from codesign.runs.record import design_record, format_layout
from codesign.training.run_folder import RunFolder


class Summary(Callback):
    def __init__(self, run: RunFolder) -> None:
        self.run = run

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.is_global_zero:
            return
        loop = pl_module.to(trainer.strategy.root_device).loop
        key, rollouts = (pl_module.seed, Stream.TEST, 0), pl_module.data.test_rollouts
        result, free = (measure(loop, run, key, rollouts) for run in (loop.run, loop.run_uncontrolled))
        pl_module.cpu()
        record = design_record(loop.design, result, free, trainer.global_step)
        write_atomically(self.run.path / "design.json", to_json(record))

        lines = {
            "positions": format_layout(record["positions"]),
            "objective": f"{result.objective:.6g} ± {result.objective_stderr:.2g}, "
            f"against {free.objective:.6g} with no control",
            "peak command": f"{record['peak_command']:.4g}",
            "run folder": self.run.shown(self.run.path),
            "next": self.run.command("report", self.run.path),
        }
        print("\n".join(f"{label:<14}{text}" for label, text in lines.items()), flush=True)
        if not result.objective < free.objective - result.objective_stderr:
            print(
                "warning: the design is no better than no control. Train for longer, lower "
                "model.optimizer.policy_lr, or raise model.problem.cost.kappa if control does not pay.",
                file=sys.stderr,
            )
