"""Record the warnings of a fit in its design.json."""

import json
from contextlib import ExitStack, suppress
from pathlib import Path

from pytorch_lightning import Callback, LightningModule, Trainer

from codesign.errors import collected_warnings, warnings_so_far
from codesign.runs.files import to_json, write_atomically
from codesign.runs.record import read_record, texts_in
from codesign.training.run_folder import RunFolder

EARLY = "early_warnings.json"
"""The file that keeps the warnings of the set-up and the start, since a resumed run does not give those again."""


class WarningLog(Callback):
    """Add `warnings` to the design.json that Summary has written. It must stand after that callback.

    It holds those of the set-up, and so carries them to a spawned rank, where it collects the others.
    """

    def __init__(self, run: RunFolder) -> None:
        self.run, self.before, self.since = run, warnings_so_far(), list[str]()
        self.listening: ExitStack | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.is_global_zero:
            self.listening = ExitStack()
            self.since = self.listening.enter_context(collected_warnings())

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.listening:
            self._keep_for_a_resume(trainer)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finish(trainer)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._finish(trainer)

    def _finish(self, trainer: Trainer) -> None:
        if not self.listening:
            return
        self.listening.close()
        self.listening, record = None, read_record(self.run.path)
        if record.get("updates") != trainer.global_step or "warnings" in record:  # it stopped before its summary
            self._keep_for_a_resume(trainer)
        else:
            self._write("design.json", record | {"warnings": self._messages(trainer)})

    def _keep_for_a_resume(self, trainer: Trainer) -> None:
        if messages := self._messages(trainer):
            self._write(EARLY, messages)

    def _write(self, name: str, content: object) -> None:
        with suppress(OSError):  # the warnings have been shown, so a full disk must not fail the run for them
            write_atomically(self.run.path / name, to_json(content))

    def _messages(self, trainer: Trainer) -> list[str]:
        earlier: list[str] = []
        if trainer.ckpt_path:
            with suppress(OSError, ValueError):
                earlier = texts_in(json.loads((Path(trainer.ckpt_path).parent.parent / EARLY).read_text()))
        return list(dict.fromkeys([*earlier, *self.before, *self.since]))
