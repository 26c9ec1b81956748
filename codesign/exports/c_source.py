"""Write a controller as C99 that allocates nothing and needs only libm. It follows `Feedback`, stage by stage."""

from functools import reduce
from typing import Any, cast

import torch
from scipy import sparse
from torch import Tensor

from codesign import __version__
from codesign.control.controller import Controller, feedback_of
from codesign.control.design import State
from codesign.control.policies.integrator import LEAST_HEADROOM
from codesign.exports.c_program import CProgram, literal
from codesign.linear.gains import Gains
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
    step = _Step(controller.get_extra_state(), design.get("linear.intake"))
    source = f'/* Written by spde-codesign {__version__}. See controller.h. */\n\n#include "controller.h"\n\n'
    source += f"#include <math.h>\n\n{step.code.text(SIGNATURE)}"
    return {"controller.c": source, "controller.h": _header(controller, step)}


def _header(controller: Controller, step: "_Step") -> str:
    parts, names = controller.get_extra_state(), controller.set_point_names
    seen = f"The state, flattened from the shape {tuple(parts['state_shape'])}: field by field, and then x, y and z."
    if len(controller.sensor_positions):
        seen = f"Field by field, those of the sensors at {format_layout(controller.sensor_positions.tolist())}."
    kept = "Starts as zeros, and is yours to keep between calls. Nothing else is kept."
    return HEADER.format(
        version=__version__,
        format=RECORD_FORMAT,
        period=literal(controller.period),
        readings=step.given,
        set_points=len(names),
        memory=step.feedback.memory_size,
        commands=step.commands,
        seen=seen + " A complex field is its real part and then its imaginary part." * parts["is_complex"],
        names=f"In this order: {', '.join(names)}. They may change at any call." if names else "None. Pass NULL.",
        kept=kept if step.feedback.memory_size else "None. Pass NULL.",
        positions=format_layout(controller.positions.tolist()) + ", real and imaginary in turn" * parts["is_complex"],
        signature=SIGNATURE,
    )


class _Step:
    """Writes the body of `controller_step`."""

    def __init__(self, parts: dict[str, Any], intake: Tensor | None) -> None:
        self.parts, self.code = parts, CProgram()
        self.feedback = cast(Any, feedback_of(parts))  # a design's, which has a network and a limiter
        self.level = parts["level" if parts["probes"] is None else "sensor_level"].flatten(1)
        self.given, self.commands = self.level.shape[1], len(self.feedback.limiter.to_commands)
        self.seen = self.given if parts["to_modes"] is None else parts["to_modes"].shape[1]
        self.estimated, filtered, tracked, _ = self.feedback.memory_sizes
        self.tracked_from, self.trims_from = self.estimated + filtered, self.estimated + filtered + tracked
        self.told = len(self.feedback.layers.weights[0]) - self.trims_from
        self.readings = self.told - len(parts["set_points"])

        self._gather()
        hidden = self._network()
        linear = self.feedback.linear and self._linear(intake)
        self._limit()
        if self.estimated:
            self._estimate(linear)
        if filtered:
            self._filter(self.feedback.filters)
        if self.feedback.layers.writer:
            self._write(hidden)
        if self.feedback.integrator:
            self._integrate()

    def _gather(self) -> None:
        code, count, memory = self.code, len(self.parts["set_points"]), self.feedback.memory_size
        lagged = self.feedback.limiter.lagged_size
        code.section("Gather the readings, the set points and the memory.")
        code.add(f"float seen[{self.seen + count + lagged}] = {{0}}, inputs[{self.told + memory}] = {{0}};")
        if self.parts["to_modes"] is not None:
            code.add_product("readings", self.parts["to_modes"][None], "seen", "to_modes")
        elif self.parts["has_level"]:
            level, rest = code.table("level", self.level[0]), code.table("level_rest", self.level[1])
            code.each(self.given, f"seen[i] = readings[i] - {level}[i] - {rest}[i];")
        else:
            code.add(f"copy(readings, {self.given}, seen);")
        if self.parts["pools"]:
            factors = [sparse.eye_array(self.parts["state_shape"][0]), *(own.numpy() for own in self.parts["pools"])]
            pooling = reduce(lambda outer, inner: sparse.kron(outer, sparse.coo_array(inner), "coo"), factors)
            code.add_sparse_product("seen", pooling, "inputs", "pooling")
        else:
            code.add(f"copy(seen, {self.seen}, inputs);")
        code.each(count, f"inputs[{self.readings} + i] = seen[{self.seen} + i] = set_points[i];")
        code.add(*["(void)set_points;"] * (not count))
        code.add(f"copy(memory, {memory}, inputs + {self.told});" if memory else "(void)memory;")
        code.each(lagged, f"seen[{self.seen + count} + i] = memory[{self.tracked_from} + i];")

    def _network(self) -> str:
        """Compute `drives`, and return the name of the last layer's input."""
        code, layers, source = self.code, self.feedback.layers, "inputs"
        code.section("The network. Outside the horizon, it acts as in the middle of it.")
        code.add(f"const float progress = t / {literal(self.parts['horizon'])};")
        for number, (weight, bias) in enumerate(zip(layers.weights, layers.biases, strict=True), start=1):
            name = "drives" if number == len(layers.weights) else f"layer_{number}"
            code.start(name, bias[None], f"bias_{number}")
            if number == 1:
                code.add("const float phase = progress >= 0 && progress <= 1 ? 2 * progress - 1 : 0;")
                code.each(len(bias), f"{name}[i] += phase * {code.table('time_weight', layers.time_weight)}[i];")
            code.add_product(source, weight[None], name, f"weight_{number}")
            if name != "drives":
                code.each(len(bias), f"{name}[i] = {name}[i] < 0 ? 0 : {name}[i];")
                source = name
        return source

    def _linear(self, intake: Tensor | None) -> Gains:
        """Add the linear feedback's drives, and return its gains at the samples."""
        code, linear = self.code, self.feedback.linear
        steps = len(linear.shifts)
        period = round(self.parts["period"] / self.parts["horizon"] * steps)
        matrices = linear.matrices[::period].double()
        matrices = matrices if linear.projection is None else linear.projection.double() @ matrices
        intake = intake if linear.intake is None else linear.intake
        intake = None if intake is None else intake[::period].double()
        gains = Gains(None, matrices, linear.shifts[::period].double(), self.estimated, intake)

        code.section("The linear feedback, whose gains outside the horizon are those of its middle.")
        code.add(f"const float step = floorf(progress * {steps} + 0.01f);")
        code.add(f"const long sample = (step >= 0 && step < {steps} ? (long)step : {steps // 2}) / {period};")
        code.add("(void)sample;")
        code.start("linear", gains.shifts[:, : self.commands], "feedforward")
        source = "seen" if self.feedback.linear_sees_state else "inputs"
        code.add_product(source, gains.matrices[..., : self.commands], "linear", "gain")
        code.each(self.commands, "drives[i] += linear[i];")
        return gains

    def _limit(self) -> None:
        code, limiter, count = self.code, self.feedback.limiter, self.commands
        code.section("The commands, within the actuators' limits.")
        code.each(count, f"commands[i] = {f'memory[{self.trims_from} + i]' if self.feedback.integrator else 0};")
        code.add_product("drives", limiter.to_commands[None], "commands", "to_commands")
        if limiter.limits:
            code.table("limits", torch.stack(limiter.limits, dim=1))
            code.each(count, "commands[i] = saturate(commands[i], limits + 5 * i);")
        if limiter.step_limits:
            code.table("step_limits", torch.stack(limiter.step_limits, dim=1))
            code.add(f"float *last = memory + {self.tracked_from + limiter.lagged_size};")
            code.each(count, "commands[i] = last[i] + saturate(commands[i] - last[i], step_limits + 5 * i);")
            if limiter.limits:
                code.each(count, "commands[i] = clip(commands[i], limits[5 * i], limits[5 * i + 1]);")
            code.add(f"copy(commands, {count}, last);")
        if limiter.response is not None:
            code.add(f"float *lagged = memory + {self.tracked_from};")
            code.each(count, f"lagged[i] += {code.table('response', limiter.response)}[i] * (commands[i] - lagged[i]);")

    def _estimate(self, gains: Gains) -> None:
        """Advance the estimate as an observer does: by the model and the readings, and then by the drives."""
        code, limiter, count = self.code, self.feedback.limiter, self.commands
        code.section("The Kalman filter's prediction of the next sample's state.")
        affine = torch.cat([gains.matrices, gains.shifts[:, None]], dim=1)
        own, observer = affine.split([count, self.estimated], dim=2)
        observer = observer if gains.intake is None else observer - own @ gains.intake
        code.start("estimate", observer[:, -1], "drift")
        code.add_product("inputs", observer[:, :-1], "estimate", "observer")
        if gains.intake is not None:
            if self.feedback.linear.intake is None:
                code.add_product("linear", gains.intake, "estimate", "intake")
            else:
                code.add_product("commands", limiter.from_commands.double() @ gains.intake, "estimate", "intake")
        code.add(f"copy(estimate, {self.estimated}, memory);")

    def _filter(self, filters: Gains) -> None:
        code = self.code
        code.section("The learned filters.")
        code.start("filtered", filters.shifts, "filter_shift")
        code.add_product("inputs", filters.matrices[:, : self.told], "filtered", "filter_intake")
        code.add_product(f"memory + {self.estimated}", filters.matrices[:, self.told :], "filtered", "filter_decay")
        code.add(f"copy(filtered, {filters.memory_size}, memory + {self.estimated});")

    def _write(self, hidden: str) -> None:
        code, (weight, bias, scale) = self.code, self.feedback.layers.writer
        code.section("What the network adds to the memory.")
        code.start("written", bias[None], "writer_bias")
        code.add_product(hidden, weight[None], "written", "writer_weight")
        code.each(len(bias), f"memory[i] += {code.table('writer_scale', scale)}[i] * tanhf(written[i]);")

    def _integrate(self) -> None:
        code, integrator, count = self.code, self.feedback.integrator, self.commands
        code.section("Integral action, once the horizon has passed.")
        code.add("if (progress < 1) return;")
        code.start("steps", integrator.shift[None], "integrator_shift")
        code.add_product("seen", integrator.matrix[None], "steps", "integrator")
        code.table("longest_step", integrator.longest_step)
        code.each(count, "steps[i] = clip(steps[i], -longest_step[i], longest_step[i]);")
        if self.feedback.limiter.limits:
            headroom = "(steps[i] > 0 ? limits[5 * i + 1] - commands[i] : commands[i] - limits[5 * i])"
            code.each(count, f"steps[i] *= {headroom} / limits[5 * i + 4] > {literal(LEAST_HEADROOM)};")
        code.each(count, f"memory[{self.trims_from} + i] += steps[i];")
