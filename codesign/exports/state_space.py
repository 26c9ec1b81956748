"""Write the linearised plant and controller as discrete state-space systems in a .mat file."""

import copy
import io
import re
from typing import Any

import numpy as np
from scipy.io import savemat
from torch import Tensor

from codesign.errors import InputError, warn
from codesign.evaluation.linearised_loop import linearised_controller, mean_point
from codesign.evaluation.whole_plant import WholePlant, whole_plant
from codesign.exports.reduction import Reduced
from codesign.rollouts.loop import ClosedLoop
from codesign.runs.formats import RECORD_FORMAT


def state_space_file(loop: ClosedLoop, seed: int, reduced: Reduced | None = None, verdict: str = "") -> bytes:
    """Return the content of the file. Both systems act on deviations, and commands = +controller(readings).

    A reduced controller is linearised where the trained one settles.
    """
    task, mean = loop.task.exact, mean_point(loop, seed)
    plant, controller, point, seen = mean.found.linear
    if reduced is not None:
        point = point._replace(memory=point.memory[:, reduced.kept])
        controller = linearised_controller(loop, copy.deepcopy(reduced.controller), point, seen)
    period, (commands, readings) = loop.design.period * task.dt, _names(loop)
    values = {"state": task.stepping.physical(point.state), "readings": seen}
    values |= {"commands": point.commands, "set_points": point.set_points}
    content = {
        "stability": verdict,
        "format_version": RECORD_FORMAT,
        "plant": _system(plant, period, commands, readings),
        "controller": _system(controller, period, readings + task.set_points.names, commands),
        "operating_point": {name: own.flatten().numpy() for name, own in values.items()},
    }
    try:
        if task.signals.names:
            whole = whole_plant(mean)
            names = commands + task.signals.names, readings + _errors(whole)
            content["whole_plant"] = _system(whole.matrices(), period, *names)
    except InputError as error:
        warn(f"state_space.mat has no whole_plant, since {error}")
    file = io.BytesIO()
    savemat(file, content, do_compression=True, oned_as="column")
    return file.getvalue()


def _system(matrices: list[Tensor], period: float, inputs: list[str], outputs: list[str]) -> dict[str, Any]:
    """Name the parts of a system as MATLAB's `ss` does."""
    named = {name: matrix.numpy() for name, matrix in zip("ABCD", matrices, strict=True)}
    return named | {"Ts": period, "InputName": np.array(inputs, object), "OutputName": np.array(outputs, object)}


def _errors(whole: WholePlant) -> list[str]:
    names = []
    for number, rows in enumerate(whole.errors, start=1):
        names += [f"target_{number}", *(f"target_{number}_spread_{row}" for row in range(1, len(rows)))]
    return names


def fields_read(loop: ClosedLoop) -> list[str]:
    """Name the real fields that the controller reads, in their order."""
    return loop.design.sensed.names


def _names(loop: ClosedLoop) -> tuple[list[str], list[str]]:
    """Name the commands and the readings."""
    design, task = loop.design, loop.task
    suffixes = ("_real", "_imag") if task.problem.fields.is_complex else ("",)
    commands = [f"command_{number + 1}{suffix}" for number in range(design.actuators.zone_count) for suffix in suffixes]
    parts = [re.sub(r"\W", "_", name) for name in fields_read(loop)]
    kind, count = ("sensor", design.sensed.count) if design.sensors.exist else ("node", task.domain.size)
    if task.problem.reduction and not design.sensors.exist:
        order, count = task.problem.reduction.shape
        parts, kind = ["amplitude", "rate"][:order], "mode"
    return commands, [f"{part}_{kind}_{number + 1}" for part in parts for number in range(count)]
