"""Nonlinear and unstable systems, from the config to the controller."""

import copy
import json

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback

import codesign
from codesign.cli.main import main
from codesign.rollouts.stress import bearable_stress, stressed
from codesign.runs.checkpoint import read_run
from tests.cases import RAD
from tests.helpers import ROOT, assert_same_weights, brief, equation, make_loop, slow, small, warnings_of


def rod(reaction, initial, horizon, dt, **changes):
    system = equation(RAD, diffusivity=0.1, reaction=reaction, initial=initial)
    problem = {"equation": system, "horizon": horizon, "dt": dt, "rho": 300.0, "cost": {"kappa": 1.0, "targets": [{}]}}
    return small(problem=problem, **changes)


EXPLOSIVE = rod("4 * u^2", "normal(1, 0.1) * sin(pi * x)", 1.0, 0.04)
SENSED = {"sensors": {"count": 2, "noise": 0.03}, "policy": {"memory": 16}}


def record(run):
    return json.loads((run / "design.json").read_text())


@pytest.fixture
def generate(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from benchmarks.nonlinear_problems import generate

    return generate


def test_a_linear_rod_that_overflows_without_control_ends_at_its_optimum(fit, capsys):
    run = fit(model=rod("15 * u", "sin(pi * x)", 8.0, 0.02, actuators={"count": 3}), steps=3)
    assert "against a blow-up with no control" in capsys.readouterr().out
    assert record(run)["uncontrolled_objective"] is None
    assert record(run)["policy_gap"] < 0.005


@pytest.mark.parametrize(
    "changes",
    [
        {},
        SENSED,
        pytest.param({"policy": {"linear_start": False}}, marks=pytest.mark.needs("optimizer", "network")),
        pytest.param({"actuators": {"positions": [0.3, 0.7]}}, marks=pytest.mark.needs("optimizer", "network")),
    ],
)
def test_a_system_that_blows_up_in_finite_time_is_stabilised(changes):
    result = record(codesign.fit(brief(120, EXPLOSIVE), {"model": changes}))
    assert (result["uncontrolled_objective"], result["blown_up"]) == (None, 0)
    assert result["objective"] < 25 * 17 * 0.5 / 4  # a quarter of what it would cost to stay at the start


def test_blow_ups_under_the_final_controller_are_counted_and_the_run_is_kept(config, refused, capsys):
    weak = EXPLOSIVE | {"actuators": EXPLOSIVE["actuators"] | {"command_limits": [-0.01, 0.01]}}
    message = refused("fit", "--config", config(weak, steps=3), "--trainer.logger", "false", code=1)
    assert "400 of 400 rollouts blow up under this controller" in message
    run = "lightning_logs/version_0"
    assert (read_run(run).updates, json.loads((read_run(run).folder / "design.json").read_text())["blown_up"]) == (
        3,
        400,
    )
    main(["evaluate", run, "--rollouts", "10"])
    assert "blows up" in capsys.readouterr().out
    assert codesign.report(run, rollouts=10).stat().st_size


def test_a_step_that_is_numerically_unstable_is_named_as_that():
    """The cubic term damps any start, but its explicit step overshoots from the few that are large."""
    with pytest.raises(codesign.InputError, match="numerically unstable"):
        codesign.fit(brief(1, rod("-u^3", "15 * (normal(0, 1) > 1.6)", 0.2, 0.02)))


@pytest.mark.needs("optimizer", "network")
def test_fit_and_evaluate_say_what_learning_gained_over_the_classical_design(fit, generate, capsys):
    run = fit(model=generate(0), steps=120)
    assert "learning gained" in capsys.readouterr().out
    for result in (record(run), codesign.evaluate(run, rollouts=300)):
        assert result["objective"] < 0.95 * result["classical_objective"]


@pytest.mark.parametrize(("target", "uses_time"), [("sin(2 * pi * t)", True), (0.0, False)])
def test_the_controller_keeps_its_time_only_where_that_pays(target, uses_time):
    model = rod("-u^3", 0.0, 1.0, 0.04, policy={"linear_start": False})
    model["problem"]["cost"] = {"kappa": 1.0 if uses_time else 1e-3, "targets": [{"value": target}]}
    run = codesign.fit(brief(60, model))
    assert record(run)["uses_time"] == uses_time

    controller, state = codesign.load(run), torch.full((1, 1, 17), 0.2)
    assert torch.equal(controller(state, 0.25), controller(state, 0.75)) != uses_time
    torch.testing.assert_close(controller(state, 1e6), controller(state, 0.5))


# The objectives that scripts/benchmarks/nonlinear_reference.py reaches.
@pytest.mark.needs("optimizer")
@pytest.mark.parametrize(("seed", "reference"), [slow(11, 4.664)])
def test_generated_problems_end_near_the_reference_untuned(generate, seed, reference):
    run = codesign.fit({"model": generate(seed), "trainer": {"logger": False, "enable_progress_bar": False}})
    assert codesign.evaluate(run, rollouts=10_000)["objective"] < 1.012 * reference


class Ruin(Callback):
    """Spoils the policy in the last update, when no guard can undo it any more."""

    def on_train_batch_end(self, trainer, module, *_):
        if trainer.global_step == trainer.max_steps:
            module.design.network.matrices[-1].data[:, -1] += 30


def test_a_last_design_that_is_worse_than_an_earlier_one_is_not_handed_over():
    model = small(problem={"equation": equation("Burgers")})
    sound = record(codesign.fit(brief(30, model)))
    run, said = warnings_of(brief(30, model, callbacks=[Ruin()]))
    assert "training ended on a worse design" in said
    assert record(run)["objective"] < 1.1 * sound["objective"]
    assert record(run)["objective"] <= 1.01 * record(run)["classical_objective"]
    assert codesign.evaluate(run, rollouts=100, trust=True)["objective"] < 1.2 * sound["objective"]


@pytest.mark.parametrize("changes", [{}, SENSED])
def test_a_raced_and_stressed_run_resumes_and_chunks_exactly(changes):
    config = [brief(48, EXPLOSIVE, precision=64), {"model": changes, "data.rollouts": 32, "checkpoint_every": 20}]
    keeping = equation("pytorch_lightning.callbacks.ModelCheckpoint", every_n_train_steps=20, save_top_k=-1)
    unbroken = codesign.fit(*config, {"trainer.callbacks": [keeping]})
    start = record(unbroken)["start"]
    assert start["gradient"] == "pathwise" and start["stress"] > 1 and start["race_updates"] > 0
    (early,) = unbroken.rglob("*step=20.ckpt")
    assert_same_weights(unbroken, codesign.fit({"ckpt_path": early, "trainer.default_root_dir": "resumed"}))
    assert_same_weights(unbroken, codesign.fit(*config, {"data.chunk_size": 19}), 1e-7)


@pytest.mark.slow
def test_the_network_learns_to_write_to_its_memory_and_the_export_does_the_same():
    onnxruntime = pytest.importorskip("onnxruntime")
    limited = {"actuators": {"command_limits": [-30.0, 30.0]}, "policy": {"memory": 16, "sees_time": True}}
    run = codesign.fit(brief(60, EXPLOSIVE), {"model": SENSED}, {"model": limited})
    loop = read_run(run).closed_loop()
    assert record(run)["start"]["feedback"] == "LQG"
    assert loop.design.network.writer.abs().max() > 0.01
    with torch.no_grad():
        paths = loop.run(noise := loop.sample((0,), range(3)))
    readings = loop.measurement()[0].along(paths.states[:-1], noise.sensors)
    session, memory = onnxruntime.InferenceSession(codesign.export(run, "out")[0]), np.zeros((3, 16), np.float32)
    names = [each.name for each in session.get_inputs()]
    for step, expected in enumerate(paths.commands):
        given = {"readings": readings[step, :, None].numpy(), "memory": memory, "time": np.full(3, 0.04 * step, "f")}
        commands, memory = session.run(None, {name: given[name] for name in names})
        torch.testing.assert_close(torch.from_numpy(commands), expected, rtol=1e-3, atol=1e-3)


def test_stress_scales_all_randomness_of_the_first_rollouts_alone():
    loop = make_loop(small(problem={"equation": equation("Heat", initial="normal(0, 1) * sin(pi * x)")}))
    noise = loop.sample((0,), range(5))
    plain, strong = (loop.run_uncontrolled(each).states for each in (noise, stressed(copy.deepcopy(noise), 3.0, 2)))
    torch.testing.assert_close(strong, plain * torch.tensor([3.0, 3, 1, 1, 1])[:, None, None])


@pytest.mark.parametrize(("limit", "strength"), [(9.0, 2.0), (2.65, 1.5), (2.2, 1.0)])
def test_stress_is_no_more_than_the_system_bears(limit, strength):
    """The start is 1 + 0.3 z with |z| < 1 / 0.3, so at strength s it reaches 1 + s. Past the limit it has no value."""
    loop = make_loop(rod(f"sqrt({limit} - u)", "normal(1, 0.3)", 0.004, 0.002), active=0.01)
    update, trial = (loop.sample((0,), range(count)) for count in (16, 400))
    trial.draws.copy_(torch.linspace(-1, 1, 400)[:, None] / 0.3)
    assert bearable_stress(loop, update, trial) == strength
