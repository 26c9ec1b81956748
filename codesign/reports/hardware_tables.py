"""List a design's actuators and sensors, by the numbers that they have in the drawing."""

import math

from codesign.control.actuators import Actuators
from codesign.control.units import difference_in, with_unit
from codesign.reports.entry import Entry
from codesign.reports.markup import table
from codesign.runs.record import format_layout


def hardware_tables(entry: Entry) -> str:
    return _actuators(entry) + _sensors(entry)


def _actuators(entry: Entry) -> str:
    design, found, units = entry.loop.design, entry.evaluation, entry.scene.units
    stated, unit, rows = design.actuators, units["command"], []
    for number, (point, width) in enumerate(zip(found["positions"], found["widths"], strict=True)):
        zone = stated.zone_numbers[number] - 1
        side, rate = design.placement.sides[number], stated.rate_limits[zone]
        limits = _limits(*stated.limits[zone], unit)
        if math.isfinite(rate):
            limits += f"; {with_unit(rate, difference_in(unit), 4)} per {units['t'] or 'unit of time'}"
        rows.append(
            [
                f"A{number + 1}" + f", zone {zone + 1}" * (stated.zone_count < stated.count),
                format_layout([point], unit=units["x"]) + (f", on {side}" if side else ""),
                "a point" if side and len(point) == 1 else _extent(stated, number, width, units["x"]),
                limits,
                *(with_unit(found[name][zone], unit, 4) for name in ("peak_commands", "mean_commands")),
            ]
        )
    return table(["actuator", "centre", "size", "limits", "peak |command|", "mean |command|"], rows)


def _extent(stated: Actuators, number: int, width: float, unit: str) -> str:
    kind = stated.kinds[number]
    if not stated.has_widths[number]:
        return "from the base to there" if kind == "tendon" else "a spline"
    return _size("indicator" if kind == "chamber" else stated.footprint, width, unit)


def _size(footprint: str, width: float, unit: str) -> str:
    if footprint == "indicator":
        return f"{with_unit(2 * width, unit, 4)} across"
    return f"{'Gaussian, σ =' if footprint == 'gaussian' else 'r = 1 at'} {with_unit(width, unit, 4)}"


def _limits(low: float, high: float, unit: str) -> str:
    if math.isfinite(low):
        return with_unit(f"{low:g} to {high:g}" if math.isfinite(high) else f"at least {low:g}", unit)
    return with_unit(f"at most {high:g}", unit) if math.isfinite(high) else "any size"


def _sensors(entry: Entry) -> str:
    sensed, units, task = entry.loop.design.sensed, entry.scene.units, entry.loop.task
    names = sensed.names
    errors = zip(names, sensed.errors, strict=False)  # there are none without sensors
    noise = ", ".join(with_unit(error, difference_in(units.of_reading(name)), 4) for name, error in errors)
    delay = with_unit(sensed.sensors.delay * task.dt, units["t"], 4)
    rows = []
    for number, (point, width) in enumerate(zip(entry.evaluation["sensor_positions"], sensed.widths, strict=True)):
        size = _size("gaussian", width, units["x"]) if width else "a point"
        rows.append([f"S{number + 1}", format_layout([point], unit=units["x"]), size, ", ".join(names), noise, delay])
    return table(["sensor", "centre", "size", "reads", "noise, σ", "delay"], rows)
