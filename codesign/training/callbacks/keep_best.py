"""End a run on the best design that it has had."""

import math
from typing import TYPE_CHECKING, Any

import torch
from pytorch_lightning import Callback, Trainer
from torch import Tensor

from codesign.control.design import Design, State
from codesign.errors import warn
from codesign.initialization.classical import WORTH_THE_TIME
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import objectives_on_the_same_noise
from codesign.rollouts.streams import Stream, comfortable_chunk
from codesign.training.integral_action import tuned_integrator

if TYPE_CHECKING:
    from codesign.training.module import CoDesign

MOST_CHUNKS, MOST_BATCHES = 4, 8
"""The most chunks of rollouts in a batch, and the most batches on which designs are compared."""


class KeepBest(Callback):
    """Compare the last design with the classical, the first and the best-validated one, and keep the best.

    It then freezes the policy's time, if that costs nothing, and adds any integral action. A run that is resumed for
    more updates goes on from where training stood. An untempered loss, as in the paper's settings, is left to end where
    it ends.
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
        best, last = module.design, module.design.snapshot()
        states = self.earlier | ({"classical": module.classical} if module.classical else {})
        scores, kept = _Scores(module), None
        for name, state in states.items() if module.global_step else ():
            rival = best.with_state(last | state)
            if scores.gain(best, rival) > WORTH_THE_TIME:
                best, kept = rival, name
        if kept:
            warn(f"training ended on a worse design than its {kept} one, so that one is kept.")
        if best.policy.sees_time is None and best.network.sees_time:
            steady = best.with_state(best.snapshot())
            steady.freeze_time()
            best = steady if scores.gain(best, steady, against=-WORTH_THE_TIME) > -WORTH_THE_TIME else best
        if (table := tuned_integrator(ClosedLoop(module.loop.task, best), module.seed)) is not None:
            return best.snapshot() | {"integrator": table.cpu()}
        return None if best is module.design else best.snapshot()

    def state_dict(self) -> dict[str, Any]:
        return {"earlier": self.earlier, "best_objective": self.best_objective, "displaced": self.displaced}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update({key: state_dict[key] for key in self.state_dict()})


class _Scores:
    """Compares designs on common noise. Each is simulated once on each batch of it."""

    def __init__(self, module: "CoDesign") -> None:
        self.task, self.seed = module.loop.task, module.seed
        self.affordable = MOST_CHUNKS * comfortable_chunk(self.task.problem)
        self.rollouts = min(module.data.test_rollouts, self.affordable)
        self.known: dict[tuple[Design, int], Tensor] = {}

    def gain(self, design: Design, rival: Design, against: float = WORTH_THE_TIME) -> float:
        """Return the share of the objective that the rival saves, less its standard error.

        While the gain seems to exceed `against` but may not, rollouts are added, since a few lost ones can decide it.
        So they are while it seems not to but may, as long as few have been used.
        """
        batches = []
        for number in range(MOST_BATCHES):
            batches.append(self._objectives([design, rival], number))
            own, rivals = torch.cat(batches, dim=1)
            if not (own.isfinite().all() and rivals.isfinite().all()):
                return math.inf if rivals.isinf().sum() < own.isinf().sum() else -math.inf
            gains = ((own - rivals) / own.mean().abs()).nan_to_num()
            gain, error = gains.mean().item(), gains.std().item() / math.sqrt(len(gains))
            is_open = abs(gain - against) < 2 * error
            if not (is_open and (gain > against or len(gains) < self.affordable)):
                break
        return gain - error

    def _objectives(self, designs: list[Design], number: int) -> Tensor:
        if self.task.problem.equation.is_black_box:  # a plant's first states are shared only within one sample
            self.known.clear()
        if new := [design for design in designs if (design, number) not in self.known]:
            loops = [ClosedLoop(self.task, design) for design in new]
            objectives = objectives_on_the_same_noise(loops, (self.seed, Stream.VALIDATION, 1 + number), self.rollouts)
            self.known.update({(design, number): own for design, own in zip(new, objectives, strict=True)})
        return torch.stack([self.known[design, number] for design in designs])
