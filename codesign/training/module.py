"""The LightningModule."""

from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule
from torch import Tensor

from codesign import __version__
from codesign.config.schema import describe
from codesign.control.actuators import Actuators
from codesign.control.losses import Loss
from codesign.control.observer import Sensors
from codesign.control.optimization import Optimization
from codesign.control.policy import Policy
from codesign.control.problem import Problem, Task
from codesign.control.settings import DataSettings, ModelSettings
from codesign.native.library import kernels
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Terms
from codesign.rollouts.pilot import run_pilot
from codesign.rollouts.weighting import weigh
from codesign.runs.checkpoint import FORMAT_VERSION, SECTION
from codesign.training.callbacks import DomainPenalty, GradientAccumulation, GridRounding
from codesign.training.callbacks.guard import Guard
from codesign.training.checks import check_trainer
from codesign.training.metrics import Costs
from codesign.training.ranks import gather_terms, own_rollouts


class CoDesign(LightningModule):
    """Learns actuator positions and a feedback policy together.

    Args:
        problem: The noisy field and what it should do.
        actuators: How many actuators there are, what they look like, and where they may go.
        policy: The network.
        sensors: Point measurements, if the policy may not see the whole state.
        loss: What is minimised.
        optimizer: How the parameters are updated.
    """

    def __init__(
        self,
        problem: Problem,
        actuators: Actuators = Actuators(),
        policy: Policy = Policy(),
        sensors: Sensors = Sensors(),
        loss: Loss = Loss(),
        optimizer: Optimization = Optimization(),
    ) -> None:
        super().__init__()
        self.settings = ModelSettings(problem, actuators, policy, sensors, loss, optimizer)
        self.config: dict[str, Any] = {"model": describe(self.settings)}
        """What a checkpoint records of this run; the command line adds the trainer's part."""
        self.seed = torch.initial_seed() % 2**32
        self.design = self.settings.design(self.seed)
        self.costs = Costs()
        self.latest: dict[str, Tensor] = {}
        """The statistics of the current update, over all ranks."""
        self.caution = 1.0
        """A factor on the learning rates, which the guard lowers after a blow-up."""
        self._loop: ClosedLoop | None = None
        self._restored = False
        # Buffers are constant after the pilot, and syncing them would invalidate the rollout's graph.
        self._ddp_params_and_buffers_to_ignore = [name for name, _ in self.named_buffers()]

    @property
    def loop(self) -> ClosedLoop:
        """The design on its task, on this module's device and in its precision."""
        like = self.design.network.output_scale
        domain = self._loop.task.domain if self._loop else None
        if self._loop is None or domain is None or (domain.device, domain.dtype) != (like.device, like.dtype):
            with torch.inference_mode(False):
                self._loop = ClosedLoop(Task(self.settings.problem, like.device, like.dtype), self.design)
        return self._loop

    @property
    def data(self) -> DataSettings:
        return self.trainer.datamodule.settings  # type: ignore[attr-defined]

    def configure_callbacks(self) -> list[Callback]:
        """The method's three callbacks, unless the user has listed them, and the guard."""
        needed = (DomainPenalty, GradientAccumulation, GridRounding, Guard)
        listed = self.trainer.callbacks  # type: ignore[attr-defined]
        return [kind() for kind in needed if not any(isinstance(callback, kind) for callback in listed)]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.settings.optimizer.build(self.design)

    def setup(self, stage: str) -> None:
        check_trainer(self.trainer, self.settings, self.data)

    def on_fit_start(self) -> None:
        # Compile before signals are caught: one that killed the compiler would change the noise.
        kernels(self.design.network.output_scale)
        if self._restored:
            return
        self.seed = self.trainer.strategy.broadcast(self.seed)
        run_pilot(self.loop, self.seed)
        network = self.design.network
        scales = self.trainer.strategy.broadcast([buffer.cpu() for buffer in network.buffers()])
        for buffer, agreed in zip(network.buffers(), scales, strict=True):
            buffer.copy_(agreed)

    def training_step(self, terms: Terms) -> Tensor:
        trainer, count = self.trainer, self.data.rollouts
        everyone = gather_terms(trainer, terms, count)
        weighting = weigh(everyone, self.settings.loss, self.settings.problem.rho)
        self.latest = {"objectives": everyone.objective.sum(0), "ess": weighting.effective_sample_size}
        if self._logs_this_update():
            self._record(
                {
                    "train/loss": weighting.loss(everyone),
                    "train/objective": self.latest["objectives"].mean(),
                    "train/state_cost": everyone.state_cost.sum(0).mean(),
                    "train/control_cost": everyone.control_cost.sum(0).mean(),
                    "weights/effective_sample_size": weighting.effective_sample_size,
                    "weights/tempering": weighting.tempering,
                }
                | self._layout_scalars()
            )
        own = own_rollouts(trainer, count)
        return weighting.loss(terms, slice(own.start, own.stop)) * trainer.world_size  # DDP averages

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        rates = self.settings.optimizer.rates(self.global_step, self.trainer.max_steps)
        for name, group, rate in zip(("policy", "actuators"), optimizer.param_groups, rates, strict=True):
            gradients = [parameter.grad for parameter in group["params"] if parameter.grad is not None]
            if gradients and self._logs_this_update():
                self._record({f"gradient_norm/{name}": torch.nn.utils.get_total_norm(gradients)})
            group["lr"] = rate * self.caution
            if not rate:  # a resting group must not gather momentum either
                for parameter in group["params"]:
                    parameter.grad = None

    def validation_step(self, terms: Terms) -> None:
        self.costs.update(terms)

    def on_validation_epoch_end(self) -> None:
        self._log_costs("validation")

    def test_step(self, terms: Terms) -> None:
        self.costs.update(terms)

    def on_test_epoch_end(self) -> None:
        self._log_costs("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[SECTION] = {
            "format_version": FORMAT_VERSION,
            "written_by": __version__,
            "seed": self.seed,
            "config": self.config | {"data": describe(self.data)},
            "controller": self.loop.controller().get_extra_state(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.seed, self._restored = checkpoint[SECTION]["seed"], True
        # Lightning loads before it converts the module, which would round a float64 run.
        self.design.network.to(checkpoint["state_dict"]["design.network.output_scale"].dtype)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_loop": None}

    def _log_costs(self, stage: str) -> None:
        costs = {f"{stage}/{name}": value for name, value in self.costs.compute().items()}
        # During a fit, only the objective takes the slow road to callbacks such as EarlyStopping.
        for name in [f"{stage}/objective"] if self.trainer.state.fn == "fit" else list(costs):
            self.log(name, costs.pop(name), sync_dist=True, reduce_fx="max")  # all ranks hold the same value
        self._record(costs, self.global_step - 1)
        self.costs.reset()

    def _logs_this_update(self) -> bool:
        every = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        return bool(every) and self.global_step % every == 0

    def _record(self, scalars: dict[str, Any], step: int | None = None) -> None:
        """Write straight to the loggers: `self.log` would cost time on every update."""
        for logger in self.loggers:
            logger.log_metrics(
                {name: float(value) for name, value in scalars.items()}, self.global_step if step is None else step
            )

    def _layout_scalars(self) -> dict[str, float]:
        scalars = {
            f"position/{axis}{number}": coordinate
            for number, point in enumerate(self.design.layout.tolist(), start=1)
            for axis, coordinate in zip("xyz", point, strict=False)
        }
        if self.design.width_logits is not None:
            scalars |= {f"width/{number}": width for number, width in enumerate(self.design.widths.tolist(), 1)}
        return scalars
