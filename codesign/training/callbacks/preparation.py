"""Do what must precede the first update: check the Trainer, and find the start."""

from typing import TYPE_CHECKING

import torch
from pytorch_lightning import Callback, Trainer

from codesign.backends.native.library import announce_fallback
from codesign.errors import warn
from codesign.training.checks import check_trainer
from codesign.training.lightning_internals import quicken_hooks, set_max_steps, start_method
from codesign.training.start import find_start

if TYPE_CHECKING:
    from codesign.training.module import CoDesign


class Preparation(Callback):
    """Refuse a Trainer that does not suit, find the start of a new run, and give the run the length that it chose."""

    def setup(self, trainer: Trainer, pl_module: "CoDesign", stage: str) -> None:
        if start_method(trainer) == "fork":
            torch.set_num_threads(1)  # OpenMP's threads do not survive a fork, and waiting for them hangs
        check_trainer(trainer, pl_module.settings, pl_module.data)
        quicken_hooks(trainer)

    def on_fit_start(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        # Asking for the noise's source compiles the C kernels. That must precede the catching of signals, since a
        # signal that killed only the compiler would change the noise.
        source, stored = pl_module.loop.task.noise.source, pl_module.stored_noise_source
        if trainer.is_global_zero:
            announce_fallback(pl_module.design.network.output_scale)
            if stored not in (None, source):
                warn(
                    f"this run drew its noise with {stored} and goes on with {source}. "
                    "The noise will differ, so it will not end with the same bits as an unbroken run."
                )
        pl_module.statistics = None
        if pl_module.start_jobs is not None:
            find_start(pl_module)
        if pl_module.chooses_length:  # at 0, Lightning would call none of training's hooks
            set_max_steps(trainer, max(pl_module.start.updates_needed, 1))

    def on_train_start(self, trainer: Trainer, pl_module: "CoDesign") -> None:
        if not pl_module.makes_updates:
            set_max_steps(trainer, 0)
