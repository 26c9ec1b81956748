"""Work with SLURM: count a job's tasks, requeue it, and find its run folder again afterwards."""

import os
import signal
import subprocess
from pathlib import Path

from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import SLURMEnvironment

from codesign.runs.files import write_atomically
from codesign.training.lightning_internals import cluster_environment

MARKER = "slurm_job"
"""The name of the file, in a run folder, that says which job writes there."""
FINISHED = "finished\n"


def job_id() -> str | None:
    return os.environ.get("SLURM_JOB_ID")


def tasks() -> int:
    """Return how many copies of this program SLURM has started."""
    is_batch_script = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    if is_batch_script or "SLURM_PROCID" not in os.environ:  # without srun there is one, whatever was allocated
        return 1
    return int(os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS") or 1)


def requeue_signal(trainer: Trainer) -> int | None:
    """Return the signal that announces the job's time limit, or None if the job is not to be requeued.

    Lightning's SLURMEnvironment plugin can change or disable it.
    """
    environment = cluster_environment(trainer)
    if isinstance(environment, SLURMEnvironment):
        return environment.requeue_signal if environment.auto_requeue else None
    return signal.SIGUSR1 if job_id() else None


def requeue() -> str:
    """Put this job back in the queue, and return a sentence that tells the user whether that worked."""
    job = job_id() or ""
    if array := os.environ.get("SLURM_ARRAY_JOB_ID"):
        job = f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        subprocess.run(["scontrol", "requeue", job], check=True, capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.SubprocessError) as error:
        return f"Job {job} could not be requeued: {str(getattr(error, 'stderr', None) or error).strip()}."
    return f"Job {job} is requeued, and will go on by itself."


def mark(folder: Path, fingerprint: str, finished: bool = False) -> None:
    """Record which job writes to the folder, and for which request, since one job may make several runs."""
    if job_id():
        write_atomically(folder / MARKER, _identity(fingerprint) + (FINISHED if finished else ""))


def has_finished(folder: Path) -> bool:
    return (folder / MARKER).read_text().endswith(FINISHED)


def folder_before_requeue(parent: Path, fingerprint: str) -> Path | None:
    """Find the run folder under `parent` in which this job served the same request before it was requeued."""
    if not (job_id() and int(os.environ.get("SLURM_RESTART_COUNT") or 0)):
        return None
    markers = [path for path in parent.glob(f"*/{MARKER}") if path.read_text().startswith(_identity(fingerprint))]
    return max(markers, key=os.path.getmtime).parent if markers else None


def _identity(fingerprint: str) -> str:
    return f"{job_id()} {fingerprint}\n"
