"""End a run on the best design that it has had."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from pytorch_lightning import Callback, Trainer

from codesign.control.design import Design, State
from codesign.errors import warn
from codesign.initialization.classical import WORTH_THE_TIME
from codesign.rollouts.streams import Stream
from codesign.training.ranks import on_first_rank
from codesign.training.rivals import Rival, clear_savings

if TYPE_CHECKING:
    from codesign.training.module import CoDesign

WORTH_GOING_BACK = 0.002
"""The share of the objective that an earlier design must save to replace the last one."""


class KeepBest(Callback):
    """Compare the last design with the classical, the first and the best-validated one, and keep the best.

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
        if better := on_first_rank(trainer, partial(self._better, pl_module)):
            self.displaced = pl_module.design.snapshot()
            pl_module.design.load_state_dict(better)

    def _note(self, module: "CoDesign", name: str) -> None:
        parameters = module.design.named_parameters()
        self.earlier[name] = {key: values.detach().to("cpu", copy=True) for key, values in parameters}

    @torch.no_grad()
    def _better(self, module: "CoDesign") -> State | None:
        """Return the state to hand over, or None if that is the last one."""
        best, earlier = module.design, self._earlier_designs(module)
        compare = partial(clear_savings, module.loop.task, (module.seed, Stream.VALIDATION), module.data.test_rollouts)
        steady = _without_time(best)
        savings = compare(best, earlier | steady)
        if kept := max((name for name in savings if name in earlier), key=savings.__getitem__, default=None):
            warn(f"training ended on a worse design than its {kept} one, so that one is kept.")
            best = earlier[kept].design
            steady = _without_time(best)
            savings = compare(best, steady)
        best = steady["steady"].design if "steady" in savings else best
        return None if best is module.design else best.snapshot()

    def _earlier_designs(self, module: "CoDesign") -> dict[str, Rival]:
        if not (module.global_step and module.settings.loss.min_ess):
            return {}
        design, last = module.design, module.design.snapshot()
        states = self.earlier | ({"classical": module.classical} if module.classical else {})
        return {name: Rival(design.with_state(last | state), WORTH_GOING_BACK) for name, state in states.items()}

    def state_dict(self) -> dict[str, Any]:
        return {"earlier": self.earlier, "best_objective": self.best_objective, "displaced": self.displaced}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update({key: state_dict[key] for key in self.state_dict()})


def _without_time(design: Design) -> dict[str, Rival]:
    """Return the design with its time frozen, unless it has none or the user asked for it."""
    if design.policy.sees_time is not None or not design.network.sees_time:
        return {}
    steady = design.with_state(design.snapshot())
    steady.freeze_time()
    return {"steady": Rival(steady, -WORTH_THE_TIME)}
