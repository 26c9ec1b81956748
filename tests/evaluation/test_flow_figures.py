"""The pictures, the report and the export of a flow."""

import re
import warnings

import numpy as np
import pytest
import torch
from matplotlib.patches import Polygon
from matplotlib.text import Annotation

import codesign
from codesign.exports.c_source import traced
from codesign.reports import markup, page
from codesign.reports.figures import snapshot
from codesign.reports.figures.animation import side_by_side
from codesign.reports.figures.flow import FlowPainter
from codesign.reports.figures.scene import Scene
from tests.exports.helpers import compiled, needs_compiler
from tests.helpers import brief, equation, make_loop

RING = {"left": "periodic", "right": "periodic", "all": "wall"}


def flow(cost, actuators, sensors=None, **arguments):
    grid = {"length": [2.0, 1.0], "points": [16, 9]}
    problem = {"equation": equation("IncompressibleFlow", **arguments), "grid": grid, "horizon": 0.04, "dt": 0.02}
    return {
        "problem": problem | {"noise": 0, "cost": {"weight": 1.0} | cost},
        "actuators": {"learn_positions": False} | actuators,
        "sensors": {"positions": [[1.5, 0.5]]} | (sensors or {}),
        "policy": {"hidden": [4]},
    }


def layer():
    heaters = {"count": 2, "field": "temperature", "sides": ["bottom"] * 2, "positions": [[0.125, 0], [1, 0]]}
    heaters |= {"footprint": "indicator", "width": 0.25, "zero_mean": True, "command_limits": [-0.5, 1]}
    walls = {"bottom": {"dirichlet": 1}, "top": {"dirichlet": 0}}
    start = [0.5, 0, "1 - y + normal(0, 0.3) * sin(pi * x) * sin(pi * y)"]
    stated = {"diffusivity": 0.02, "temperature_boundary": walls, "initial": start, "boundary": RING}
    return flow({"running": "heat_flux", "long_run": True}, heaters, {"fields": ["temperature"]}, **stated)


def labelled_with(figure, label):
    return figure.findobj(lambda artist: artist.get_label() == label)


def test_heaters_cover_their_stretch_of_wall_and_the_outputs_are_means():
    figures = snapshot(make_loop(layer()), 0)
    assert list(figures) == ["flow", "outputs"]
    *panels, bar = figures["flow"].axes
    assert bar.get_ylabel() == "temperature" and panels[-1].get_xlim() == (0, 2) and panels[-1].get_aspect() == 1
    first, second = (line.get_xydata() for line in panels[-1].lines if len(line.get_xdata()) > 1)
    assert [*np.nanmin(second, 0), *np.nanmax(second, 0)] == pytest.approx([0.75, 0, 1.25, 0], abs=2e-3)
    assert np.isfinite(first[[0, 370, 380, 1870, 1880], 0]).tolist() == [True, True, False, False, True]
    times, fluxes = figures["outputs"].axes[0].lines[0].get_data()
    assert times[-1] == pytest.approx(0.2) and fluxes == pytest.approx(0.02)


def test_jets_point_out_of_their_surfaces_and_an_obstacle_is_solid():
    jets = {"count": 2, "kind": "jet", "sides": ["post", "top"], "positions": [[0.75, 0.25], [1.5, 1]], "width": 0.15}
    channel = {"left": {"inflow": [1, 0]}, "right": "outflow", "all": "slip"}
    post = {"post": {"centre": [0.75, 0.5], "radius": 0.25}}
    model = flow({"running": "drag"}, jets, boundary=channel, obstacles=post)
    model["problem"]["grid"]["points"] = [25, 13]
    free, controlled, bar = side_by_side(Scene(make_loop(model), 0, 1))[0].axes
    assert bar.get_ylabel() == "vorticity" and not free.findobj(Annotation)
    directions = [np.array(own.xyann) / np.linalg.norm(own.xyann) for own in controlled.findobj(Annotation)]
    np.testing.assert_allclose(directions, [[0, -1], [0, -1]], atol=0.05)
    (solid,) = (own for own in labelled_with(free, "obstacle") if isinstance(own, Polygon))
    assert np.linalg.norm(solid.xy - [0.75, 0.5], axis=1) == pytest.approx(0.25)


def test_the_vorticity_and_the_mean_flow_follow_from_a_periodic_streamfunction():
    pusher = {"count": 1, "field": "u", "positions": [[1, 0.5]], "width": 0.2}
    start = ["1 + sin(2 * pi * y)", "0.5 + sin(pi * x)"]
    derived, stated = (
        FlowPainter(Scene(make_loop(flow({"running": cost}, pusher, boundary="periodic", initial=start)), 0, 1))
        for cost in ("u^2", "vorticity^2")
    )
    assert "vorticity" not in derived.scene.fields
    np.testing.assert_allclose(derived.values["no control"], stated.values["no control"], atol=1e-9)
    assert derived.streams["no control"][0, [0, -1], [-1, 0]] == pytest.approx([1, -1])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    config = brief(2, layer(), default_root_dir=str(tmp_path_factory.mktemp("layer")))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", codesign.CodesignWarning)  # without buoyancy there is nothing to gain
        return codesign.fit(config, {"data.test_rollouts": 2, "backend": "eager"})


def test_the_report_of_a_flow_has_its_pictures_and_none_of_other_fields(run, monkeypatch):
    monkeypatch.setattr(markup, "save", lambda figure, folder, name: f"<img {name}>")
    monkeypatch.setattr(page, "animation", lambda scene: None)
    text = codesign.report(run, rollouts=2).read_text()
    shown = re.findall(r"<img (\w+)>", text.partition("<details>")[0])
    assert shown == ["hardware", "outputs", "commands", "readings", "flow", "robustness"]
    assert "when control is switched on" in text and "None: no small linear model stands for this system." in text


def test_an_exported_flow_is_not_linearised(run, tmp_path, monkeypatch):
    monkeypatch.setattr("codesign.exports.bundle._onnx", lambda *_: {})
    with pytest.warns(codesign.CodesignWarning, match="state-space models are left out: no small linear model"):
        names = [path.name for path in codesign.export(run, tmp_path)]
    assert "state_space.mat" not in names and "10.vtu" in names


@needs_compiler
def test_the_exported_c_keeps_a_zero_mean_at_uneven_limits(tmp_path):
    loop = make_loop(layer(), torch.float32, active=3.0)
    controller = compiled(traced(loop.controller(), loop.design.snapshot()), tmp_path)
    readings, nothing = torch.linspace(-5, 5, 9)[:, None], torch.zeros(9, 0)
    commands, _ = controller.step(readings, 0.0, nothing, nothing)
    assert commands.sum(1).abs().max() < 1e-6 and commands.abs().max() > 0.4


@pytest.mark.parametrize(
    ("side", "place", "words"), [("post", [0.75, 0.25], "held at its temperature"), ("right", [2, 0.5], "an outflow")]
)
def test_a_heater_that_could_do_nothing_is_refused(side, place, words):
    heater = {"count": 1, "kind": "flux", "field": "temperature", "sides": [side], "positions": [place], "width": 0.15}
    post = {"post": {"centre": [0.75, 0.5], "radius": 0.25, "temperature": 1}}
    with pytest.raises(codesign.InputError, match=words):
        make_loop(
            flow(
                {"running": "u^2"},
                heater,
                boundary={"right": "outflow", "all": "wall"},
                obstacles=post,
                diffusivity=0.01,
            )
        )


def test_snapshots_with_their_axes_reversed_are_refused(tmp_path):
    np.save(tmp_path / "starts.npy", np.zeros((2, 3, 9, 16)))
    model = layer()
    model["problem"]["snapshots"] = str(tmp_path / "starts.npy")
    with pytest.raises(codesign.InputError, match="axes in reverse order"):
        make_loop(model, active=0.1)
