"""Write all files of an export."""

import copy
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor

from codesign.config.schema import describe
from codesign.config.trust import needs_trust, simulated_part
from codesign.control.controller import Controller
from codesign.control.sensors import Sensors
from codesign.control.units import Units, with_unit
from codesign.errors import InputError, import_extra, warn
from codesign.exports.c_check import check_compiled
from codesign.exports.c_source import traced, written
from codesign.exports.onnx_models import onnx_files
from codesign.exports.options import DEFAULT_NAME
from codesign.exports.reduction import Reduced
from codesign.exports.samples import obstacle, sample_inputs
from codesign.exports.size_limit import fitted
from codesign.exports.size_report import size_rows
from codesign.exports.state_space import fields_read, state_space_file
from codesign.exports.verdict import as_plain_text, plain_verdict, safety_of, specs_of_reduced, with_verdict
from codesign.rollouts.loop import ClosedLoop
from codesign.runs.checkpoint import SavedRun
from codesign.runs.files import to_json, write_atomically
from codesign.runs.formats import RECORD_FORMAT
from codesign.runs.record import read_record
from codesign.space.grid import as_list
from codesign.spde.fields import Fields
from codesign.spde.parametric.arguments import filled

Files = dict[str, bytes | str]

ACTUATOR_DEFAULTS = {"kind": "force", "lag": 0.0, "rate_limit": None, "command": "peak", "zero_mean": False}
"""The settings that design.json repeats, and that the config of an older run lacks."""


def write_export(
    saved: SavedRun, folder: Path, trust: bool = False, name: str = DEFAULT_NAME, max_kib: float | None = None
) -> list[Path]:
    """Write all files of an export and return their paths. Only `trust` lets it import what the checkpoint names."""
    controller = saved.load_controller(trust)
    single, reduced, record = copy.deepcopy(controller).float(), None, _measured(saved)
    loop = saved.closed_loop(trust) if trust or not needs_trust(simulated_part(saved.config)) else None
    fields = _fields_stated(saved, controller) if loop is None else fields_read(loop)
    if max_kib is not None:
        reduced, size = fitted(saved, max_kib, trust, loop)
        if reduced is not None:  # what the run measured is the trained controller's
            specs = specs_of_reduced(record, loop, saved.seed, reduced)
            single, record = reduced.controller, {key: record[key] for key in ("parameters",) if key in record} | specs
        record["size_limit"] = size
    if saved.is_as_fitted and len(single.sensor_positions) and not single.get_extra_state()["stand_ins"]:
        warn(
            "this run has not measured which readings to expect, so only a constant stands in for a sensor that "
            "fails. Finish it with `fit --ckpt_path`, which also does that for an older run."
        )
    samples = sample_inputs(single)

    def c_files() -> Files:
        step = traced(single, saved.design) if reduced is None else reduced.step
        notes = _ratings(saved.config["model"]) + ([] if reduced is None else [_note(record["size_limit"])])
        sources = written(step, name, fields, as_plain_text(" ".join(notes)))
        check_compiled(sources, single, samples, name)
        return {**sources}

    sources = _unless_the_network_prevents(f"{name}.c is", single, c_files)
    files = _unless_the_network_prevents("the ONNX models are", single, lambda: _onnx(single, samples, name)) | sources
    safety = safety_of(record, loop, saved.seed, reduced)
    files |= _simulated(loop, saved.seed, controller, reduced, plain_verdict(safety))
    files = {file: with_verdict(file, content, safety) for file, content in files.items()}
    described = _described(saved, controller) | {"name": name, "fields_read": fields or None}
    if loop is not None and loop.design.actuated.are_mounted:
        named = loop.task.problem.named
        described["arm"] = filled(describe(loop.task.problem.equation)["init_args"], named.constants | named.nominal)
    files["design.json"] = to_json(safety | record | described | {"memory_size": single.initial_memory().shape[1]})
    for file, content in files.items():
        write_atomically(folder / file, content)
    return [folder / file for file in files]


def _fields_stated(saved: SavedRun, controller: Controller) -> list[str]:
    """Name the fields that the sensors read, if the config does. Only an equation knows all of its own."""
    sensors = Sensors(**saved.config["model"]["sensors"])
    names = sensors.names_read(sensors.fields or [])
    return list(Fields(tuple(names), controller.get_extra_state()["is_complex"]).parts) if sensors.exist else []


def _ratings(model: dict[str, Any]) -> list[str]:
    """Say in sentences what the design takes for granted of the rig: its units, its limits and its delay."""
    units, delay = Units(model["problem"].get("units")), model["sensors"].get("delay", 0)
    limits, sentences = model["actuators"]["command_limits"], []
    if units.stated:
        sentences.append(f"The units are: {', '.join(f'{name} in {unit}' for name, unit in units.stated.items())}.")
    if limits:
        sentences.append(f"The limits of the commands are {json.dumps(limits).replace('null', 'none')}.")
    if model["actuators"].get("zero_mean"):
        sentences.append("The commands sum to zero.")
    if delay:
        late = with_unit(delay * model["problem"]["dt"], units["t"], 6)
        sentences.append(f"It expects each reading to arrive {late} after it was taken.")
    return sentences


def _note(size_limit: dict[str, Any]) -> str:
    rows = size_rows(size_limit)
    return f"It is reduced {rows['reduced']}. That costs {rows['which costs']}.".replace("±", "+/-")


def _onnx(controller: Controller, samples: dict[str, Tensor], name: str) -> Files:
    try:
        for module in ("onnx", "onnxscript"):
            import_extra(module, "onnx")
    except InputError as error:
        warn(f"the ONNX models are left out: {error}")
        return {}
    return {**onnx_files(controller, samples, name)}


def _unless_the_network_prevents(subject: str, controller: Controller, export: Callable[[], Files]) -> Files:
    """Make some files. If they cannot express a network other than the default one, say why and go on without."""
    try:
        return export()
    except Exception as error:  # a user's code may fail on an exporter's stand-ins in any way
        warn(f"{subject} left out, since {obstacle(controller, error)}.")
        return {}


def _simulated(
    loop: ClosedLoop | None, seed: int, controller: Controller, reduced: Reduced | None, verdict: str
) -> Files:
    """Build the state-space models and the VTK files. What needs the equation is left out unless that is trusted."""
    files: Files = {}
    if has_vtk := controller.positions.shape[1] > 1:
        from codesign.exports import vtk  # matplotlib and meshio load only when they are needed

        files |= vtk.hardware_file(controller)
    if loop is None:
        names = "the state-space models" + " and the VTK fields" * has_vtk
        warn(f"{names} are left out, since simulating them imports this run's own classes. Add --trust for them.")
        return files
    if loop.design.actuated.are_mounted:
        from codesign.exports.arm_files import arm_files

        files |= arm_files(loop, seed)
    try:
        files |= _unless_the_network_prevents(
            "the state-space models are",
            controller,
            lambda: {"state_space.mat": state_space_file(loop, seed, reduced, verdict)},
        )
    except InputError as error:
        warn(f"the state-space models are left out: {error}")
    return files | (vtk.field_files(loop, seed) if has_vtk else {})


def _described(saved: SavedRun, controller: Controller) -> dict[str, Any]:
    """Describe the hardware and the controller's signals."""
    model = saved.config["model"]
    parts, sensors = controller.get_extra_state(), Sensors(**model["sensors"])
    sensor_positions = controller.sensor_positions.tolist()
    is_placed = any(sensors.movable) or sensors.on_actuators or sensors.symmetry
    return {
        "format_version": RECORD_FORMAT,
        "positions": controller.positions.tolist(),
        "zones": controller.zones,
        "widths": controller.widths.tolist(),
        **{key: model["actuators"][key] for key in ("footprint", "sides", "command_limits")},
        **{key: model["actuators"].get(key, default) for key, default in ACTUATOR_DEFAULTS.items()},
        "sensors": sensor_positions if is_placed else sensors.positions,
        "sensor_positions": sensor_positions,
        "sensor_widths": as_list(sensors.width, len(sensor_positions)),
        "sensor_kind": sensors.kind,
        "sensor_fields": sensors.fields,
        "sensor_delay": sensors.delay,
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
