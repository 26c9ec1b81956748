"""The start and the end of a run, for learned parameters, other networks and controllers that are unstable."""

import json
import signal

import pytest
import torch
from pytorch_lightning import Callback

import codesign
from codesign.runs.checkpoint import read_run
from tests.cases import RAD
from tests.helpers import assert_same_weights, brief, equation, small
from tests.training.test_trials import RUN, Meddler, start_of

MOVING_SOURCE = small(
    problem={
        "equation": equation(RAD, diffusivity=0.02, reaction="10 * exp(-((x - place) / 0.06)^2)"),
        "parameters": {"place": {"start": 0.1875, "bounds": [0.1875, 0.8125]}},
        "rho": 1000.0,
        "cost": {"kappa": 10.0, "targets": [{}], "running": "3000 * (place - 0.9)^2"},
    },
    actuators={"count": 1, "width": 0.05},
    optimizer={"position_lr": 1e-6},
)
"""A source that is cheapest at the far end of its range, and an actuator that only a search can move."""


def record(run):
    return json.loads((run / "design.json").read_text())


@pytest.mark.slow
@pytest.mark.needs("optimizer", "search")
def test_a_parameter_crosses_its_range_and_the_search_follows_it():
    run = codesign.fit(brief(100, MOVING_SOURCE), {"model.optimizer.race": 5})  # the race of a default run
    assert (start_of(run)["gradient"], start_of(run)["is_optimal"]) == ("pathwise", False)
    assert record(run)["parameters"] == {"place": pytest.approx(0.8125)}
    assert record(run)["positions"] == [[pytest.approx(0.8125)]]


@pytest.mark.slow
def test_a_run_that_is_stopped_before_the_second_search_resumes_exactly():
    fast = MOVING_SOURCE | {"optimizer": {"race": 5, "parameter_lr": 0.1}}
    unbroken = codesign.fit(brief(24, fast, default_root_dir="unbroken"))
    with pytest.raises(codesign.RunError):
        codesign.fit(brief(24, fast, callbacks=[Meddler(signal.SIGTERM, trial=6)]))
    assert not any(name.startswith("again") for name in read_run(RUN).checkpoint["codesign"]["start_jobs"])
    assert_same_weights(codesign.fit({"ckpt_path": RUN, "trainer.callbacks": [Meddler()]}), unbroken)
    assert start_of(RUN)["candidates"] > 8


def test_a_parameter_moves_while_the_positions_are_held_and_keeps_its_bounds():
    given = {"actuators": {"positions": [0.5], "learn_positions": False}, "policy": {"linear_start": False}}
    run = codesign.fit(brief(20, MOVING_SOURCE), {"model": given}, {"model.optimizer.parameter_lr": 1.0})
    assert record(run)["parameters"] == {"place": pytest.approx(0.8125)}
    assert len(read_run(run).checkpoint["optimizer_states"][0]["param_groups"]) == 3


def test_the_score_function_is_refused_for_learned_parameters():
    with pytest.raises(codesign.InputError, match="pathwise"):
        codesign.fit(brief(2, MOVING_SOURCE), {"model.loss.gradient": "score_function"})


def test_another_network_is_trained_even_beside_an_optimal_feedback():
    config = brief(model=small(policy={"network": {"class_path": "GRUNetwork", "init_args": {"size": 2}}}))
    del config["trainer"]["max_steps"]
    result = record(codesign.fit(config))
    assert result["start"]["is_optimal"] and result["updates"] > 0


class Norms(Callback):
    def __init__(self):
        self.norms = []

    def on_train_batch_end(self, trainer, module, *_):
        self.norms.append(module.statistics.numbers["gradient_norm/policy"])


def test_the_score_function_stays_finite_with_an_unstable_controller():
    """Between the rod's two unstable poles lies a zero, so that no stable controller can stabilise it."""
    rod = equation(RAD, diffusivity=0.1, reaction="4.5 * u", initial=0)
    model = small(
        problem={"equation": rod, "horizon": 20.0, "dt": 0.1, "rho": 300.0, "cost": {"kappa": 1.0, "targets": [{}]}},
        actuators={"count": 1, "positions": [0.25], "learn_positions": False, "command_limits": [-500, 500]},
        sensors={"positions": [0.25], "learn_positions": False, "noise": 0.001},
        policy={"memory": 8},
        loss={"gradient": "score_function"},
    )
    result = record(codesign.fit(brief(12, model, callbacks=[seen := Norms()])))
    assert result["start"]["memory_discount"] < 1
    assert all(0 < norm < 1e6 for norm in seen.norms)
    assert result["objective"] < 1.01 * result["classical_objective"]


def test_a_stable_controller_keeps_its_exact_gradient():
    sensed = {"sensors": {"count": 2, "noise": 0.1}, "policy": {"memory": 8}}
    start = start_of(codesign.fit(brief(1, small(**sensed))))
    assert (start["gradient"], start["memory_discount"]) == ("score_function", 1)


class Poison(Callback):
    def on_after_backward(self, trainer, module):
        next(module.design.network.parameters()).grad.fill_(torch.nan)


def test_a_gradient_that_blows_up_is_not_blamed_on_the_rollouts():
    with pytest.raises(codesign.RunError, match="their costs are finite, but their gradient is not"):
        codesign.fit(brief(20, callbacks=[Poison()]))
