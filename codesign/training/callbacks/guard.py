"""Protect training from rollouts that blow up, from a drift into instability, and from collapsed weights."""

import math
import statistics
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer
from torch import Tensor
from torch.optim import Optimizer

from codesign.errors import warn
from codesign.training.blow_ups import cause_of_blow_up
from codesign.training.callbacks.accumulation import GradientAccumulation
from codesign.training.callbacks.checkpointer import Checkpointer
from codesign.training.lightning_internals import callbacks_of
from codesign.training.ranks import halt

if TYPE_CHECKING:
    from codesign.training.module import CoDesign

MAX_STRIKES = 10
"""Training gives up at this many strikes. An update that blows up adds one."""
FORGIVEN_PER_GOOD_UPDATE = 0.25
OUTLIER = 1e6
"""A rollout that costs this many times the last sound mean counts as blown up, even if it is finite."""
RELAPSE, WINDOW = 3.0, 10
"""Training has relapsed when the objective over WINDOW updates is RELAPSE times that of the best window."""
BAD_HOP = 1.25
"""A move to other nodes is undone if the next update costs this many times as much as any in the last window."""
COLLAPSED_ESS, COLLAPSED_UPDATES = 1.5, 50
"""The weights have collapsed when the effective sample size stays below COLLAPSED_ESS for so many updates."""


def _should_only_gain(module: "CoDesign") -> bool:
    """Tell whether a rise of the objective is a fault. It is none while footprints narrow, or from a blind start."""
    return not module.design.widens or (module.start.from_linear_model and not module.optimization.widening)


@dataclass(eq=False)
class Guard(Callback):
    """Skip an update in which a rollout blew up, and return to the last parameters that were sound.

    Each such strike also halves the learning rates for a while, or the next step would repeat the last. From a good
    start, training can also drift into instability by sound steps. After such a relapse it returns to its best
    parameters, and halves the rates for the rest of the run.

    A linear feedback suits one layout. If a move to other nodes makes the objective jump, that move is undone too, and
    its gradient is not used: the network would spend itself on mending the feedback.

    Attributes:
        strikes: The recent updates that blew up. Each sound update forgives a part of one.
        skipped: The number of updates that blew up in the whole run.
        collapsed: The number of successive updates whose weights have collapsed.
        usual_objective: The mean objective of the last sound update.
        last_good: The parameters with which that update was simulated.
        history: The mean objective of each sound update.
        relapses: How often training has returned to its best parameters.
        recent: The mean objectives of the last WINDOW sound updates since a relapse.
        best_objective: The lowest geometric mean of `recent` so far.
        best: The parameters at that time.
    """

    strikes: float = 0.0
    skipped: int = 0
    collapsed: int = 0
    usual_objective: float = math.inf
    last_good: list[Tensor] = field(default_factory=list)
    history: list[float] = field(default_factory=list)
    relapses: int = 0
    recent: list[float] = field(default_factory=list)
    best_objective: float = math.inf
    best: list[Tensor] = field(default_factory=list)

    @property
    def rate_factor(self) -> float:
        """The factor by which strikes and relapses lower the learning rates."""
        return 0.5 ** (self.strikes + self.relapses)

    @property
    def has_got_worse(self) -> bool:
        """Whether the latest updates cost more than the best ones, by over three of their standard errors."""
        if not self.best or len(self.recent) < 2 or min(self.recent) <= 0:
            return False
        logs = np.log(self.recent)
        return bool(logs.mean() - math.log(self.best_objective) > 3 * np.diff(logs).std() / math.sqrt(len(logs)))

    def allow_rise(self, factor: float) -> None:
        """Take no rise by that factor for a relapse, since the objective itself has changed."""
        self.best_objective *= factor

    def on_train_batch_start(self, trainer: Trainer, pl_module: "CoDesign", *_: Any) -> None:
        self.current = [parameter.detach().clone() for parameter in pl_module.design.parameters()]

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: "CoDesign", optimizer: Optimizer) -> None:
        assert pl_module.statistics
        numbers = pl_module.statistics.numbers
        mean = numbers["train/objective"]
        self.sound = pl_module.statistics.is_finite and numbers["worst"] <= OUTLIER * self.usual_objective
        self.is_bad_hop = self.sound and self._has_hopped_badly(pl_module, mean)
        if self.sound and not self.is_bad_hop:
            self.usual_objective = mean if mean > 0 else math.inf
            self.history.append(mean)
        else:
            optimizer.zero_grad()

    def on_train_batch_end(self, trainer: Trainer, pl_module: "CoDesign", *_: Any) -> None:
        assert pl_module.statistics
        if self.is_bad_hop:
            self._go_back(trainer, pl_module)
            return
        if self.sound:
            self.last_good, self.strikes = self.current, max(0.0, self.strikes - FORGIVEN_PER_GOOD_UPDATE)
            self._warn_of_collapse(trainer, pl_module.statistics.numbers["weights/effective_sample_size"])
            if _should_only_gain(pl_module):
                self._undo_relapse(trainer, pl_module)
            return
        tried_rates = self.rate_factor
        self.strikes += 1
        self.skipped += 1
        most = OUTLIER * self.usual_objective
        cause = cause_of_blow_up(pl_module, most, tried_rates) if self.strikes >= MAX_STRIKES else None
        self._restore(pl_module)
        if cause:
            self.strikes = 0.0
            self._give_up(trainer, cause)

    def on_train_end(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        if self.skipped:
            count = f"rollouts blew up in {self.skipped} of the updates."
            self.warn(trainer, f"{count} Each was undone, and briefly halved the rates.")
        if self.relapses:
            self.warn(
                trainer,
                f"the objective rose to {RELAPSE:g} times its best, so training went back to its best parameters, and "
                f"ended at {0.5**self.relapses:g} of the learning rates.",
            )

    def warn(self, trainer: Trainer, message: str) -> None:
        if trainer.is_global_zero:
            warn(message)

    @torch.no_grad()
    def _restore(self, pl_module: "CoDesign") -> None:
        for parameter, good in zip(pl_module.design.parameters(), self.last_good, strict=False):
            parameter.copy_(good)

    def _go_back(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        """Restore the parameters, and drop the steps toward other nodes that have added up."""
        self._restore(pl_module)
        for accumulation in callbacks_of(trainer, GradientAccumulation):
            accumulation.forget()

    def _has_hopped_badly(self, pl_module: "CoDesign", objective: float) -> bool:
        design, usual = pl_module.design, max(self.history[-WINDOW:], default=math.inf)
        if design.linear is None or not 0 < BAD_HOP * usual < objective:
            return False
        place = next(number for number, own in enumerate(design.parameters()) if own is design.fractions)
        has_moved = not torch.equal(self.current[place], self.last_good[place].to(self.current[place]))
        return has_moved and bool(design.linear.matrices.any())

    def _undo_relapse(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        """Remember the best parameters so far, and return to them if training has relapsed."""
        self.recent = [*self.recent, self.history[-1]][-WINDOW:]
        if len(self.recent) < WINDOW or min(self.recent) <= 0:
            return
        typical = statistics.geometric_mean(self.recent)
        if typical < self.best_objective:
            self.best_objective, self.best = typical, self.current
        elif typical > RELAPSE * self.best_objective:
            self.last_good, self.recent, self.relapses = self.best, [], self.relapses + 1
            self._go_back(trainer, pl_module)

    def _give_up(self, trainer: Trainer, cause: str) -> None:
        message = f"rollouts keep blowing up (update {trainer.global_step}): {cause}"
        for checkpointer in callbacks_of(trainer, Checkpointer):
            message += f"\nThe best design so far is in {checkpointer.save_for_good(trainer)}."
        halt(trainer, message)

    def _warn_of_collapse(self, trainer: Trainer, effective_sample_size: float) -> None:
        if self.collapsed >= COLLAPSED_UPDATES:
            return
        self.collapsed = self.collapsed + 1 if effective_sample_size < COLLAPSED_ESS else 0
        if self.collapsed == COLLAPSED_UPDATES:
            self.warn(
                trainer,
                f"the effective sample size has stayed near 1 for {COLLAPSED_UPDATES} updates, so "
                "one rollout decides each. Set model.loss.min_ess to 0.7, which holds it at 70% of the rollouts.",
            )

    def state_dict(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update({key: state_dict[key] for key in self.state_dict() if key in state_dict})
