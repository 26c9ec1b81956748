"""Write all files of an export."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor

from codesign.backends.unsupported import reason_for
from codesign.config.trust import needs_trust, simulated_part
from codesign.control.controller import Controller
from codesign.control.sensors import Sensors
from codesign.errors import InputError, RunError, import_extra, warn
from codesign.exports.c_check import check_compiled
from codesign.exports.c_source import c_files
from codesign.exports.onnx_models import onnx_files
from codesign.exports.samples import Mismatch, sample_inputs
from codesign.exports.state_space import state_space_file
from codesign.runs.checkpoint import SavedRun
from codesign.runs.files import to_json, write_atomically
from codesign.runs.formats import RECORD_FORMAT
from codesign.runs.record import read_record
from codesign.space.grid import as_list

Files = dict[str, bytes | str]

ACTUATOR_DEFAULTS = {"kind": "force", "lag": 0.0, "rate_limit": None}
"""The settings that design.json repeats, and that the config of an older run lacks."""


def write_export(saved: SavedRun, folder: Path, trust: bool = False) -> list[Path]:
    """Write all files of an export and return their paths. Only `trust` lets it import what the checkpoint names."""
    controller = saved.load_controller(trust)
    single = saved.load_controller(trust).float()
    samples = sample_inputs(single)
    sources = _unless_the_network_prevents("controller.c is", single, lambda: _c(single, saved, samples))
    files = _unless_the_network_prevents("the ONNX models are", single, lambda: _onnx(single, samples))
    files |= sources | _simulated(saved, controller, trust)
    files["design.json"] = to_json(_measured(saved) | _described(saved, controller))
    for name, content in files.items():
        write_atomically(folder / name, content)
    return [folder / name for name in files]


def _c(controller: Controller, saved: SavedRun, samples: dict[str, Tensor]) -> Files:
    sources = c_files(controller, saved.design)
    check_compiled(sources, controller, samples)
    return {**sources}


def _onnx(controller: Controller, samples: dict[str, Tensor]) -> Files:
    try:
        for module in ("onnx", "onnxscript"):
            import_extra(module, "onnx")
    except InputError as error:
        warn(f"the ONNX models are left out: {error}")
        return {}
    return {**onnx_files(controller, samples)}


def _unless_the_network_prevents(subject: str, controller: Controller, export: Callable[[], Files]) -> Files:
    """Make some files. If they cannot express a network other than the default one, say why and go on without."""
    try:
        return export()
    except Exception as error:  # a user's code may fail on an exporter's stand-ins in any way
        is_mismatch = isinstance(error, Mismatch)
        if controller.network is None or (isinstance(error, InputError | RunError) and not is_mismatch):
            raise
        reason = "the result does not match the controller" if is_mismatch else reason_for(_first_cause(error))
        reason = reason.replace("the kernels have no", "there is no translation of the operation")
        warn(f"{subject} left out, since {type(controller.network).__name__} cannot be written so: {reason}.")
        return {}


def _first_cause(error: BaseException) -> BaseException:
    return _first_cause(error.__cause__) if error.__cause__ else error


def _simulated(saved: SavedRun, controller: Controller, trust: bool) -> Files:
    """Build the state-space models and the VTK files. What needs the equation is left out unless that is trusted."""
    files: Files = {}
    if has_vtk := controller.positions.shape[1] > 1:
        from codesign.exports import vtk  # matplotlib and meshio load only when they are needed

        files |= vtk.hardware_file(controller)
    if not trust and needs_trust(simulated_part(saved.config)):
        names = "the state-space models" + " and the VTK fields" * has_vtk
        warn(f"{names} are left out, since simulating them imports this run's own classes. Add --trust for them.")
        return files
    loop = saved.closed_loop(trust)
    try:
        files |= _unless_the_network_prevents(
            "the state-space models are", controller, lambda: {"state_space.mat": state_space_file(loop, saved.seed)}
        )
    except InputError as error:
        warn(f"the state-space models are left out: {error}")
    return files | (vtk.field_files(loop, saved.seed) if has_vtk else {})


def _described(saved: SavedRun, controller: Controller) -> dict[str, Any]:
    """Describe the hardware and the controller's signals."""
    model = saved.config["model"]
    parts, sensors = controller.get_extra_state(), Sensors(**model["sensors"])
    sensor_positions = controller.sensor_positions.tolist()
    return {
        "format_version": RECORD_FORMAT,
        "positions": controller.positions.tolist(),
        "widths": controller.widths.tolist(),
        **{key: model["actuators"][key] for key in ("footprint", "sides", "command_limits")},
        **{key: model["actuators"].get(key, default) for key, default in ACTUATOR_DEFAULTS.items()},
        "sensors": sensor_positions if any(sensors.movable) or sensors.on_actuators else sensors.positions,
        "sensor_positions": sensor_positions,
        "sensor_widths": as_list(sensors.width, len(sensor_positions)),
        "sensor_kind": sensors.kind,
        "sensor_fields": sensors.fields,
        "sensor_delay": sensors.delay,
        "memory_size": controller.initial_memory().shape[1],
        "set_points": controller.set_point_names,
        "driven_fields": model["actuators"].get("field"),
        "state_shape": parts["state_shape"],
        "is_complex": parts["is_complex"],
        **{key: model["problem"][key] for key in ("dt", "horizon")},
        "period": controller.period,
        "grid": None if model["problem"].get("mesh") else model["problem"]["grid"],
        "updates": saved.updates,
    }


def _measured(saved: SavedRun) -> dict[str, Any]:
    """Return the run's design.json if it was measured at this checkpoint's update and with its hardware."""
    record = read_record(saved.folder)
    if not saved.is_as_fitted:
        return {"parameters": saved.learned} if saved.learned else {}
    return record if record.get("updates") == saved.updates else {}
