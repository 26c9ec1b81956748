"""Muscles and gauges on an arm in space, from their settings to a trained and exported design."""

import csv
import json
import math
import re
import warnings

import meshio
import numpy as np
import pytest
import torch
from scipy.interpolate import make_interp_spline

import codesign
from codesign.config.files import merge
from codesign.config.schema import build, describe
from codesign.control.hardware.splines import cardinal_splines
from codesign.control.settings import ModelSettings
from codesign.errors import InputError
from codesign.initialization.planning import adopt_plan
from codesign.reports.figures.arm_geometry import ArmGeometry
from codesign.rollouts.excitation import telling_commands
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.pilot import run_pilot
from tests.arms import POSITIONS, arm, tips, under_commands
from tests.helpers import ROOT, Learning, brief, make_loop, small, start_without_race
from tests.rollouts.test_devices import NoCpuTensors

EI, EA = 2e6 * math.pi * 0.02**4 / 4, 2e6 * math.pi * 0.02**2
STRAIGHT = {"count": 2, "kind": "tendon", "angle": [0, math.pi], "offset": 0.015, "winding": 0, "positions": [0.4, 0.2]}


def last_readings(sensors):
    loop, fields = under_commands(arm(9, 6.0, actuators=STRAIGHT, sensors=sensors, viscous=3.0), [20.0, 0.0])
    return loop.measurement()[0](torch.tensor(np.stack(list(fields.values()))[None, :, -1]))[0].tolist()


def test_each_gauge_reads_the_fibre_at_its_own_angle():
    found = last_readings({"kind": "strain", "positions": [0.2, 0.2, 0.33], "angle": [0, 2.0, math.pi]})
    assert found == pytest.approx([-20 / EA - 0.3 / EI * 0.02 * math.cos(own) for own in (0, 2, math.pi)], rel=1e-3)


def test_each_tendon_reads_its_own_length_up_to_its_end():
    bending = 0.3 / EI * 0.015
    assert last_readings({"kind": "length"}) == pytest.approx(
        [0.4 * (20 / EA + bending), 0.2 * (20 / EA - bending)], 1e-3
    )


def test_what_is_left_open_is_learned_and_a_stored_config_can_be_changed():
    tendons = {"count": 4, "kind": "tendon", "angle": [None, 1.0, {"start": 2, "bounds": [1, 3]}, None], "winding": 0}
    stored = describe(build(ModelSettings, arm(actuators=tendons, sensors={"count": 1, "kind": "strain"})))
    starts = {name: own["start"] for name, own in stored["problem"]["parameters"].items() if "angle" in name}
    expected = {"tendon_1_angle": 0, "tendon_3_angle": 2, "tendon_4_angle": 1.5 * math.pi, "gauge_1_angle": 0}
    assert starts == pytest.approx(expected)
    assert describe(build(ModelSettings, stored)) == stored
    fewer = build(ModelSettings, merge(stored, {"actuators": {"count": 2, "angle": None, "offset": 0.01}}))
    assert sorted(fewer.problem.named.learned) == ["gauge_1_angle", "tendon_1_angle", "tendon_2_angle"]
    assert fewer.problem.parameters["tendon_2_angle"]["start"] == pytest.approx(math.pi)


def test_tendons_and_gauges_start_in_rings_and_tendons_only_pull():
    loop = make_loop(arm(actuators={"count": 7, "kind": "tendon"}, sensors={"count": 3, "kind": "strain"}), active=5.0)
    start_without_race(loop)
    assert loop.design.layout[:, 0] == pytest.approx([0.4] * 3 + [0.2] * 4 + [0.2] * 3)
    commands = loop.run(loop.sample((0,), range(2))).commands
    assert commands.min() >= 0 and commands.max() > 1


def test_the_network_is_scaled_to_commands_that_bend_the_arm_by_about_a_radian():
    chamber = {"count": 1, "kind": "chamber", "area": 1e-4, "positions": [0.2], "width": 0.2, "angle": 0}
    model = arm(9, 6.0, actuators=chamber, outputs=["tangent_z"], viscous=3.0)
    _, fields = under_commands(model, telling_commands(make_loop(model)).tolist())
    assert math.acos(fields["tangent_z"][-1, -1]) == pytest.approx(1, abs=0.05)


def test_a_mass_limit_thins_only_an_arm_that_is_too_heavy():
    masses = [ArmGeometry(make_loop(arm(radius="0.03 - 0.05 * x", mass_limit=own))).mass for own in (0.2, 5.0)]
    assert masses == pytest.approx([0.2, 1000 * math.pi * 0.4 * (0.03**2 + 0.03 * 0.01 + 0.01**2) / 3], rel=1e-4)


def test_a_rollout_with_drawn_values_is_that_of_the_arm_which_states_them():
    def with_values(**parameters):
        ball = {"centre": ["0.3 + shift", 0, -0.06], "radius": 0.03}
        stated = {"youngs_modulus": "modulus", "direction": [1, "shift", 0], "tip_load": [0, 0, "-push * (1 + shift)"]}
        problem = {"parameters": parameters, "signals": {"push": {"value": "5 * t"}}}
        return under_commands(arm(5, 0.4, problem=problem, **stated, obstacles={"ball": ball}, initial=["shift", 0, 0]))

    loop, drawn = with_values(modulus="uniform(1.9e6, 2.1e6)", shift="uniform(0, 0.1)")
    values = {name: own.item() for name, own in loop.sample((0,), range(1)).parameters.items() if "tendon" not in name}
    np.testing.assert_allclose(tips(drawn), tips(with_values(**values)[1]), atol=1e-9)
    assert tips(drawn)[-1, 2] < -0.01


@pytest.mark.parametrize("count", [2, 3, 6])
def test_splines_are_scipys_in_any_order(count):
    knots, places = np.random.default_rng(count).uniform(0.1, 0.9, count), np.linspace(0, 1, 11)
    values = np.pad(np.eye(count)[knots.argsort()], [(1, 1), (0, 0)])
    expected = make_interp_spline([0, *np.sort(knots), 1], values)(places).T
    np.testing.assert_allclose(cardinal_splines(torch.tensor(knots), torch.tensor(places)), expected, atol=1e-8)


def test_an_update_of_an_arm_stays_on_its_device_and_never_syncs():
    muscles = {"count": 4, "kind": ["tendon", "chamber", "couple", "moment"], "area": 1e-4}
    floor = {"point": [0, 0, -0.03], "normal": [0, 0, 1], "friction": 0.4}
    stated = {"tip_mass": "load", "obstacles": {"floor": floor}, "problem": {"parameters": {"load": "uniform(0, 1)"}}}
    settings = build(ModelSettings, arm(4, 0.02, 0.01, 0.4, muscles, {"count": 2, "kind": "strain"}, **stated))
    loop = ClosedLoop(settings.task(torch.device("meta")), settings.design(0).to("meta"))
    with NoCpuTensors():
        loop.run(loop.sample((0,), range(2)), "pathwise").terms().objective.sum().backward()
    assert all(parameter.grad.is_meta for parameter in loop.design.parameters())


@pytest.mark.slow
def test_a_plan_leads_the_tip_round_a_post_that_a_steady_push_would_stop_at():
    post = {"centre": [0.1, 0, 0.33], "axis": [0, 1, 0], "radius": 0.04}
    targets = [
        {"region": [0.4, 0.4], "field": f"position_{axis}", "value": own} for axis, own in (("x", 0.3), ("z", 0.2))
    ]
    muscles = {"count": 2, "kind": "moment", "angle": 0, "width": 0.1, "command_limits": [-3, 3]}
    model = arm(
        7, 0.8, 0.02, 0.4, muscles, problem={"cost": {"targets": targets}}, obstacles={"post": post}, viscous=5.0
    )
    loop = make_loop(model, torch.float32)
    run_pilot(loop, 0)
    with torch.no_grad():
        assert adopt_plan(loop, 0)
        tip = loop.longer(2).run(loop.longer(2).sample((0,), range(1))).states[:, 0, :3, -1]
    assert (tip[20:41] - torch.tensor([0.3, 0, 0.2])).norm(dim=1).mean() < 0.06  # a steady push stays 0.3 away
    assert tip[-1, 0] > 0.2


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    targets = [{"region": [0.4, 0.4], "field": f"position_{axis}", "value": f"goal_{axis}"} for axis in "xy"]
    problem = {"set_points": dict.fromkeys(("goal_x", "goal_y"), "uniform(-0.1, 0.1)"), "cost": {"targets": targets}}
    problem["parameters"] = {"taper": {"start": 0.1, "bounds": [0, 0.6]}}
    ball = {"centre": [0.4, 0, 0], "radius": 0.05}
    stated = {"radius": "0.02 * (1 - taper * x / 0.4)", "rest_curvature": [0, 0.5, 0], "obstacles": {"ball": ball}}
    model = arm(5, 0.6, 0.04, sensors={"count": 3, "kind": "strain"}, problem=problem, **stated)
    model["policy"] = {"hidden": [32], "linear_start": False}
    learning = Learning()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", codesign.CodesignWarning)  # it has not converged
        run = codesign.fit(brief(80, model, callbacks=[learning], default_root_dir=str(tmp_path_factory.mktemp("arm"))))
    return run, learning


@pytest.mark.slow
@pytest.mark.needs("optimizer", "network")
def test_it_learns_to_reach_and_the_report_draws_it_in_space(trained):
    run, learning = trained
    assert learning.share_left < 0.3
    page = codesign.report(run, rollouts=8)
    drawn = {path.name for path in (page.parent / "figures").iterdir()}
    assert {"poses.png", "arm.png", "animation.gif"} <= drawn and "space_time.png" not in drawn
    moved = codesign.evaluate(run, {"model.problem.parameters.tendon_1_angle": 3.0}, rollouts=32)
    assert moved["objective"] > 1.5 * json.loads((run / "design.json").read_text())["objective"]


@pytest.mark.slow
def test_evaluate_takes_a_spec_on_an_output_that_training_did_not_compute(trained):
    specs = {"gentle": {"value": "strain", "at_most": 0.5}, "too_gentle": {"value": "strain", "at_most": 1e-4}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", codesign.CodesignWarning)
        found = codesign.evaluate(trained[0], {"model.specs": specs}, rollouts=64)
    assert [own["share_met"] for own in found["specs"].values()] == [1, 0]


def test_an_arm_whose_units_do_not_agree_gets_a_warning():
    def warnings_with(length, radius):
        model = arm(5, 0.002, 0.001, length, radius=radius, gravity=[0, 0, -9.81], direction=[0, 0, -1])
        return " ".join(make_loop(model).task.simulator.warnings())

    assert "stretch its base by 172%" in warnings_with(400, 20) and not warnings_with(0.4, 0.02)


@pytest.mark.slow
def test_the_export_has_a_closed_body_and_routes_of_the_learned_shape(trained, tmp_path, monkeypatch):
    monkeypatch.setattr("codesign.exports.bundle._onnx", lambda *_: {})
    with pytest.warns(codesign.CodesignWarning):
        codesign.export(trained[0], tmp_path)
    design, body = json.loads((tmp_path / "design.json").read_text()), meshio.read(tmp_path / "arm/body.stl")
    learned, triangles = design["parameters"], body.cells_dict["triangle"]
    edges = {tuple(edge) for turn in range(3) for edge in np.roll(triangles, turn, axis=1)[:, :2]}
    assert len(edges) == triangles.size and edges == {edge[::-1] for edge in edges}
    narrowing = 1 - learned["taper"]
    volume = math.pi * 0.02**2 * 0.4 * (1 + narrowing + narrowing**2) / 3 + 2 / 3 * math.pi * (0.02 * narrowing) ** 3
    assert np.linalg.det(body.points[triangles]).sum() / 6 == pytest.approx(volume, rel=0.01)

    assert design["arm"]["mounts"]["tendon_2"]["angle"] == pytest.approx(learned["tendon_2_angle"])
    with (tmp_path / "arm/routes.csv").open() as file:
        *_, end = (row for row in csv.DictReader(file) if row["piece"] == "A2")
    (distance,), angle = design["positions"][1], learned["tendon_2_angle"]
    angle += learned["tendon_2_winding"] * distance / 0.4
    offset = learned["tendon_2_share"] * 0.02 * (1 - learned["taper"] * distance / 0.4)
    from_centre = 2 - offset * math.cos(angle)
    place = [2 - from_centre * math.cos(distance / 2), offset * math.sin(angle), from_centre * math.sin(distance / 2)]
    assert [float(end[axis]) for axis in "xyz"] == pytest.approx(place, abs=1e-5)
    assert set(meshio.read(tmp_path / "rollout/15.vtu").point_data["actuator"]) == {0, 1, 2, 3}


@pytest.mark.slow
@pytest.mark.needs("optimizer", "network")
def test_the_documented_arm_trains(tmp_path):
    (text,) = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/arms.md").read_text("utf-8"), re.DOTALL)
    (tmp_path / "arm.yaml").write_text(text)
    briefly = {"trainer": {"max_steps": 30, "logger": False}, "model.problem.grid.points": 5, "data.test_rollouts": 32}
    design = json.loads((codesign.fit(tmp_path / "arm.yaml", briefly) / "design.json").read_text())
    assert design["objective"] < 0.5 * design["uncontrolled_objective"]
    assert design["backend"]["name"] == "native"


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (arm(actuators={"count": 2}), "actuators.kind: must be one of tendon"),
        (arm(actuators={"count": 1, "field": "position_x"}), "position_x cannot be forced"),
        (arm(actuators={"kind": "tendon", "command_limits": [-1, 1]}), "can only pull"),
        (arm(actuators={"kind": "chamber"}), "area: is missing"),
        (arm(actuators={"kind": "tendon", "tilt": 1}), "tilt: has no effect"),
        (arm(actuators={"kind": "tendon", "angle": [0, 120, 240]}), "actuators.angle: is in radians"),
        (arm(actuators={"kind": "chamber", "area": 100}), "area: is larger than the arm's section"),
        (arm(actuators={"kind": "chamber", "area": 1e-4, "offset": 8}), "outside the arm"),
        (arm(actuators={"kind": "tendon", "angle": [0, 1]}), "angle: has 2 entries"),
        (arm(actuators={"kind": "tendon", "angle": {"start": 0}}), "actuators.angle.bounds"),
        (arm(actuators={"count": 1, "kind": "tendon", "positions": [0]}), "would do nothing"),
        (arm(actuators={"kind": "moment"}, sensors={"kind": "length"}), "all tendons"),
        (arm(sensors={"count": 1, "angle": 0, "fields": POSITIONS}), "belongs to the kind strain"),
        (arm(radius=None), "radius: is missing"),
        (small(actuators={"kind": "tendon"}), "needs a CosseratArm"),
        (small(actuators={"kind": "moment", "angle": 0}), "angle: needs a CosseratArm"),
    ],
)
def test_bad_hardware_is_refused(model, words):
    with pytest.raises(InputError, match=words):
        make_loop(model)
