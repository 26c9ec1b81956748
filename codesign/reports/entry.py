"""What a report knows of each of its runs."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from codesign.config.files import Config
from codesign.evaluation.error_watch import ErrorWatch
from codesign.evaluation.gaps import Evaluation
from codesign.reports.figures.errors import from_the_start
from codesign.reports.figures.scene import Scene
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import Comparison
from codesign.runs.checkpoint import SavedRun
from codesign.runs.record import read_record


@dataclass(frozen=True)
class Entry:
    """All that the page shows of one run. The loop, and all that follows it here, is that under the changes."""

    saved: SavedRun
    changes: Config
    loop: ClosedLoop
    scene: Scene
    evaluation: Evaluation
    measured: Comparison
    errors: ErrorWatch
    warnings: list[str]
    """Those that the evaluation gave."""
    seed: int

    @cached_property
    def drawn_errors(self) -> ErrorWatch:
        """The errors over the time that the scene spans."""
        return from_the_start(self.scene) if self.loop.task.has_past else self.errors

    @cached_property
    def fitted(self) -> dict[str, Any]:
        """The run's design.json, or nothing if that is about another checkpoint."""
        record = read_record(self.saved.folder)
        return record if isinstance(record, dict) and record.get("updates") == self.saved.updates else {}


def names_of(runs: list[SavedRun]) -> list[str]:
    """Name each run by the part of its path that the runs do not share."""
    paths = [run.folder if run.path.name == "last.ckpt" else run.path for run in runs]
    shared = os.path.commonpath([path.parent for path in paths])
    names = [path.relative_to(shared).as_posix().replace("/lightning_logs/", "/") for path in paths]
    return names if len(set(names)) == len(names) else [f"{k}: {name}" for k, name in enumerate(names, start=1)]
