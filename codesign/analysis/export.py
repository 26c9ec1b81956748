"""Writes the controller as ONNX and the design as JSON."""

import json
import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from codesign.control.controller import Controller
from codesign.errors import import_extra
from codesign.runs.checkpoint import FORMAT_VERSION, SavedRun
from codesign.runs.files import to_json, write_atomically


class _FromSensors(nn.Module):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self.controller = controller

    def forward(self, readings: Tensor, time: Tensor) -> Tensor:
        return self.controller.from_sensors(readings, time)


def export(saved: SavedRun, folder: Path) -> list[Path]:
    """Write the files and return their paths. Nothing that the checkpoint names is imported."""
    import_extra("onnx", "onnx")
    import_extra("onnxscript", "onnx")
    controller, model = saved.controller.float(), saved.config["model"]
    state_shape, sensors = controller.get_extra_state()["state_shape"], model["sensors"]["positions"]
    files: dict[str, bytes | str] = {"controller.onnx": _to_onnx(controller, "state", state_shape)}
    if sensors:
        readings_shape = [state_shape[0], len(sensors)]
        files["controller_from_sensors.onnx"] = _to_onnx(_FromSensors(controller), "readings", readings_shape)
    design: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "positions": saved.controller.positions.tolist(),
        "widths": saved.controller.widths.tolist(),
        **{key: model["actuators"][key] for key in ("footprint", "sides", "command_limits")},
        "sensors": sensors,
        "state_shape": state_shape,
        **{key: model["problem"][key] for key in ("grid", "dt", "horizon")},
        "updates": saved.updates,
    }
    files["design.json"] = to_json(_measured(saved) | design)
    for name, content in files.items():
        write_atomically(folder / name, content)
    return [folder / name for name in files]


def _measured(saved: SavedRun) -> dict[str, Any]:
    """The run's final figures, if they belong to this checkpoint."""
    try:
        record = json.loads((saved.folder / "design.json").read_text())
    except (OSError, ValueError):
        return {}
    return record if record.get("updates") == saved.updates else {}


def _to_onnx(module: nn.Module, name: str, shape: list[int]) -> bytes:
    batch = torch.export.Dim("batch")
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = torch.onnx.export(
            module.eval(),
            (torch.zeros(2, *shape), torch.zeros(2)),
            input_names=[name, "time"],
            output_names=["commands"],
            dynamic_shapes=({0: batch}, {0: batch}),
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    proto = program.model_proto
    for node in proto.graph.node:
        del node.metadata_props[:]  # stack traces, with paths of the exporting machine
    proto.metadata_props.add(key="format_version", value=str(FORMAT_VERSION))
    return proto.SerializeToString()
