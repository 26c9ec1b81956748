"""Reads the disturbances and references that a problem states."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from codesign.errors import require, suggest, under
from codesign.formats.tables import is_table_file, is_time_table, read_time_table
from codesign.profiles.distributions import Distribution
from codesign.profiles.expressions import DRAWS, scalar, signal_text
from codesign.profiles.parameters import Parameters
from codesign.profiles.sources import Band, Formula, Recorded, Source

SOURCES = ("value", "file", "noise")
KEYS = (*SOURCES, "band", "measured")


class StatedSignals:
    """The set points and the signals of a problem, with the measured ones first.

    Attributes:
        sources: A number, an expression or another source for each name.
        keys: The key of the problem under which each was stated.
        measured: The names of those that the controller is told.
        inlined: The signals as they were stated, with each file's table in place of its name.
    """

    def __init__(self, set_points: Mapping[str, Any], signals: Mapping[str, Any], dt: float) -> None:
        self.keys = {name: f"set_points.{name}" for name in set_points} | {name: f"signals.{name}" for name in signals}
        self.inlined: dict[str, Any] = {}
        sources: dict[str, float | str | Source] = {}
        for name, value in set_points.items():
            with under(f"set_points.{name}"):
                sources[name] = _expression(value)
        for name, stated in signals.items():
            with under(f"signals.{name}"):
                require(name not in set_points, "", "is a set point already. State it once.")
                self.inlined[name] = _inlined(name, stated)
                sources[name] = _source(self.inlined[name], dt)
        self.measured = [*set_points, *(name for name, own in self.inlined.items() if own.get("measured"))]
        self.sources = {name: sources[name] for name in self.measured} | sources

    @property
    def texts(self) -> dict[str, str]:
        """The expressions of those that have one."""
        return {name: source for name, source in self.sources.items() if isinstance(source, str)}

    def distribution(self, steps: int, dt: float, parameters: Parameters) -> Distribution:
        return Distribution(self.sources, steps, dt, parameters, self.keys, len(self.measured))

    def text_in_equation(self, name: str, parameters: Parameters) -> str:
        """Return what stands for a signal in an equation's expressions, with its first value at the middle draws."""
        source, draws = self.sources[name], torch.zeros(1, DRAWS, dtype=torch.float64, device="cpu")
        if isinstance(source, Band):
            return signal_text(name, 0.0)
        nominal = {key: scalar(value) for key, value in parameters.nominal.items()}
        with under(self.keys[name]):
            first = (source if isinstance(source, Source) else Formula(str(source))).values(draws, 1, 1.0, nominal)
            require(first.isfinite().all(), "", "is not finite at t = 0. Check each division, sqrt and log.")
        return signal_text(name, first.item())


def _expression(value: Any) -> float | str:
    require(not is_table_file(value), "", f"is a file. State it under `signals`, as {{file: {Path(str(value)).name}}}.")
    is_value = isinstance(value, int | float | str) and not isinstance(value, bool)
    require(is_value, "", f'must be a number or an expression such as "uniform(1, 2)", not {value!r:.40}.')
    return value


def _inlined(name: str, stated: Any) -> dict[str, Any]:
    """Check a signal's keys, and read its file."""
    require(isinstance(stated, dict), "", "must be a mapping, such as {value: sin(t)} or {file: recipe.csv}.")
    for key in stated:
        require(key in KEYS, str(key), f"is not a known key. {suggest(key, KEYS)}")
    given = {key: value for key, value in stated.items() if value is not None}
    require(sum(key in given for key in SOURCES) == 1, "", "needs exactly one of value, file and noise.")
    require(isinstance(given.get("measured", False), bool), "measured", "must be true or false.")
    require("noise" in given or "band" not in given, "band", "belongs to noise. Drop it, or give noise.")
    if "file" not in given or is_time_table(given["file"]):
        return given
    with under("file"):
        require(isinstance(given["file"], str | Path), "", "must name a CSV file with the columns t and value.")
        return given | {"file": read_time_table(Path(given["file"]), name)}


def _source(stated: dict[str, Any], dt: float) -> float | str | Source:
    if "value" in stated:
        with under("value"):
            return _expression(stated["value"])
    if "file" in stated:
        with under("file"):
            return _recorded(stated["file"]["times"], stated["file"]["values"])
    size, band = stated["noise"], stated.get("band")
    require(_is_number(size) and size >= 0, "noise", f"must be a root mean square of 0 or more, not {size!r:.40}.")
    is_pair = isinstance(band, list | tuple) and len(band) == 2 and all(map(_is_number, band))
    require(is_pair, "band", "must be the lowest and the highest frequency in cycles per unit of time, as in [50, 70].")
    low, high = map(float, stated["band"])
    require(0 <= low < high, "band", "must rise from 0 or more. For one tone, give a value such as sin(2 * pi * t).")
    message = f"reaches {high:g}, but steps of {dt:g} resolve only {0.5 / dt:g}. Lower dt to {0.1 / high:.2g}."
    require(high * dt <= 0.5 + 1e-9, "band", message)
    return Band(float(size), low, high)


def _recorded(times: Any, values: list[Any]) -> Recorded:
    is_paired = isinstance(times, list) and len(times) == len(values) > 0 and all(map(_is_number, times + values))
    require(is_paired, "", "needs as many times as values, all of them finite numbers.")
    for row in np.flatnonzero(np.diff(times) < 0)[:1]:
        require(False, "", f"its time goes back from {times[row]:g} to {times[row + 1]:g}. Sort the rows.")
    return Recorded(times, values)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < math.inf
