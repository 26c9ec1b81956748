"""Export the controller as ONNX."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from codesign.control.controller import Controller
from codesign.errors import RunError
from codesign.exports.samples import TRIALS, is_close
from codesign.runs.formats import RECORD_FORMAT
from codesign.space.grid import as_list


class _Method(nn.Module):
    """Exposes one of a controller's methods as the `forward` that ONNX exports."""

    def __init__(self, controller: Controller, name: str) -> None:
        super().__init__()
        self.controller, self.name = controller, name

    def forward(self, *inputs: Tensor) -> Any:
        return getattr(self.controller, self.name)(*inputs)


def onnx_files(controller: Controller, samples: dict[str, Tensor]) -> dict[str, bytes]:
    """Return each ONNX model by its file's name, after checking it on the samples."""
    has_sensors = bool(len(controller.sensor_positions))
    models = {"controller": ("forward", "state")}
    if samples["memory"].numel():
        models = {"controller_step": ("step", "readings" if has_sensors else "state")}
    elif has_sensors:
        models["controller_from_sensors"] = ("from_sensors", "readings")
    files = {}
    for stem, (method, seen) in models.items():
        inputs = {name: samples[name] for name in (seen, "time", "memory", "set_points") if samples[name].numel()}
        module = _Method(controller, method)
        files[f"{stem}.onnx"] = _to_onnx(module, {name: values.float() for name, values in inputs.items()})
        if controller.get_extra_state()["has_level"]:  # float32 inputs may be too coarse for the signal
            files[f"{stem}_float64.onnx"] = _to_onnx(module, inputs)
    return files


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
            dynamic_shapes=(tuple({0: batch} for _ in samples),),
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
        results = [torch.from_numpy(own).view_as(other) for own, other in zip(found, expected, strict=True)]
        agrees = all(map(is_close, results, expected)) and not any(batch.dim_value for batch in batches)
    except (RuntimeError, TypeError, ValueError):
        agrees = False
    if not agrees:
        raise RunError(
            f"the ONNX model that torch {torch.__version__} made does not match the controller, so nothing was "
            "written. Upgrade torch and onnxscript, and export again."
        )
