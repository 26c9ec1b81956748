"""Runs that release 0.2 stored when they were stopped. expected.pt holds what that release made of each."""

import shutil
from pathlib import Path

import pytest
import torch

import codesign
from tests.helpers import weights

STORED = Path(__file__).parent / "format_2"


@pytest.mark.parametrize("name", ["surveyed", "mesh"])
def test_it_loads_evaluates_and_ends_where_that_release_would_have(name):
    run, expected = shutil.copytree(STORED / name, Path(name)), torch.load(STORED / name / "expected.pt")
    controller = codesign.load(run)
    commands, _ = controller.step(expected["readings"], 0.1, controller.initial_memory(3))
    torch.testing.assert_close(commands, expected["commands"])
    assert codesign.evaluate(run, rollouts=50, search=False)["objective"] == pytest.approx(expected["objective"])
    codesign.fit({"ckpt_path": run})
    torch.testing.assert_close(weights(run), expected["final_weights"], rtol=0, atol=1e-7)
