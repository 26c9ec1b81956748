"""The folder of one run, and the commands that refer to it."""

import itertools
import os
import shlex
from pathlib import Path
from typing import Any

import yaml
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from pytorch_lightning.utilities import rank_zero_only

from codesign.inputs.nested import map_leaves
from codesign.runs.checkpoint import FORMAT_VERSION
from codesign.runs.files import write_atomically
from codesign.spde.profiles.tables import is_table, table_file
from codesign.training.ranks import halt


class RunFolder:
    """
    Args:
        program: How the user invokes this program.
        needs_trust: Whether opening this run's checkpoint needs --trust.
        path: The folder of the run that is resumed, if one is.
    """

    def __init__(self, program: str, needs_trust: bool, path: Path | None = None) -> None:
        self.program, self.needs_trust, self.resumed = program, needs_trust, path

    def create(self, trainer: Trainer, config: dict[str, Any]) -> None:
        """Agree on the folder and write its config.yaml. All ranks must call it."""
        path, failure = Path(trainer.default_root_dir), ""
        if trainer.is_global_zero:
            try:
                path = self.resumed or _claim_folder(trainer)
                text = yaml.safe_dump(_export_tables(config, path), sort_keys=False, default_flow_style=None)
                write_atomically(path / "config.yaml", f"# spde-codesign run, format {FORMAT_VERSION}\n{text}")
            except OSError as error:
                failure = error.strerror or str(error)
        self.path, failure = trainer.strategy.broadcast((path.absolute(), failure))
        if failure:
            halt(trainer, f"error: cannot write to {self.path}: {failure}. Set --trainer.default_root_dir.", 1)

    def command(self, verb: str, path: Path) -> str:
        return f"{self.program} {verb} {shlex.quote(self.shown(path))}{' --trust' * self.needs_trust}"

    @staticmethod
    def shown(path: Path) -> str:
        return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def claim_version(root: Path) -> Path:
    """Create the next version folder under root. Runs that start together get different ones."""
    root.mkdir(parents=True, exist_ok=True)
    taken = [name.removeprefix("version_") for name in os.listdir(root)]
    version = max((int(number) for number in taken if number.isdecimal()), default=-1)
    while True:
        path = root / f"version_{(version := version + 1)}"
        try:
            path.mkdir()
        except FileExistsError:
            continue
        return path


class RunLogger(TensorBoardLogger):
    """The default logger. It writes to the folder of a resumed run, or else claims a new one."""

    def __init__(self, root: str, folder: Path | None) -> None:
        super().__init__(root, default_hp_metric=False)
        self.folder = folder

    @property
    def log_dir(self) -> str:
        if self.folder is None and getattr(rank_zero_only, "rank", 0) == 0:
            self.folder = claim_version(Path(self.root_dir))
        return str(self.folder or self.root_dir)


def _claim_folder(trainer: Trainer) -> Path:
    if isinstance(trainer.logger, TensorBoardLogger | CSVLogger):
        return Path(trainer.logger.log_dir)
    return claim_version(Path(trainer.default_root_dir, "lightning_logs"))


def _export_tables(config: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The config with each table moved to a file beside it."""
    numbers = itertools.count(1)

    def export(leaf: Any) -> Any:
        if not is_table(leaf):
            return leaf
        suffix, content = table_file(leaf)
        name = f"profiles/{next(numbers)}{suffix}"
        write_atomically(folder / name, content)
        return name

    return map_leaves(config, export, is_table)
