"""A model in its modes against the same one at its nodes, where the recursions are dense."""

import pytest
import torch

from codesign.initialization.lqg_search import reduced_for
from codesign.initialization.lqg_solver import LQGSolver
from codesign.linear import balanced_truncation, modal_form, transitions
from tests.cases import RAD
from tests.helpers import equation, make_loop, small
from tests.initialization.test_lqg import NOISY, RINGING, SENSED, VARYING

STEERED = NOISY | {"set_points": {"level": "uniform(0, 2)"}, "cost": {"kappa": 10.0, "targets": [{"value": "level"}]}}
MODELS = {name: SENSED[name] for name in ("noisy", "delayed averages", "riding on a beam", "two fields", "offset")}
MODELS |= {
    "the whole state": small(problem=RINGING),
    "a rig": small(problem=STEERED, actuators={"lag": 0.05}, policy={"period": 0.04}),
    "unstable": small(problem={"equation": equation(RAD, diffusivity=0.2, reaction="8 * u"), "rho": 0.2}),
}


def treat_as_large(monkeypatch):
    for module in (transitions, modal_form, balanced_truncation):
        monkeypatch.setattr(module, "LARGE_ORDER", 0)
    monkeypatch.setattr(transitions, "MOSTLY_ZERO", 0.5)
    monkeypatch.setattr(modal_form, "FEWEST_STEPS", 0)


@torch.no_grad()
def outcome(model):
    """The solver; and its optimum, that of a truncation, and the commands of its controller on some noise."""
    loop = make_loop(model)
    solver, layout = LQGSolver(loop), loop.design.layout
    optima = [solver.objectives([layout], own)[0] for own in (None, reduced_for(solver, [layout], 6))]
    commands = solver.controller(layout)(loop.sample((0,), range(3))).commands
    return solver, [*optima, *solver.objectives([layout])], commands


@pytest.mark.parametrize("case", MODELS)
def test_the_modes_give_the_same_optimum_truncation_and_controller(case, monkeypatch):
    plain, optima, commands = outcome(MODELS[case])
    treat_as_large(monkeypatch)
    solver, found, found_commands = outcome(MODELS[case])
    assert plain.quickest.into is None
    assert solver.quickest.model.transition[0].count_nonzero(1).max() <= 2
    assert [*found, found[2]] == pytest.approx([*optima, optima[0]], rel=1e-7)
    assert (found_commands - commands).norm() < 1e-7 * commands.norm()


@pytest.mark.parametrize(
    "system", [equation(RAD, diffusivity=0.01, velocity=5.0), VARYING], ids=["strong advection", "time-varying"]
)
def test_a_model_without_accurate_modes_stays_as_it_is(system, monkeypatch):
    treat_as_large(monkeypatch)
    solver = LQGSolver(make_loop(small(problem={"equation": system})))
    assert solver.quickest.model is solver.model
