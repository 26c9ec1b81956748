"""Runs that the first release stored. expected.pt holds what that release made of each."""

import json
import math
import shutil
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Trainer

import codesign
from codesign.runs.checkpoint import read_run
from tests.helpers import weights

STORED = Path(__file__).parent / "format_1"
RUNS = ["first", "sensors", "plane", "float64", "own_equation", "stopped"]


@pytest.fixture
def copied(tmp_path):
    shutil.copy(STORED / "pest.py", tmp_path)
    return lambda name: (shutil.copytree(STORED / name, tmp_path / name), torch.load(STORED / name / "expected.pt"))


@pytest.mark.parametrize("name", RUNS)
def test_it_loads_evaluates_and_resumes(copied, name):
    run, expected = copied(name)
    torch.testing.assert_close(codesign.load(run)(expected["state"], 0.1), expected["commands"], rtol=1e-3, atol=1e-4)
    result = codesign.evaluate(run, search=False, trust=True)
    then = expected.get("evaluation") or json.loads((run / "design.json").read_text())
    assert result["positions"] == then["positions"]
    assert abs(result["objective"] - then["objective"]) < 4 * math.hypot(
        result["objective_stderr"], then["objective_stderr"]
    )
    updates = result["updates"] + 5
    assert codesign.fit({"ckpt_path": run, "trainer.max_steps": updates}, trust=name == "own_equation") == run
    assert read_run(run).updates == updates
    assert codesign.evaluate(run, search=False, trust=True)["objective"] < 1.1 * result["objective"]


@pytest.mark.parametrize("name", RUNS)
def test_it_exports(copied, name):
    onnxruntime = pytest.importorskip("onnxruntime")
    run, expected = copied(name)
    model = codesign.export(run, "out")[0]
    inputs = {"state": expected["state"].numpy(), "time": torch.full([len(expected["state"])], 0.1).numpy()}
    (commands,) = onnxruntime.InferenceSession(model).run(None, inputs)
    torch.testing.assert_close(torch.from_numpy(commands), expected["commands"].float(), rtol=1e-3, atol=1e-4)


@pytest.mark.needs("optimizer", "network", "position-gradient")
def test_a_run_stopped_midway_ends_where_the_first_release_would_have(copied):
    run, expected = copied("stopped")
    codesign.fit({"ckpt_path": run})
    assert read_run(run).updates == 160
    for name, value in expected["final_weights"].items():
        torch.testing.assert_close(weights(run)[name], value, rtol=0, atol=1e-7)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_plain_trainer_resumes_it_into_a_module_with_todays_defaults(copied):
    run, _ = copied("stopped")
    stored = codesign.CoDesign.load_from_checkpoint(run).settings
    module = codesign.CoDesign(stored.problem, codesign.Actuators(2, min_spacing=0.1), codesign.Policy([8]))
    trainer = Trainer(max_steps=125, precision=64, logger=False, enable_checkpointing=False)
    trainer.fit(module, codesign.RolloutData(16), ckpt_path=run / "checkpoints/last.ckpt")
    trainer.save_checkpoint("later.ckpt")
    before, after = (codesign.evaluate(path, search=False) for path in (run, "later.ckpt"))
    assert (after["updates"], after["objective"]) == (125, pytest.approx(before["objective"], rel=0.1))


def test_a_key_that_came_later_cannot_change_its_problem(copied):
    run, _ = copied("first")
    with pytest.raises(codesign.InputError, match=r"grid\.order: is 2 in the checkpoint"):
        codesign.fit({"ckpt_path": run, "model.problem.grid.order": 4})


@pytest.mark.needs("optimizer", "network")
def test_its_config_file_still_trains(copied):
    run, _ = copied("plane")
    again = codesign.fit(run / "config.yaml", {"model.actuators.search": False, "model.optimizer.settling": 0})
    first, second = (json.loads((folder / "design.json").read_text()) for folder in (run, again))
    assert second["objective"] == pytest.approx(first["objective"], rel=0.05)


def test_its_sensors_stay_where_they_were(copied):
    run, _ = copied("sensors")
    given = [[point] for point in read_run(run).config["model"]["sensors"]["positions"]]
    assert codesign.load(run).sensor_positions.tolist() == given
    codesign.report(run, rollouts=50, search=False)
    codesign.fit({"ckpt_path": run, "trainer.max_steps": 2 * read_run(run).updates})
    assert json.loads((run / "design.json").read_text())["sensor_positions"] == given
