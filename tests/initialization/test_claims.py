"""What is called linear or optimal must be so, and a filter gets the states that it needs for that."""

import json

import pytest
import torch

import codesign
from codesign.initialization.classical import classical_designs
from codesign.initialization.experiments import Experiments
from codesign.rollouts.pilot import run_pilot
from tests.helpers import brief, equation, make_loop, small, start_without_race


def rod(reaction):
    problem = {
        "equation": equation("ReactionAdvectionDiffusion", diffusivity=0.03, reaction=reaction, boundary="neumann"),
        "grid": {"points": 9},
        "horizon": 1.5,
        "dt": 0.05,
        "rho": 1e4,
        "cost": {"kappa": 20.0, "targets": [{"value": 1.0}]},
    }
    return small(problem=problem, actuators={"width": 0.2})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("reaction", "is_linear"),
    [
        ("-u", True),
        ("-u + 2 * (u > 0.7)", False),
        ("-u + 2 * (u > 0.7) * (u < 0.72)", False),
        ("-u - (u < -50)", False),
    ],
)
def test_a_switch_that_a_trial_run_misses_still_makes_a_system_nonlinear(reaction, is_linear, seed, monkeypatch):
    monkeypatch.setattr(Experiments, "is_linear", lambda self: True)
    loop = make_loop(rod(reaction))
    with torch.no_grad():
        run_pilot(loop, seed)
        assert classical_designs(Experiments(loop, seed))[-1].is_exact == is_linear


STRING = {
    "problem": {
        "equation": equation(
            "Wave", speed=0.3, boundary="dirichlet", initial="exp(-((x - 0.3) / 0.03)^2) * normal(0, 1)"
        ),
        "grid": {"points": 45},
        "horizon": 6.0,
        "dt": 0.05,
        "noise": {"u": 1, "v": 1},
        "rho": 1e4,
        "cost": {"weight": 1e4, "targets": [{"field": "u"}, {"field": "v"}]},
    },
    "actuators": {"count": 3, "field": "v", "width": 0.025, "positions": [0.16, 0.43, 0.84], "learn_positions": False},
    "sensors": {"positions": [0.23, 0.59, 0.91], "noise": 0.02},
}


def fitted_string(memory):
    config = brief(model=STRING | {"policy": {"memory": memory, "hidden": [8]}})
    del config["trainer"]["max_steps"]
    run = codesign.fit(config)
    return run, json.loads((run / "design.json").read_text())


@pytest.mark.filterwarnings("ignore::codesign.CodesignWarning")
def test_a_short_memory_is_not_called_optimal_and_true_takes_the_states_that_pay():
    _, short = fitted_string(64)
    assert short["policy_gap"] > 0.01
    assert not short["start"]["is_optimal"] and "optimal" not in " ".join(short["start"]["notes"])

    run, grown = fitted_string(True)
    assert grown["policy_gap"] < 0.005
    assert grown["start"]["is_optimal"] and "optimal to within" in grown["start"]["notes"][0]
    assert "hides its tensors" not in grown["backend"]["reason"]  # the optimal controller does, which ran last
    controller = codesign.load(run)
    assert 64 < controller.initial_memory().shape[1] <= 16 + 2 * 45
    assert codesign.evaluate(run, rollouts=16, search=False)["policy_gap"] < 0.01


def test_a_network_trains_beside_a_filter_that_is_larger_than_it_sees():
    loop = make_loop(small(sensors={"count": 2, "noise": 0.1}, policy={"memory": 8}), active=0.3)
    linear, noise = loop.design.linear, loop.sample((0,), range(4))
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for table in (linear.matrices, linear.intake, loop.design.network.writer):
            table.normal_(0, 0.1, generator=generator)
    expected, state = loop.run(noise).commands, loop.design.snapshot()
    state["linear.matrices"] = torch.nn.functional.pad(state["linear.matrices"], (0, 3, 0, 3))
    for name in ("linear.shifts", "linear.intake"):
        state[name] = torch.nn.functional.pad(state[name], (0, 3))
    loop.design.load_state_dict(state)
    assert loop.controller().initial_memory().shape[1] == 11
    torch.testing.assert_close(loop.run(noise).commands, expected)


def test_the_networks_output_does_not_come_back_to_it_magnified():
    model = small(problem={"equation": equation("Burgers"), "rho": 1e6}, sensors={"count": 3, "noise": 0.2})
    loop = make_loop(model | {"policy": {"memory": True}})
    assert start_without_race(loop).feedback == "LQG"
    network, noise = loop.design.network, loop.sample((0,), range(8))
    with torch.no_grad():
        before = loop.memories(noise)[1]
        network.matrices[-1][0, -1] = 1
        echo = (loop.memories(noise)[1] - before) / network.input_scale[network.told :]
    assert 0.1 < echo.abs().max() < 2
