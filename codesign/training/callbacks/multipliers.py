"""Raise the price of each spec that the design misses, and lower that of one which it meets with room to spare."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

from pytorch_lightning import Callback, Trainer

from codesign.control.specs.prices import Prices
from codesign.control.specs.requirements import Requirements
from codesign.rollouts.standing import AIM, Standing, measured_standing
from codesign.rollouts.streams import Stream
from codesign.training.callbacks.guard import Guard
from codesign.training.callbacks.keep_best import KeepBest
from codesign.training.epochs import planned_updates
from codesign.training.lightning_internals import callbacks_of
from codesign.training.ranks import on_first_rank

if TYPE_CHECKING:
    from codesign.training.module import CoDesign

FIRST_PRICE, HIGHEST_PRICE, LOWEST_PRICE = 1.0, 1000.0, 0.01
"""A spec's price, in multiples of the objective of the start."""
EVERY, BETWEEN_ALLOWANCES = 20, 300
"""The updates between two changes of the prices, and between two runs on a finer grid."""
LAST_CHANGE = 0.8
"""The share of the run after which no price falls, since the rates are then too low to mend what that would cause."""
RAISED, LOWERED = 2.0, 0.6
ROOM = 0.1
"""The tolerances by which a spec must be better than the aim for its price to fall."""
LEAST_STATE_COST = 0.05
"""The share of the effort under which an implied cost no longer gives way. There is then little effort to save."""


def first_prices(requirements: Requirements, objective: float, allowances: dict[str, float]) -> Prices:
    price = FIRST_PRICE * abs(objective) if math.isfinite(objective) and objective else FIRST_PRICE
    return Prices(dict.fromkeys(requirements.on_rollouts, price), allowances=allowances)


class Multipliers(Callback):
    """The method of multipliers (Hestenes, 1969), with steps that are factors, and so free of units."""

    def __init__(self) -> None:
        self.first: dict[str, float] = {}
        self.best_rank: tuple[bool, float] = True, math.inf

    def on_train_start(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        if not trainer.global_step:
            self.first = dict(pl_module.prices.of_specs)

    def on_train_batch_end(self, trainer: Trainer, pl_module: "CoDesign", *_: Any) -> None:
        if trainer.global_step % EVERY or not pl_module.prices.of_specs:
            return
        if trainer.global_step % BETWEEN_ALLOWANCES == BETWEEN_ALLOWANCES // 3:
            self._allow_for_the_grid(trainer, pl_module)
        measure = partial(measured_standing, pl_module.loop, (pl_module.seed, Stream.VALIDATION, 0))
        standing = on_first_rank(trainer, measure)
        for logger in trainer.loggers:
            logger.log_metrics(
                {f"spec_excess/{name}": own for name, own in standing.excess.items()}, trainer.global_step
            )
        (keeper,), (guard,) = callbacks_of(trainer, KeepBest), callbacks_of(trainer, Guard)
        if standing.rank < self.best_rank:
            self.best_rank = standing.rank
            keeper.note(pl_module, "best-standing")
        may_fall = trainer.global_step < LAST_CHANGE * planned_updates(trainer)
        prices = self._following(pl_module.prices, standing, may_fall, pl_module.loop.task.requirements)
        if prices != pl_module.prices:
            guard.allow_rise(max(1, *(own / pl_module.prices.of_specs[name] for name, own in prices.of_specs.items())))
            pl_module.prices.become(prices)
            keeper.forget_objectives()

    def _following(self, prices: Prices, standing: Standing, may_fall: bool, requirements: Requirements) -> Prices:
        following = {}
        for name, price in prices.of_specs.items():
            excess = standing.excess.get(name, math.inf)
            factor = RAISED if excess > AIM else LOWERED if may_fall and excess < AIM - ROOM else 1.0
            following[name] = min(
                max(factor * price, LOWEST_PRICE * self.first[name]), HIGHEST_PRICE * self.first[name]
            )
        is_worth_saving = prices.on_state_cost * standing.state_cost > LEAST_STATE_COST * standing.control_cost
        gives_way = may_fall and not requirements.has_cost and standing.worst < AIM - ROOM and is_worth_saving
        return Prices(following, prices.on_state_cost * (LOWERED if gives_way else 1.0), prices.allowances)

    def _allow_for_the_grid(self, trainer: Trainer, module: "CoDesign") -> None:
        module.prices.allowances = on_first_rank(trainer, partial(module.judge.allowances, module.loop))

    def state_dict(self) -> dict[str, Any]:
        return {"first": self.first, "best_rank": self.best_rank}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)
