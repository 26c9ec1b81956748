"""Hand over the best design that a run has had, whether it ends or is stopped."""

import math
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from pytorch_lightning import Trainer

from codesign.control.design import Design, State
from codesign.errors import warn
from codesign.initialization.classical import WORTH_THE_TIME
from codesign.initialization.hazards import Hazard
from codesign.rollouts.estimates import value_of
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import costs_on_the_same_noise, saving
from codesign.rollouts.streams import Stream
from codesign.training.callbacks.guard import Guard
from codesign.training.checkpoint_section import Keeper, replace_design
from codesign.training.free_robustness import most_robust
from codesign.training.lightning_internals import callbacks_of
from codesign.training.ranks import on_first_rank
from codesign.training.retreat import safe_retreat
from codesign.training.rivals import Rival, clear_savings

if TYPE_CHECKING:
    from codesign.training.module import CoDesign

WORTH_GOING_BACK = 0.002
"""The share of the objective that an earlier design must save to replace the last one."""


class KeepBest(Keeper):
    """Compare the last design with the classical, first, best-validated and best-training ones, and keep the best.

    A stable one is better than any that is unstable. It then freezes the policy's time, if that costs nothing. A run
    that is resumed for more updates goes on from where training stood. An untempered loss, as in the paper's settings,
    is left to end where it ends.
    """

    def __init__(self) -> None:
        self.earlier: dict[str, State] = {}
        """The parameters of earlier designs, by what to call each."""
        self.best_objective = math.inf
        self.displaced: State | None = None
        """The state in which training ended, if the run hands over another."""
        self._is_training = False
        self._first_objective: float | None = None
        self._validated = -1, math.inf
        """The update after which the latest validation came, and its objective."""

    def on_train_start(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        if self.displaced is not None:
            pl_module.design.load_state_dict(self.displaced)
        self.displaced, self._is_training, self._first_objective = None, True, None
        if not trainer.global_step:
            self.note(pl_module, "first")

    def on_validation_end(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            objective = float(trainer.callback_metrics["validation/objective"])
            self._validated = trainer.global_step, objective
            if objective < self.best_objective:
                self.best_objective = objective
                self.note(pl_module, "best-validated")

    def on_train_end(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        self._is_training = False
        if better := on_first_rank(trainer, partial(self._better, pl_module)):
            self.displaced = pl_module.design.snapshot()
            pl_module.design.load_state_dict(better)

    def hand_over_in(self, checkpoint: dict[str, Any], module: "CoDesign", is_last: bool) -> None:
        """Give an unfinished run's checkpoint the best design so far. The module trains on undisturbed."""
        if not (self._is_training and self._may_go_back(module)):
            return
        better = self._better_so_far(module) or module.design
        with suppress(Exception):  # a plant may fail in any way, and the checkpoint must still be written
            better = self._safest(module, better) if is_last else better
        if better is not module.design:
            checkpoint["callbacks"][self.state_key]["displaced"] = module.design.snapshot()
            replace_design(checkpoint, ClosedLoop(module.loop.task, better))

    def _better_so_far(self, module: "CoDesign") -> Design | None:
        """Return the design that does best on the validation noise, or None if that is about as good as the last."""
        update, last = self._validated
        if update != module.global_step or math.isnan(last):
            last = _validated(module, module.design)
        if self._first_objective is None:
            first = self.earlier.get("first")  # a run of an early format has none
            self._first_objective = _validated(module, _with(module, first)) if first else math.inf
        objectives = {"first": self._first_objective, "best-validated": self.best_objective}
        if last <= min(objectives.values()):
            return None
        states = self._earlier_states(module)
        if "best-training" in states:
            objectives["best-training"] = _validated(module, _with(module, states["best-training"]))
        best = min(objectives, key=objectives.__getitem__)
        return _with(module, states[best]) if saving(objectives[best], last) > WORTH_GOING_BACK else None

    def forget_objectives(self) -> None:
        """Let the next validation be the best, since the objective itself has changed."""
        self.best_objective, self._first_objective, self._validated = math.inf, None, (-1, math.inf)

    def note(self, module: "CoDesign", name: str) -> None:
        """Keep the design as it stands, to compete at the end."""
        parameters = module.design.named_parameters()
        self.earlier[name] = {key: values.detach().to("cpu", copy=True) for key, values in parameters}

    @torch.no_grad()
    def _better(self, module: "CoDesign") -> State | None:
        """Return the state to hand over, or None if that is the last one."""
        best, earlier = module.design, self._earlier_designs(module)
        compare = partial(clear_savings, module.loop.task, (module.seed, Stream.VALIDATION), module.data.test_rollouts)
        steady = _without_time(best)
        savings = compare(best, earlier | steady)
        kept = max((name for name in savings if name in earlier), key=savings.__getitem__, default=None)
        cheapest = earlier[kept].design if kept else best
        robust = most_robust(module.loop.task, module.seed, cheapest, [rival.design for rival in earlier.values()])
        best = self._safest(module, robust)
        if kept and best is cheapest and not module.settings.specs:  # their prices have changed on the way
            warn(f"training ended on a worse design than its {kept} one, so that one is kept.")
        if best is not module.design:
            steady = _without_time(best)
            savings = compare(best, steady)
        if "steady" in savings and not _hazard(module, steady["steady"].design).is_worse_than(_hazard(module, best)):
            best = steady["steady"].design
        return None if best is module.design else best.snapshot()

    def _safest(self, module: "CoDesign", cheapest: Design) -> Design:
        """Return that design, unless it has given up stability or risks more losses than it is worth."""
        if not self._may_go_back(module):
            return cheapest
        earlier = {name: _with(module, state) for name, state in self._earlier_states(module).items()}
        return safe_retreat(module.loop.task, module.seed, module.judge, cheapest, earlier | {"last": module.design})

    def _earlier_designs(self, module: "CoDesign") -> dict[str, Rival]:
        states = self._earlier_states(module) if self._may_go_back(module) else {}
        return {name: Rival(_with(module, state), WORTH_GOING_BACK) for name, state in states.items()}

    def _may_go_back(self, module: "CoDesign") -> bool:
        return bool(module.global_step and module.settings.loss.min_ess)

    def _earlier_states(self, module: "CoDesign") -> dict[str, State]:
        """Collect the earlier designs. The best-training one counts only if training has since got clearly worse."""
        states, guard = dict(self.earlier), callbacks_of(module.trainer, Guard)[0]
        if module.classical:
            states["classical"] = module.classical
        if guard.has_got_worse:
            states["best-training"] = dict(zip(dict(module.design.named_parameters()), guard.best, strict=True))
        return states

    def state_dict(self) -> dict[str, Any]:
        return {"earlier": self.earlier, "best_objective": self.best_objective, "displaced": self.displaced}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update({key: state_dict[key] for key in self.state_dict()})


def _with(module: "CoDesign", changes: State) -> Design:
    return module.design.with_state(module.design.snapshot() | changes)


def _hazard(module: "CoDesign", design: Design) -> Hazard:
    return module.judge.instability(ClosedLoop(module.loop.task, design))


@torch.no_grad()
def _validated(module: "CoDesign", design: Design) -> float:
    """Return what validation gives for a design, on this rank alone."""
    task, key = module.loop.task, (module.seed, Stream.VALIDATION, 0)
    try:
        (costs,) = costs_on_the_same_noise([ClosedLoop(task, design)], key, module.data.validation_rollouts)
    except Exception:  # a plant may refuse a bad design's states in any way, and the checkpoint must still be written
        return math.inf
    return value_of(task.problem.cost.objective, costs)


def _without_time(design: Design) -> dict[str, Rival]:
    """Return the design with its time frozen, unless it has none or the user asked for it."""
    if design.policy.sees_time is not None or not design.network.sees_time:
        return {}
    steady = design.with_state(design.snapshot())
    steady.freeze_time()
    return {"steady": Rival(steady, -WORTH_THE_TIME)}
