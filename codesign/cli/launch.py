"""Tie the ranks that Lightning starts to the life of the process that started them."""

import contextlib
import os
import threading
import time

import psutil

LAUNCHER = "SPDE_CODESIGN_LAUNCHER"
"""The environment variable in which the launching process leaves its id for the ranks."""


def follow_launcher() -> None:
    """Make a launched rank exit once its launcher is gone, even if it is blocked in a collective."""
    if "LOCAL_RANK" not in os.environ:
        os.environ[LAUNCHER] = str(os.getpid())
    elif LAUNCHER in os.environ and int(os.environ[LAUNCHER]) != os.getpid():
        threading.Thread(target=_watch, args=[int(os.environ[LAUNCHER])], daemon=True).start()


def _watch(launcher: int) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(launcher)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(1)
