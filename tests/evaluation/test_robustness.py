"""A trained controller on a changed problem, under faults, and past its horizon."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import codesign
from codesign.cli.main import main
from codesign.config.objects import read_sources
from codesign.errors import InputError
from codesign.evaluation.changes import changed_loop
from codesign.evaluation.long_run import long_run
from codesign.evaluation.robustness import robustness
from codesign.rollouts.streams import Stream
from codesign.runs.checkpoint import read_run
from tests.cases import STEERED
from tests.helpers import brief, equation, make_loop, small, warnings_of

RAD = "ReactionAdvectionDiffusion"


@pytest.fixture(scope="module")
def sensed(tmp_path_factory):
    model = small(problem=STEERED, sensors={"count": 2, "noise": 0.05}, policy={"memory": 16})
    return codesign.fit(brief(3, model, default_root_dir=tmp_path_factory.mktemp("sensed")))


def changed(run, changes):
    saved = read_run(run)
    return changed_loop(saved.closed_loop(), saved.config, read_sources([changes]))[0]


def by_hand(controller, loop, noise, lag=0.0, gain=1.0, delay=0, period=1, heard=1.0):
    """The objectives of a loop that is closed here, around the task's bare simulator."""
    task, memory = loop.task, controller.initial_memory(len(noise.draws))
    fields = loop.footprints(controller.positions, controller.widths).float()
    state, acting, total, waiting = task.simulator.reset(noise.draws), 0, 0, [0] * delay
    for step in range(task.steps):
        if step % period == 0:
            readings = heard * loop.measurement()[0](state) + 0.05 * noise.sensors[step]
            commands, memory = controller.step(readings[:, None], step * task.dt, memory, noise.set_points[step])
        waiting.append(commands)
        acting = acting + (1 - np.exp(-task.dt / lag) if lag else 1) * (waiting.pop(0) - acting)
        push = (gain * (acting + 0 * commands)) @ fields
        state = task.simulator.step(state, push + noise.forcing[step], step)
        total += task.state_cost(state[None], step + 1, noise.set_points[step, None])[0]
        total += task.dt / 2 * (task.noise.price(push.double()) * push).sum(1).float()
    return total


@pytest.mark.parametrize(
    ("changes", "hardware"),
    [
        ({"model.actuators": {"lag": 0.05, "gain": 0.7}}, {"lag": 0.05, "gain": 0.7}),
        ({"model.problem": {"horizon": 0.5, "correlation_length": 0.1, "equation": {"diffusivity": 0.2}}}, {}),
        ({"model.problem": {"dt": 0.01, "grid": {"points": 33}, "set_points": {"left": "1 + 5 * t"}}}, {"period": 2}),
    ],
)
@torch.no_grad()
def test_the_changed_loop_runs_the_exported_controller_as_it_is(sensed, changes, hardware):
    loop = changed(sensed, changes)
    noise = loop.sample((0,), range(4))
    expected = by_hand(codesign.load(sensed), loop, noise, **hardware)
    torch.testing.assert_close(loop.run(noise).terms().objective.sum(0), expected, rtol=1e-3, atol=0)


@torch.no_grad()
def test_each_fault_costs_what_it_costs_in_a_loop_closed_by_hand(sensed):
    loop = read_run(sensed).closed_loop()
    record = robustness(loop, 0, 8)
    noise, found = loop.sample((0, Stream.ROBUSTNESS, 0), range(8)), {case["case"]: case for case in record["cases"]}
    first_dead = torch.tensor([0.0, 1.0])
    faults = {"gain 30% lower": {"gain": 0.7}, "3 periods late": {"delay": 3}}
    faults |= {"actuator 1 dead": {"gain": first_dead}, "sensor 1 dead": {"heard": first_dead}}
    sound = by_hand(codesign.load(sensed), loop, noise).mean().item()
    for name, fault in faults.items():
        expected = by_hand(codesign.load(sensed), loop, noise, **fault).mean().item()
        assert 1 + found[name]["change"] == pytest.approx(expected / sound, rel=1e-3)
    assert len(found) == 8
    assert len(record["long_run"]["objective_by_horizon"]) == 10


@torch.no_grad()
def test_under_a_risk_the_faults_and_the_long_run_are_judged_by_the_tail(sensed):
    loop = changed(sensed, {"model.problem.cost.risk": {"cvar": 0.1}})
    record = robustness(loop, 0, 40)
    assert record["rollouts"] == 30  # three in the tail
    noise = loop.sample((0, Stream.ROBUSTNESS, 0), range(30))
    sound, weak = (by_hand(codesign.load(sensed), loop, noise, gain=gain).topk(3).values.mean() for gain in (1, 0.7))
    assert record["cases"][0]["objective"] == pytest.approx(weak.item(), rel=1e-3)
    assert 1 + record["cases"][0]["change"] == pytest.approx((weak / sound).item(), rel=1e-3)
    tails, long = long_run(loop, 0, 30).costs.sum(1).topk(3).values.mean(1), record["long_run"]
    assert long["objective_by_horizon"] == pytest.approx(tails.tolist())
    assert 1 + long["change"] == pytest.approx((tails.mean() / tails[0]).item())
    assert 0 < long["change_stderr"] < 1


def test_the_command_takes_a_file_and_flags_in_any_order(sensed, capsys):
    Path("changes.yaml").write_text("model: {actuators: {lag: 0.1}}\ntrainer: {max_steps: 3}")
    main(
        [
            "evaluate",
            "--model.actuators.gain",
            "0.5",
            str(sensed),
            "--config=changes.yaml",
            "--rollouts",
            "50",
            "--json",
        ]
    )
    result = json.loads(capsys.readouterr().out)
    assert result["changes"] == ["model.actuators.lag", "model.actuators.gain"]
    assert result["objective"] > 1.5 * result["unchanged_objective"]
    assert result["policy_gap"] > 0.1
    assert result["positions"] == codesign.load(sensed).positions.tolist()


def test_the_runs_own_config_changes_nothing_and_training_settings_are_named(sensed):
    own = read_run(sensed).closed_loop()
    same = changed(sensed, sensed / "config.yaml")
    with torch.no_grad():
        torch.testing.assert_close(
            *(each.run(own.sample((0,), range(2))).commands for each in (own, same)), atol=1e-3, rtol=0
        )
    with pytest.warns(codesign.CodesignWarning, match="does not depend on model.optimizer.policy_lr"):
        changed(sensed, {"model.optimizer.policy_lr": 0.5})
    assert changed(sensed, {"model.sensors.positions": [0.1, 0.9]}).design.sensor_layout.tolist() == [[0.1], [0.9]]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model.sensors.count": 3}, "model.sensors.count: the controller was trained for 2 sensors"),
        ({"model.sensors.positions": [0.5]}, "model.sensors.positions: the controller was trained for 2"),
        ({"model.actuators.count": 1}, "model.actuators.count: the controller was trained for 2 actuators"),
        ({"model.policy.hidden": [4]}, "model.policy.hidden: is part of the trained controller"),
        ({"model.problem.equation": equation("Beam")}, "model.problem.equation: .* the fields u"),
        ({"model.problem.dt": 0.04}, "model.problem.dt: 0.04 does not divide"),
        ({"model.problem": {"set_points": {"top": 1}, "cost": {"running": "top"}}}, "set_points: .* left, right"),
        ({"model.actuators.lagg": 1}, "Did you mean 'lag'"),
        ({"model.actuators": 1}, "model.actuators: must be a mapping"),
    ],
)
def test_a_change_that_the_controller_cannot_meet_is_refused_by_name(sensed, changes, words):
    with pytest.raises(InputError, match=words):
        codesign.evaluate(sensed, changes)


def test_a_controller_of_the_whole_state_needs_its_own_grid(trained, refused):
    assert "model.problem.grid: the controller sees" in refused("evaluate", trained, "--model.problem.grid.points", 33)


def test_fit_warns_if_the_loop_runs_away_past_its_horizon():
    problem = {
        "equation": equation(RAD, diffusivity=0.01, reaction="4 * u"),
        "cost": {"targets": [{"region": [0.1, 0.2]}]},
    }
    assert "it runs away within 10 horizons" in warnings_of(brief(2, small(problem=problem)))[1]
    wandering = make_loop(small(problem={"equation": equation("Heat", boundary="neumann")}))
    assert long_run(wandering, 0).unbounded == 0
