"""Writes the controller as ONNX and the design as JSON."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from codesign.control.controller import Controller
from codesign.errors import RunError, import_extra
from codesign.runs.checkpoint import SavedRun
from codesign.runs.files import to_json, write_atomically
from codesign.runs.formats import RECORD_FORMAT
from codesign.runs.record import read_record

TOLERANCE = 1e-3
"""Of the largest command."""


class _FromSensors(nn.Module):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self.controller = controller

    def forward(self, readings: Tensor, time: Tensor) -> Tensor:
        return self.controller.from_sensors(readings, time)


def write_export(saved: SavedRun, folder: Path) -> list[Path]:
    """Write the files and return their paths. Nothing that the checkpoint names is imported."""
    import_extra("onnx", "onnx")
    import_extra("onnxscript", "onnx")
    controller, model = saved.controller.float(), saved.config["model"]
    state_shape, sensors = controller.get_extra_state()["state_shape"], model["sensors"]["positions"]
    horizon, generator = model["problem"]["horizon"], torch.Generator().manual_seed(0)
    models: dict[str, tuple[nn.Module, str, list[int]]] = {"controller": (controller, "state", state_shape)}
    if sensors:
        models["controller_from_sensors"] = (_FromSensors(controller), "readings", [state_shape[0], len(sensors)])
    files: dict[str, bytes | str] = {}
    for stem, (module, name, shape) in models.items():
        usual = _usual_inputs(saved, shape, generator)
        files[f"{stem}.onnx"] = _to_onnx(module, name, usual.float(), horizon)
        if controller.get_extra_state()["has_level"]:  # float32 inputs may be too coarse for the signal
            files[f"{stem}_float64.onnx"] = _to_onnx(module, name, usual, horizon)
    design: dict[str, Any] = {
        "format_version": RECORD_FORMAT,
        "positions": saved.controller.positions.tolist(),
        "widths": saved.controller.widths.tolist(),
        **{key: model["actuators"][key] for key in ("footprint", "sides", "command_limits")},
        "sensors": sensors,
        "driven_fields": model["actuators"].get("field"),
        "state_shape": state_shape,
        "is_complex": controller.get_extra_state()["is_complex"],
        **{key: model["problem"][key] for key in ("grid", "dt", "horizon")},
        "updates": saved.updates,
    }
    files["design.json"] = to_json(_measured(saved) | design)
    for name, content in files.items():
        write_atomically(folder / name, content)
    return [folder / name for name in files]


def _usual_inputs(saved: SavedRun, shape: list[int], generator: torch.Generator) -> Tensor:
    """Five random inputs of each field's usual level and size."""
    state, per_field = saved.checkpoint["state_dict"], [shape[0]] + [1] * (len(shape) - 1)
    level = state["design.network.input_shift"].view(shape[0], -1).mean(1).view(per_field)
    size = state["design.network.input_scale"].view(shape[0], -1).mean(1).view(per_field)
    return (level + size * torch.randn(5, *shape, generator=generator)).double()


def _measured(saved: SavedRun) -> dict[str, Any]:
    """The run's final figures, if they belong to this checkpoint."""
    record = read_record(saved.folder)
    return record if record.get("updates") == saved.updates else {}


def _to_onnx(module: nn.Module, name: str, usual: Tensor, horizon: float) -> bytes:
    """The checked model. `usual` holds a few inputs such as the controller meets."""
    times = torch.linspace(0, horizon, len(usual))
    batch = torch.export.Dim("batch", max=2**31)  # without a bound, torch 2.6 gives up and fixes the size
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = torch.onnx.export(
            module.eval(),
            (usual[:2], times[:2]),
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
    proto.metadata_props.add(key="format_version", value=str(RECORD_FORMAT))
    for size in (1, len(usual)):
        _require_agreement(proto, module, {name: usual[:size], "time": times[:size]})
    return proto.SerializeToString()


def _require_agreement(proto: Any, module: nn.Module, inputs: dict[str, Tensor]) -> None:
    """Exporters have been seen to fix the batch size without a word."""
    from onnx.reference import ReferenceEvaluator

    expected = module(*inputs.values())
    batches = [value.type.tensor_type.shape.dim[0] for value in (*proto.graph.input, *proto.graph.output)]
    try:
        (found,) = ReferenceEvaluator(proto).run(None, {key: value.numpy() for key, value in inputs.items()})
        error = (torch.from_numpy(found).view_as(expected) - expected).abs().max()
        agrees = bool(error <= TOLERANCE * expected.abs().max()) and not any(batch.dim_value for batch in batches)
    except (RuntimeError, TypeError, ValueError):
        agrees = False
    if not agrees:
        raise RunError(
            f"the ONNX model that torch {torch.__version__} made does not match the controller, so nothing was "
            "written. Upgrade torch and onnxscript, and export again."
        )
