"""Choose a run's folder, and make Lightning's loggers and checkpoints write there."""

import os
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger

from codesign.errors import print_warnings_plainly
from codesign.runs.checkpoint import LAST
from codesign.runs.folder import claim_version, shown, write_config
from codesign.training import lightning_internals, slurm
from codesign.training.lightning_internals import FileLogger, fixed_folder
from codesign.training.ranks import halt


@dataclass
class RunFolder:
    """The folder of a run in training, which the first rank creates and the others learn of.

    Attributes:
        program: The name by which the user calls the command line, or None in Python.
        needs_trust: Whether resuming this run needs --trust.
        path: The folder, which is known after `create` or `agree`.
        failure: Why the folder could not be written, or "".
    """

    program: str | None
    needs_trust: bool
    path: Path = Path()
    failure: str = ""

    def create(self, trainer: Trainer, config: dict[str, Any], fingerprint: str, resumed: Path | None) -> None:
        """Create the folder or reuse that of a resumed run, and write the config into it.

        Only the first rank calls it, before the ranks meet. So a failure is kept for `agree` to raise on all of them.
        """
        self.path = Path(trainer.default_root_dir).absolute()
        try:
            self.path = (resumed or fixed_folder(trainer.logger) or claim_version(parent_folder(trainer))).absolute()
            write_config(self.path, config)
            slurm.mark(self.path, fingerprint)
            self._redirect_writers(trainer, is_resumed=resumed is not None)
        except OSError as error:
            self.failure = error.strerror or str(error)

    def agree(self, trainer: Trainer) -> None:
        """Tell every rank the folder, or halt if it could not be written. All ranks must call it."""
        if self.program and lightning_internals.start_method(trainer) == "spawn":
            print_warnings_plainly()  # this rank did not come through the command line
        self.path, failure = trainer.strategy.broadcast((self.path, self.failure))
        if failure:
            halt(trainer, f"cannot write to {self.path}: {failure}. Set trainer.default_root_dir.")

    @property
    def resume_command(self) -> str:
        """The shell command or the Python call that resumes this run."""
        last = shown(self.path / LAST)
        if self.program is None:
            return f"codesign.fit({{'ckpt_path': {last!r}}}{', trust=True' if self.needs_trust else ''})"
        return f"{self.program} fit --ckpt_path {shlex.quote(last)}{' --trust' if self.needs_trust else ''}"

    def _redirect_writers(self, trainer: Trainer, is_resumed: bool) -> None:
        """Point each logger and ModelCheckpoint that has no folder of its own at the run folder."""
        homes = {parent_folder(trainer), Path(trainer.default_root_dir, "lightning_logs").absolute()}
        for number, logger in enumerate(file_loggers(trainer)):
            if Path(logger.root_dir).absolute() in homes:
                lightning_internals.redirect_logger(logger, self.path)
            elif fixed_folder(logger) is None:  # it writes elsewhere, and a resumed run must find that folder
                note = self.path / f"logger_{number}_version"
                if not (is_resumed and note.exists()):
                    note.write_text(claim_version(Path(logger.root_dir)).name)
                lightning_internals.redirect_logger(logger, Path(logger.root_dir, Path(note.read_text()).name))
            if isinstance(logger, CSVLogger) and is_resumed:
                lightning_internals.continue_csv(logger)
        for callback in lightning_internals.callbacks_of(trainer, ModelCheckpoint):
            if callback.dirpath is None:
                callback.dirpath = os.path.realpath((self.path / LAST).parent)


def file_loggers(trainer: Trainer) -> list[FileLogger]:
    return [logger for logger in trainer.loggers if isinstance(logger, FileLogger)]


def parent_folder(trainer: Trainer) -> Path:
    """Return the folder in which new run folders are made. The first logger decides, if it writes files."""
    if isinstance(trainer.logger, FileLogger):
        return Path(trainer.logger.root_dir).absolute()
    return Path(trainer.default_root_dir, "lightning_logs").absolute()
