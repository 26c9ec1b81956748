"""A system, a cost term and an actuator with a state, each plugged in from outside the package."""

import json
import math

import numpy as np
import pytest
import torch

import codesign
from codesign.evaluation.refinement import Resolution
from codesign.initialization.moves import Moves
from codesign.initialization.search import best_layout
from codesign.rollouts.measure import measure
from codesign.runs.checkpoint import read_run
from codesign.spde.simulator import Simulator
from codesign.spde.system import System
from tests import meshes
from tests.helpers import PLANE, brief, equation, make_loop, small


class Tanks(System):
    """A leaking tank at every node, in discrete time: neither an Equation nor a Plant."""

    def __init__(self, kept: float = 0.8):
        self.kept = kept

    def build_simulator(self, stepping):
        return TankSimulator(stepping, self.kept)


class TankSimulator(Simulator):
    def __init__(self, stepping, kept):
        super().__init__(stepping)
        self.kept = kept

    def reset(self, draws):
        return draws.new_zeros(len(draws), 1, *self.stepping.domain.shape)

    def step(self, state, forcing, step):
        return self.kept * state + self.stepping.dt * forcing.view_as(state)


class Ceiling(codesign.CostTerm):
    """Charges for the part of the field that is over a limit, from some time on."""

    def __init__(self, limit: float, weight: float = 1.0, after: float = 0.0):
        self.limit, self.weight, self.after = limit, weight, after

    def rate(self, state, t, domain):
        return self.weight * (t > self.after) * domain.integral((state[:, 0] - self.limit).relu() ** 2)


class Lag(codesign.ActuatorDynamics):
    """A first-order lag."""

    def __init__(self, time: float):
        self.time = time

    def step(self, commands, state, dt):
        state = state + (1 - math.exp(-dt / self.time)) * (commands - state)
        return state, state


def own(cls, **arguments):
    return equation(f"{__name__}.{cls.__name__}", **arguments)


CAPPED = small(problem={"cost": {"terms": [own(Ceiling, limit=0.1, weight=1e6)]}})
LAGGING = small(actuators={"dynamics": [own(Lag, time=0.06)]})


def fresh_paths(run):
    loop = read_run(run).closed_loop(trust=True)
    with torch.no_grad():
        return loop.run(loop.sample((0,), range(500)))


@pytest.mark.needs("search")
def test_a_new_system_is_searched_solved_exactly_and_run_in_the_kernels():
    run = codesign.fit(brief(2, small(problem={"equation": own(Tanks)})))
    result = codesign.evaluate(run, trust=True, rollouts=500)
    variances = 0.02 / 10 * 16 * np.cumsum(0.8 ** (2 * np.arange(10)))  # dt / (rho dx), with the leak
    without_control = 100 * (10 * (2 * 1.0**2 + 2 * 0.5**2) + 4 * variances.sum())
    assert result["uncontrolled_objective"] == pytest.approx(without_control, rel=0.02)
    assert result["objective"] < without_control / 3
    assert abs(result["total_gap"]) < 0.005
    assert fresh_paths(run).state_cost is not None


@pytest.mark.parametrize("geometry", [{}, PLANE, {"mesh": meshes.uneven(7), "cost": {"targets": [{}]}}])
@pytest.mark.parametrize("native", ["0", "1"])
def test_a_cost_term_adds_its_integral_over_space_and_time(geometry, native, monkeypatch):
    monkeypatch.setenv("SPDE_CODESIGN_NATIVE", native)
    steady = geometry | {"equation": equation("Heat", boundary="neumann", initial=300.0), "rho": 1e20}
    costs = []
    for terms in ([], [own(Ceiling, limit=297.0, weight=2.0, after=0.11)]):
        loop = make_loop(
            small(problem=steady | {"cost": {"targets": [{"value": 300.0}], "terms": terms}}, actuators={"width": 0.2})
        )
        costs.append(measure(loop, loop.run_uncontrolled, (0,), 2).objective)
    volume = 1.5 if geometry is PLANE else 1.0
    assert costs[1] - costs[0] == pytest.approx(2.0 * 3.0**2 * volume * 0.1)


@pytest.mark.needs("optimizer", "network")
def test_training_learns_to_respect_a_cost_term():
    start, end = (codesign.fit(brief(updates, CAPPED), {"data.rollouts": 64}) for updates in (1, 150))
    before, after = (fresh_paths(run).states[-1].mean(0).max() for run in (start, end))
    assert before < 0.05 < after < 0.2  # the target is 1, and the LQR that ignores the ceiling loses to no control
    assert "terms of its own" in codesign.evaluate(end, trust=True, rollouts=50)["baseline_note"]


@pytest.mark.parametrize("native", ["0", "1"])
def test_the_field_gets_the_lagged_commands_and_pays_for_those(native, monkeypatch):
    monkeypatch.setenv("SPDE_CODESIGN_NATIVE", native)
    loop = make_loop(LAGGING | {"problem": small(problem={"equation": own(Tanks)})["problem"]}, active=0.1)
    with torch.no_grad():
        paths = loop.run(loop.sample((0,), range(3)))
        footprints = loop.footprints(loop.design.positions, loop.design.widths)
    kept, steps = math.exp(-0.02 / 0.06), torch.arange(10.0, dtype=torch.float64)
    response = ((1 - kept) * kept ** (steps[:, None] - steps)).tril()
    field = torch.einsum("ts,sba,an->tbn", response, paths.commands, footprints)
    states = paths.states[:, :, 0]
    torch.testing.assert_close(states[1:], 0.8 * states[:-1] + 0.02 * (field + paths.noise.forcing))
    torch.testing.assert_close(paths.terms().control_effort, 0.02 * loop.task.domain.integral(field**2))


@pytest.mark.needs("optimizer", "network")
def test_training_learns_to_lead_a_lag():
    start, end = (codesign.fit(brief(updates, LAGGING), {"data.rollouts": 64}) for updates in (1, 150))
    before, after = (fresh_paths(run).terms().objective.sum(0).mean() for run in (start, end))
    assert after < 0.9 * before
    assert not json.loads((end / "design.json").read_text())["start"]["is_optimal"]


@torch.no_grad()
def test_the_check_on_a_finer_grid_has_the_lag_too():
    loop = make_loop(LAGGING, active=0.1)
    noise, controller, resolution = loop.sample((0,), range(3)), loop.controller(), Resolution(loop)
    outcome = resolution.run(noise, lambda state, step, _: controller(state, 0.02 * step), resolution)
    torch.testing.assert_close(outcome.objectives, loop.run(noise).terms().objective.sum(0))


def test_the_environment_has_the_lag_too():
    pytest.importorskip("gymnasium")
    costs = []
    for model in (small(), LAGGING):
        environment = codesign.make_env({"model": model, "model.actuators.command_limits": [-1.0, 1.0]})
        environment.reset(seed=0)
        costs.append(environment.step(np.ones(2))[-1]["control_cost"])
    assert costs[1] / costs[0] == pytest.approx((1 - math.exp(-0.02 / 0.06)) ** 2, rel=1e-4)


@pytest.mark.parametrize("model", [CAPPED, LAGGING])
def test_a_run_with_such_a_class_needs_trust_but_its_controller_does_not(model):
    run = codesign.fit(brief(1, model))
    for verb in (codesign.evaluate, lambda run: codesign.fit({"ckpt_path": run})):
        with pytest.raises(codesign.InputError, match="add --trust"):
            verb(run)
    assert codesign.load(run)(torch.zeros(1, 1, 17)).shape == (1, 2)


class Shapeless(codesign.CostTerm, codesign.ActuatorDynamics):
    def rate(self, state, t, domain):
        return state

    def step(self, commands, state, dt):
        return commands


@pytest.mark.parametrize(
    ("key", "entry", "words"),
    [
        ("problem.cost.terms", Shapeless(), "one real number per rollout"),
        ("problem.cost.terms", own(Ceiling), r"terms\[0\].init_args.limit: is missing"),
        ("problem.cost.terms", own(Lag, time=1.0), "not a known class of this kind"),
        ("actuators.dynamics", Shapeless(), r"must return \(applied, state\)"),
        ("actuators.dynamics", Lag(0.0), r"Lag.step\(\) .*ZeroDivisionError"),
    ],
)
def test_a_faulty_class_is_refused_by_name(key, entry, words):
    with pytest.raises(codesign.InputError, match=words):
        codesign.fit(brief(1), {f"model.{key}": [entry]})


def test_the_search_takes_any_function_of_layouts():
    design = make_loop(small(problem={"grid": {"points": 65}}, actuators={"count": 3})).design
    wanted = np.array([[5], [30], [58]]) / 64
    moves = Moves(design.placement, [0.1] * 3, design.layout, [0, 1, 2])
    best = best_layout(lambda layouts: [abs(layout - wanted).sum() for layout in layouts], moves)
    np.testing.assert_allclose(best.layout, wanted)
    assert best.method.startswith("global")
