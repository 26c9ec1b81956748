import json

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import codesign
from codesign.cli.main import main
from codesign.config.files import merge
from codesign.profiles.expressions import DRAWS
from codesign.rollouts.streams import Stream
from codesign.runs.checkpoint import read_run
from codesign.spde.noise import Noise
from tests.helpers import (
    PLANE,
    ROOT,
    Learning,
    assert_same_weights,
    brief,
    command,
    equation,
    make_loop,
    slow,
    small,
    weights,
)


def design(run):
    return json.loads((run / "design.json").read_text())


FROM_SCRATCH = {"actuators": {"search": False}, "policy": {"linear_start": False}}
"""Neither a search nor a linear feedback, so that whatever a run achieves is learned."""


def assert_near_optimal(run, gap=0.05):
    assert codesign.evaluate(run)["total_gap"] < gap


@pytest.mark.needs("search")
def test_a_default_fit_ends_at_the_exact_optimum(trained):
    assert_near_optimal(trained, 0.005)


@pytest.mark.parametrize("kind", ["exponentiated", "pathwise"])
def test_no_loss_spoils_an_optimal_start(fit, kind):
    assert_near_optimal(fit("--model.loss.kind", kind, steps=200), 0.005)


@pytest.mark.needs("optimizer", "network", "position-gradient")
@pytest.mark.parametrize(("kind", "steps"), [("exponentiated", 300), ("pathwise", 200)])
def test_training_alone_comes_close_to_the_exact_optimum(fit, kind, steps):
    assert_near_optimal(fit("--model.loss.kind", kind, model=small(**FROM_SCRATCH), steps=steps))


@pytest.mark.needs("optimizer", "network")
@pytest.mark.parametrize("search", [False, slow(None)])
def test_training_improves_on_the_start_of_a_shipped_nonlinear_config(search):
    """No linear feedback tames this chaos, so there is much to learn even after the search."""
    learning = Learning()
    trainer = {"max_steps": 60, "logger": False, "enable_progress_bar": False, "callbacks": [learning]}
    data = {"rollouts": 32, "test_rollouts": 8}
    codesign.fit("kuramoto_sivashinsky", {"trainer": trainer, "data": data, "model.actuators.search": search})
    assert learning.share_left < 0.95


@pytest.mark.parametrize("start", [{}, pytest.param(FROM_SCRATCH, marks=pytest.mark.needs("optimizer", "network"))])
def test_the_start_and_training_do_not_depend_on_units(fit, start):
    """Lengths times 8, times times 4, and the field times 16 and shifted."""
    targets = [{"region": [1.2, 2.4], "value": 116.0}, {"region": [5.6, 6.8], "value": 92.0}]
    problem = {
        "equation": equation("Heat", diffusivity=8.0, initial=100.0, boundary={"dirichlet": 100.0}),
        "grid": {"length": 8.0},
        "horizon": 0.8,
        "dt": 0.08,
        "rho": 10 / 512,
        "cost": {"kappa": 200.0, "targets": targets},
    }
    scaled = small(problem=problem, actuators={"width": 0.8, "min_spacing": 0.8})
    models = (merge(model, start) for model in (small(), scaled))
    first, second = (design(fit("--trainer.precision", "64", model=model, steps=60)) for model in models)
    assert first["objective"] < first["uncontrolled_objective"] / 2
    assert second["objective"] == pytest.approx(512 * first["objective"], rel=1e-5)
    assert second["positions"] == [[8 * x] for (x,) in first["positions"]]


def test_one_seed_gives_one_result(fit):
    first, again, other = (fit("--seed_everything", seed, steps=40) for seed in (1, 1, 2))
    assert_same_weights(first, again)
    assert design(first) == design(again) != design(other)


def test_the_run_folder_and_tensorboard(trained):
    keys = {"positions", "widths", "objective", "objective_stderr", "state_cost", "control_cost", "peak_command"}
    assert keys | {"uncontrolled_objective", "format_version"} <= set(design(trained))
    assert [path.name for path in trained.parent.iterdir()] == ["version_0"]
    assert read_run(trained).checkpoint["global_step"] == 300
    tags = EventAccumulator(str(trained)).Reload().Tags()
    assert {
        *(f"train/{name}" for name in ("loss", "objective", "state_cost", "control_cost")),
        *("weights/effective_sample_size", "weights/tempering", "validation/objective"),
        *("gradient_norm/policy", "gradient_norm/actuators", "position/x1", "position/x2"),
    } <= set(tags["scalars"])
    assert set(tags["images"]) == {"design/space_time", "design/final_profile"}


def test_validation_figures_share_their_steps(config):
    main(["fit", "--config", str(config(steps=2)), "--trainer.val_check_interval", "1"])
    events = EventAccumulator("lightning_logs/version_0").Reload()
    for name in ("objective", "state_cost"):
        assert [event.step for event in events.Scalars(f"validation/{name}")] == [0, 1]


def test_the_saved_config_repeats_the_run(trained, tmp_path):
    main(["fit", "--config", str(trained / "config.yaml"), "--trainer.default_root_dir", "again"])
    assert_same_weights(trained, tmp_path / "again/lightning_logs/version_0")


def test_the_terminal_shows_a_bar_and_a_summary_and_nothing_else(config):
    result = command("fit", "--config", config(steps=60))
    assert result.returncode == 0
    assert all(line.startswith("fit: ") for line in result.stderr.splitlines() if line)
    labels = [line.split()[0] for line in result.stdout.splitlines() if not line.startswith(" ")]
    assert " ".join(labels) == "stability runs positions worst RMS peak objective start backend run next"
    assert "gap to the exact optimum 0.0" in result.stdout
    assert result.stdout.endswith("report lightning_logs/version_0\n")


def test_the_loaded_controller_gives_the_rollouts_commands(trained):
    controller, loop = codesign.load(trained), read_run(trained).closed_loop()
    paths = loop.run(loop.sample((0,), range(5)))
    torch.testing.assert_close(controller(paths.states[3], 0.06), paths.commands[3], rtol=1e-4, atol=1e-4)
    assert controller.positions.tolist() == design(trained)["positions"]
    assert controller.double()(paths.states[3], 0.06).dtype == torch.float64
    with pytest.raises(ValueError, match=r"\(batch, 1, 17\)"):
        controller(torch.zeros(5, 17), 0.0)


def test_fixed_positions_stay_exactly(fit):
    run = fit(model=small(actuators={"positions": [0.31, 0.77], "learn_positions": False}), steps=50)
    assert design(run)["positions"] == [[0.31], [0.77]]


def test_every_constraint_holds_in_the_result(fit):
    actuators = {
        "count": 3,
        "positions": [0.4, 0.53, 0.7],
        "learn_positions": [True, False, True],
        "forbidden": [[0.15, 0.26]],
        "width_bounds": [0.06, 0.2],
        "command_limits": [-4, 6],
    }
    result = design(fit(model=small(actuators=actuators), steps=150))
    (left,), (fixed,), (right,) = result["positions"]
    assert left in (0.125, 0.3125)
    assert fixed == 0.53 <= right - 0.1
    assert all(0.06 <= width <= 0.2 and abs(width - 0.1) > 0.005 for width in result["widths"])
    assert 5 < result["peak_command"] <= 6


@pytest.mark.needs("search")
def test_the_search_puts_indicator_actuators_on_their_targets(fit):
    assert_near_optimal(fit(model=small(actuators={"footprint": "indicator"})), 0.005)


@pytest.mark.needs("optimizer", "position-gradient")
def test_indicator_actuators_move_to_their_targets(fit):
    assert_near_optimal(fit(model=small(actuators={"footprint": "indicator", "search": False}), steps=300))


@pytest.mark.parametrize(
    "search",
    [
        pytest.param(False, marks=pytest.mark.needs("optimizer", "position-gradient")),
        pytest.param(True, marks=pytest.mark.needs("search")),
    ],
)
def test_a_boundary_actuator_slides_along_its_side(fit, search):
    targets = [{"region": [[0.0, 0.2], [1.1, 1.4]], "value": 1.0}]
    problem = PLANE | {"equation": equation("Heat", boundary="neumann"), "cost": {"kappa": 2, "targets": targets}}
    actuators = {"count": 1, "width": 0.2, "sides": ["left"], "positions": [[0.0, 0.375]], "search": search}
    model = small(problem=problem, actuators=actuators, loss={"kind": "pathwise"})
    run = fit(model=model, steps=1 if search else 150)
    ((x, y),) = design(run)["positions"]
    assert x == 0
    assert y > 1.1


@pytest.mark.needs("optimizer")
@pytest.mark.parametrize("kind", ["exponentiated", "pathwise"])
def test_chunks_give_the_same_update(fit, kind):
    flags = ("--trainer.precision", "64", "--model.loss.kind", kind, "--model.optimizer.hold_positions", 5)
    flags += ("--model.actuators.search", "false")
    whole = fit(*flags)
    assert weights(whole)["design.network.matrices.2"].any()  # it starts at zero
    assert_same_weights(whole, fit(*flags, "--data.chunk_size", 7), 1e-9)


@pytest.mark.needs("optimizer", "network")
def test_any_torch_optimizer_trains(fit):
    flags = ("--model.optimizer.algorithm", "RMSprop", "--model.optimizer.options.alpha", 0.9)
    run = fit(*flags, model=small(**FROM_SCRATCH), steps=100)
    assert read_run(run).checkpoint["optimizer_states"][0]["param_groups"][0]["alpha"] == 0.9
    assert design(run)["objective"] < design(run)["uncontrolled_objective"] / 2


class SealedRod(codesign.Plant):
    """The small problem's rod behind `reset` and `step`."""

    def __init__(self):
        self.simulator = make_loop(small()).task.simulator

    def reset(self, batch):
        return self.simulator.reset(torch.zeros(batch, DRAWS, dtype=torch.float64)).numpy()

    def step(self, state, forcing, t):
        return self.simulator.step(torch.from_numpy(state), torch.from_numpy(forcing).flatten(1), 0).numpy()


@pytest.mark.needs("optimizer", "network")
def test_a_black_box_plant_is_trained():
    learning = Learning()
    codesign.fit(brief(100, small(**FROM_SCRATCH), callbacks=[learning]), {"model.problem.equation": SealedRod()})
    assert learning.share_left < 0.5


@pytest.mark.slow
def test_the_py_pde_example_is_controlled_from_near_its_targets(fit, monkeypatch):
    pytest.importorskip("pde")
    monkeypatch.syspath_prepend(ROOT)
    result = design(fit("--config", ROOT / "examples/pypde_plant.yaml", "--trainer.max_steps", 20))
    assert result["objective"] < result["uncontrolled_objective"] / 4
    assert result["positions"][0][0] < 0.35 < 0.65 < result["positions"][1][0]


def test_a_fit_without_a_linear_start_runs_one_pilot(fit, monkeypatch):
    keys, sample = [], Noise.sample
    monkeypatch.setattr(Noise, "sample", lambda self, key, *rest: keys.append(key) or sample(self, key, *rest))
    fit("--model.actuators.search", "false", steps=2)
    assert [key[1] for key in keys].count(Stream.PILOT) == 1


def test_without_a_limit_an_optimal_start_makes_no_updates_and_a_resumed_run_keeps_to_that():
    config = brief(1, logger=True, enable_progress_bar=True)
    del config["trainer"]["max_steps"]
    run = codesign.fit(config)
    record = json.loads((run / "design.json").read_text())
    assert record["updates"] == record["start"]["updates_needed"] == 0
    assert abs(record["policy_gap"]) < 0.002
    assert read_run(codesign.fit({"ckpt_path": run})).checkpoint["global_step"] == 0
    assert read_run(codesign.fit({"ckpt_path": run, "trainer.max_steps": 3})).checkpoint["global_step"] == 3
