"""Traces a controller's own `step`, and writes that as the body of a C function."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from codesign.backends.native.operations import translate
from codesign.backends.native.program import Program
from codesign.backends.native.tracing import Trace, tracing_mode
from codesign.control.controller import Controller
from codesign.control.policies.feedback import Feedback
from codesign.exports.c_program import CProgram, literal
from codesign.exports.c_statements import Section, Statements
from codesign.exports.compact_gains import CompactGains

INPUTS = ("readings", "time", "last", "set_points")
"""The arrays that hold the arguments of `Controller.step`."""
COMMENTS = {
    "network": "The network. Outside the horizon, it acts as in the middle of it.",
    "linear": "The linear feedback, and any estimate of the state that it keeps.",
    "integrator": "Integral action, once the horizon has passed.",
    "limiter": "The commands, within the actuators' limits.",
}


class _Marked:
    """Stands in for a part of a feedback, and announces each call to it."""

    def __init__(self, part: Any, announce: Callable[[], None]) -> None:
        self._part, self._announce = part, announce

    def __call__(self, *arguments: Any) -> Any:
        self._announce()
        return self._part(*arguments)

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._part, name)
        return _Marked(member, self._announce) if callable(member) else member


class TracedStep(Controller):
    """A controller whose linear feedback is compact, and which notes where each part's instructions begin.

    The constructor raises whatever tracing raises. `code` holds the C statements.

    Args:
        intake: How drives move the Kalman filter, if there is one.
    """

    def __init__(self, controller: Controller, intake: Tensor | None) -> None:
        super().__init__(controller.get_extra_state(), controller.network)
        parts, self.program = self._parts, Program(brought=len(INPUTS))
        self.trace = Trace(self.program, [], translate)
        self.sections: dict[int, Section] = {0: ("seen", "What the controller sees.")}
        self.steps = 1 if parts["linear"] is None else len(parts["linear"]["shifts"])
        self.sample_steps = round(parts["period"] / parts["horizon"] * self.steps)
        self.marked = self._marked(super()._feedback, intake)

        seen = parts["level" if parts["probes"] is None else "sensor_level"].shape[1:]
        shapes = [seen, (), (self.marked.memory_size,), (len(parts["set_points"]),)]
        with tracing_mode():
            results = self.step(*map(self._loaded, range(len(INPUTS)), shapes))
            commands, memory = (self.trace.lift(each, torch.float32).numbers for each in results)
        self.readings, self.commands, self.memory_size = math.prod(seen), commands.size, memory.size
        self.code = CProgram(dict(self._named_tensors()))
        Statements(self.code, self.program, INPUTS, self.sections).write({"commands": commands, "memory": memory})
        self.code.lines[:0] = self._preamble("\n".join(self.code.lines))

    @property
    def _feedback(self) -> Feedback:
        return self.marked

    def _marked(self, feedback: Any, intake: Tensor | None) -> Feedback:
        if feedback.linear is not None:
            feedback = replace(
                feedback, linear=CompactGains(feedback.linear, intake, self.sample_steps, self.trace.entry)
            )
        present = {name: part for name in COMMENTS if (part := getattr(feedback, name)) is not None}
        return replace(feedback, **{name: _Marked(part, partial(self._begin, name)) for name, part in present.items()})

    def _begin(self, name: str) -> None:
        self.sections[len(self.program.instructions)] = name, COMMENTS[name]

    def _loaded(self, array: int, shape: tuple[int, ...]) -> Tensor:
        return self.trace.wrap(self.program.load(array, math.prod(shape), torch.float32), (1, *shape), torch.float32)

    def _named_tensors(self) -> Iterator[tuple[str, np.ndarray]]:
        """Name the controller's tensors by their place in it, as in limiter_to_commands or network_head_weight."""
        waiting: list[tuple[str, Any]] = list(self._parts.items())
        waiting.append(("network", self.network.state_dict() if self.network else None))
        for name, value in waiting:
            if isinstance(value, Tensor) and value.is_floating_point() and value.numel():
                yield re.sub(r"\W", "_", name, flags=re.ASCII), value.numpy()
            elif isinstance(value, dict | list):
                members = value.items() if isinstance(value, dict) else enumerate(value, start=1)
                waiting += [(f"{name}_{key}", member) for key, member in members]

    def _preamble(self, body: str) -> list[str]:
        """Declare what the body reads of the arguments. The memory is copied, since the body overwrites it."""

        def uses(name: str) -> bool:
            return bool(re.search(rf"\b{name}\b(?![^\n]*\*/)", body))

        lines, steps, size = [], self.steps, self.memory_size
        if uses("time"):
            lines.append("const float time[1] = {t};")
        if uses("last"):
            lines += [f"float last[{size}];", f"for (long i = 0; i < {size}; i++) last[i] = memory[i];"]
        if uses("sample"):
            lines += [
                "/* Outside the horizon, the gains are those of its middle. */",
                f"const float step = floorf(t / {literal(self._parts['horizon'])} * {steps} + 0.01f);",
                f"const long sample = (step >= 0 && step < {steps} ? (long)step : {steps // 2}) / {self.sample_steps};",
            ]
        unused = [name for name in ("readings", "set_points", "memory") if not uses(name)]
        unused += ["t"] * (not (uses("time") or uses("sample")))
        return [*lines, *(f"(void){name};" for name in unused), ""]
