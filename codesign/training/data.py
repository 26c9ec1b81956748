"""The DataModule, whose batches are rollouts of the current policy."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, cast

import torch
from pytorch_lightning import LightningDataModule, Trainer
from torch.utils.checkpoint import checkpoint

from codesign.control.settings import DataSettings
from codesign.rollouts.paths import Paths, Terms
from codesign.rollouts.streams import Stream, chunks, comfortable_chunk
from codesign.training.epochs import UPDATES_PER_EPOCH, Tokens, loader_length, planned_updates
from codesign.training.ranks import own_rollouts

if TYPE_CHECKING:
    from codesign.training.module import CoDesign


class RolloutData(LightningDataModule):
    """Draws noise and rolls out the module's policy on its device.

    The loaders yield only tokens. Lightning fetches a batch ahead, so a rollout made there would
    use a stale policy. Noise is keyed on the seed, the update and the rollout's number, which makes
    a run the same on any number of ranks and across a resume. An epoch is 100 updates, or the
    Trainer's `limit_train_batches`.

    Args:
        rollouts: Per update, over all ranks.
        antithetic: Whether training rollouts come in pairs with opposite noise.
        chunk_size: Most rollouts in memory at once on a rank; each chunk is then simulated twice.
        validation_rollouts: Per validation, on noise that stays the same.
        test_rollouts: For the final figures in design.json, and for `test`.
    """

    def __init__(
        self,
        rollouts: int = DataSettings.rollouts,
        antithetic: bool = DataSettings.antithetic,
        chunk_size: int | None = DataSettings.chunk_size,
        validation_rollouts: int = DataSettings.validation_rollouts,
        test_rollouts: int = DataSettings.test_rollouts,
    ) -> None:
        super().__init__()
        self.settings = DataSettings(rollouts, antithetic, chunk_size, validation_rollouts, test_rollouts)

    def train_dataloader(self) -> Iterable[int]:
        return Tokens(Stream.TRAINING.value, loader_length(self.trainer) if self.trainer else UPDATES_PER_EPOCH)

    def val_dataloader(self) -> Iterable[int]:
        return [Stream.VALIDATION.value]

    def test_dataloader(self) -> Iterable[int]:
        return [Stream.TEST.value]

    def on_after_batch_transfer(self, batch: int, dataloader_idx: int) -> Terms:
        trainer, settings = cast(Trainer, self.trainer), self.settings
        training = batch == Stream.TRAINING
        count = (settings.rollouts, settings.validation_rollouts, settings.test_rollouts)[batch]
        size = (settings.chunk_size or count) if training else comfortable_chunk(self._module.settings.problem)
        update = trainer.global_step if training else 0

        def roll_out(rollouts: range) -> Terms:
            with self._module.suitable_threads():
                return self.paths(batch, update, rollouts).terms()

        parts = chunks(own_rollouts(trainer, count), size)
        if len(parts) == 1:
            return roll_out(parts[0])
        # Only the terms are kept. The backward pass simulates each chunk again when it reaches it.
        terms = [checkpoint(roll_out, part, use_reentrant=False) if training else roll_out(part) for part in parts]
        return Terms(*(torch.cat(pieces, dim=1) for pieces in zip(*terms, strict=True)))

    def paths(self, stream: int, update: int, rollouts: range) -> Paths:
        """Those rollouts of that update, under the current policy."""
        module, training = self._module, stream == Stream.TRAINING
        blend = module.optimization.width_blend(update, planned_updates(module.trainer)) if training else 0.0
        noise = module.loop.sample((module.seed, stream, update), rollouts, training and self.settings.antithetic)
        return module.loop.run(noise, module.gradient, blend, module.start.holds_positions)

    @property
    def _module(self) -> "CoDesign":
        return cast("CoDesign", cast(Trainer, self.trainer).lightning_module)
