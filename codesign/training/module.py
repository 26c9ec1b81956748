"""Define the LightningModule, which turns rollouts into a loss and holds the design that is learned."""

import copy
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any

import torch
from pytorch_lightning import Callback
from torch import Tensor

from codesign.backends.choice import Backend, Preference
from codesign.config.schema import describe
from codesign.control.actuators import Actuators
from codesign.control.design import State
from codesign.control.losses import Gradient, Loss
from codesign.control.optimization import Optimization
from codesign.control.policy import Policy
from codesign.control.problem import Problem
from codesign.control.sensors import Sensors
from codesign.control.settings import DataSettings, ModelSettings
from codesign.control.specs.prices import Prices
from codesign.control.specs.requirements import Guide
from codesign.control.specs.spec import Spec
from codesign.errors import require
from codesign.evaluation.stability.judge import judge_for
from codesign.initialization.hazards import Judge
from codesign.initialization.start import Start
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Terms
from codesign.rollouts.streams import Stream
from codesign.rollouts.stress import stressed_count
from codesign.rollouts.weighting import weigh_update
from codesign.runs.checkpoint import read_run
from codesign.training import lightning_internals, slurm
from codesign.training.callbacks import DomainPenalty, GradientAccumulation, GridRounding
from codesign.training.callbacks.backend import BackendChoice
from codesign.training.callbacks.checkpointer import Checkpointer
from codesign.training.callbacks.guard import Guard
from codesign.training.callbacks.integral_action import IntegralAction
from codesign.training.callbacks.keep_best import KeepBest
from codesign.training.callbacks.multipliers import Multipliers
from codesign.training.callbacks.preparation import Preparation
from codesign.training.callbacks.requeue import RequeueBetweenUpdates
from codesign.training.callbacks.schedule import Schedule
from codesign.training.carry import Carry
from codesign.training.checkpoint_section import read_section, write_section
from codesign.training.course import Course
from codesign.training.metrics import Costs, UpdateStatistics, as_numbers, layout_scalars
from codesign.training.optimizer import build_optimizer
from codesign.training.ranks import gather, own_rollouts
from codesign.training.stored_settings import stored_settings


class CoDesign(lightning_internals.FastHookModule):
    """Learn the positions of actuators and sensors together with a feedback policy.

    For the controlled field

        dZ = (A Z + F(t, Z)) dt + G(t, Z) (Φ dt + dW / √ρ),      Φ = Σ_j u_j m_j,

    training minimises E[J + P/2] over the policy that gives the commands u and over the positions of the footprints
    m_j. J is the state cost, and P = Σ dt <Φ, Φ> is the control effort. It starts from the best of several classical
    designs and briefly trained ones. By default it then descends the exponentiated cost

        -log mean exp(-β ρ C) / (β ρ),      C = J + P/2,

    by the gradient that `Loss` describes. On the pathwise route β falls to zero over the first 100 updates, which
    leaves the mean of C, unless `loss.cooling` is false. With the score function β never cools. A `cost.risk` takes
    the place of the exponential weights. The callbacks `DomainPenalty`, `GradientAccumulation` and `GridRounding` move
    the hardware on the grid, and are added unless the Trainer has them.

    The method follows Evans, Kendall, Boutselis and Theodorou, "Spatio-Temporal Stochastic Optimization: Theory and
    Applications to Optimal Control and Co-Design", Robotics: Science and Systems 2020, arXiv 2002.01397.

    States have the shape (batch, fields, *grid), commands (batch, actuators) and positions (count, dims). The batches
    must come from a `RolloutData`.

    Args:
        problem: The stochastic PDE, its domain and horizon, and the state cost.
        actuators: The number of actuators, their footprint, and where they may go.
        policy: The network that computes the commands.
        sensors: The measurements that the policy gets, if it may not see the whole state.
        loss: The loss, which decides how the gradient is estimated.
        optimizer: The optimizer and the schedule of its learning rates.
        backend: What runs the rollouts. `auto` takes the fastest that can.
        specs: What the design must meet, by name. They may take the place of the problem's cost.

    Example:
        >>> from pytorch_lightning import Trainer
        >>> from codesign import Actuators, CoDesign, Cost, Problem, RolloutData, Target
        >>> from codesign.spde import Heat
        >>> problem = Problem(Heat(), Cost([Target([0.2, 0.3], 1.0)], kappa=100))
        >>> module = CoDesign(problem, Actuators(count=2))
        >>> module.design.actuator_layout.shape
        (2, 1)
        >>> Trainer(max_steps=200).fit(module, RolloutData())  # doctest: +SKIP
    """

    def __init__(
        self,
        problem: Problem,
        actuators: Actuators = Actuators(),
        policy: Policy = Policy(),
        sensors: Sensors = Sensors(),
        loss: Loss = Loss(),
        optimizer: Optimization = Optimization(),
        backend: Backend = "auto",
        specs: dict[str, Spec] = {},  # noqa: B006
    ) -> None:
        super().__init__()
        self.settings = ModelSettings(problem, actuators, policy, sensors, loss, optimizer, dict(specs))
        self.config: dict[str, Any] = {"model": describe(self.settings)}
        """The settings that a checkpoint records. `fit` adds those of the Trainer.

        `save_hyperparameters` is not used, since Lightning would import the classes that they name without trust.
        """
        self.backend = Preference(backend).backend
        self.seed = torch.initial_seed() % 2**32
        self.design = self.settings.design(self.seed)
        self.costs = Costs(self.settings.problem.cost.objective)
        self.statistics: UpdateStatistics | None = None
        """The statistics of the latest update, or None before the first."""
        self.start = Start()
        self.chooses_length = False
        """Whether the start decides how many updates the run makes, in place of the Trainer's max_steps."""
        self.classical: State | None = None
        """The best classical design, against which the gain of training is measured."""
        self.start_jobs: dict[str, Any] | None = {}
        """The results of the start's finished jobs, or None once the start is chosen."""
        self.guide, self.prices = Guide(), Prices()
        """What turns the specs into a cost, and what training pays for them at present."""
        self.counts: dict[str, Any] | None = None
        """The counts of hardware that were tried, if the fewest was asked for."""
        self.is_piloted = False
        self.stored_noise_source: str | None = None
        """What drew the noise of the run that is being resumed."""
        self.course, self.carry = Course(), Carry()
        self._layout: dict[str, float] = {}
        self._loop: ClosedLoop | None = None
        self._in_force: tuple[Start, Optimization, Optimization] | None = None
        lightning_internals.exclude_buffers_from_ddp(self)

    @classmethod
    def load_from_checkpoint(
        cls, checkpoint_path: Any, *arguments: Any, trust: bool = False, **keywords: Any
    ) -> "CoDesign":
        """Rebuild the module that a checkpoint or a run folder holds.

        Args:
            checkpoint_path: A run folder or a checkpoint.
            trust: Whether to import the classes that the checkpoint names, which runs their code.
            keywords: Settings that replace the stored ones, and Lightning's own options such as `map_location`.
        """
        saved = read_run(checkpoint_path)
        keywords |= stored_settings(saved.config["model"], keywords, trust)
        keywords.setdefault("weights_only", True)
        return super().load_from_checkpoint(saved.path, *arguments, **keywords)

    @property
    def loop(self) -> ClosedLoop:
        """The closed loop of the design and its problem, on this module's device and in its precision."""
        like = self.design.network.output_scale
        domain = self._loop.task.domain if self._loop else None
        if self._loop is None or domain is None or (domain.device, domain.dtype) != (like.device, like.dtype):
            with torch.inference_mode(False):
                self._loop = ClosedLoop(self.settings.task(like.device, like.dtype, self.guide), self.design)
        elif self._loop.task.requirements.guide != self.guide:
            with torch.inference_mode(False):
                self._loop = ClosedLoop(self._loop.task.guided_by(self.guide), self.design)
        if self._loop.task.prices is not self.prices:
            self._loop.task.prices.become(self.prices)
            self.prices = self._loop.task.prices
        return self._loop

    @loop.setter
    def loop(self, loop: ClosedLoop) -> None:
        self._loop = loop

    @property
    def training_loop(self) -> ClosedLoop:
        """The loop that updates roll out: on the grid for training, with its states clipped and any exploring noise."""
        loop = self.loop.coarsened(self.settings.optimizer.coarsening)
        return loop.bounded(self.start.state_bound).exploring(self.gradient)

    @property
    def data(self) -> DataSettings:
        """The settings of the Trainer's `RolloutData`."""
        datamodule: Any = self.trainer.datamodule  # type: ignore[attr-defined]
        require(hasattr(datamodule, "settings"), "", "the batches are rollouts. Give the Trainer a RolloutData().")
        return datamodule.settings

    def configure_callbacks(self) -> list[Callback]:
        """Add the callbacks that every run needs, except those that the user has listed."""
        needed: list[type[Callback]] = [Preparation, DomainPenalty, GradientAccumulation, GridRounding]
        needed += [Guard, Schedule]  # in this order, since the Guard may lower the rates that are set next
        needed += [Multipliers] if self.settings.specs else []
        needed += [KeepBest, IntegralAction]  # the integrator is tuned for the design that is kept
        if slurm.job_id() and not lightning_internals.callbacks_of(self.trainer, Checkpointer):
            needed.append(RequeueBetweenUpdates)
        missing = [kind() for kind in needed if not lightning_internals.callbacks_of(self.trainer, kind)]
        return [BackendChoice(self.backend), *missing]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return build_optimizer(self.settings.optimizer, self.design)

    @property
    def judge(self) -> Judge:
        return judge_for(self.settings, self.seed)

    @property
    def test_key(self) -> tuple[int, ...]:
        """The key of the noise on which the finished design is measured."""
        return self.data.seed_of_test(self.seed), Stream.TEST, 0

    @property
    def makes_updates(self) -> bool:
        return bool(self.start.updates_needed) or not self.chooses_length

    def adopt_pilot(self, piloted: ClosedLoop) -> None:
        """Take over the task and the network's scales from a pilot run with this module's settings and seed."""
        self.design.load_state_dict(piloted.design.state_dict())
        self.loop, self.is_piloted = ClosedLoop(piloted.task, self.design), True

    @property
    def optimization(self) -> Optimization:
        """The optimizer's settings that are in force, after the start has overridden some."""
        if self._in_force is None or self._in_force[:2] != (self.start, self.settings.optimizer):
            stated = copy.copy(self.settings.optimizer)  # a callback may change them in place
            self._in_force = self.start, stated, self.start.optimization(stated, self.design)
        return self._in_force[2]

    def training_step(self, terms: Terms) -> Tensor:
        """Weigh the rollouts of all ranks against each other, and return this rank's share of the loss."""
        trainer, count = self.trainer, self.data.rollouts
        gathered, signals = gather(trainer, [*terms, *self.carry.own_ends()], count)
        all_terms, self.carry = Terms(*gathered[: len(terms)]), Carry.at(gathered[len(terms) :])
        own, stressed = own_rollouts(trainer, count), self.stressed_rollouts
        cooled = trainer.global_step / self.course.cooling_updates
        weighting = weigh_update(all_terms, self.settings, self.gradient, cooled, stressed)
        share = weighting.loss(terms, slice(own.start, own.stop))
        self.statistics = UpdateStatistics(weighting, signals, self.design)
        trainer.callback_metrics.update(self.statistics.metrics)
        self._layout = layout_scalars(self.design) if self._logs_this_update() else {}
        return share if trainer.world_size == 1 else share * trainer.world_size  # DDP averages over the ranks

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        with self.suitable_threads():  # the step's closure runs the backward pass
            super().optimizer_step(*arguments, **keywords)
        self.design.learned.keep_within_bounds()

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: torch.optim.Optimizer) -> None:
        _drop_gradients(optimizer.param_groups)  # the optimizer's own way takes a hundredth of a small update

    def suitable_threads(self) -> AbstractContextManager[None]:
        """Return a context in which torch uses as many threads as suit the size of an update."""
        return self.loop.coarsened(self.settings.optimizer.coarsening).suitable_threads(self.data.rollouts)

    @property
    def gradient(self) -> Gradient:
        """The kind of gradient that the loss needs from the rollouts."""
        return self.settings.loss.gradient_for(self.start.gradient)

    @property
    def stressed_rollouts(self) -> int:
        """How many of each update's rollouts meet stronger noise."""
        return stressed_count(self.data.rollouts) if self.start.stress > 1 and self.gradient == "pathwise" else 0

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.statistics and self._logs_this_update():
            self._record({name: value for name, value in self.statistics.numbers.items() if "/" in name} | self._layout)
        _drop_gradients(group for group in optimizer.param_groups if not group["lr"])  # or they would gather momentum

    def validation_step(self, terms: Terms) -> None:
        self.costs.update(terms)

    def on_validation_epoch_end(self) -> None:
        self._log_costs("validation")

    def test_step(self, terms: Terms) -> None:
        self.costs.update(terms)

    def on_test_epoch_end(self) -> None:
        self._log_costs("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        write_section(self, checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        read_section(self, checkpoint)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_loop": None, "statistics": None}

    def _log_costs(self, stage: str) -> None:
        """Log the mean costs of a validation or test. During a fit, only the objective uses the slow `self.log`."""
        costs = {f"{stage}/{name}": value for name, value in self.costs.compute().items()}
        self.costs.reset()
        for name in [f"{stage}/objective"] if self.trainer.state.fn == "fit" else list(costs):
            self.log(name, costs.pop(name), sync_dist=True, reduce_fx="max")  # all ranks hold the same value
        if costs and not self.trainer.sanity_checking:
            self.trainer.callback_metrics.update(costs)
            self._record(as_numbers(costs), self.global_step - 1)

    def _logs_this_update(self) -> bool:
        every = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        return bool(every) and self.global_step % every == 0

    def _record(self, scalars: dict[str, float], step: int | None = None) -> None:
        """Write scalars straight to the loggers, since `self.log` would slow every update."""
        for logger in self.loggers:
            logger.log_metrics(scalars, self.global_step if step is None else step)


def _drop_gradients(groups: Iterable[dict[str, Any]]) -> None:
    for group in groups:
        for parameter in group["params"]:
            parameter.grad = None
