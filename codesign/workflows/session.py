"""Call Lightning so that it neither exits the process nor leaves its settings behind."""

import gc
import logging
import os
import re
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from pytorch_lightning import Trainer, seed_everything
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from pytorch_lightning.utilities.seed import isolate_rng
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException

from codesign.config.files import Config
from codesign.errors import InputError, RunError
from codesign.training import CoDesign, RolloutData
from codesign.training.callbacks.checkpointer import stop_signals
from codesign.training.lightning_internals import start_method
from codesign.training.signals import forward_to_spawned_ranks
from codesign.workflows.job import Job
from codesign.workflows.process import log_levels

NEEDLESS_WARNINGS = (
    ".*LeafSpec",
    "The `srun` command is available",
    "Checkpoint directory .* exists and is not empty",
    "Experiment logs directory .* exists and is not empty",
    "The number of training batches",
)


def launch(trainer: Trainer, stage: str, job: Job) -> None:
    """Run the Trainer's fit, validate or test, and turn Lightning's errors and exits into this package's errors."""
    module, data = CoDesign(**vars(job.model)), RolloutData(**vars(job.data))
    module.config = stored_config(job, trainer)
    if job.piloted:
        module.adopt_pilot(job.piloted)
    checkpoint = str(job.resumed.path) if job.resumed else None
    if start_method(trainer):
        forward_to_spawned_ranks(stop_signals(trainer))
    gc.freeze()  # a full collection would otherwise walk every imported module, mid-run
    try:
        getattr(trainer, stage)(module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
    except MisconfigurationException as error:
        raise InputError(str(error), "trainer") from None
    except ProcessRaisedException as error:
        raise _error_of_spawned_rank(error) from None
    except ProcessExitedException as error:
        raise RunError(f"a rank ended early: {error}.", max(0, -error.exit_code)) from None
    except SystemExit as stop:  # Lightning's answer to a signal that comes outside the training loop
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        if trainer.received_sigterm:
            raise RunError("Stopped by SIGTERM.", signal.SIGTERM) from None
        raise
    except RuntimeError as error:
        if str(error).startswith("Early stopping conditioned on"):
            raise InputError(str(error), "trainer.callbacks") from None
        raise


def _error_of_spawned_rank(error: ProcessRaisedException) -> Exception:
    """Rebuild a spawned rank's error from the text of its traceback, which is all that reaches the launcher."""
    ours = re.search(r"^codesign\.errors\.(InputError|RunError): (.*)", str(error), re.MULTILINE | re.DOTALL)
    if ours is None:
        return error
    kind, message = ours[1], ours[2].strip()
    stop = re.match(r"Stopped by (SIG\w+)", message)
    return InputError(message) if kind == "InputError" else RunError(message, signal.Signals[stop[1]] if stop else 0)


@contextmanager
def lightning_session(job: Job) -> Iterator[None]:
    """Seed the random generators and silence Lightning's needless notices, until the context ends."""
    levels = {"pytorch_lightning": logging.WARNING, "lightning_fabric": logging.WARNING}
    levels["torch.multiprocessing.spawn"] = logging.ERROR
    seeds = {name: os.environ.get(name) for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS")}
    with log_levels(levels), warnings.catch_warnings(), isolate_rng(include_cuda=False):
        for message in NEEDLESS_WARNINGS:
            warnings.filterwarnings("ignore", message)
        warnings.filterwarnings("ignore", category=DeprecationWarning, module="pytorch_lightning")
        seed_everything(job.config["seed_everything"], workers=True)
        try:
            yield
        finally:
            for name, value in seeds.items():
                os.environ.pop(name, None)
                if value is not None:
                    os.environ[name] = value


def stored_config(job: Job, trainer: Trainer) -> Config:
    """Return the config that the run stores, which includes the Trainer's max_steps."""
    return job.config | {"trainer": {"max_steps": trainer.max_steps} | job.config["trainer"]}
