"""Write a controller as C99 that allocates nothing and needs only the standard library."""

import math
import re
import textwrap
from collections.abc import Sequence

from codesign import __version__
from codesign.control.controller import Controller
from codesign.control.design import State
from codesign.exports.c_program import literal
from codesign.exports.c_trace import TracedStep, observer_of
from codesign.exports.compact_gains import CompactGains
from codesign.exports.options import DEFAULT_NAME
from codesign.runs.formats import RECORD_FORMAT
from codesign.runs.record import format_layout

SIGNATURE = "void {name}_step(const float *readings, float t, const float *set_points, float *memory, float *commands)"
SOURCE = """\
/* Written by spde-codesign {version}. See {name}.h. */

#include "{name}.h"

#include <math.h>
#include <stdint.h>
#include <string.h>

{code}"""
HEADER = """\
/* A feedback controller, written by spde-codesign {version}. All values are in the units of its problem. */
{note}
#ifndef {NAME}_H
#define {NAME}_H

#define {NAME}_FORMAT_VERSION {format}
#define {NAME}_PERIOD {period}
#define {NAME}_READINGS {readings}
#define {NAME}_SET_POINTS {set_points}
#define {NAME}_MEMORY {memory}
#define {NAME}_COMMANDS {commands}

#ifdef __cplusplus
extern "C" {{
#endif

/* Call this once every {NAME}_PERIOD, and hold its commands in between.
 *
{arguments}
 *
 * Pass NAN for a reading that has failed. The reading that the controller expects then stands in for it.
 * Whatever is passed, the commands are finite and within their limits.
 */
{signature};

#ifdef __cplusplus
}}
#endif

#endif
"""


def traced(controller: Controller, design: State) -> TracedStep:
    observer = observer_of(controller, design)
    return TracedStep(controller, None if observer is None else CompactGains.of(observer))


def written(step: TracedStep, name: str = DEFAULT_NAME, fields: Sequence[str] = (), note: str = "") -> dict[str, str]:
    """Return the source and the header by their names.

    Args:
        fields: The name of each real field that is read, if those are known.
        note: A further comment for the top of the header.
    """
    signature = SIGNATURE.format(name=name)
    header = HEADER.format(
        version=__version__,
        note=f"/* {textwrap.fill(note, 114, subsequent_indent=' * ')} */\n" if note else "",
        NAME=name.upper(),
        format=RECORD_FORMAT,
        period=literal(step.period),
        readings=step.readings,
        set_points=len(step.set_point_names),
        memory=step.memory_size,
        commands=step.commands,
        arguments="\n".join(
            f" * {argument if number == 0 else '':12}{line}"
            for argument, lines in _arguments(step, fields).items()
            for number, line in enumerate(lines)
        ),
        signature=signature,
    )
    source = SOURCE.format(version=__version__, name=name, code=step.code.text(signature))
    return {f"{name}.c": source, f"{name}.h": header}


def _arguments(step: TracedStep, fields: Sequence[str]) -> dict[str, list[str]]:
    """Describe each argument, in lines."""
    names, nothing = ", ".join(map(_as_comment, step.set_point_names)), "None. Pass NULL."
    kept = "Starts as zeros, and is yours to keep between calls. Nothing else is kept."
    return {
        "readings": _readings(step, fields),
        "t": ["The time since the start."],
        "set_points": [f"In this order: {names}. They may change at any call." if names else nothing],
        "memory": [kept if step.memory_size else nothing],
        "commands": [line for text in _commands(step) for line in textwrap.wrap(text, 104)],
    }


def _commands(step: TracedStep) -> list[str]:
    parts, positions = ", real and imaginary in turn" * step.get_extra_state()["is_complex"], step.positions.tolist()
    if "zones" not in step.get_extra_state():
        return [f"Receives the commands for the actuators at {format_layout(positions)}{parts}."]
    lines = [f"Receives a command for each zone{parts}. Every actuator of the zone gets all of it:"]
    for zone in sorted(set(step.zones)):
        wired = [point for point, own in zip(positions, step.zones, strict=True) if own == zone]
        lines.append(f"  [{(zone - 1) * step.commands // max(step.zones)}] those at {format_layout(wired)}")
    return lines


def _readings(step: TracedStep, known: Sequence[str]) -> list[str]:
    parts, sensors = step.get_extra_state(), step.sensor_positions.tolist()
    grid = parts["state_shape"][1:]
    size = len(sensors) or math.prod(grid)
    fields = list(map(_as_comment, known)) or _numbered(step.readings // size, parts["is_complex"])
    if sensors:
        readings = [f"{field} at {format_layout([position])}" for field in fields for position in sensors]
        return ["Field by field, those of the sensors:", *(f"  [{at}] {each}" for at, each in enumerate(readings))]
    order = "in their order"
    if len(grid) > 1:
        order = f"as an array [{']['.join(map(str, grid))}], indexed by {', '.join('xyz'[: len(grid)])}"
    ranges = (f"  [{number * size}] to [{(number + 1) * size - 1}] {field}" for number, field in enumerate(fields))
    return [f"Field by field, the values at the nodes, {order}:", *ranges]


def _numbered(count: int, is_complex: bool) -> list[str]:
    suffixes = (".real", ".imag") if is_complex else ("",)
    return [f"field {number + 1}{suffix}" for number in range(count // len(suffixes)) for suffix in suffixes]


def _as_comment(name: str) -> str:
    return re.sub(r"[^\w. -]", "_", name)
