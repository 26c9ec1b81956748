import itertools
import json
import re
import signal

import pytest
import torch
from pytorch_lightning import Callback

import codesign
from codesign.rollouts.measure import measure
from codesign.runs.checkpoint import read_run
from codesign.spde.noise import Noise
from codesign.training.callbacks.guard import Guard
from codesign.training.lightning_internals import callbacks_of
from tests.helpers import Signal, assert_same_weights, brief, equation, small, warnings_of, weights

NAMES = ["DomainPenalty", "GradientAccumulation", "GridRounding"]
CELL = 1 / 16


class Push(Callback):
    """Replaces the positions' gradient by a steady pull to the right."""

    def on_after_backward(self, trainer, module):
        module.design.fractions.grad.fill_(-1.0)


def pushed(fit, *callbacks, step, steps, start=0.25, **actuators):
    optimizer = {"algorithm": "SGD", "policy_lr": 1e-9, "position_lr": step}
    optimizer |= {"hold_positions": 0, "warmup": 0, "cosine_decay": False}
    model = small(actuators={"count": 1, "positions": [start], **actuators}, optimizer=optimizer)
    run = fit("--trainer.callbacks", json.dumps([f"{__name__}.Push", *callbacks]), model=model, steps=steps)
    return read_run(run).controller.positions.item(), read_run(run).checkpoint["callbacks"]


@pytest.mark.needs("optimizer")
def test_steps_smaller_than_a_cell_add_up(fit):
    position, states = pushed(fit, step=0.1 * CELL, steps=23)
    assert position == 0.25 + 2 * CELL
    assert states["GradientAccumulation"]["wished"].item() == pytest.approx(0.25 + 2.3 * CELL)
    assert states["GridRounding"]["layouts"].flatten().tolist() == [0.25, 0.25 + CELL, 0.25 + 2 * CELL]


def test_without_accumulation_they_are_lost(fit):
    assert pushed(fit, equation("GradientAccumulation", enabled=False), step=0.1 * CELL, steps=23)[0] == 0.25


@pytest.mark.needs("optimizer")
def test_steps_add_up_across_a_forbidden_region(fit):
    assert pushed(fit, step=0.2 * CELL, steps=30, forbidden=[[0.3, 0.6]])[0] == 0.625


@pytest.mark.needs("optimizer")
def test_the_penalty_balances_a_pull_through_the_wall(fit):
    model = small(
        problem={"equation": equation("Heat", boundary="neumann")}, actuators={"count": 1, "positions": [1.0]}
    )
    model["optimizer"] = {"algorithm": "SGD", "policy_lr": 1e-9, "position_lr": 2e-4, "hold_positions": 0}
    run = read_run(fit("--trainer.callbacks", f"{__name__}.Push", model=model, steps=100))
    assert run.controller.positions.item() == 1.0
    assert run.checkpoint["callbacks"]["GradientAccumulation"]["wished"].item() == pytest.approx(1 + 1 / 2e3)
    assert run.checkpoint["callbacks"]["DomainPenalty"]["violations"] == 99


class Spring(Callback):
    """Pulls the actuator toward a point between two nodes."""

    def __init__(self, rest: float):
        self.rest = rest

    def on_train_batch_start(self, trainer, module, *_):
        self.position = module.design.layout.item()

    def on_after_backward(self, trainer, module):
        module.design.fractions.grad.fill_(self.position - self.rest)


@pytest.mark.needs("optimizer")
@pytest.mark.parametrize("steps", [97, 120, 141])
@pytest.mark.parametrize(("cells", "node"), [(4.35, 4), (4.65, 5)])
def test_a_hopping_actuator_settles_on_the_nearer_node(steps, cells, node):
    optimizer = {"algorithm": "SGD", "policy_lr": 1e-9, "position_lr": 1.0, "hold_positions": 0}
    model = small(actuators={"count": 1, "positions": [0.25]}, optimizer=optimizer)
    run = read_run(codesign.fit(brief(steps, model, callbacks=[Spring(cells * CELL)])))
    hops = run.checkpoint["callbacks"]["GridRounding"]["updates"]
    assert len(hops) > 10
    assert hops[-1] <= steps - int(0.15 * steps)
    assert run.controller.positions.item() == node * CELL


def test_the_order_of_the_callbacks_does_not_matter(fit):
    local = small(actuators={"search": False})
    usual = fit(model=local, steps=60)
    assert len(read_run(usual).checkpoint["callbacks"]["GridRounding"]["updates"]) > 1
    for order in itertools.permutations(NAMES):
        assert_same_weights(usual, fit("--trainer.callbacks", json.dumps(order), model=local, steps=60))


def test_ones_own_callbacks_add_up_and_drop_nothing(fit, tmp_path):
    (tmp_path / "a.yaml").write_text("trainer: {callbacks: [{class_path: Timer}]}")
    (tmp_path / "b.yaml").write_text(
        "trainer: {callbacks: [{class_path: EarlyStopping, init_args: {monitor: validation/objective}}]}"
    )
    run = read_run(
        fit(
            "--config",
            "a.yaml",
            "--config",
            "b.yaml",
            "--trainer.callbacks+",
            "DomainPenalty",
            "--trainer.callbacks.coefficient",
            5,
            steps=50,
        )
    )
    assert run.config["trainer"]["callbacks"][-1] == equation("DomainPenalty", coefficient=5)
    assert {*NAMES, "Timer", "EarlyStopping"} <= {name.partition("{")[0] for name in run.checkpoint["callbacks"]}


def poison(monkeypatch, updates, value):
    sample = Noise.sample

    def poisoned(self, key, *arguments):
        noise = sample(self, key, *arguments)
        if key[1] == 0 and key[2] in updates:
            noise.forcing[3, 5] = value
        return noise

    monkeypatch.setattr(Noise, "sample", poisoned)


@pytest.mark.parametrize("value", [torch.nan, 1e12])
def test_a_rollout_that_blows_up_never_reaches_the_parameters(fit, monkeypatch, value):
    flags = ("--model.optimizer.cosine_decay", "false", "--model.optimizer.widening", 0)
    last_proven = fit(*flags, steps=9)
    poison(monkeypatch, [10], value)
    assert_same_weights(last_proven, fit(*flags, steps=11))
    result = json.loads((fit(*flags, steps=100) / "design.json").read_text())
    assert result["objective"] < result["uncontrolled_objective"] / 2


@pytest.mark.parametrize("updates", [[], [3], [3, 6]])
def test_skipped_updates_are_counted_in_a_warning(monkeypatch, updates):
    poison(monkeypatch, updates, torch.nan)
    _, said = warnings_of(brief(10))
    assert (f"blew up in {len(updates)} of the updates. Each was undone" in said) == bool(updates)
    assert "went back to its best" not in said


class Spoil(Callback):
    """Makes the policy far worse, but not so much that a rollout blows up."""

    def __init__(self, shift: float = 3e3):
        self.shift = shift

    def on_train_batch_end(self, trainer, pl_module, *_):
        if trainer.global_step == 15:
            pl_module.design.network.matrices[-1].data[:, -1] += self.shift


@pytest.mark.parametrize("stop", [20, 27])
def test_a_relapse_from_a_good_start_is_undone_across_a_resume(stop):
    def fit(updates, **changes):
        steady = {"model.optimizer.cosine_decay": False}
        return codesign.fit(brief(updates, callbacks=[Spoil()]), steady, changes)

    unbroken, broken = fit(40), fit(stop)
    fit(40, ckpt_path=broken)
    assert_same_weights(unbroken, broken)
    guard = read_run(unbroken).checkpoint["callbacks"]["Guard"]
    assert (guard["relapses"], len(guard["history"])) == (1, 40)
    assert max(guard["history"]) > 3 * guard["history"][0]
    assert json.loads((unbroken / "design.json").read_text())["policy_gap"] < 0.01


def test_a_relapse_is_warned_of_with_the_rates_that_it_left():
    run, said = warnings_of(brief(40, callbacks=[Spoil()]), {"model.optimizer.cosine_decay": False})
    assert "went back to its best parameters, and ended at 0.5 of the learning rates" in said
    assert "blew up" not in said
    policy, _ = read_run(run).checkpoint["optimizer_states"][0]["param_groups"]
    assert policy["lr"] == pytest.approx(0.5 * codesign.Optimization().policy_lr)


class Hop(Callback):
    """Moves the actuators to the rod's far end, where their feedback is of no use."""

    def on_train_batch_end(self, trainer, module, *_):
        if trainer.global_step == 12:
            self.before = module.design.layout
            module.design.place(1 - 0.2 * self.before[::-1])


def test_a_move_that_spoils_the_linear_feedback_is_undone_before_the_network_learns_from_it():
    problem = {"cost": {"targets": [{"region": [0.1, 0.3], "value": 1}], "kappa": 1000}}
    model, hop = (
        small(problem=problem, actuators={"command_limits": [-50, 50]}, optimizer={"race": 0, "settling": 0}),
        Hop(),
    )
    checkpoint = read_run(codesign.fit(brief(16, model, callbacks=[hop]))).checkpoint["callbacks"]
    layouts, history = checkpoint["GridRounding"]["layouts"].numpy(), checkpoint["Guard"]["history"]
    assert layouts[-1] == pytest.approx(hop.before)
    assert layouts[-2].min() > 0.7 > 0.5 > layouts[-1].max()
    assert len(history) == 15
    assert max(history) < 1.25 * history[0]


def test_lasting_blow_ups_stop_the_run_and_keep_the_last_good_state(config, refused):
    flags = ("--model.optimizer.policy_lr", 1e7, "--trainer.logger", "false")
    message = refused("fit", "--config", config(steps=100), *flags, code=1)
    assert "keep blowing up" in message
    assert "model.problem.dt" not in message  # a linear equation is stepped implicitly
    assert "the cause is the controller" in message
    assert 1e7 / 2**12 < float(re.search(r"policy_lr was lowered to (\S+)\.", message)[1]) < 1e7 / 2**8
    assert not weights("lightning_logs/version_0")["design.network.matrices.2"].any()


class Kick(Callback):
    """Holds the commands at a value that takes the field to where its reaction is too stiff for the step."""

    def on_train_batch_end(self, trainer, pl_module, *_):
        if trainer.global_step >= 2:
            pl_module.design.network.matrices[-1].data[:, -1] = 150 / pl_module.design.network.output_scale
            callbacks_of(trainer, Guard)[0].last_good = []


def test_a_shorter_step_is_advised_where_it_was_found_to_help():
    problem = {"equation": equation("ReactionAdvectionDiffusion", diffusivity=0.01, reaction="-u^3"), "horizon": 0.4}
    model = small(problem=problem, actuators={"search": False}, policy={"linear_start": False})
    with pytest.raises(codesign.RunError, match=r"stays sound with a step 16 times as short. Lower model.problem.dt"):
        codesign.fit(brief(30, model, callbacks=[Kick()]))


def test_collapsed_weights_and_a_useless_result_are_warned_of(fit, capsys):
    fit("--model.loss.min_ess", 0, "--model.optimizer.policy_lr", 1e-9, "--model.actuators.search", "false", steps=80)
    warnings = capsys.readouterr().err
    assert warnings.count("effective sample size has stayed near 1") == 1
    assert "no better than no control" in warnings


class Fail(Callback):
    def on_train_batch_end(self, trainer, pl_module, *_):
        if trainer.global_step == 22:
            raise MemoryError


@pytest.mark.parametrize(
    ("stopper", "is_spoilt"), [(Signal(signal.SIGINT, 17), False), (Signal(signal.SIGINT, 17), True), (Fail(), True)]
)
def test_a_stopped_run_hands_over_its_best_design_and_resumes_from_its_last(stopper, is_spoilt, tmp_path):
    def fit(folder, *callbacks, **changes):
        model = small(actuators={"search": False}, policy={"linear_start": False}, optimizer={"widening": 0})
        config = brief(
            24, model, callbacks=[Spoil(30.0)] * is_spoilt + [*callbacks], default_root_dir=tmp_path / folder
        )
        return codesign.fit(config, {"checkpoint_every": 10, "model.optimizer.warmup": 0}, changes)

    with pytest.raises((KeyboardInterrupt, MemoryError)):
        fit("stopped", stopper)
    stopped = tmp_path / "stopped/lightning_logs/version_0"
    saved = read_run(stopped)
    loop, states = saved.closed_loop(), torch.randn(3, 1, 17)
    torch.testing.assert_close(codesign.load(stopped)(states, 0.0), loop.controller()(states, 0.0))
    free = measure(loop, loop.run_uncontrolled, (1,), 64).objective
    assert measure(loop, loop.run, (1,), 64).objective < (1.001 if is_spoilt else 0.9) * free
    assert (saved.checkpoint["callbacks"]["KeepBest"]["displaced"] is not None) == is_spoilt

    unbroken, resumed = fit("unbroken"), fit("stopped", ckpt_path=stopped)
    histories = [read_run(run).checkpoint["callbacks"]["Guard"]["history"] for run in (unbroken, resumed)]
    assert histories[0] == histories[1]
    assert_same_weights(unbroken, resumed)
