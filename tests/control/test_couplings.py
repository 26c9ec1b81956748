"""Actuators on the boundary, footprints as expressions, and what control costs."""

import numpy as np
import pytest
import torch

import codesign
from codesign import InputError
from codesign.initialization.lqg_solver import LQGSolver
from codesign.rollouts.pilot import run_pilot
from tests import meshes
from tests.cases import ENGINEERING, RAD
from tests.helpers import brief, equation, make_loop, orders

GEOMETRIES = {
    "rod": lambda n: {"grid": {"points": n}},
    "plate": lambda n: {"grid": {"length": [1.0, 1.0], "points": n}},
    "mesh": lambda n: {"mesh": meshes.even(n)},
}


def on_the_right(system, geometry, points=9, actuators=None, **problem):
    """One actuator that covers the whole right side evenly."""
    problem = {"equation": system, "cost": {"weight": 1.0, "targets": [{}]}, "noise": 0} | problem
    stated = {"count": 1, "sides": ["right"], "footprint": "indicator", "width": 2.0} | (actuators or {})
    return {"problem": problem | GEOMETRIES[geometry](points), "actuators": stated, "policy": {"hidden": [8]}}


def commanded(loop, command):
    """The last state under a command that is a function of time."""
    task, fields = loop.task, loop.footprints(loop.design.positions, loop.design.widths).detach()
    state = task.simulator.reset(torch.zeros(1, 16).double())
    for step in range(task.steps):
        state = task.simulator.step(state, command((step + 1) * task.dt) * fields, step)
    return task.stepping.physical(state)[0, 0]


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("side", ["dirichlet", "neumann"])
def test_a_command_adds_to_the_boundary_value_or_is_the_flux(geometry, side):
    # u = 5 + exp(t) cosh(x) solves 2 u_t = 2 u_xx.
    right, factor, kind = (
        ({"dirichlet": 5}, np.cosh(1), "force") if side == "dirichlet" else (side, 2 * np.sinh(1), "flux")
    )
    system = equation(
        RAD, diffusivity=2, capacity=2, boundary={"right": right, "all": "neumann"}, initial="5 + cosh(x)"
    )
    errors = []
    for points, dt in ((9, 0.04), (17, 0.01)):
        loop = make_loop(on_the_right(system, geometry, points, {"kind": kind}, horizon=0.4, dt=dt))
        state = commanded(loop, lambda t: factor * np.exp(t))
        errors.append((state - loop.task.domain.field("5 + exp(0.4) * cosh(x)")).abs().max().item())
    assert orders(errors) == pytest.approx([2], abs=0.3)


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize(("side", "kind"), [("dirichlet", "force"), ("neumann", "flux")])
@pytest.mark.parametrize("points", [7, 13])
def test_the_price_is_the_integral_over_the_side_whatever_the_grid_and_the_noise(geometry, side, kind, points):
    system = equation("Heat", boundary={"right": side, "all": "neumann"})
    model = on_the_right(system, geometry, points, {"kind": kind}, noise=0.3, correlation_length=0.2)
    basis = make_loop(model).basis()
    assert (basis.from_commands @ basis.gram @ basis.from_commands.T).item() == pytest.approx(1)


def test_an_actuator_in_the_volume_and_one_on_a_side_are_priced_apart():
    actuators = {"count": 2, "sides": ["right", None], "kind": ["flux", "force"], "positions": [1.0, 0.5]}
    loop = make_loop(on_the_right(equation("Heat", boundary="neumann"), "rod", actuators=actuators))
    fields = loop.footprints(loop.design.positions, loop.design.widths)
    torch.testing.assert_close(loop.footprints.gram(fields, loop.task.noise), torch.eye(2).double())


def unstable_rod(points):
    system = equation(RAD, reaction="15 * u", initial="normal(0, 1) * sin(pi * x) + normal(0, 0.5) * sin(2 * pi * x)")
    return on_the_right(system, "rod", points, horizon=1.0, dt=0.01, noise=1.0)


def test_the_textbook_unstable_rod_is_stabilised_from_its_end():
    result = codesign.evaluate(codesign.fit(brief(10, unstable_rod(33))), rollouts=200)
    finer = make_loop(unstable_rod(65))
    assert abs(result["total_gap"]) < 0.01
    assert result["objective"] < 1e-2 * result["uncontrolled_objective"]
    assert LQGSolver(finer).objectives([finer.design.layout]) == pytest.approx([result["best_objective"]], rel=0.03)


@pytest.mark.parametrize(
    ("geometry", "integral"), [("rod", 0.3 * 4 / 3), ("plate", 0.09 * np.pi / 2), ("mesh", 0.09 * np.pi / 2)]
)
def test_a_footprint_may_be_an_expression(geometry, integral):
    centre = [0.5] if geometry == "rod" else [[0.5, 0.5]]
    actuators = {"sides": None, "footprint": "max(1 - r^2, 0)", "width": 0.3, "positions": centre}
    loop = make_loop(on_the_right(equation("Heat"), geometry, 21, actuators))
    footprint = loop.footprints(loop.design.positions, loop.design.widths).view(loop.task.domain.shape)
    assert footprint.max().item() == pytest.approx(1)
    assert loop.task.domain.integral(footprint).item() == pytest.approx(integral, rel=0.02)
    moment = loop.task.domain.integral(footprint * loop.task.domain.coordinates["x"])
    assert torch.autograd.grad(moment, loop.design.fractions)[0][0, 0].item() == pytest.approx(integral, rel=0.3)


@pytest.mark.parametrize(
    ("system", "changes", "words"),
    [
        (equation("Heat"), {"actuators": {"kind": "flux"}}, "is dirichlet, so takes no flux"),
        (equation("Heat"), {"actuators": {"kind": "flux", "sides": None}}, "enters through a side"),
        (equation("Heat", boundary="periodic"), {}, "periodic or has no area"),
        (equation("Heat"), {"actuators": {"footprint": "gausian"}}, "Did you mean 'gaussian'"),
        (equation("Heat"), {"actuators": {"footprint": "sqrt(1 - r)"}}, "finite at every r"),
        (equation("Heat"), {"loss": {"gradient": "score_function"}}, "needs the pathwise gradient"),
        (equation("Wave"), {}, "does not use that field's boundary value"),
    ],
)
def test_what_cannot_be_is_refused_by_name(system, changes, words):
    with pytest.raises(InputError, match=words):
        run_pilot(
            make_loop(
                on_the_right(system, "rod", actuators=changes.get("actuators")) | {"loss": changes.get("loss", {})}
            ),
            0,
        )


def test_such_a_design_is_refined_and_exported():
    pytest.importorskip("onnxruntime")
    run = codesign.fit(brief(3, ENGINEERING["mesh, round, on its sides"]))
    assert abs(codesign.evaluate(run, rollouts=8, refine=True)["refined"]["change"]) < 0.3
    assert "controller.onnx" in [path.name for path in codesign.export(run, "out")]
