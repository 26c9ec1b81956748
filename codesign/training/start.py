"""Find a new run's start on all ranks together, and keep its finished work for a run that is stopped meanwhile."""

import time
from functools import partial
from typing import TYPE_CHECKING, Any

from codesign.control.design import State
from codesign.control.optimization import Optimization
from codesign.control.specs.prices import Prices
from codesign.control.specs.requirements import Guide
from codesign.errors import warn
from codesign.evaluation.discretisation import discretisation_warnings
from codesign.initialization.guide import Guidance, find_guidance
from codesign.initialization.jobs import Jobs, RunJobs
from codesign.initialization.selection import choose_start
from codesign.initialization.start import MOST_UPDATES
from codesign.rollouts.pilot import rescale, run_pilot
from codesign.rollouts.workload import affordable_race
from codesign.training.callbacks.checkpointer import Checkpointer
from codesign.training.callbacks.multipliers import first_prices
from codesign.training.epochs import planned_updates
from codesign.training.lightning_internals import callbacks_of
from codesign.training.ranks import spread
from codesign.training.trials import run_trial
from codesign.waiting import waiting_for

if TYPE_CHECKING:
    from codesign.training.module import CoDesign

SECONDS_BETWEEN_SAVES = 30.0
"""The start's finished jobs are saved once so long has passed, against a kill that gives no warning."""


def find_start(module: "CoDesign") -> None:
    """Check the discretisation, and then set the positions, the linear feedback and the scales that suit it."""
    trainer, loop, settings = module.trainer, module.loop, module.settings
    module.seed = seed = trainer.strategy.broadcast(module.seed)
    if not module.is_piloted:
        run_pilot(loop, seed)
        module.is_piloted = True
    run = _KeptJobs(module)
    run({"discretisation": partial(_check_discretisation, module)})
    updates = min(max(planned_updates(trainer), 0), MOST_UPDATES)  # the race is no longer than the run
    trained_on = loop.coarsened(settings.optimizer.coarsening).task.problem
    updates = min(updates, affordable_race(trained_on, module.data.rollouts))
    train = partial(run_trial, module)
    guidance = _adopt_guidance(module, run) if settings.specs else None
    loop = module.loop
    module.start, module.classical = choose_start(loop, seed, settings, train, updates, run, module.judge, guidance)
    module.start_jobs = None
    if trainer.is_global_zero:
        _warn_of_overrides(module)


def _adopt_guidance(module: "CoDesign", run: RunJobs) -> Guidance:
    """Give the module the cost that its specs imply, and their first prices."""
    module.prices = Prices()
    with waiting_for("weighing the specs"):
        (guidance,) = run({"guidance": partial(find_guidance, module.loop, module.seed, module.judge)})
    module.guide = Guide(**guidance["guide"])
    module.prices = first_prices(module.settings.requirements(), guidance["objective"], guidance["allowances"])

    def rescaled() -> State:
        rescale(module.loop, module.seed)
        return module.design.snapshot()

    module.design.load_state_dict(*run({"scales": rescaled}))
    return guidance


class _KeptJobs:
    """Spreads the jobs that have no result yet over the ranks. Under `fit`, a signal saves the results and stops."""

    def __init__(self, module: "CoDesign") -> None:
        assert module.start_jobs is not None
        self.trainer, self.design, self.results = module.trainer, module.design, module.start_jobs
        self.checkpointer = next(iter(callbacks_of(self.trainer, Checkpointer)), None)
        self.saved_at = time.monotonic()
        if self.checkpointer:
            self.checkpointer.listen(self.trainer)

    def __call__(self, jobs: Jobs) -> list[Any]:
        if pending := {name: job for name, job in jobs.items() if name not in self.results}:
            before = self.design.snapshot()
            signals = self.checkpointer.signals if self.checkpointer else None
            results, received = spread(self.trainer, pending, signals)
            self.design.load_state_dict(before)
            self.results |= results
            self._save_if_needed(received)
        return [self.results[name] for name in jobs]

    def _save_if_needed(self, received: int) -> None:
        if self.checkpointer is None:
            return
        if received:
            self.checkpointer.stop(self.trainer, received, "while choosing the start")
        if self.trainer.strategy.broadcast(time.monotonic() - self.saved_at > SECONDS_BETWEEN_SAVES):
            self.checkpointer.save(self.trainer)
            self.saved_at = time.monotonic()


def _check_discretisation(module: "CoDesign") -> None:
    with waiting_for("checking the discretisation"):
        messages = list(discretisation_warnings(module.loop, module.seed))
    for message in messages:
        warn(message)


def _warn_of_overrides(module: "CoDesign") -> None:
    settings = module.settings.optimizer
    for key, effect in module.start.overrides(settings, module.design).items():
        if getattr(settings, key) != getattr(Optimization, key):  # warn only of settings that the user chose
            warn(
                f"model.optimizer.{effect}, since the search has chosen the positions. "
                "Set search to false under model.actuators and model.sensors to have it apply in full."
            )
