"""Each command calls its verb and prints the result."""

import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

import yaml

from codesign.cli.collector import lasting_objects
from codesign.cli.flags import read_request, read_variation
from codesign.cli.launch import follow_launcher
from codesign.config.files import Config, merge
from codesign.config.trust import needs_trust, simulated_part
from codesign.errors import RunError, warn
from codesign.native.allocator import retain_freed_memory
from codesign.native.compiler import compile_in_background
from codesign.runs.files import nulls_as_nan, to_json
from codesign.workflows import verbs

LABEL_WIDTH = 14


def run_lightning(command: str, arguments: list[str], program: str) -> None:
    """fit, validate or test."""
    request = read_request(arguments)
    follow_launcher()
    compile_in_background()
    with lasting_objects():
        from codesign.workflows.job import prepare

    job = prepare(request, command)
    with lasting_objects():
        from codesign.workflows.training import full_config, measure_stage, train

    retain_freed_memory()
    if request.print_config:
        print(
            yaml.safe_dump(_with_mesh_path(full_config(job), request.config), sort_keys=False, default_flow_style=None),
            end="",
        )
    elif command != "fit":
        measure_stage(job, command)
    else:
        outcome = train(job, program)
        if outcome.folder and outcome.is_first_rank:
            _summarise(outcome.folder, program, needs_trust(simulated_part(job.config)))


def evaluate(options: Namespace) -> None:
    from codesign.evaluation.summary import rows

    result = verbs.evaluate(options.run, rho=options.rho, refine=options.refine, **_measuring(options))
    if options.json:
        print(to_json(result), end="")
    else:
        _print_table(rows(nulls_as_nan(result)), 29)


def report(options: Namespace) -> None:
    print(verbs.report(options.run, options.out, **_measuring(options)))


def export(options: Namespace) -> None:
    print(*verbs.export(options.run, options.out, trust=options.trust), sep="\n")


def sweep(options: Namespace) -> None:
    vary = dict(map(read_variation, options.vary))
    config = read_request(options.settings).config
    rows = verbs.sweep(config, vary=vary, seeds=options.seeds, out=options.out, jobs=options.jobs)
    from codesign.reports.sweep_results import table

    print(table(rows, list(vary)), Path(options.out, "sweep.csv"), Path(options.out, "sweep.png"), sep="\n")
    for note in dict.fromkeys(note for row in rows if "objective" in row for note in row["notes"]):
        warn(f"in some runs, {note}")
    if failed := [row for row in rows if "objective" not in row]:
        raise RunError(f"{len(failed)} of {len(rows)} runs gave no design. The first {failed[0]['notes'][0]}")


def _with_mesh_path(config: Config, given: Config) -> Config:
    """In place of its packed arrays, if a path was given."""
    mesh = given.get("model", {}).get("problem", {}).get("mesh") or {}
    return merge(config, {"model": {"problem": {"mesh": {"file": mesh["file"]}}}}) if "file" in mesh else config


def _measuring(options: Namespace) -> dict[str, Any]:
    as_given = {name: getattr(options, name) for name in ("rollouts", "seed", "trust", "device")}
    return as_given | {"search": not options.no_search}


def _summarise(folder: Path, program: str, needs_trust: bool) -> None:
    from codesign.runs.folder import shown
    from codesign.runs.record import format_layout, read_record

    record = nulls_as_nan(read_record(folder))
    lines = {
        "start": f"\n{' ' * LABEL_WIDTH}".join(record.get("start", {}).get("notes", [])),
        "positions": format_layout(record["positions"]),
        "sensors": format_layout(record.get("sensor_positions", [])),
        "objective": f"{record['objective']:.6g} ± {record['objective_stderr']:.2g}, "
        f"against {record['uncontrolled_objective']:.6g} with no control{_gap(record)}",
        "peak command": f"{record['peak_command']:.4g}",
        "run folder": shown(folder),
        "next": f"{program} report {shlex.quote(shown(folder))}{' --trust' if needs_trust else ''}",
    }
    _print_table(lines, LABEL_WIDTH)


def _gap(record: dict[str, Any]) -> str:
    from codesign.runs.record import format_share

    key = "total_gap" if "total_gap" in record else "policy_gap"
    if key not in record:
        return ""
    gap = format_share(record[key], record[f"{key}_stderr"])
    if reduction := record.get("reduction"):
        error = format_share(reduction["error"], reduction["error_stderr"])
        return f"; gap {gap} to the optimum of a reduced model, whose error is {error}"
    return f"; gap to the exact optimum {gap}"


def _print_table(lines: dict[str, str], width: int) -> None:
    print("\n".join(f"{label:<{width}}{text}" for label, text in lines.items() if text), flush=True)
