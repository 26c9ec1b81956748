"""Export the controller as ONNX, the design as JSON, and any 2D or 3D fields as VTK."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from codesign.config.trust import needs_trust, simulated_part
from codesign.control.controller import Controller
from codesign.control.sensors import Sensors
from codesign.errors import RunError, import_extra, warn
from codesign.runs.checkpoint import SavedRun
from codesign.runs.files import to_json, write_atomically
from codesign.runs.formats import RECORD_FORMAT
from codesign.runs.record import read_record
from codesign.spde.space.grid import as_list

TOLERANCE = 1e-3
"""An ONNX model may differ from the controller by this share of the largest output."""
TRIALS = 5
"""The number of random inputs on which the two are compared."""


class _OnReadings(nn.Module):
    """Expose a controller's `from_sensors`, or with a memory its `step`, as the `forward` that ONNX exports."""

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self.controller = controller

    def forward(self, readings: Tensor, time: Tensor, memory: Tensor | None = None) -> Tensor | tuple[Tensor, Tensor]:
        if memory is None:
            return self.controller.from_sensors(readings, time)
        return self.controller.step(readings, time, memory)


def write_export(saved: SavedRun, folder: Path, trust: bool = False) -> list[Path]:
    """Write all files of an export and return their paths. Only `trust` lets it import what the checkpoint names."""
    import_extra("onnx", "onnx")
    import_extra("onnxscript", "onnx")
    controller, model = saved.controller.float(), saved.config["model"]
    parts = controller.get_extra_state()
    files: dict[str, bytes | str] = {}
    for stem, (module, samples) in _models(saved, controller).items():
        files[f"{stem}.onnx"] = _to_onnx(module, {name: values.float() for name, values in samples.items()})
        if parts["has_level"]:  # float32 inputs may be too coarse for the signal
            files[f"{stem}_float64.onnx"] = _to_onnx(module, samples)
    if controller.positions.shape[1] > 1:
        files |= _for_paraview(saved, trust)
    sensors, sensor_positions = Sensors(**model["sensors"]), saved.controller.sensor_positions.tolist()
    design: dict[str, Any] = {
        "format_version": RECORD_FORMAT,
        "positions": saved.controller.positions.tolist(),
        "widths": saved.controller.widths.tolist(),
        **{key: model["actuators"][key] for key in ("footprint", "sides", "command_limits")},
        "kind": model["actuators"].get("kind", "force"),
        "sensors": sensor_positions if any(sensors.movable) or sensors.on_actuators else sensors.positions,
        "sensor_positions": sensor_positions,
        "sensor_widths": as_list(sensors.width, len(sensor_positions)),
        "sensor_fields": sensors.fields,
        "sensor_delay": sensors.delay,
        "memory_size": controller.initial_memory().shape[1],
        "driven_fields": model["actuators"].get("field"),
        "state_shape": parts["state_shape"],
        "is_complex": parts["is_complex"],
        **{key: model["problem"][key] for key in ("dt", "horizon")},
        "grid": None if model["problem"].get("mesh") else model["problem"]["grid"],
        "updates": saved.updates,
    }
    files["design.json"] = to_json(_measured(saved) | design)
    for name, content in files.items():
        write_atomically(folder / name, content)
    return [folder / name for name in files]


def _for_paraview(saved: SavedRun, trust: bool) -> dict[str, bytes]:
    """Build the VTK files by name. The fields are left out if simulating them needs trust that was not given."""
    from codesign.exports import vtk  # matplotlib and meshio load only when they are needed

    files = vtk.hardware_file(saved.controller)
    if not trust and needs_trust(simulated_part(saved.config)):
        warn(
            "the VTK fields are left out, since simulating them imports this run's own equation. Add --trust for them."
        )
        return files
    return files | vtk.field_files(saved.closed_loop(trust), saved.seed)


def _models(saved: SavedRun, controller: Controller) -> dict[str, tuple[nn.Module, dict[str, Tensor]]]:
    """Return, by file stem, each module to export and random inputs for it of their usual level and size."""
    parts, state = controller.get_extra_state(), saved.checkpoint["state_dict"]
    normal = partial(torch.randn, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    shifts, scales = state["design.network.input_shift"], state["design.network.input_scale"]
    scales, memory_scales = scales[: len(shifts)], scales[len(shifts) :]
    read = parts["read_parts"] or list(range(parts["state_shape"][0]))
    level, size = (values.view(len(read), -1).mean(1, keepdim=True) for values in (shifts, scales))

    states = normal(TRIALS, *parts["state_shape"])
    states.flatten(2)[:, read] = level + size * states.flatten(2)[:, read]
    readings = level + size * normal(TRIALS, *parts["sensor_level"].shape[1:])
    time = {"time": torch.linspace(0, parts["horizon"], TRIALS)}
    has_sensors = parts["probes"] is not None
    if len(memory_scales):
        seen = {"readings": readings} if has_sensors else {"state": states}
        memory = {"memory": (memory_scales * normal(TRIALS, len(memory_scales))).float()}
        return {"controller_step": (_OnReadings(controller), seen | time | memory)}
    models: dict[str, tuple[nn.Module, dict[str, Tensor]]] = {"controller": (controller, {"state": states} | time)}
    if has_sensors:
        models["controller_from_sensors"] = (_OnReadings(controller), {"readings": readings} | time)
    return models


def _measured(saved: SavedRun) -> dict[str, Any]:
    """Return the run's design.json if it was measured at this checkpoint's update, and otherwise an empty dict."""
    record = read_record(saved.folder)
    return record if record.get("updates") == saved.updates else {}


def _to_onnx(module: nn.Module, samples: dict[str, Tensor]) -> bytes:
    """Export a module as ONNX, check it on the named sample inputs, and return the file's content."""
    batch = torch.export.Dim("batch", max=2**31)  # without a bound, torch 2.6 gives up and fixes the size
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = torch.onnx.export(
            module.eval(),
            tuple(values[:2] for values in samples.values()),
            input_names=list(samples),
            output_names=["commands", "next_memory"] if "memory" in samples else ["commands"],
            dynamic_shapes=tuple({0: batch} for _ in samples),
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    proto = program.model_proto
    for node in proto.graph.node:
        del node.metadata_props[:]  # stack traces, with paths of the exporting machine
    proto.metadata_props.add(key="format_version", value=str(RECORD_FORMAT))
    for size in (1, TRIALS):
        _require_agreement(proto, module, {name: values[:size] for name, values in samples.items()})
    return proto.SerializeToString()


def _require_agreement(proto: Any, module: nn.Module, inputs: dict[str, Tensor]) -> None:
    """Require the ONNX model to match the module and to take any batch size, which exporters may silently fix."""
    from onnx.reference import ReferenceEvaluator

    expected = as_list(module(*inputs.values()))
    batches = [value.type.tensor_type.shape.dim[0] for value in (*proto.graph.input, *proto.graph.output)]
    try:
        found = ReferenceEvaluator(proto).run(None, {key: value.numpy() for key, value in inputs.items()})
        agrees = all(map(_is_close, found, expected)) and not any(batch.dim_value for batch in batches)
    except (RuntimeError, TypeError, ValueError):
        agrees = False
    if not agrees:
        raise RunError(
            f"the ONNX model that torch {torch.__version__} made does not match the controller, so nothing was "
            "written. Upgrade torch and onnxscript, and export again."
        )


def _is_close(found: Any, expected: Tensor) -> bool:
    error = (torch.from_numpy(found).view_as(expected) - expected).abs().max()
    return bool(error <= TOLERANCE * expected.abs().max())
