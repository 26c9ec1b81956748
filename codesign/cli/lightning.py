"""fit, validate and test, through LightningCLI."""

import gc
import inspect
import json
import logging
import os
import re
import sys
import threading
import warnings
from pathlib import Path
from typing import Any, NoReturn

import torch
import yaml
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from torch.multiprocessing import ProcessExitedException

from codesign.config.trust import untrusted_classes
from codesign.errors import InputError, require, suggest
from codesign.native.allocator import retain_freed_memory
from codesign.rollouts.loop import ClosedLoop
from codesign.runs.checkpoint import LAST
from codesign.training import CoDesign, RolloutData
from codesign.training.callbacks.checkpointer import Checkpointer
from codesign.training.callbacks.progress import Progress
from codesign.training.callbacks.snapshots import Snapshots
from codesign.training.callbacks.summary import Summary
from codesign.training.checks import check_trainer
from codesign.training.run_folder import RunFolder, RunLogger
from codesign.training.signals import forward_to_spawned_ranks
from codesign.workflows.job import Job

TRAINER_DEFAULTS = {
    "max_steps": 500,
    "val_check_interval": 100,
    "check_val_every_n_epoch": None,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
    "enable_model_summary": False,
    "devices": 1,
    "accelerator": "auto" if torch.cuda.is_available() else "cpu",  # "auto" would pick Apple's mps
}


class Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """One line that names the key, and no usage dump."""
        keys = re.findall(r'Parser key "(trainer[^"]*)"', message)
        lines = [line.strip(" -") for line in re.sub(r'Parser key "[^"]*":', "", message).splitlines()]
        noise = ("Does not validate", "Subtypes", "Errors", "Given value type")
        causes = [line[:200] for line in lines if line and not line.startswith(noise)]
        raise InputError(causes[0] if causes else message, keys[-1] if keys else "")


class CommandLine(LightningCLI):
    """Lightning parses the trainer's settings; the model and the data arrive already checked.

    Without a job it only shows help, which then covers the model and the data too.
    """

    def __init__(self, command: str, arguments: list[str], program: str, job: Job | None = None) -> None:
        self.command, self.program, self.job = command, program, job
        super().__init__(
            CoDesign,
            RolloutData,
            save_config_callback=None,
            trainer_defaults=TRAINER_DEFAULTS,
            seed_everything_default=0,
            parser_class=Parser,
            parser_kwargs={"prog": f"{program} {command}", "usage": "%(prog)s [--config NAME] [--KEY VALUE ...]"},
            args=arguments,
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        if self.job:
            parser.add_lightning_class_args(Trainer, "trainer")
            parser.set_defaults({f"trainer.{key}": value for key, value in TRAINER_DEFAULTS.items()})
            return
        parser.add_argument("--ckpt_path", help="A checkpoint or run folder to resume, validate or test.")
        parser.add_argument("--checkpoint_every", type=int, default=100, help="Updates between checkpoints.")
        parser.add_argument("--trust", action="store_true", help="Import the classes that the checkpoint names.")
        super().add_core_arguments_to_parser(parser)

    def instantiate_classes(self) -> None:
        job = self.job
        assert job is not None
        self.full_config = job.config | {
            "trainer": {"max_steps": self.config.trainer.max_steps} | job.config["trainer"]
        }
        self.model, self.datamodule = CoDesign(**vars(job.model)), RolloutData(**vars(job.data))
        self.model.config = self.full_config
        try:
            self.config_init = self.parser.instantiate(self.config)
            self.trainer = self.instantiate_trainer(**self._run_settings(job))
        except InputError:
            raise
        except Exception as error:  # Lightning refuses settings with errors of many kinds
            raise InputError(str(error).strip()[:400], "trainer") from None
        check_trainer(self.trainer, job.model, job.data)

    def _run_settings(self, job: Job) -> dict[str, Any]:
        """The logger and the callbacks that make a run folder, beside the user's own."""
        given = self.config_init.trainer
        if self.command != "fit" or given.fast_dev_run:
            return {"logger": given.logger or False, "enable_progress_bar": False}
        require(given.max_steps > 0 or given.max_time, "trainer.max_steps", "must be positive: it ends the run.")
        require(given.enable_checkpointing is not False, "trainer.enable_checkpointing", "the run needs last.ckpt.")
        folder = self._resumed_folder(job)
        run = RunFolder(self.program, bool(untrusted_classes(self.full_config)), folder)
        own = given.callbacks or []
        checkpointer = Checkpointer(run, job.config["checkpoint_every"])
        callbacks: list[Callback] = [*own, checkpointer, Summary(run), Snapshots(_draw)]
        if given.enable_progress_bar is not False and not any(isinstance(c, ProgressBar) for c in own):
            callbacks.append(Progress())
        logger = given.logger
        if logger in (None, True):
            logger = RunLogger(given.default_root_dir or os.getcwd(), folder)
        return {"callbacks": callbacks, "logger": logger}

    def _resumed_folder(self, job: Job) -> Path | None:
        """A run goes on in its own folder when resumed from its last.ckpt, unless sent elsewhere."""
        saved, root = job.resumed, self.config.trainer.default_root_dir
        if saved is None or saved.path != saved.folder / LAST:
            return None
        return saved.folder if root is None or saved.folder.resolve().is_relative_to(os.path.realpath(root)) else None


def show_help(command: str, arguments: list[str], program: str) -> None:
    _quieten()
    CommandLine(command, arguments, program)


def run(command: str, job: Job, program: str, print_config: bool) -> None:
    _quieten()
    retain_freed_memory()
    known = inspect.signature(Trainer).parameters
    for key in job.config["trainer"]:
        require(key in known, f"trainer.{key}", f"is not a known key. {suggest(key, known)}")
    given = {key: job.config[key] for key in ("seed_everything", "trainer")}
    cli = CommandLine(command, [f"--config={json.dumps(given)}"], program, job)
    if print_config:
        print(yaml.safe_dump(cli.full_config, sort_keys=False, default_flow_style=None), end="")
        return
    if job.resumed:
        was_double = job.resumed.checkpoint["state_dict"]["design.network.output_scale"].itemsize == 8
        same = was_double == (cli.trainer.precision == "64-true")
        require(same, "trainer.precision", "differs from the checkpoint's. Drop it, or start a new run.")
    launcher = cli.trainer.strategy.launcher
    if hasattr(launcher, "_start_method"):
        forward_to_spawned_ranks()
    gc.freeze()  # a full collection would otherwise walk every imported module, mid-run
    checkpoint = str(job.resumed.path) if job.resumed else None
    try:
        getattr(cli.trainer, command)(cli.model, datamodule=cli.datamodule, ckpt_path=checkpoint, weights_only=True)
    except MisconfigurationException as error:
        raise InputError(str(error), "trainer") from None
    except ProcessExitedException as error:  # a spawned rank has already said why
        sys.exit(error.exit_code if error.exit_code > 0 else 128 - error.exit_code)


def _draw(loop: ClosedLoop, seed: int) -> dict[str, Any]:
    from codesign.analysis.figures import snapshot  # matplotlib loads only when it is needed

    return snapshot(loop, seed)


def _quieten() -> None:
    """Silence notices that do not concern the user."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    logging.getLogger("torch.multiprocessing.spawn").setLevel(logging.ERROR)
    # TensorBoard's writer thread hands a disk error to the main thread, which reports it.
    threading.excepthook = lambda error: (
        None if isinstance(error.exc_value, OSError) else threading.__excepthook__(error)
    )
    warnings.filterwarnings("ignore", "LightningCLI's args parameter")
    warnings.filterwarnings("ignore", ".*LeafSpec.*")
    warnings.filterwarnings("ignore", category=DeprecationWarning, module="pytorch_lightning")
