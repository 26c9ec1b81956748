"""End a run on the best design that it has had."""

import math
from typing import TYPE_CHECKING, Any

import torch
from pytorch_lightning import Callback, Trainer

from codesign.control.design import State
from codesign.errors import warn
from codesign.initialization.classical import WORTH_THE_TIME
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import objectives_on_the_same_noise
from codesign.rollouts.streams import Stream, comfortable_chunk

if TYPE_CHECKING:
    from codesign.training.module import CoDesign

MOST_CHUNKS = 4


class KeepBest(Callback):
    """Compares the last design with the first and with the best-validated one, on common noise, and keeps the best.

    It then freezes the policy's time, if that costs nothing. A run that is resumed for more updates goes on from where
    training stood. An untempered loss, as in the paper's settings, is left to end where it ends.
    """

    def __init__(self) -> None:
        self.earlier: dict[str, State] = {}
        """The parameters of earlier designs, by what to call each."""
        self.best_objective = math.inf
        self.displaced: State | None = None
        """The state in which training ended, if the run hands over another."""

    def on_train_start(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        if self.displaced is not None:
            pl_module.design.load_state_dict(self.displaced)
        self.displaced = None
        if not trainer.global_step:
            self._note(pl_module, "first")

    def on_validation_end(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            objective = float(trainer.callback_metrics["validation/objective"])
            if objective < self.best_objective:
                self.best_objective = objective
                self._note(pl_module, "best-validated")

    def on_train_end(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        if not pl_module.settings.loss.min_ess:
            return
        if better := trainer.strategy.broadcast(self._better(pl_module) if trainer.is_global_zero else None):
            self.displaced = pl_module.design.snapshot()
            pl_module.design.load_state_dict(better)

    def _note(self, module: "CoDesign", name: str) -> None:
        parameters = module.design.named_parameters()
        self.earlier[name] = {key: values.detach().to("cpu", copy=True) for key, values in parameters}

    @torch.no_grad()
    def _better(self, module: "CoDesign") -> State | None:
        """Return the state to hand over, or None if that is the last one."""
        best, task = module.design, module.loop.task
        rollouts = min(module.data.test_rollouts, MOST_CHUNKS * comfortable_chunk(task.problem))
        key, last = (module.seed, Stream.VALIDATION, 1), best.snapshot()
        rivals = {name: best.with_state(last | state) for name, state in self.earlier.items()}
        loops = [module.loop, *(ClosedLoop(task, design) for design in rivals.values())]
        least, *others = objectives_on_the_same_noise(loops, key, rollouts)
        for (name, design), objectives in zip(rivals.items(), others, strict=True):
            gains = least - objectives
            chance = 2 * gains.std() / math.sqrt(rollouts) + WORTH_THE_TIME * objectives.mean()
            if objectives.isfinite().all() and not gains.mean() <= chance:
                best, least, kept = design, objectives, name
        if best is not module.design:
            warn(
                f"training ended on a worse design than its {kept} one, which is kept. Lower model.optimizer.policy_lr."
            )
        if best.policy.sees_time is None and best.network.sees_time:
            steady = best.with_state(best.snapshot())
            steady.freeze_time()
            (objectives,) = objectives_on_the_same_noise([ClosedLoop(task, steady)], key, rollouts)
            best = steady if objectives.mean() < (1 + WORTH_THE_TIME) * least.mean() else best
        return None if best is module.design else best.snapshot()

    def state_dict(self) -> dict[str, Any]:
        return {"earlier": self.earlier, "best_objective": self.best_objective, "displaced": self.displaced}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update({key: state_dict[key] for key in self.state_dict()})
