import copy
import json
import subprocess
import sys

import numpy as np
import pytest
import torch

import codesign
from codesign.cli.main import main
from codesign.exports import onnx_models
from codesign.runs.checkpoint import read_run
from tests.cases import CASES
from tests.helpers import PLANE, equation, small

RUN_WITHOUT_TORCH = """
import sys, numpy as np, onnxruntime
given = np.load("given.npz")
np.save("commands.npy", onnxruntime.InferenceSession("out/controller.onnx").run(None, dict(given))[0])
assert "torch" not in sys.modules
"""
MODELS = {
    "beam, timed and limited": small(
        problem={"equation": equation("Beam")}, policy={"sees_time": True}, actuators={"command_limits": [-5, 20]}
    ),
    "complex, pooled": CASES["complex"] | {"policy": {"resolution": 5}},
    "2d, pooled": small(problem=PLANE, actuators={"width": 0.2}, policy={"resolution": 5}),
}


@pytest.mark.parametrize("case", MODELS)
def test_onnxruntime_reproduces_the_commands(fit, tmp_path, case):
    pytest.importorskip("onnxruntime")
    run = fit(model=MODELS[case])
    main(["export", str(run), "--out", "out"])
    controller, design = codesign.load(run), json.loads((tmp_path / "out/design.json").read_text())
    generator = torch.Generator().manual_seed(0)
    state, time = torch.randn(7, *design["state_shape"], generator=generator), torch.linspace(0, 0.2, 7)
    np.savez("given.npz", state=state.numpy(), time=time.numpy())
    subprocess.run([sys.executable, "-c", RUN_WITHOUT_TORCH], check=True)
    expected = controller(state, time)
    assert expected.std(0).min() > 1e-3
    np.testing.assert_allclose(np.load("commands.npy"), expected, rtol=1e-4, atol=1e-4)
    assert design["positions"] == controller.positions.tolist()


@pytest.mark.parametrize("case", ["rig", "memory, riding sensors, limits", "memory, sensors on a slope"])
def test_onnxruntime_stepped_for_a_whole_horizon_gives_the_rollouts_commands(fit, case):
    onnxruntime = pytest.importorskip("onnxruntime")
    run = fit(model=CASES[case])
    *_, record = paths = codesign.export(run, "out")
    model = [path for path in paths if path.suffix == ".onnx"][-1]
    loop, design = read_run(run).closed_loop(), json.loads(record.read_text())
    paths, (measurement, level) = loop.run(loop.sample((0,), range(3))), loop.measurement()
    name, seen = "state", paths.physical_states[:-1]
    if sensors := len(design["sensor_positions"]):
        name, seen = "readings", (measurement.along(paths.states[:-1], paths.noise.sensors) + level)
        seen = seen.unflatten(-1, (-1, sensors)).to(torch.float64 if "float64" in model.name else torch.float32)
    session, memory = onnxruntime.InferenceSession(model), np.zeros((3, design["memory_size"]), np.float32)
    for step in range(0, 10, round(design["period"] / design["dt"])):
        inputs = {name: seen[step].numpy(), "time": np.full(3, step * design["dt"], np.float32), "memory": memory}
        inputs |= {"set_points": paths.noise.set_points[step].numpy()} if design["set_points"] else {}
        commands, memory = session.run(None, inputs)
        np.testing.assert_allclose(
            commands, paths.commands[step].detach(), atol=1e-4 * paths.commands.abs().max().item()
        )
    assert model.name.startswith("controller_step")
    assert abs(memory).max() > 0

    inputs[name].reshape(3, -1)[:, 0], inputs["time"][0], inputs["memory"][1] = [np.nan, np.inf, -3e38], np.nan, np.nan
    for found, expected in zip(session.run(None, inputs), codesign.load(run).step(*inputs.values()), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4 * expected.abs().max().item(), equal_nan=False)


@pytest.mark.parametrize("fault", ["fixed batch", "other numbers"])
def test_a_model_that_does_not_match_the_controller_is_not_written(trained, refused, monkeypatch, tmp_path, fault):
    pytest.importorskip("onnxscript")
    export = torch.onnx.export

    def faulty(module, inputs, dynamic_shapes, **options):
        if fault == "fixed batch":
            return export(module, inputs, **options)
        other = copy.deepcopy(module)
        other.controller.get_extra_state()["limiter"]["to_commands"] *= 1.01
        return export(other, inputs, dynamic_shapes=dynamic_shapes, **options)

    monkeypatch.setattr(torch.onnx, "export", faulty)
    assert "does not match the controller" in refused("export", trained, "--out", "out", code=1)
    assert not (tmp_path / "out").exists()


class Cancelling(torch.nn.Module):
    def __init__(self, error):
        super().__init__()
        self.error = error

    def forward(self, *inputs):
        return inputs[0] - 1 + self.error


@pytest.mark.parametrize(("error", "agrees"), [(2e-7, True), (0.1, False)])
def test_the_onnx_check_allows_for_rounding_where_the_first_command_is_zero(error, agrees):
    samples = {"state": torch.linspace(1, 3, onnx_models.TRIALS)[:, None]}
    proto = onnx_models._exported(Cancelling(error), samples, takes_batches=True)
    assert onnx_models._agrees(proto, Cancelling(0.0), samples) is agrees
