"""Matrix models in closed loop: their motion, their cost, their patches, and the modes that they leave out."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
import yaml
from scipy import linalg, sparse

import codesign
from codesign.evaluation.spillover import modes_record
from codesign.exports.c_check import CompiledController
from codesign.initialization.lqg_solver import LQGSolver
from codesign.runs.checkpoint import read_run
from tests.helpers import brief, equation, make_loop, small, start_without_race
from tests.structures import clamped_bar, conducting_square, elastic_bar, packed, written

PATCH = {"count": 1, "kind": "moment", "width": 0.1, "positions": [[0.25, 0.1, 0.1]]}
HOT = {"weight": 300, "targets": [{"region": "x > 0.7", "value": "1 + y"}, {"region": "x < 0.2", "terminal": True}]}


def square(mass, stiffness, refinements=3, **arguments):
    system = equation("MatrixModel", mass=mass, stiffness=stiffness, **arguments)
    return {"equation": system, "mesh": packed(conducting_square(refinements)[0]), "cost": HOT}


def test_lumped_matrices_have_the_optimum_of_the_same_equation_on_the_mesh():
    _, mass, stiffness = conducting_square()
    problem = square(np.asarray(mass.sum(1)).ravel(), 0.3 * stiffness, initial="normal(0, 1) * x", load="y")
    own = equation("ReactionAdvectionDiffusion", diffusivity=0.3, reaction="y", initial="normal(0, 1) * x")
    own["init_args"]["boundary"] = "neumann"
    hardware = {"actuators": {"width": 0.2, "positions": [[0.8, 0.2], [0.75, 0.75]]}, "policy": {"memory": True}}
    hardware["sensors"] = {"positions": [[0.6, 0.5]], "noise": 0.1}
    optima = []
    for system in (problem["equation"], own):
        loop = make_loop(small(problem=problem | {"equation": system, "dt": 0.002}, **hardware))
        optima.append(LQGSolver(loop).objectives([loop.design.layout])[0])
    assert optima[0] == pytest.approx(optima[1], rel=0.01)


@pytest.mark.parametrize("damping", ["rayleigh", "a dashpot"])
def test_the_free_motion_is_the_exponential_of_the_whole_system(damping):
    mesh, mass, stiffness, held = elastic_bar()
    dashpot = sparse.diags_array(0.01 * (np.arange(mass.shape[0]) == mass.shape[0] - 1))
    matrix = 0.05 * mass + 0.002 * stiffness if damping == "rayleigh" else dashpot
    problem = clamped_bar(
        initial=[0, 0, "0.01 * x^2", "0.1 * x", 0, 0], **{} if damping == "rayleigh" else {"damping": matrix}
    )
    loop = make_loop({"problem": problem | {"noise": 0}, "actuators": PATCH})
    found = loop.run_uncontrolled(loop.sample((0,), range(1))).physical_states[-1, 0].numpy()

    free = np.setdiff1d(np.arange(mass.shape[0]), held)
    m, c, k = (sparse.csr_array(own)[free][:, free].toarray() for own in (mass, matrix, stiffness))
    rates = np.block([[0 * m, np.eye(len(m))], [-np.linalg.solve(m, k), -np.linalg.solve(m, c)]])
    start = np.zeros((2, mesh.nvertices, 3))
    start[0, :, 2], start[1, :, 0] = 0.01 * mesh.p[0] ** 2, 0.1 * mesh.p[0]
    expected = (linalg.expm(2.0 * rates) @ start.reshape(2, -1)[:, free].ravel()).reshape(2, -1)
    np.testing.assert_allclose(found.reshape(2, 3, -1).swapaxes(1, 2).reshape(2, -1)[:, free], expected, atol=1e-7)


@pytest.mark.parametrize("further", [{}, {"running": "u^4"}])
def test_the_cost_in_the_modes_is_that_at_the_nodes(further):
    _, mass, stiffness = conducting_square()
    problem = square(mass, stiffness, modes=20) | {"cost": HOT | further}
    loop = make_loop(small(problem=problem, actuators={"width": 0.2}), active=0.3)
    with torch.no_grad():
        paths = loop.run(loop.sample((0,), range(3)))
    cost, at_nodes = loop.task.state_cost, paths.physical_states[1:]
    assert cost.needs_nodes == bool(further)
    torch.testing.assert_close(paths.terms().state_cost, cost.nodal(at_nodes))
    torch.testing.assert_close(cost(paths.states[1:]), cost.nodal(at_nodes))
    torch.testing.assert_close(cost.mean_squares(paths.states[1:]), cost.nodal.mean_squares(at_nodes))


def test_a_gauge_on_a_solid_reads_how_its_surface_stretches_and_a_patch_does_that_work():
    sensors = {"kind": "strain", "positions": [[0.5, 0.1, 0.1], [0.5, 0.0, 0.05]]}
    problem = clamped_bar(initial=["0.02 * x", 0, 0, 0, 0, 0])
    loop = make_loop({"problem": problem, "actuators": PATCH, "sensors": sensors})
    start = loop.task.simulator.reset(torch.zeros(1, 16).double())
    assert loop.measurement()[0](start)[0].tolist() == pytest.approx([0.02, 0.02])

    strain, points = loop.task.problem.strain, loop.task.domain.points
    assert strain.areas.sum() == pytest.approx(2 * (0.2 + 0.1 + 0.02))
    turned = np.concatenate([-points[:, 1], points[:, 0], *[0 * points[:, 0]] * 4])
    assert abs(strain.reading @ turned).max() < 1e-12
    moments = loop.footprints(loop.design.positions, loop.design.widths).detach()
    work = loop.footprints.forcing(moments)[0] @ start[0, 0]
    expected = moments[0].numpy() * strain.areas @ (strain.reading @ loop.task.stepping.physical(start).numpy().ravel())
    assert work.item() == pytest.approx(expected)


@pytest.mark.parametrize(("noise", "is_stable"), [(1e-7, False), (1.0, True)])
def test_the_check_tells_whether_the_modes_left_out_make_the_loop_unstable(noise, is_stable):
    problem = clamped_bar(modes=3, damping=[0.02, 0.0005])
    sensors = {"kind": "strain", "positions": [[0.625, 0.0, 0.1]], "noise": noise}
    actuators = PATCH | {"learn_positions": False}
    loop = make_loop(
        {"problem": problem, "actuators": actuators, "sensors": sensors, "policy": {"memory": 8}}, active=1e-9
    )
    start_without_race(loop)
    record = modes_record(loop, (0,), 64)
    assert (record["kept"], record["checked"], record["is_stable"]) == (3, 6, is_stable)

    fuller = make_loop({"problem": clamped_bar(modes=6, damping=[0.02, 0.0005]), "actuators": actuators})
    simulator, controller = fuller.task.simulator, loop.controller()
    gauge, pushes = (
        loop.nodal_measurement(),
        fuller.footprints.forcing(fuller.footprints(controller.positions, controller.widths)),
    )
    state, memory, sizes = torch.ones(1, 2, 6).double(), controller.initial_memory(), []
    for _ in range(600):
        commands, memory = controller.step(gauge(fuller.task.stepping.physical(state))[:, None], 1.0, memory)
        state = simulator.step(state, commands @ pushes, 0)
        sizes.append(state.norm().item())
    assert (max(sizes[-100:]) < max(sizes[300:400])) == is_stable


@pytest.mark.needs("search")
@pytest.mark.parametrize("sensing", [{}, {"sensors": {"count": 1, "noise": 0.05}, "policy": {"memory": 24}}])
def test_a_reduced_model_goes_from_files_to_an_export_and_needs_the_files_no_more(sensing):
    mesh, mass, stiffness = conducting_square()
    Path("model").mkdir()
    written(mesh, "model/square.vtu")
    scipy.io.savemat("model/all.mat", {"M": mass, "A": stiffness})
    system = equation("MatrixModel", mass="all.mat", stiffness="all.mat:A", modes=12, initial="normal(0, 0.3)")
    problem = {"equation": system, "mesh": {"file": "square.vtu"}, "cost": HOT, "correlation_length": 0.2}
    model = small(problem=problem, actuators={"count": 1, "width": 0.2}, **sensing)
    Path("model/config.yaml").write_text(yaml.safe_dump(brief(2, model)))
    run = codesign.fit("model/config.yaml")
    shutil.rmtree("model")

    record = json.loads((run / "design.json").read_text())
    assert record["policy_gap"] < 0.003
    rates = linalg.eigvalsh(stiffness.toarray(), mass.toarray())[:12]
    assert record["modes"]["decay_rates"] == pytest.approx(rates, abs=1e-8)
    whole = codesign.evaluate(run, {"model.problem.equation.modes": 81}, rollouts=4000)
    assert record["modes"]["error"] == pytest.approx(whole["objective"] / whole["unchanged_objective"] - 1, abs=0.012)
    assert codesign.evaluate(run, run / "config.yaml", rollouts=8)["modes"]["kept"] == 12

    loop, controller = read_run(run).closed_loop(), codesign.load(run)
    with torch.no_grad():
        paths = loop.run(loop.sample((0,), range(3)))
    seen = paths.physical_states[0]
    if sensing:
        seen = (loop.nodal_measurement()(seen) + 0.05 * paths.noise.sensors[0])[:, None]
    with pytest.MonkeyPatch.context() as patch, pytest.warns(codesign.CodesignWarning, match="ONNX"):
        patch.setitem(sys.modules, "onnx", None)
        assert {"state_space.mat", "fields.vtu"} <= {path.name for path in codesign.export(run, "out")}
    for each in (controller, CompiledController(Path("out"), 1)):
        commands, _ = each.step(seen, 0.0, controller.initial_memory(3), paths.noise.set_points[0])
        torch.testing.assert_close(commands, paths.commands[0], rtol=1e-3, atol=1e-3)
