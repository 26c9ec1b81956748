"""The start that training is given, and what `fit` says of the end."""

import itertools
import json

import numpy as np
import pytest
import torch

import codesign
from codesign.initialization.experiments import Candidate, Experiments
from codesign.initialization.lqg_search import best_lqg_layout
from codesign.initialization.lqg_solver import LQGSolver
from codesign.initialization.moves import Moves
from codesign.initialization.search import Ranking, best_layout
from codesign.runs.checkpoint import read_run
from tests.cases import CASES, RAD
from tests.helpers import PLANE, brief, equation, make_loop, slow, small, start_without_race, warnings_of

TRAPPED_ROD = {
    "problem": {
        "equation": equation("Heat", diffusivity=0.81, boundary={"left": "dirichlet", "right": "neumann"}),
        "grid": {"length": 3.0, "points": 64},
        "horizon": 2.88,
        "dt": 0.072,
        "rho": 25000,
        "cost": {
            "kappa": 9.0,
            "targets": [
                {"region": [low, low + 0.3], "value": value}
                for low, value in ((0.1105, 0.11), (1.1385, -0.039), (1.7698, 0.07), (2.5499, 0.053))
            ],
        },
    },
    "actuators": {"count": 2, "width": 0.13, "min_spacing": 0.13},
}
UNSTABLE_ROD = {
    "problem": {
        "equation": equation(
            RAD,
            diffusivity=0.014,
            reaction="2.84 * u",
            initial="normal(0, 2.2) * sin(pi * x / 0.49) + normal(0, 2.2) * sin(2 * pi * x / 0.49)",
        ),
        "grid": {"length": 0.49, "points": 33},
        "horizon": 1.9,
        "dt": 0.019,
        "rho": 200,
        "cost": {"kappa": 24.0, "targets": [{"value": 0}]},
    },
    "actuators": {"count": 5, "width": 0.026, "min_spacing": 0.026},
}


@pytest.mark.parametrize(
    "case", ["heat", "beam", "offset, weighted", "two noisy fields", "periodic, random start", "2d correlated boundary"]
)
@torch.no_grad()
def test_a_model_fitted_to_rollouts_has_the_exact_optimum(case):
    loop = make_loop(CASES[case])
    experiments, layouts = Experiments(loop, 0), [loop.design.layout]
    fitted = experiments.fit(experiments.tried(Candidate(layouts[0], None)), 0)
    assert fitted.is_faithful
    exact = LQGSolver(loop).objectives(layouts)
    assert LQGSolver(loop, model=fitted).objectives(layouts) == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize(
    ("case", "is_optimal"),
    [
        *((case, True) for case in ("heat", "indicator", "boundary", "cantilever", "2d waves")),
        *((case, False) for case in ("burgers", "uncertain", "learned widths", "limits", "sensors", "complex")),
    ],
)
def test_only_a_linear_system_that_is_fully_seen_counts_as_solved(case, is_optimal):
    start = start_without_race(make_loop(CASES[case], torch.float32))
    assert start.from_linear_model
    assert start.is_optimal == start.holds_positions == is_optimal


@pytest.mark.needs("search")
def test_given_positions_are_the_start_unless_the_search_is_asked_for():
    given = {"positions": [0.4375, 0.5625]}
    kept, searched = (make_loop(small(actuators=given | flags)) for flags in ({}, {"search": True}))
    assert not start_without_race(kept).from_linear_model
    assert kept.design.layout.ravel().tolist() == given["positions"]
    start_without_race(searched)
    best = best_lqg_layout(LQGSolver(searched), kept.design.layout)
    np.testing.assert_allclose(searched.design.layout, best.layout)


def test_the_global_search_finds_what_trying_every_layout_finds():
    loop = make_loop(small(problem={"grid": {"points": 28}}, actuators={"count": 3, "width": 0.05, "min_spacing": 0}))
    solver = LQGSolver(loop)
    best = best_lqg_layout(solver, loop.design.layout)
    layouts = [np.array(nodes)[:, None] / 27 for nodes in itertools.combinations(range(1, 27), 3)]
    assert best.method.startswith("global")
    assert best.objective == pytest.approx(min(solver.objectives(layouts)))


@pytest.mark.needs("search")
@pytest.mark.parametrize(("model", "optimum"), [(TRAPPED_ROD, 20.98), slow(UNSTABLE_ROD, 310.8)])
@pytest.mark.parametrize("is_hidden", [False, True])
def test_hard_problems_end_at_their_optimum_even_as_black_boxes(problems, model, optimum, is_hidden):
    hidden = {"model.problem.equation": problems.Hidden(model["problem"])} if is_hidden else {}
    checkpoint = read_run(codesign.fit(brief(100, model), hidden, {"data.rollouts": 64})).checkpoint
    checkpoint["codesign"]["config"]["model"]["problem"]["equation"] = model["problem"]["equation"]
    torch.save(checkpoint, "real.ckpt")
    result = codesign.evaluate("real.ckpt", search=False, rollouts=500)
    assert (1 + result["policy_gap"]) * result["optimum_at_positions"] == pytest.approx(optimum, rel=0.005)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(2000, marks=pytest.mark.needs("search")),
        slow(2001),  # it ends within 1% without the search too
        *(pytest.param(seed, marks=[pytest.mark.slow, pytest.mark.needs("search")]) for seed in (2002, 2004)),
    ],
)
def test_generated_problems_end_near_their_optimum(problems, seed):
    run = codesign.fit(brief(100, problems.generate(seed)), {"data.rollouts": 64})
    assert codesign.evaluate(run, rollouts=300)["total_gap"] < 0.01


@pytest.mark.needs("search")
def test_a_slightly_nonlinear_rod_escapes_its_trap_too():
    arguments = TRAPPED_ROD["problem"]["equation"]["init_args"] | {"reaction": "-20 * u^3"}
    loop = make_loop(TRAPPED_ROD | {"problem": TRAPPED_ROD["problem"] | {"equation": equation(RAD, **arguments)}})
    assert start_without_race(loop).feedback == "LQR"
    np.testing.assert_allclose(loop.design.layout[:, 0], [0.238, 1.0], atol=0.06)


def test_time_is_used_where_it_pays_and_may():
    state, gaps = torch.zeros(1, 1, 64), []
    for sees_time in (None, False):
        run = codesign.fit(brief(1, TRAPPED_ROD | {"policy": {"sees_time": sees_time}}))
        controller, record = codesign.load(run), json.loads((run / "design.json").read_text())
        changes = not torch.equal(controller(state, 0.0), controller(state, 2.8))
        assert record["uses_time"] == changes == (sees_time is None)
        torch.testing.assert_close(controller(state, 100.0), controller(state, 1.44))
        gaps.append(record["policy_gap"])
    assert gaps[0] < 0.001 < 0.01 < gaps[1]


def test_a_controller_that_uses_time_gives_the_rollouts_commands_in_onnx_too():
    onnxruntime = pytest.importorskip("onnxruntime")
    run = codesign.fit(brief(5, TRAPPED_ROD))
    loop = read_run(run).closed_loop()
    paths = loop.run(loop.sample((0,), range(1)))
    inputs = {"state": paths.states[:-1, 0].numpy(), "time": np.arange(40, dtype=np.float32) * np.float32(0.072)}
    (commands,) = onnxruntime.InferenceSession(codesign.export(run, "out")[0]).run(None, inputs)
    torch.testing.assert_close(torch.from_numpy(commands), paths.commands[:, 0], rtol=1e-3, atol=1e-3)


BURGERS = {"problem": {"equation": equation("Burgers")}}


@pytest.mark.parametrize(
    ("updates", "model", "words"),
    [
        (20, small(actuators={"search": False}), "has not converged: the objective is"),
        (
            30,
            small(**BURGERS, actuators={"search": False}, optimizer={"widening": 0}),
            "has not converged: the objective fell",
        ),
        (20, TRAPPED_ROD | {"actuators": TRAPPED_ROD["actuators"] | {"positions": [1.67, 1.81]}}, "local minimum"),
        (
            1,
            small(actuators={"positions": [0.48, 0.52], "learn_positions": False, "min_spacing": 0, "width": 0.3}),
            "mostly cancel each other",
        ),
    ],
)
def test_fit_says_what_is_wrong_with_a_design(updates, model, words):
    assert words in warnings_of(brief(updates, model))[1]


@pytest.mark.parametrize("model", [small(), small(**BURGERS), {"problem": TRAPPED_ROD["problem"]}])
def test_fit_finds_no_fault_with_a_good_design(model):
    _, said = warnings_of(brief(150, model))
    assert not any(words in said for words in ("converged", "local minimum", "cancel", "no better"))


@pytest.mark.parametrize("name", ["beam", "beam_strong"])
def test_the_beams_need_no_huge_commands(name):
    run = codesign.fit(name, {"trainer": {"max_steps": 20, "logger": False}, "data.test_rollouts": 200})
    assert json.loads((run / "design.json").read_text())["peak_command"] < 10_000


def test_a_linear_feedback_that_is_loaded_later_takes_effect():
    loop, other = (make_loop(small()) for _ in range(2))
    start_without_race(other)
    noise = loop.sample((0,), range(4))
    with torch.inference_mode():
        before = loop.run(noise).states
    loop.design.load_state_dict(other.design.state_dict())
    after = loop.run(noise).states
    torch.testing.assert_close(after, other.run(noise).states)
    assert not torch.allclose(after, before)


@pytest.mark.parametrize("budget", [10**9, 1500])
@pytest.mark.parametrize("seed", range(3))
def test_the_search_among_many_neighbours_finds_each_pieces_own_well_even_if_its_budget_is_tight(seed, budget):
    design = make_loop(
        small(problem=PLANE | {"grid": {"length": [1.0, 1.0], "points": 21}}, actuators={"count": 5})
    ).design
    wells = np.random.default_rng(seed).permutation(np.argwhere(np.ones((5, 5))))[:5] * 0.2 + 0.1

    def costs(layouts):
        squares = np.square(np.array(layouts)[:, :, None] - wells).sum(-1)
        return (5 - np.exp(-squares / 0.01).max(1).sum(1)).tolist()

    moves = Moves(design.placement, design.widths.tolist(), design.layout, list(range(5)))
    found = best_layout(costs, moves, rough=Ranking(costs, budget))
    assert moves.are_many
    assert found.is_complete == (budget > 1500)
    assert found.objective == pytest.approx(0, abs=1e-9)
