"""Reach the parts of Lightning that have no public interface.

No other module touches a private name of Lightning's, so this is the one to check when Lightning is upgraded.
"""

import csv
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from pytorch_lightning.plugins.environments import ClusterEnvironment
from pytorch_lightning.profilers import PassThroughProfiler
from pytorch_lightning.trainer.connectors import callback_connector
from pytorch_lightning.trainer.connectors.checkpoint_connector import _CheckpointConnector

FileLogger = CSVLogger | TensorBoardLogger
Kind = TypeVar("Kind")


def callbacks_of(trainer: Trainer, kind: type[Kind]) -> list[Kind]:
    """List the Trainer's callbacks of one class. Lightning does not declare `Trainer.callbacks` to type checkers."""
    return [callback for callback in trainer.callbacks if isinstance(callback, kind)]  # type: ignore[attr-defined]


def cluster_environment(trainer: Trainer) -> ClusterEnvironment:
    """Return the cluster that Lightning detected or was given. Only parallel strategies expose it in public."""
    return trainer._accelerator_connector.cluster_environment


def start_method(trainer: Trainer) -> str | None:
    """Return "spawn", "fork" or "forkserver" if multiprocessing starts the ranks, and otherwise None.

    The process that starts them is then no rank itself, so it must forward signals and must leave CUDA alone.
    """
    return getattr(trainer.strategy.launcher, "_start_method", None)


def set_max_steps(trainer: Trainer, updates: int) -> None:
    """Change the update at which the run ends. The public `max_steps` cannot be set."""
    trainer.fit_loop.epoch_loop.max_steps = updates


def skip_sigterm_broadcast(trainer: Trainer) -> None:
    """Turn off Lightning's check for SIGTERM, which costs each update a collective even once its handler is gone."""
    trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]


def leave_signals_alone(trainer: Trainer) -> None:
    """Keep Lightning from installing its own signal handlers, which would act in the middle of an update."""
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]


def without_installed_callbacks() -> AbstractContextManager[Any]:
    """Return a context in which a new Trainer does not search all installed packages for callbacks, which is slow."""
    return mock.patch.object(callback_connector, "_load_external_callbacks", lambda _: [])


def quicken_hooks(trainer: Trainer) -> None:
    """Unless the user profiles, spare each of an update's hundred hook calls the making of a context manager."""
    if type(profiler := vars(trainer)["profiler"]) is PassThroughProfiler:
        vars(profiler)["profile"] = nullcontext


def ignore_hpc_checkpoints(trainer: Trainer) -> None:
    """Keep Lightning from resuming, under SLURM, any hpc_ckpt file in the root folder, whichever job left it."""
    trainer._checkpoint_connector = _NamedCheckpointsOnly(trainer)


class _NamedCheckpointsOnly(_CheckpointConnector):
    _hpc_resume_path = None


class FastHookModule(LightningModule):
    """A LightningModule whose hooks cost less to call.

    Lightning notes the running hook's name on the module forty times an update. This spares those assignments the slow
    checks of `torch.nn.Module.__setattr__`.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_current_fx_name":
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)


def is_fitting(module: LightningModule) -> bool:
    """Tell whether a Trainer is fitting the module. The public `module.trainer` raises if none is attached."""
    return module._trainer is not None and module.trainer.state.fn == "fit"


def exclude_buffers_from_ddp(module: LightningModule) -> None:
    """Keep DDP from broadcasting the module's buffers, whichever strategy object the user has built.

    They are constant after the pilot run, and writing to them would invalidate the autograd graph of the rollouts.
    """
    vars(module)["_ddp_params_and_buffers_to_ignore"] = [name for name, _ in module.named_buffers()]


def align_progress(checkpoint: dict[str, Any], epoch_length: int) -> None:
    """Rewrite a checkpoint's loop counters as they stand at the end of its last update.

    Lightning's counters depend on the hook that saved them, and count a cut-off epoch as whole. A resumed run would
    otherwise validate and end at other updates than an unbroken one.
    """
    updates = checkpoint["global_step"]
    if not (updates and epoch_length and "loops" in checkpoint):
        checkpoint.pop("loops", None)
        return
    epoch, batch = divmod(updates - 1, epoch_length)

    def counts(done: int, processed: int) -> dict[str, int]:
        return {"ready": done + 1, "started": done + 1, "processed": processed, "completed": done}

    loop = checkpoint["loops"]["fit_loop"]
    checkpoint["epoch"] = epoch
    loop["epoch_progress"] = {"total": counts(epoch, epoch), "current": counts(epoch, epoch)}
    loop["epoch_loop.batch_progress"] = {
        "total": counts(updates - 1, updates),
        "current": counts(batch, batch + 1),
        "is_last_batch": batch + 1 == epoch_length,
    }
    loop["epoch_loop.state_dict"] = {"_batches_that_stepped": updates - 1}
    loop.pop("epoch_loop.val_loop.batch_progress", None)


def fixed_folder(logger: object) -> Path | None:
    """Return the folder of a file logger that already has a version, and otherwise None.

    The public `version` and `log_dir` cannot tell, since reading them makes the logger choose a version.
    """
    return Path(logger.log_dir) if isinstance(logger, FileLogger) and logger._version is not None else None


def redirect_logger(logger: Any, folder: Path) -> None:
    """Make a file logger write to `folder`. Lightning's loggers have no setters for the parts of their path."""
    logger._root_dir = logger._save_dir = str(folder.parent.parent)
    logger._name, logger._sub_dir = folder.parent.name, None
    number = folder.name.removeprefix("version_")
    is_numbered = number.isdecimal() and folder.name == f"version_{int(number)}"
    logger._version = int(number) if is_numbered else folder.name


def continue_csv(logger: CSVLogger) -> None:
    """Make a CSVLogger append to the table in its folder.

    Its private writer deletes any table that it finds as it starts. So the table is hidden meanwhile, and the writer
    is then told its columns.
    """
    table = Path(logger.log_dir, "metrics.csv")
    hidden = table.with_name(".metrics.csv")
    if table.exists():
        table.replace(hidden)
    writer = logger.experiment
    if hidden.exists():
        hidden.replace(table)
        with table.open(newline="") as file:
            writer.metrics_keys = next(csv.reader(file), [])
