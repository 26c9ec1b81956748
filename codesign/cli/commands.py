"""Run each command by calling its verb and printing the result. A command's options arrive as keywords."""

import shlex
import sys
from pathlib import Path
from typing import Any

from codesign.backends.native.allocator import retain_freed_memory
from codesign.backends.native.compiler import compile_in_background
from codesign.cli.collector import collector_paused
from codesign.cli.flags import read_request, read_variation
from codesign.cli.launch import follow_launcher
from codesign.config.trust import needs_trust, simulated_part
from codesign.errors import RunError, collected_warnings, warn
from codesign.inputs.packed import is_packed
from codesign.runs.files import nulls_as_nan, to_json, to_yaml
from codesign.workflows import verbs
from codesign.workflows.tables import print_table


@collected_warnings()
def run_lightning(command: str, arguments: list[str], program: str) -> None:
    """Run fit, validate or test, or print the full config if --print_config asks for it."""
    request = read_request(arguments)
    follow_launcher()
    compile_in_background()
    retain_freed_memory()
    with collector_paused():
        from codesign.workflows.job import prepare

    job = prepare(request, command, sys.stdout if command == "fit" and not request.print_config else None)
    with collector_paused():
        from codesign.workflows.training import full_config, measure_stage, train

    if request.print_config:
        print(to_yaml(_with_paths(full_config(job), request.config)), end="")
    elif command != "fit":
        measure_stage(job, command)
    else:
        outcome = train(job, program)
        if outcome.folder and outcome.is_first_rank:
            _print_summary(outcome.folder, program, needs_trust(simulated_part(job.config)))


def evaluate(run: str, changes: list[str], json: bool, **options: Any) -> None:
    """Evaluate a run and print the result. `changes` holds the flags that change its config."""
    with collector_paused():
        from codesign.evaluation.summary import rows

    retain_freed_memory()
    result = verbs.evaluate(run, read_request(changes).config, **options)
    if json:
        print(to_json(result), end="")
    else:
        print_table(rows(nulls_as_nan(result)), 29)


def report(run: list[str], out: str | None, changes: list[str], **options: Any) -> None:
    retain_freed_memory()
    print(verbs.report(run, out, read_request(changes).config, **options))


def export(run: str, out: str, changes: list[str], **options: Any) -> None:
    paths = verbs.export(run, out, read_request(changes).config, **options)
    from codesign.evaluation.specs.wording import headline
    from codesign.evaluation.stability.wording import safety_rows
    from codesign.exports.size_report import size_rows
    from codesign.runs.record import read_record

    print(*paths, sep="\n")
    record = nulls_as_nan(read_record(paths[-1].parent))
    verdicts = {"specs": headline(record) if "specs" in record else ""} | safety_rows(record, in_full=False)
    print_table(verdicts | (size_rows(record["size_limit"]) if "size_limit" in record else {}))


def sweep(settings: list[str], vary: list[str], out: str, **options: Any) -> None:
    """Run a sweep and print its table. `settings` holds the flags that are meant for fit."""
    varied = dict(map(read_variation, vary))
    rows = verbs.sweep(read_request(settings).config, vary=varied, out=out, **options)
    from codesign.reports.sweep_results import table

    print(table(rows, list(varied)), Path(out, "sweep.csv"), Path(out, "sweep.png"), sep="\n")
    for note in dict.fromkeys(note for row in rows if "objective" in row for note in row["notes"]):
        warn(f"in some runs, {note}")
    if failed := [row for row in rows if "objective" not in row]:
        raise RunError(f"{len(failed)} of {len(rows)} runs gave no design. The first {failed[0]['notes'][0]}")


def _with_paths(config: Any, given: Any) -> Any:
    """Put the paths of a mesh and of matrices back in place of their packed arrays, where the user gave paths."""
    if is_packed(config):
        return given if isinstance(given, str) else config
    if isinstance(config, dict) and isinstance(given, dict):
        return {key: _with_paths(value, given.get(key)) for key, value in config.items()}
    return config


def _print_summary(folder: Path, program: str, needs_trust: bool) -> None:
    """Print the results of a finished run, and the command to try next."""
    from codesign.cli.fit_summary import summary_rows
    from codesign.runs.folder import shown
    from codesign.runs.record import read_record

    follow_up = f"{program} report {shlex.quote(shown(folder))}{' --trust' if needs_trust else ''}"
    print_table(summary_rows(nulls_as_nan(read_record(folder))) | {"run folder": shown(folder), "next": follow_up})
