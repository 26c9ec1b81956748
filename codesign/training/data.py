"""Provide Lightning with batches that are rollouts of the current policy."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, cast

import torch
from pytorch_lightning import LightningDataModule, Trainer
from torch.utils.checkpoint import checkpoint

from codesign.control.settings import DataSettings
from codesign.rollouts.paths import Paths, Terms, run_agent
from codesign.rollouts.streams import Stream
from codesign.rollouts.stress import stressed, with_gains_at
from codesign.rollouts.unstable_memory import discounted
from codesign.rollouts.weighting import pairs_help
from codesign.rollouts.workload import chunks, efficient_chunk
from codesign.training.carry import Carry
from codesign.training.epochs import UPDATES_PER_EPOCH, Tokens, loader_length, planned_updates
from codesign.training.ranks import own_rollouts

if TYPE_CHECKING:
    from codesign.training.module import CoDesign


class RolloutData(LightningDataModule):
    """Simulate the batches on which CoDesign trains, as closed-loop rollouts of its current policy.

    A batch is a `Terms`, whose four tensors have the shape (steps, rollouts). They hold each step's share of the state
    cost J, the noise term N = Σ <Φ, dW>, the control effort P = Σ dt <Φ, Φ> and the cost of the commands.

    The loaders yield only tokens: Lightning fetches one batch ahead, so a rollout made in a loader would use a stale
    policy. The noise is a function of the seed, the update and the rollout's number, so it is the same on any number of
    ranks and after a resume. An epoch is 100 updates, or the Trainer's `limit_train_batches`.

    Args:
        rollouts: The number of rollouts in each update, over all ranks.
        antithetic: Whether training rollouts come in pairs with opposite noise, which lowers the gradient's variance.
        chunk_size: The most rollouts that a rank holds in memory at once. Each chunk is then simulated twice.
        validation_rollouts: The number of rollouts in each validation. Their noise is the same every time.
        test_rollouts: The number of rollouts for the final figures in design.json, and for `test`.
        test_seed: The seed of the test rollouts' noise; null is the run's own. Runs that share it compare closely.

    Example:
        >>> from codesign import RolloutData
        >>> data = RolloutData(rollouts=256, chunk_size=64)
        >>> len(data.train_dataloader())  # updates in an epoch
        100
    """

    def __init__(
        self,
        rollouts: int = DataSettings.rollouts,
        antithetic: bool = DataSettings.antithetic,
        chunk_size: int | None = DataSettings.chunk_size,
        validation_rollouts: int = DataSettings.validation_rollouts,
        test_rollouts: int = DataSettings.test_rollouts,
        test_seed: int | None = DataSettings.test_seed,
    ) -> None:
        super().__init__()
        self.settings = DataSettings(rollouts, antithetic, chunk_size, validation_rollouts, test_rollouts, test_seed)

    def train_dataloader(self) -> Iterable[int]:
        return Tokens(Stream.TRAINING.value, loader_length(self.trainer) if self.trainer else UPDATES_PER_EPOCH)

    def val_dataloader(self) -> Iterable[int]:
        return [Stream.VALIDATION.value]

    def test_dataloader(self) -> Iterable[int]:
        return [Stream.TEST.value]

    def on_after_batch_transfer(self, batch: int, dataloader_idx: int) -> Terms:
        """Replace a token, which names a noise stream, by the terms of this rank's rollouts.

        In chunks, only the terms are kept, and the backward pass simulates each chunk again when it reaches it.
        """
        trainer, settings = cast(Trainer, self.trainer), self.settings
        training = batch == Stream.TRAINING
        count = (settings.rollouts, settings.validation_rollouts, settings.test_rollouts)[batch]
        size = (settings.chunk_size or count) if training else efficient_chunk(self._module.settings.problem)
        update = trainer.global_step if training else 0

        carry = self._module.carry  # the backward pass of a chunk comes after the module's has moved on

        def roll_out(rollouts: range) -> Terms:
            with self._module.suitable_threads():
                paths = self.paths(batch, update, rollouts, carry)
                if training and paths.task.has_past:
                    carry.note(rollouts, paths.ends)
                return paths.terms()

        parts = chunks(own_rollouts(trainer, count), size)
        if len(parts) == 1:
            return roll_out(parts[0])
        terms = [checkpoint(roll_out, part, use_reentrant=False) if training else roll_out(part) for part in parts]
        return Terms(*(torch.cat(pieces, dim=1) for pieces in zip(*terms, strict=True)))

    def paths(self, stream: int, update: int, rollouts: range, carry: Carry | None = None) -> Paths:
        """Simulate the given rollouts of one update of a noise stream, under the current policy."""
        module, training = self._module, stream == Stream.TRAINING
        blend = module.optimization.width_blend(update, planned_updates(module.trainer)) if training else 0.0
        loop = module.training_loop if training else module.loop
        count = module.stressed_rollouts if training else 0
        seed = self.settings.seed_of_test(module.seed) if stream == Stream.TEST else module.seed
        key = module.course.noise_key(seed, update) if training else (seed, stream, update)
        in_pairs = training and self.settings.antithetic and pairs_help(module.settings.problem.cost, module.gradient)
        if training and loop.task.has_past:
            number = module.course.first_draw + update
            noise = (carry or module.carry).sample(loop, key, rollouts, in_pairs, seed, number)
        else:
            noise = loop.sample(key, rollouts, in_pairs, count)
        noise = stressed(noise, module.start.stress, count - rollouts.start)
        if count and (margin := loop.task.requirements.gain_margin):
            commands, first = module.design.actuated.command_count, update * count + rollouts.start
            noise = with_gains_at(margin, noise, commands, count - rollouts.start, first)
        if training and module.gradient == "score_function" and module.start.memory_discount < 1:
            agent = discounted(loop.agent(blend, module.start.holds_positions), module.start.memory_discount)
            return run_agent(loop.task, noise, agent, through_solver=False)
        return loop.run(noise, module.gradient, blend, module.start.holds_positions)

    @property
    def _module(self) -> "CoDesign":
        return cast("CoDesign", cast(Trainer, self.trainer).lightning_module)
