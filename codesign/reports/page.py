"""Write a self-contained HTML page about one run, or about several side by side."""

import base64
import os
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from codesign.config.files import Config
from codesign.config.schema import describe
from codesign.evaluation.stability.wording import headline, is_unstable
from codesign.evaluation.summary import Evaluation, rows
from codesign.formats.tables import is_table
from codesign.inputs.classes import Configurable, class_name
from codesign.inputs.nested import map_leaves
from codesign.inputs.packed import is_packed, kind_of
from codesign.profiles.parameters import Parameters
from codesign.reports.figures import design_figures, histories
from codesign.reports.figures.animation import animation
from codesign.reports.figures.responses import responses
from codesign.reports.figures.robustness import robustness
from codesign.reports.figures.scene import Scene, render
from codesign.reports.figures.tail import cost_tail
from codesign.reports.logged import logged_curves
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import Comparison
from codesign.runs.checkpoint import SavedRun
from codesign.runs.files import to_yaml, write_atomically

CAPTIONS = {
    "animation": "One rollout, without and with control, on the same noise.",
    "poses": "The arm in its true shape.",
    "hardware": "Where the targets, the actuators and the sensors are.",
    "space_time": "That rollout over space and time. Triangles are actuators, dots sensors.",
    "states": "That rollout at three times, and the spread over rollouts.",
    "final_profile": "The field at the end of the horizon.",
    "signals": "The signals over time: the rollout shown above, a few others, and the range of nine in ten.",
    "commands": "The physical command of each actuator.",
    "state_cost": "Each step's share of the state cost.",
    "limits": "When and where rollouts break each limit of the running cost.",
    "cost_tail": "How the cost varies from rollout to rollout. A CVaR is the mean over the shaded share.",
    "frequency_responses": "How far a small tone in each signal moves each target. A label is the change of a peak.",
    "robustness": "What each fault costs, the errors that it leaves, and how the controller goes on past its horizon.",
    "positions": "Where the hardware stood during training.",
    "parameters": "The learned parameters during training, between their bounds. The race comes before update 0.",
}
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2127; background: white; margin: 2rem auto; padding: 0 1rem;
       max-width: calc(36rem + var(--runs) * 22rem) }
h1 { margin-bottom: .2rem } h2 { margin: 2.2rem 0 .2rem; font-size: 1.2rem } p { color: #505a66; margin: 0 0 .8rem }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .3rem 1rem .3rem 0; border-bottom: 1px solid #e1e5ea; vertical-align: top }
tbody th { font-weight: 400; color: #505a66; white-space: pre } tbody tr:first-child td { font-weight: 700 }
.runs { display: grid; grid-template-columns: repeat(var(--runs), minmax(20rem, 1fr)); gap: 1rem }
.runs, .scroll, pre { overflow-x: auto } figure { margin: 0 } figcaption { font-weight: 600 }
.verdict { color: #1c2127; background: #f4f6f8; border-left: .3rem solid #8a949f; padding: .5rem .8rem }
.stable { border-color: #2e7d46 } .unstable { border-color: #b3261e; background: #fdecea; font-weight: 600 }
.doubtful { border-color: #b26a00; background: #fff4e0 }
img { width: 100%; max-width: 56rem } pre { background: #f4f6f8; padding: .8rem; font-size: .8rem; margin: 0 }
"""


@dataclass(frozen=True)
class Entry:
    """All that the page shows of one run. The loop, and all that follows it here, is that under the changes."""

    saved: SavedRun
    changes: Config
    loop: ClosedLoop
    scene: Scene
    evaluation: Evaluation
    measured: Comparison


def write_report(entries: list[Entry], folder: Path) -> Path:
    """Write report.html, and every figure as PNG and PDF, or as a GIF, under figures/."""
    names = _names([entry.saved for entry in entries])
    several = len(entries) > 1
    images = [_images(entry, folder, f"{number}_" * several) for number, entry in enumerate(entries, start=1)]

    def side_by_side(cells: list[str]) -> str:
        labels = [f"<figcaption>{escape(name)}</figcaption>" * several for name in names]
        columns = "".join(f"<figure>{label}{cell}</figure>" for label, cell in zip(labels, cells, strict=True))
        return f'<div class="runs">{columns}</div>'

    body = [
        "<h1>Co-design report</h1>",
        *(_verdict(entry.evaluation, f"{name}: " * several) for name, entry in zip(names, entries, strict=True)),
        "<p>The objective is the expected state cost plus control cost, unless the table names another; lower is "
        "better. For a linear problem, the policy gap is what a perfect controller would gain, and the placement gap "
        "what better positions would.</p>",
        _table(names, [rows(entry.evaluation) for entry in entries]),
    ]
    if any(entry.scene.task.set_points for entry in entries):
        body.append("<p>The pictures of rollouts are at the mean set points. The table covers their whole range.</p>")
    if several:
        figure = histories.compared_state_cost({name: e.scene for name, e in zip(names, entries, strict=True)})
        body += ["<h2>State cost of all runs</h2>", _save(figure, folder, "comparison")]
    for key, caption in CAPTIONS.items():
        if any(key in run for run in images):
            heading = key.replace("_", " ").capitalize()
            body += [f"<h2>{heading}</h2><p>{caption}</p>", side_by_side([run.get(key, "") for run in images])]
    if changes := entries[0].changes:
        body += ["<h2>Changes</h2>", f"<pre>{escape(to_yaml(_without_arrays(map_leaves(changes, _as_data))))}</pre>"]
    configs = [to_yaml(_without_arrays(entry.saved.config)) for entry in entries]
    body += ["<h2>Config</h2>", side_by_side([f"<pre>{escape(config)}</pre>" for config in configs])]
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<title>Co-design report: {escape(", ".join(names))}</title><link rel="icon" href="data:,">'
        f'<style>{STYLE}</style><body style="--runs: {len(entries)}">'
    )
    write_atomically(folder / "report.html", "\n".join([head, *body, "</body></html>\n"]))
    return folder / "report.html"


def _verdict(evaluation: Evaluation, prefix: str) -> str:
    """Give the verdict on stability, and below it the warnings of the robustness section."""
    kind = "unstable" if is_unstable(evaluation) else "stable" if evaluation["stability"] else "unknown"
    lines = [(kind, headline(evaluation))]
    lines += [("doubtful", text[0].upper() + text[1:]) for text in evaluation["robustness"]["warnings"]]
    return "\n".join(f'<p class="verdict {style}">{escape(prefix + text)}</p>' for style, text in lines)


def _names(runs: list[SavedRun]) -> list[str]:
    """Name each run by the part of its path that the runs do not share."""
    paths = [run.folder if run.path.name == "last.ckpt" else run.path for run in runs]
    shared = os.path.commonpath([path.parent for path in paths])
    names = [path.relative_to(shared).as_posix().replace("/lightning_logs/", "/") for path in paths]
    return names if len(set(names)) == len(names) else [f"{k}: {name}" for k, name in enumerate(names, start=1)]


def _images(entry: Entry, folder: Path, prefix: str) -> dict[str, str]:
    """Draw and save all figures of one run, and return their HTML elements by name."""
    figures = design_figures(entry.scene) | {"robustness": robustness(entry.evaluation["robustness"])}
    if (tones := entry.evaluation.get("frequency_responses", {})).get("paths"):
        figures["frequency_responses"] = responses(tones)
    cost = entry.loop.task.problem.cost
    if not cost.is_mean:
        figures["cost_tail"] = cost_tail(entry.measured, cost.objective)
    if not entry.evaluation["changes"]:  # training met another problem than the rest of the page would show
        figures |= {"positions": _positions(entry)} | _parameters(entry)
    images = {key: _save(figure, folder, prefix + key) for key, figure in figures.items()}
    return images | {"animation": _embed(animation(entry.scene), folder, f"{prefix}animation", "gif")}


def _positions(entry: Entry) -> Figure:
    """Plot the positions over training, from the history that GridRounding left in the checkpoint."""
    history = entry.saved.checkpoint.get("callbacks", {}).get("GridRounding", {})
    updates = [*map(int, history.get("updates", [])), entry.saved.updates]
    layouts = [*(layout.numpy() for layout in history.get("layouts", [])), entry.loop.design.layout]
    return histories.positions(entry.scene, updates, np.array(layouts))


def _parameters(entry: Entry) -> dict[str, Figure]:
    """Plot the learned parameters over training, if the run has any and its logger has kept them."""
    saved, final = entry.saved, entry.loop.design.learned.numbers()
    tags = {name: f"parameter/{name}" for name in final}
    logged = logged_curves(saved.folder, list(tags.values()), saved.updates) if tags else {}
    curves = {name: [*logged[tag], (saved.updates, final[name])] for name, tag in tags.items() if logged.get(tag)}
    stated = saved.config["model"]["problem"]
    return {"parameters": histories.parameters(curves, Parameters(stated["parameters"]).learned)} if curves else {}


def _save(figure: Figure, folder: Path, name: str) -> str:
    """Save a figure as PDF and PNG, and return an HTML element that holds the PNG."""
    write_atomically(folder / "figures" / f"{name}.pdf", render(figure, "pdf"))
    return _embed(render(figure, "png"), folder, name, "png")


def _embed(content: bytes, folder: Path, name: str, kind: str) -> str:
    """Write a picture's file, and return an HTML element that holds the picture itself."""
    write_atomically(folder / "figures" / f"{name}.{kind}", content)
    return f'<img alt="{name.replace("_", " ")}" src="data:image/{kind};base64,{base64.b64encode(content).decode()}">'


def _table(names: list[str], columns: list[dict[str, str]]) -> str:
    labels: list[str] = []
    for column in columns:  # a row that earlier runs lack goes after the one that it follows in its own run
        for before, label in zip([None, *column], column, strict=False):
            if label not in labels:
                labels.insert(0 if before is None else labels.index(before) + 1, label)
    head = "".join(f"<th>{escape(name)}</th>" for name in ["", *names])
    lines = []
    for label in labels:
        cells = "".join(f"<td>{escape(column.get(label, ''))}</td>" for column in columns)
        lines.append(f"<tr><th>{escape(label)}</th>{cells}</tr>")
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{"".join(lines)}</tbody></table></div>'


def _as_data(leaf: Any) -> Any:
    """Turn an object that a caller from Python has put among the changes into what YAML can show."""
    if isinstance(leaf, Configurable):
        return describe(leaf)
    return leaf if leaf is None or isinstance(leaf, int | float | str) else class_name(leaf)


def _without_arrays(config: dict[str, Any]) -> dict[str, Any]:
    """Replace a config's mesh and tables by a few words each."""

    def summarise(leaf: Any) -> Any:
        if is_packed(leaf):
            return f"(the {kind_of(leaf)}, which the run holds as {kind_of(leaf)}.npz)"
        return f"(a table of {np.size(leaf['values'])} values)" if is_table(leaf) else leaf

    return map_leaves(config, summarise, lambda leaf: is_table(leaf) or is_packed(leaf))
