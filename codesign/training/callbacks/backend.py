"""Hold the user's choice of backend while a Trainer runs, and say when a slower one takes over."""

from contextlib import ExitStack
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

from codesign.backends.choice import Backend, Preference, preferring
from codesign.errors import warn
from codesign.training.epochs import planned_updates


class BackendChoice(Callback):
    """Its preference also tells afterwards which backend ran, and why."""

    def __init__(self, backend: Backend) -> None:
        self.backend, self.preference = backend, Preference(backend)
        self._context, self._has_looked = ExitStack(), False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.preference, self._has_looked = Preference(self.backend), False
        self._context.enter_context(preferring(self.preference))

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.preference.updates = planned_updates(trainer)  # only now, since the race's trials are too short to compile

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.is_global_zero and not self._has_looked and (message := self.preference.warning()):
            warn(message)
        self._has_looked = True

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._context.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._context.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(BackendChoice(self.backend))
