"""The start's work comes in named jobs, which the caller may spread over its ranks and keep in a checkpoint."""

from collections.abc import Callable, Mapping
from typing import Any

Jobs = Mapping[str, Callable[[], Any]]
"""Functions that do not depend on each other, and return only tensors on the CPU and plain data.

Each has a name of its own within a start. It may run on another rank, or not at all if its result is known, so nothing
may count on what it leaves in the design.
"""
RunJobs = Callable[[Jobs], list[Any]]
"""A function that returns the jobs' results, in their order."""


def in_turn(jobs: Jobs) -> list[Any]:
    return [job() for job in jobs.values()]


def named(prefix: str, run: RunJobs) -> RunJobs:
    """Return a way to run jobs whose names have been used before."""
    return lambda jobs: run({f"{prefix}: {name}": job for name, job in jobs.items()})
