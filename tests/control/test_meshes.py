"""Designs on meshes, from the config to the exports."""

import base64
import io
import json
import shutil
import signal
from pathlib import Path

import meshio
import numpy as np
import pytest
import skfem
import torch
from PIL import Image

import codesign
from codesign.cli.main import main
from codesign.evaluation import found_by_fit, gaps
from codesign.evaluation.discretisation import discretisation_warnings
from codesign.evaluation.gaps import compare_with_optimum
from codesign.evaluation.refinement import Refinement, Resolution
from codesign.initialization import experiments, galerkin
from codesign.initialization.lqg_solver import LQGSolver
from codesign.rollouts import workload
from codesign.rollouts.measure import measure
from codesign.space import solvers
from codesign.space.mesh import distances, triangulation
from codesign.space.mesh.distances import Distances
from codesign.training.callbacks import summary
from tests import meshes
from tests.cases import CASES, RAD
from tests.helpers import PLANE, Signal, assert_same_weights, brief, equation, make_loop, slow, small

ARMS = {"lower": "(x > 0.2) * (y < 0.21) > 0", "tip": [[0.8, 1], [0.22, 0.42]]}


def on_horseshoe(**changes):
    problem = {
        "mesh": meshes.horseshoe(groups=ARMS),
        "equation": equation("Heat", boundary="neumann"),
        "correlation_length": 0.1,
        "cost": {"weight": 1e5, "targets": [{"region": "tip", "value": 1.0}]},
    }
    return small(problem=problem | changes.pop("problem", {}), **changes)


@pytest.mark.parametrize("footprint", ["gaussian", "indicator"])
def test_footprints_and_averages_do_not_reach_across_a_gap(footprint):
    held = {"count": 1, "positions": [[0.8, 0.199]], "learn_positions": False, "width": 0.1}
    loop = make_loop(on_horseshoe(actuators=held | {"footprint": footprint}, sensors=held))
    x, y = loop.task.domain.points.T
    for weights in (loop.basis().fields[0].detach(), loop.measurement()[0].probes[:, 0]):
        assert weights[(x > 0.5) & (y > 0.21)].abs().max() < 1e-6 * weights.max()
        assert weights[(abs(x - 0.8) < 0.06) & (abs(y - 0.15) < 0.01)].min() > 0.5 * weights.max()


def test_in_the_open_a_footprint_is_the_gaussian():
    actuator = {"count": 1, "positions": [[0.5, 0.47]], "learn_positions": False}
    loop = make_loop(small(problem=PLANE | {"mesh": meshes.uneven(41)}, actuators=actuator))
    expected = loop.task.domain.field("exp(-((x - 0.5)^2 + (y - 0.47)^2) / 0.02)")
    assert (loop.footprints(loop.design.positions, loop.design.widths)[0] - expected).abs().max() < 0.02


def test_a_move_goes_along_the_part_and_not_across_a_gap():
    placement = make_loop(on_horseshoe(actuators={"count": 1, "positions": [[0.8, 0.2]]})).design.placement
    np.testing.assert_allclose(placement.move(np.array([[0.8, 0.2]]), np.array([[0.86, 0.3]])), [[0.85, 0.2]])


def test_hardware_keeps_to_its_groups_and_out_of_forbidden_ones():
    actuators = {"count": 2, "sides": ["top", None], "forbidden": ["tip", "x < 0.3"]}
    model = on_horseshoe(actuators=actuators, sensors={"count": 2, "sides": ["lower", "right"], "noise": 0.1})
    run = codesign.fit(brief(40, model))
    for layout in torch.load(run / "checkpoints/last.ckpt")["callbacks"]["GridRounding"]["layouts"].numpy():
        assert (layout[0, 1], layout[3, 0]) == pytest.approx((0.42, 1.0))
        assert all(x > 0.29 and (x < 0.79 or y < 0.21) for x, y in layout[:2])
        assert layout[2, 0] > 0.2 and layout[2, 1] < 0.21


@pytest.mark.needs("optimizer", "network", "position-gradient")
def test_the_gradient_alone_carries_an_actuator_round_the_bend():
    model = on_horseshoe(actuators={"count": 1, "positions": [[0.3, 0.1]]}, problem={"horizon": 0.4, "dt": 0.04})
    ((x, y),) = codesign.load(codesign.fit(brief(150, model | {"loss": {"kind": "pathwise"}}))).positions.tolist()
    assert x > 0.7 and y > 0.21


def test_a_footprints_slope_follows_the_way_round_a_corner():
    loop = make_loop(on_horseshoe(actuators={"count": 1}, problem={"mesh": meshes.horseshoe(41, groups=ARMS)}))
    upper_arm = loop.task.domain.field("y > 0.21")

    def reach(x):
        point = torch.tensor([[x, 0.15]], dtype=torch.float64, requires_grad=True)
        total = loop.footprints(point, loop.design.widths)[0] @ upper_arm
        return total.item(), torch.autograd.grad(total, point)[0][0, 0].item()

    assert reach(0.3)[1] == pytest.approx((reach(0.325)[0] - reach(0.275)[0]) / 0.05, rel=0.2)


def test_a_point_sensor_interpolates_and_has_the_fields_slope():
    loop = make_loop(small(problem=PLANE | {"mesh": meshes.uneven(9)}, sensors={"count": 1}))
    point = torch.tensor([[0.37, 0.81]], dtype=torch.float64, requires_grad=True)
    reading = loop.measurement_model(point)(loop.task.domain.field("2 * x - 3 * y")[None, None])
    assert reading.item() == pytest.approx(2 * 0.37 - 3 * 0.81)
    assert torch.autograd.grad(reading, point)[0][0].tolist() == pytest.approx([2, -3])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problem.cost.targets": [{"region": "tipp"}]}, r"region: 'tipp' is no group.* lower, tip, left, right"),
        ({"problem.cost.targets": [{"region": [[2, 3], [0, 1]]}]}, r"holds no part of the mesh, which spans \[0, 1\]"),
        ({"actuators.forbidden": ["uper"]}, "forbidden: 'uper' is no group.* lower, tip"),
        ({"actuators.sides": ["rim", None]}, "sides: 'rim' is no group.* lower, tip"),
        ({"actuators.positions": [[0.8, 0.21], [0.1, 0.1]], "problem.mesh.scale": 0.2}, "lies outside the mesh"),
        ({"problem.equation.init_args.boundary": {"rim": "dirichlet"}}, "boundary.rim: 'rim' is no group"),
        ({"problem.equation.init_args.boundary": {"left": "dirichlet"}}, r"leaves \d+% of the boundary without"),
        ({"problem.equation.init_args.boundary": "periodic"}, "a mesh cannot be periodic"),
        ({"problem.equation": equation(RAD, diffusivity={"tip": 1})}, "diffusivity: gives no value to part"),
        ({"problem.equation": equation(RAD, diffusivity={"tap": 1, "all": 2})}, "diffusivity.tap: 'tap' is no group"),
        ({"problem.equation": equation(RAD, reaction="3 * tap")}, "'tap' is unknown here. Did you mean 'tip'"),
        ({"problem.equation": equation("Beam")}, "Put a beam or a plate on a grid"),
        ({"problem.mesh.groups": {"hot": [[0, 1]]}}, r"mesh.groups.hot: .* needs one \[low, high\] pair per axis"),
        ({"problem.mesh.file": "missing.msh"}, "mesh.file: cannot read missing.msh"),
        ({"problem.mesh": None}, "'tip' needs a mesh"),
    ],
)
def test_bad_input_names_its_key_and_the_way_out(changes, message):
    model = on_horseshoe()
    if "problem.mesh.scale" in changes:
        model["problem"] |= {"mesh": meshes.horseshoe(), "cost": {"targets": [{}]}}
    with pytest.raises(codesign.InputError, match=message):
        codesign.fit(brief(1, model), {f"model.{key}": value for key, value in changes.items()})
    assert not Path("lightning_logs").exists()


def test_a_run_stands_without_its_mesh_file_and_resumes_bit_for_bit():
    skfem.MeshTri.init_lshaped().refined(3).save("part.vtu")
    problem = PLANE | {
        "mesh": {"file": "part.vtu"},
        "equation": equation(RAD, reaction="-u^3"),
        "correlation_length": 0.3,
    }
    model = small(problem=problem, actuators={"width": 0.3}, sensors={"count": 2}, optimizer={"hold_positions": 2})
    unbroken = codesign.fit(brief(30, model))
    with pytest.raises(codesign.RunError):
        codesign.fit(brief(30, model, callbacks=[Signal(signal.SIGTERM, 11)]))
    Path("part.vtu").unlink()
    alone = shutil.copy(unbroken.with_name("version_1") / "checkpoints/last.ckpt", "alone.ckpt")
    assert_same_weights(unbroken, codesign.fit({"ckpt_path": alone}))
    assert_same_weights(unbroken, codesign.fit(unbroken / "config.yaml"))


@pytest.mark.parametrize("case", ["mesh", slow("mesh, 3d"), slow("2d waves")])
def test_the_report_moves_and_the_export_opens_as_vtk(case):
    pytest.importorskip("onnxruntime")
    run = codesign.fit(brief(2, CASES[case]))
    page, controller = codesign.report(run, rollouts=20, search=False), codesign.load(run)
    assert Image.open(page.parent / "figures/animation.gif").n_frames == 11
    assert "data:image/gif" in page.read_text() and "packed_mesh" not in page.read_text()
    codesign.export(run, "out")
    fields, hardware, frame = (meshio.read(f"out/{name}.vtu") for name in ("fields", "hardware", "rollout/10"))
    dims = controller.positions.shape[1]
    np.testing.assert_array_equal(hardware.points[hardware.point_data["is_sensor"] == 0, :dims], controller.positions)
    peak = fields.points[fields.point_data["footprint_1"].argmax(), :dims]
    assert np.linalg.norm(peak - controller.positions[0].numpy()) < 0.3
    assert frame.point_data["u_controlled"].size == np.prod(
        json.loads(Path("out/design.json").read_text())["state_shape"][1:]
    )
    assert 'timestep="0.2" file="rollout/10.vtu"' in Path("out/rollout.pvd").read_text()


def test_both_sides_of_a_refinement_get_standard_noise_that_is_nearly_the_same():
    loop = make_loop(small(problem=PLANE | {"mesh": meshes.uneven(9, grading=3.0)}, actuators={"width": 0.2}))
    refinement = Refinement(Resolution(loop), Resolution(loop, space=2))
    coarse, fine = (sample.forcing.flatten(0, 1) for sample in refinement.noise((0,), range(2000)))
    free = loop.task.domain.weights > 0
    standard = (coarse / loop.task.noise.channels[0].scale)[:, free]
    torch.testing.assert_close(standard.T.cov(), torch.eye(free.sum()).double(), atol=0.04, rtol=0)
    sums = [noise @ side.basis.duals[0] for noise, side in ((coarse, refinement.coarse), (fine, refinement.fine))]
    assert torch.stack(sums).corrcoef()[0, 1] > 0.95


@pytest.mark.parametrize(("points", "is_warned_of"), [(5, True), (31, False)])
def test_a_coarse_mesh_is_warned_of(points, is_warned_of):
    problem = PLANE | {"mesh": meshes.uneven(points), "correlation_length": 0.2, "dt": 0.005}
    problem["cost"] = {"weight": 1.0, "targets": [{"value": 0.0}]}
    loop = make_loop(small(problem=problem, actuators={"width": 0.15}), active=0.01)
    assert any("Refine the mesh" in warning for warning in discretisation_warnings(loop, 0)) == is_warned_of


@pytest.mark.parametrize(
    ("system", "changes"),
    [
        (equation(RAD, velocity=[3, "x"], reaction=2, initial="normal(1, 1) * x"), {}),
        (equation("Heat"), {"sensors": {"count": 2, "noise": 0.05}}),
        (equation("Wave", speed="1 + x", initial="normal(0, 1) * sin(pi * x) * sin(pi * y)"), {}),
    ],
)
def test_a_reduced_model_has_the_exact_optimum(monkeypatch, system, changes):
    monkeypatch.setattr(galerkin, "ORDER", 120)
    problem = PLANE | {"mesh": meshes.uneven(19), "equation": system, "correlation_length": 0.15, "rho": 0.5}
    problem["cost"] = {"weight": 3e4, "targets": [{"region": "x > 0.5", "value": "y", "field": "u"}]}
    loop = make_loop(small(problem=problem, **changes))
    layout, exact = loop.design.layout, LQGSolver(loop)
    reduced = LQGSolver(loop, model=galerkin.model_of(loop.task, loop.design, layout, most_unknowns=0))
    assert reduced.model.order == 120
    layouts = [layout, 1 - layout]
    assert reduced.objectives(layouts) == pytest.approx(exact.objectives(layouts), rel=0.01)


@pytest.mark.parametrize("changes", [{}, {"sensors": {"positions": [[0.3, 0.6]], "noise": 0.05}}])
def test_the_error_of_a_poor_reduction_is_what_its_controller_costs_on_the_full_system(monkeypatch, changes):
    monkeypatch.setattr(galerkin, "ORDER", 2)
    monkeypatch.setattr(galerkin._Projector, "_missed_cost", lambda *_: 0.0)
    monkeypatch.setattr("codesign.evaluation.gaps.REDUCTION_ROLLOUTS", 4000)
    problem = PLANE | {"mesh": meshes.uneven(9), "correlation_length": 0.15, "rho": 0.5}
    problem["cost"] = {"weight": 3e4, "targets": [{"region": "x > 0.5", "value": "y"}]}
    loop = make_loop(small(problem=problem, **changes))
    layout = loop.design.layout
    reduced = LQGSolver(loop, model=galerkin.model_of(loop.task, loop.design, layout, most_unknowns=0))
    attained = measure(loop, reduced.controller(layout), (1,), 4000)
    compared = compare_with_optimum(loop, (0,), 4000, search=False, most_unknowns=0)
    foretold, reduction = compared["optimum_at_positions"], compared["reduction"]
    chance = 3 * (attained.objective_stderr / foretold + reduction["error_stderr"])
    assert reduction["error"] == pytest.approx(attained.objective / foretold - 1, abs=chance)
    assert abs(reduction["error"]) > 2 * chance


@pytest.mark.slow
def test_a_large_problem_reports_its_gap_and_the_reductions_error():
    problem = {"grid": {"length": [1.0] * 3, "points": 14}, "correlation_length": 0.2, "horizon": 0.1}
    problem["cost"] = {"weight": 1e6, "targets": [{"region": [[0.2, 0.4]] * 3, "value": 1.0}]}
    run = codesign.fit(brief(1, small(problem=problem, actuators={"count": 1})))
    result = codesign.evaluate(run, rollouts=200, search=False)
    reduction = result["reduction"]
    assert abs(reduction["error"]) + 3 * reduction["error_stderr"] < 0.005
    assert abs(result["policy_gap"]) < 0.005
    assert result["positions"][0] == pytest.approx([0.3] * 3, abs=0.08)


def test_the_printed_config_names_the_mesh_by_its_path(capsys):
    skfem.MeshTri().refined(3).save("part.vtu")
    assert not main(["fit", "--config", "heat2d", "--model.problem.mesh.file", "part.vtu", "--print_config"])
    assert "file: part.vtu" in capsys.readouterr().out


class Sealed(codesign.Plant):
    """A heated horseshoe behind `reset` and `step`."""

    def __init__(self):
        self.simulator = make_loop(on_horseshoe()).task.simulator

    def reset(self, batch):
        return self.simulator.reset(torch.zeros(batch, 16, dtype=torch.float64)).numpy()

    def step(self, state, forcing, t):
        return self.simulator.step(torch.from_numpy(state), torch.from_numpy(forcing), 0).numpy()


def test_a_black_box_on_a_mesh_gets_the_equations_design():
    model = on_horseshoe(actuators={"count": 1})
    known, sealed = (codesign.fit(brief(2, model), extra) for extra in ({}, {"model.problem.equation": Sealed()}))
    first, second = (json.loads((run / "design.json").read_text()) for run in (known, sealed))
    assert second["objective"] == pytest.approx(first["objective"], rel=0.01)
    assert first["policy_gap"] < 0.005


@pytest.fixture
def reduced_run(monkeypatch):
    """A run that counts as large, on a mesh of 81 nodes."""
    for module in (experiments, gaps, found_by_fit, summary):
        monkeypatch.setattr(module, "QUICK_UNKNOWNS", 50)
    problem = PLANE | {"mesh": meshes.uneven(9), "correlation_length": 0.15}
    problem["cost"] = {"weight": 3e4, "targets": [{"region": "x > 0.5", "value": "y"}]}
    model = small(problem=problem, sensors={"count": 2, "noise": 0.05}, policy={"memory": True})
    return codesign.fit(brief(1, model))


def test_evaluate_takes_from_fit_what_it_would_find_again_and_only_for_that_very_design(reduced_run):
    reused = codesign.evaluate(reduced_run, rollouts=50)
    assert reused["search"] == "the search of fit"
    assert codesign.evaluate(reduced_run, rollouts=50, rho=1.0, search=False)["optimum_at_positions"] > (
        1.001 * reused["optimum_at_positions"]
    )
    record = json.loads((reduced_run / "design.json").read_text())
    (reduced_run / "design.json").write_text(json.dumps(record | {"updates": 7, "optimum_at_positions": 1.0}))
    anew = codesign.evaluate(reduced_run, rollouts=50)
    assert anew["search"].startswith("global search") and anew.keys() == reused.keys()
    for name in ("optimum_at_positions", "full_state_optimum", "best_objective"):
        assert reused[name] == pytest.approx(anew[name], rel=0.005)


def test_a_mesh_that_counts_as_huge_gets_the_same_design_on_fewer_rollouts(monkeypatch):
    model = on_horseshoe(actuators={"count": 1})
    usual = json.loads((codesign.fit(brief(1, model)) / "design.json").read_text())
    limits = [(workload, "Budget", lambda: workload.FRUGAL), (workload, "MOST_WORK", 1.0), (solvers, "WIDE_CUT", 0)]
    for module, name, value in [*limits, (experiments, "QUICK_UNKNOWNS", 50), (summary, "QUICK_UNKNOWNS", 50)]:
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(workload, "release_freed_memory", lambda: None)
    huge = json.loads((codesign.fit({"model": model, "trainer.logger": False}) / "design.json").read_text())
    assert (huge["rollouts"], huge["updates"]) == (64, 0)
    assert huge["optimum_at_positions"] == pytest.approx(usual["optimum_at_positions"], rel=0.005)
    assert abs(huge["policy_gap"]) < 0.003 and abs(huge["reduction"]["error"]) < 0.003


def test_paths_through_clusters_go_round_a_gap_as_those_through_all_nodes_do(monkeypatch):
    mesh = codesign.Mesh(**meshes.horseshoe(81)).triangulation
    tip = int(mesh.nearest_nodes(np.array([1.0, 0.1])))
    straight = np.square(mesh.points - mesh.points[tip]).sum(1)
    exact = np.sqrt(straight + Distances(mesh).detours(tip))
    monkeypatch.setattr(triangulation, "LARGE", 0)
    monkeypatch.setattr(distances, "CLUSTERS", mesh.size // 2)
    np.testing.assert_allclose(np.sqrt(straight + Distances(mesh).detours(tip)), exact, rtol=0.1, atol=0.1)  # two cells
    assert (exact > 5 * np.sqrt(straight)).any()


def test_a_run_resumes_with_its_mesh_restated_although_that_is_packed_in_another_way():
    stated = meshes.even(5)
    arrays = dict(np.load(io.BytesIO(base64.b64decode(stated["file"]["packed_mesh"]))))
    np.savez(buffer := io.BytesIO(), **arrays)
    other = {"file": {"packed_mesh": base64.b64encode(buffer.getvalue()).decode()}}
    run = codesign.fit(brief(1, small(problem=PLANE | {"mesh": stated}, actuators={"width": 0.3})))
    assert codesign.fit({"ckpt_path": run, "model.problem.mesh": other, "trainer.max_steps": 2}) == run
    with pytest.raises(codesign.InputError, match="cannot become"):
        codesign.fit({"ckpt_path": run, "model.problem.mesh": meshes.uneven(5)})
