"""Export the controller as ONNX."""

import warnings
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from codesign.control.controller import Controller, reads_acceleration
from codesign.exports.samples import TRIALS, Mismatch, is_close
from codesign.runs.formats import RECORD_FORMAT
from codesign.space.grid import as_list


class _Method(nn.Module):
    """Exposes one of a controller's methods as the `forward` that ONNX exports."""

    def __init__(self, controller: Controller, name: str) -> None:
        super().__init__()
        self.controller, self.name = controller, name

    def forward(self, *inputs: Tensor) -> Any:
        return getattr(self.controller, self.name)(*inputs)


def onnx_files(controller: Controller, samples: dict[str, Tensor], name: str) -> dict[str, bytes]:
    """Return each ONNX model by its file's name, after checking it on the samples."""
    has_sensors = bool(len(controller.sensor_positions))
    models = {} if reads_acceleration(controller.get_extra_state()) else {name: ("forward", "state")}
    if samples["memory"].numel():
        models = {f"{name}_step": ("step", "readings" if has_sensors else "state")}
    elif has_sensors:
        models[f"{name}_from_sensors"] = ("from_sensors", "readings")
    files = {}
    for stem, (method, seen) in models.items():
        inputs = {key: samples[key] for key in (seen, "time", "memory", "set_points") if samples[key].numel()}
        module = _Method(controller, method)
        files[f"{stem}.onnx"] = _to_onnx(module, {key: values.float() for key, values in inputs.items()})
        if controller.get_extra_state()["has_level"]:  # float32 inputs may be too coarse for the signal
            files[f"{stem}_float64.onnx"] = _to_onnx(module, inputs)
    return files


def _to_onnx(module: _Method, samples: dict[str, Tensor]) -> bytes:
    """Export a module as ONNX, check it on the named sample inputs, and return the file's content."""
    proto, is_default = None, module.controller.network is None
    with nullcontext() if is_default else suppress(Exception):  # a user's code may fix the size of the batch
        proto = _exported(module, samples, takes_batches=True)
    agrees = proto is not None and _agrees(proto, module, samples)
    if not (agrees or is_default):
        proto = _row_by_row(_exported(module, samples, takes_batches=False))
        agrees = _agrees(proto, module, samples)
    if proto is None or not agrees:
        raise Mismatch(
            f"the ONNX model that torch {torch.__version__} made does not match the controller, so nothing was "
            "written. Upgrade torch and onnxscript, and export again."
        )
    proto.metadata_props.add(key="format_version", value=str(RECORD_FORMAT))
    return proto.SerializeToString()


def _exported(module: nn.Module, samples: dict[str, Tensor], takes_batches: bool) -> Any:
    batch = torch.export.Dim("batch", max=2**31)  # without a bound, torch 2.6 gives up and fixes the size
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = torch.onnx.export(
            module.eval(),
            tuple(values[: 1 + takes_batches] for values in samples.values()),
            input_names=list(samples),
            output_names=["commands", "next_memory"] if "memory" in samples else ["commands"],
            dynamic_shapes=(tuple({0: batch} for _ in samples),) if takes_batches else None,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    proto = program.model_proto
    for node in proto.graph.node:
        del node.metadata_props[:]  # stack traces, with paths of the exporting machine
    return proto


def _row_by_row(proto: Any) -> Any:
    """Make a model for a batch of one take any batch, by scanning over its rows. `len(readings)` leads to that."""
    from onnx import compose, helper, numpy_helper

    def batched(value: Any) -> Any:
        kind = value.type.tensor_type
        return helper.make_tensor_value_info(
            value.name, kind.elem_type, ["batch", *(own.dim_value for own in kind.shape.dim[1:])]
        )

    inputs, outputs = (list(map(batched, values)) for values in (proto.graph.input, proto.graph.output))
    body, axis = compose.add_prefix_graph(proto.graph, "row/"), numpy_helper.from_array(np.array([1]), "row_axis")
    rows, results = ([f"rows/{value.name}" for value in values] for values in (inputs, outputs))
    nodes = [
        *(
            helper.make_node("Unsqueeze", [value.name, axis.name], [own])
            for value, own in zip(inputs, rows, strict=True)
        ),
        helper.make_node("Scan", rows, results, body=body, num_scan_inputs=len(rows)),
        *(
            helper.make_node("Squeeze", [own, axis.name], [value.name])
            for value, own in zip(outputs, results, strict=True)
        ),
    ]
    proto.graph.CopyFrom(helper.make_graph(nodes, "controller", inputs, outputs, [axis]))
    return proto


def _agrees(proto: Any, module: nn.Module, samples: dict[str, Tensor]) -> bool:
    """Tell whether the ONNX model matches the module and takes any batch size, which exporters may silently fix."""
    from onnx.reference import ReferenceEvaluator

    if any(value.type.tensor_type.shape.dim[0].dim_value for value in (*proto.graph.input, *proto.graph.output)):
        return False
    whole = as_list(module(*samples.values()))
    for size in (1, TRIALS):
        inputs = {name: values[:size] for name, values in samples.items()}
        expected = as_list(module(*inputs.values()))
        try:
            with np.errstate(all="ignore"):  # some samples are bad on purpose
                found = ReferenceEvaluator(proto).run(None, {key: value.numpy() for key, value in inputs.items()})
            results = [torch.from_numpy(own).view_as(other) for own, other in zip(found, expected, strict=True)]
        except (RuntimeError, TypeError, ValueError):
            return False
        # One row alone sets no scale, since its commands may all rest at a limit of 0.
        if not all(map(is_close, results, expected, whole)):
            return False
    return True
