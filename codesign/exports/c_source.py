"""Write a controller as C99 that allocates nothing and needs only libm."""

from codesign import __version__
from codesign.control.controller import Controller
from codesign.control.design import State
from codesign.exports.c_program import literal
from codesign.exports.c_trace import TracedStep
from codesign.runs.formats import RECORD_FORMAT
from codesign.runs.record import format_layout

SIGNATURE = (
    "void controller_step(const float *readings, float t, const float *set_points, float *memory, float *commands)"
)
HEADER = """\
/* A feedback controller, written by spde-codesign {version}. All values are in the units of its problem. */

#ifndef CONTROLLER_H
#define CONTROLLER_H

#define CONTROLLER_FORMAT_VERSION {format}
#define CONTROLLER_PERIOD {period}
#define CONTROLLER_READINGS {readings}
#define CONTROLLER_SET_POINTS {set_points}
#define CONTROLLER_MEMORY {memory}
#define CONTROLLER_COMMANDS {commands}

#ifdef __cplusplus
extern "C" {{
#endif

/* Call this once every CONTROLLER_PERIOD, and hold its commands in between.
 *
 * readings    {seen}
 * t           The time since the start.
 * set_points  {names}
 * memory      {kept}
 * commands    Receives the commands for the actuators at {positions}.
 */
{signature};

#ifdef __cplusplus
}}
#endif

#endif
"""


def c_files(controller: Controller, design: State) -> dict[str, str]:
    """Return controller.c and controller.h by name.

    Args:
        design: The design's state. It tells how drives move the Kalman filter, whose table is much smaller for that.
    """
    step = TracedStep(controller, design.get("linear.intake"))
    source = f'/* Written by spde-codesign {__version__}. See controller.h. */\n\n#include "controller.h"\n\n'
    source += f"#include <math.h>\n\n{step.code.text(SIGNATURE)}"
    return {"controller.c": source, "controller.h": _header(controller, step)}


def _header(controller: Controller, step: TracedStep) -> str:
    parts, names = controller.get_extra_state(), controller.set_point_names
    seen = f"The state, flattened from the shape {tuple(parts['state_shape'])}: field by field, and then x, y and z."
    if len(controller.sensor_positions):
        seen = f"Field by field, those of the sensors at {format_layout(controller.sensor_positions.tolist())}."
    kept = "Starts as zeros, and is yours to keep between calls. Nothing else is kept."
    return HEADER.format(
        version=__version__,
        format=RECORD_FORMAT,
        period=literal(controller.period),
        readings=step.readings,
        set_points=len(names),
        memory=step.memory_size,
        commands=step.commands,
        seen=seen + " A complex field is its real part and then its imaginary part." * parts["is_complex"],
        names=f"In this order: {', '.join(names)}. They may change at any call." if names else "None. Pass NULL.",
        kept=kept if step.memory_size else "None. Pass NULL.",
        positions=format_layout(controller.positions.tolist()) + ", real and imaginary in turn" * parts["is_complex"],
        signature=SIGNATURE,
    )
