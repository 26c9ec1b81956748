"""evaluate, report and export."""

from argparse import Namespace
from pathlib import Path

from codesign.analysis import evaluation
from codesign.errors import require_positive
from codesign.runs.checkpoint import read_run
from codesign.runs.files import to_json


def evaluate(options: Namespace) -> None:
    if options.rho is not None:
        require_positive(rho=options.rho)
    saved = read_run(options.run)
    loop = saved.closed_loop(options.trust, options.rho)
    result = evaluation.evaluate(loop, saved.updates, options.rollouts, options.seed, not options.no_search)
    if options.json:
        print(to_json(result), end="")
    else:
        print("\n".join(f"{label:<29}{text}" for label, text in evaluation.rows(result).items()))


def report(options: Namespace) -> None:
    from codesign.analysis.figures.scene import Scene
    from codesign.analysis.report import Entry, write_report

    runs = [read_run(run) for run in options.run]
    loops = [saved.closed_loop(options.trust) for saved in runs]
    folder = Path(options.out) if options.out else runs[0].folder / ("report" if len(runs) == 1 else "comparison")
    folder.mkdir(parents=True, exist_ok=True)
    entries = []
    for saved, loop in zip(runs, loops, strict=True):
        result = evaluation.evaluate(loop, saved.updates, options.rollouts, options.seed, not options.no_search)
        entries.append(Entry(saved, Scene(loop, options.seed), result))
    print(write_report(entries, folder))


def export(options: Namespace) -> None:
    from codesign.analysis.export import export

    print(*export(read_run(options.run), Path(options.out)), sep="\n")
