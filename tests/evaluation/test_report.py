import json
import re
import signal
import warnings
from html import unescape

import numpy as np
import pytest
import torch
from matplotlib.patches import Annulus, Circle, Rectangle
from matplotlib.text import Text
from pytorch_lightning import Callback

import codesign
from codesign.cli.fit_summary import summary_rows
from codesign.control.units import Units
from codesign.errors import RunError, warn
from codesign.evaluation.error_watch import ErrorWatch
from codesign.evaluation.field_errors import format_worst
from codesign.evaluation.summary import rows
from codesign.evaluation.violations import violation_rows
from codesign.reports import markup, page
from codesign.reports.figures.animation import side_by_side
from codesign.reports.figures.canvases import FlatMeshCanvas
from codesign.reports.figures.errors import error_field, errors_over_time
from codesign.reports.figures.hardware import hardware
from codesign.reports.figures.scene import Scene, render
from codesign.rollouts.measure import compare
from codesign.runs.files import nulls_as_nan
from tests import meshes
from tests.helpers import PLANE, Signal, brief, equation, make_loop, small

ODD = r"<i>$\W$"
"""A unit that HTML and matplotlib would each take for markup."""
UNITS = {"u": "°C", "x": "m", "t": "s", "command": ODD, "draught": "K/s", "level": "°C"}
HELD = {"learn_positions": False, "footprint": "indicator", "width": 0.1, "count": 2, "positions": [0.25, 0.75]}


def rod(**changes):
    """It cools far below its set point without control, so that its own scale hides the controlled error."""
    problem = {
        "equation": equation(
            "ReactionAdvectionDiffusion", diffusivity=2, reaction="-(u - 20) + draught", initial=60, boundary="neumann"
        ),
        "grid": {"points": 9},
        "horizon": 0.5,
        "dt": 0.05,
        "signals": {"draught": {"value": "-3 * (t > uniform(0.2, 0.3))"}},
        "set_points": {"level": "uniform(59.5, 60.5)"},
        "cost": {"kappa": 1e4, "targets": [{"region": [0.25, 0.75], "value": "level"}]},
        "units": UNITS,
    }
    sensors = {"positions": [0.5], "noise": 0.1, "delay": 1}
    return small(problem=problem | changes, actuators=HELD | {"command_limits": [0, 400]}, sensors=sensors)


class Doubter(Callback):
    """Warns before the first update of a new run, and at the end of any."""

    def on_fit_start(self, trainer, module):
        if not trainer.ckpt_path:
            warn("a doubt of the <start>")

    def on_train_end(self, trainer, module):
        warn(f"a doubt after {trainer.global_step} updates")


def record_of(run):
    return json.loads((run / "design.json").read_text())


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    """The rod's design.json, its evaluation, its page, its figures by name, and the warnings that fit showed."""
    root, drawn = tmp_path_factory.mktemp("rod"), {}
    config = brief(1, rod(), default_root_dir=str(root), callbacks=[Doubter()])
    with warnings.catch_warnings(record=True) as shown, pytest.MonkeyPatch.context() as patch:
        warnings.simplefilter("always", codesign.CodesignWarning)
        run = codesign.fit(config, {"model.optimizer.race": 0})
        said = [str(own.message) for own in shown if own.category is codesign.CodesignWarning]
        patch.setattr(markup, "save", lambda figure, folder, name: drawn.update({name: figure}) or f"<img {name}>")
        patch.setattr(page, "animation", lambda scene: drawn.update(animation=side_by_side(scene)[0]))
        text = codesign.report(run, rollouts=20, search=False).read_text()
        return record_of(run), codesign.evaluate(run, rollouts=20, search=False), text, drawn, said


def test_the_tables_give_units_and_the_worst_error_from_the_record_alone(reported):
    record, evaluation, *_ = reported
    assert (record["units"], record["error_units"]) == (evaluation["units"], ["K"]) == (UNITS, ["K"])
    summary, table = summary_rows(nulls_as_nan(record)), rows(nulls_as_nan(evaluation))
    assert (summary["positions"], summary["sensors"], table["widths"]) == ("0.25, 0.75 m", "0.5 m", "0.1, 0.1 m")
    assert f"{record['worst_error'][0]:.3g} K" in summary["worst error"]
    assert f"{evaluation['worst_error'][0]:.3g} K" in table["worst error per target"]
    assert evaluation["rms_error"] < evaluation["worst_error"] < evaluation["uncontrolled"]["worst_error"]
    assert summary["peak command"] == f"{record['peak_command']:.4g} {ODD}"
    late = record | {"stability": record["stability"] | {"delay_margin": 0.25}}
    assert "(a delay of 0.25 s)" in summary_rows(nulls_as_nan(late))["  margins"]
    assert " Hz" in table["  draught to target 1"]
    assert "  draught late by 0.05 s" in table
    order = ["stability", "positions", "worst error per target", "peak |command|", "robustness", "state cost"]
    assert [label for label in table if label in order] == order


def test_every_axis_has_its_unit(reported):
    *_, drawn, _ = reported
    command = "command (" + ODD.replace("$", r"\$") + ")"
    expected = {
        "hardware": {"x (m)", "A1", "A2", "S1", "T1"},
        "errors": {"time (s)", "error (K)", "target 1: u over 0.25 to 0.75 m"},
        "error_field": {"time (s)", "x (m)", "error of u (K)"},
        "commands": {"time (s)", command, "A2 at 0.75 m"},
        "readings": {"time (s)", "u (°C)", "S1 at 0.5 m"},
        "signals": {"time (s)", "level (°C)\n(measured)"},
        "animation": {"x (m)", "u (°C)", "controlled, t = 0 s"},
        "space_time": {"time (s)", "x (m)", "u (°C)"},
        "final_profile": {"x (m)", "u (°C) at t = 0.5 s"},
        "frequency_responses": {"frequency (Hz)", "RMS error\n(K per K/s)"},
        "positions": {"x (m)"},
    }
    for name, labels in expected.items():
        assert labels <= {text.get_text() for text in drawn[name].findobj(Text)}, name
    assert render(drawn["commands"], "png")  # matplotlib would refuse the unit as mathematics


def test_the_page_begins_with_all_warnings_and_hides_the_optimizer(reported):
    record, _, text, _, said = reported
    assert {"a doubt of the <start>", "a doubt after 1 updates"} <= set(said)
    assert record["warnings"] == list(dict.fromkeys(said))
    top = unescape(text.partition("<table>")[0])
    assert all(warning[1:] in top for warning in said)
    assert "<i>" not in text and "<start>" not in text
    assert f"<th>A2</th><td>0.75 m</td><td>0.2 m across</td><td>0 to 400 {ODD}</td>" in unescape(text)
    assert "<td>0.5 m</td><td>a point</td><td>u</td><td>0.1 K</td><td>0.05 s</td>" in text
    shown, _, hidden = text.partition("<details>")
    assert re.findall(r"<img (\w+)>", shown)[:4] == ["hardware", "errors", "error_field", "commands"]
    for part in ("<th>state cost<", "<th>backend<", "<th>start<", "<img positions>", "<img state_cost>"):
        assert part in hidden and part not in shown


def test_the_figure_marks_the_worst_error_of_the_table(reported):
    _, evaluation, _, drawn, _ = reported
    panel, (worst,) = drawn["errors"].axes[0], evaluation["worst_error"]
    assert abs(panel.texts[0].xy[1]) == pytest.approx(worst)
    assert panel.get_ylim() == pytest.approx((-1.3 * worst, 1.3 * worst))


def test_a_resumed_run_keeps_the_warnings_of_its_start_but_not_of_its_former_end():
    model = small(actuators={"search": False}, policy={"linear_start": False})
    with pytest.warns(codesign.CodesignWarning):
        with pytest.raises(RunError):
            codesign.fit(brief(3, model, callbacks=[Doubter(), Signal(signal.SIGTERM, 1)]))
        for updates in (3, 4):
            resumed = {"ckpt_path": "lightning_logs/version_0", "trainer.max_steps": updates}
            record = record_of(codesign.fit(resumed, {"trainer.callbacks": [Doubter()]}, trust=True))
            doubts = [text for text in record["warnings"] if "a doubt" in text]
            assert doubts == ["a doubt of the <start>", f"a doubt after {updates} updates"]
    assert not {"units", "error_units"} & set(record)


def test_the_worst_error_is_that_of_all_batches_where_a_target_counts(monkeypatch):
    monkeypatch.setattr("codesign.rollouts.measure.efficient_chunk", lambda _: 4)
    targets = [{"region": [0.25, 0.5], "value": 1.0}, {"value": -0.5, "terminal": True}]
    loop, watch = make_loop(small(problem={"cost": {"targets": targets}})), ErrorWatch("result")
    compare(loop, None, (0,), 12, watch=watch)
    with torch.no_grad():
        states = torch.cat([loop.run(loop.sample((0,), range(k, k + 4))).physical_states for k in (0, 4, 8)], dim=1)
    first, second = states[1:, :, 0, 4:9] - 1, states[-1] + 0.5
    assert watch.record()["worst_error"] == pytest.approx([first.abs().max().item(), second.abs().max().item()])
    extremes = torch.stack([first.amin((1, 2)), first.amax((1, 2))])
    torch.testing.assert_close(watch.histories["result"].envelope[..., 0], extremes)


def test_a_far_start_stays_off_the_scale_of_the_errors():
    problem = {"equation": equation("Heat", diffusivity=2, initial="50 * sin(pi * x)"), "horizon": 1.0}
    loop = make_loop(small(problem=problem | {"cost": {"targets": [{"value": 0}]}, "units": {"u": "°C", "t": "s"}}))
    scene, watch = Scene(loop, 0, 2), ErrorWatch("result", "uncontrolled")
    compare(loop, None, (0,), 8, watch=watch)
    record = watch.record() | {"units": {"t": "s"}, "error_units": ["K"]}
    (worst,), (later,) = record["worst_error"], record["worst_settled_error"]
    assert worst > 30 and later < 2
    wording = f"{later:.3g} K after t = {record['settled_from']:.3g} s; {worst:.3g} K with the start"
    assert format_worst(record, record) == wording
    assert errors_over_time(scene, watch).axes[0].get_ylim()[1] == pytest.approx(1.3 * later)
    image = error_field(scene, watch.settled).axes[0].collections[0]
    np.testing.assert_allclose(image.get_array(), scene.controlled.states[1:, 0, 0].T, atol=1e-9)
    assert image.norm.vmax == pytest.approx(abs(scene.controlled.states[1 + watch.settled :, 0]).max())
    assert error_field(scene, 0) is None  # the field's own colours show that much


def test_readings_are_the_field_at_the_sensor_with_its_delay_and_noise():
    scene = Scene(make_loop(rod(horizon=10.0)), 0, 1)
    true, read = scene.readings[:, :, 0, 0]
    np.testing.assert_allclose(true, scene.controlled.states[:-1, 0, 0, 4])
    errors = read[1:] - true[:-1]
    assert (errors.mean(), errors.std()) == pytest.approx((0, 0.1), abs=0.02)


def footprints(model, kind, panel=0):
    patches = hardware(Scene(make_loop(model), 0, 1)).axes[panel].patches
    return [patch for patch in patches if patch.get_label() == "footprint" and isinstance(patch, kind)]


def test_footprints_are_drawn_in_their_true_size():
    flat = small(problem=PLANE, actuators=HELD | {"count": 1, "width": 0.2, "positions": [[0.5, 0.75]]})
    (square,) = footprints(flat, Rectangle)
    assert square.get_bbox().extents == pytest.approx([0.3, 0.55, 0.7, 0.95])
    flat["actuators"]["footprint"] = "gaussian"
    assert [(*disc.center, disc.radius) for disc in footprints(flat, Circle)] == [(0.5, 0.75, 0.2)]
    round_body = {"grid": {"symmetry": "cylindrical"}, "equation": equation("Heat", boundary="neumann")}
    rings = footprints(small(problem=round_body, actuators=HELD), Annulus, panel=1)
    np.testing.assert_allclose([(ring.radii[0], ring.width) for ring in rings], [(0.35, 0.2), (0.85, 0.2)])


def test_a_meshs_silhouette_has_its_area():
    loop = make_loop(small(problem=PLANE | {"mesh": meshes.horseshoe()}, actuators={"count": 1}))
    loops = FlatMeshCanvas(Scene(loop, 0, 1)).silhouette().to_polygons()
    area = sum(x[:-1] @ y[1:] - x[1:] @ y[:-1] for x, y in map(np.transpose, loops)) / 2
    assert area == pytest.approx(loop.task.domain.volumes.sum())


@pytest.mark.parametrize(("limit", "unit"), [("max(u - 7e1, 0)", " K"), ("max(u^2 - 70, 0)", ""), ("u_x > 1", "")])
def test_an_excess_has_a_unit_only_where_that_is_certain(limit, unit):
    record = {"limit": limit, "share_of_rollouts": 1, "share_of_time": 1, "mean_excess": 1, "largest_excess": 2}
    table = violation_rows([record | {"region": [[0], [1]], "most_often_at": [1], "most_often_when": 3}], Units(UNITS))
    assert table["  where, limit"] == "from 0 m to 1 m, most often at 1 m and t = 3 s"
    assert table["  excess, limit"] == f"1{unit} in such a rollout, 2{unit} at most"
