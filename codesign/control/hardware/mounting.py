"""Mounts muscles and gauges on an arm in space. Each gets a field of the system, and what is left open is learned."""

import math
import re
from dataclasses import replace
from itertools import zip_longest
from typing import Any

from codesign.control.actuators import MOUNTING, MUSCLES, Actuators
from codesign.control.problem import Problem
from codesign.control.sensors import Sensors
from codesign.errors import require, under
from codesign.profiles.parameters import learned_of
from codesign.space.grid import as_list
from codesign.spde.system import Unfilled

GENERATED = re.compile(rf"({'|'.join((*MUSCLES, 'gauge'))})_\d+_({'|'.join(MOUNTING)}|share)")
"""The names of the parameters that stand for what `fit` chooses of a mount."""
OPEN_SHARE = {"start": 0.8, "bounds": [0.0, 0.9]}
"""How far from the axis a tendon runs unless that is stated, as a share of the radius."""
CHAMBER_SHARE = 0.5
OPEN_WINDING = {"start": 0.0, "bounds": [-math.pi, math.pi]}
RING = 3
"""The fewest tendons, chambers or gauges that serve every direction. They start in rings of so many or more."""

Mount = dict[str, Any]


def mounted(problem: Problem, actuators: Actuators, sensors: Sensors) -> Problem:
    """Return the problem whose system has that hardware. One that has it already is only brought up to date."""
    if not problem.equation.takes_mounts:
        _refuse_mounts(problem, actuators, sensors)
        return problem
    names = muscle_fields(actuators)
    mounts = {name: _muscle(actuators, number) for number, name in enumerate(names) if name}
    mounts |= {name: _gauge(sensors, number, actuators) for number, name in enumerate(gauge_fields(sensors, actuators))}
    arguments, parameters = problem.equation._init_args, dict(problem.parameters)
    for name, mount in mounts.items():
        message = f"is missing, but {name} is placed by it. Give that, or state the offset."
        require("share" not in mount or arguments["radius"] is not None, "problem.equation.init_args.radius", message)

    for name, stated in problem.parameters.items():
        if GENERATED.fullmatch(str(name)) and isinstance(stated, dict):
            del parameters[name]
    for name, mount in mounts.items():
        for key in [key for key, stated in mount.items() if _is_learned(stated)]:
            parameters.setdefault(f"{name}_{key}", mount[key])  # a number that the user gives it stays
            mount[key] = f"{name}_{key}"
    if (mounts, parameters) == (arguments["mounts"], problem.parameters) and problem.noise is not None:
        return problem
    equation = Unfilled(problem.equation._class, arguments | {"mounts": mounts})
    return replace(problem, equation=equation, parameters=parameters, noise=problem.noise or 0.0)


def muscle_fields(actuators: Actuators) -> list[str | None]:
    """Name each muscle's field. Moments or couples about one stated axis share theirs. Other actuators have None."""
    fields: dict[Any, str] = {}
    names: list[str | None] = []
    for number, kind in enumerate(actuators.kinds):
        stated = [actuators.stated_for(number, key) for key in MUSCLES.get(kind, ())]
        is_fixed = actuators.stated_for(number, "angle") is not None and not any(map(_is_learned, stated))
        key = (kind, repr(stated)) if kind in ("moment", "couple") and is_fixed else number
        names.append(fields.setdefault(key, f"{kind}_{number + 1}") if kind in MUSCLES else None)
    return names


def gauge_fields(sensors: Sensors, actuators: Actuators) -> list[str]:
    count = actuators.count if sensors.on_actuators else sensors.placed
    return [f"gauge_{number + 1}" for number in range(count)] if sensors.kind == "strain" else []


def driven_fields(problem: Problem, actuators: Actuators) -> list[str]:
    """Return the field that each actuator drives, or nothing if that is left to the system."""
    stated = as_list(actuators.field, actuators.count) if actuators.field else []
    if not problem.equation.takes_mounts:
        return stated
    names = [own or other for own, other in zip_longest(muscle_fields(actuators), stated)]
    kinds = ", ".join(MUSCLES)
    message = f"must be one of {kinds} for this arm. For a force, name velocity_x, _y or _z as the field."
    require(all(names), "actuators.kind", message)
    return [str(name) for name in names]


def rings(count: int) -> list[list[int]]:
    """Split so many pieces into rings round the arm, from the tip to the base. Any that are left over join the last."""
    numbers = list(range(count))
    whole = [numbers[first : first + RING] for first in range(0, max(count - RING + 1, 1), RING)]
    return [*whole[:-1], numbers[whole[-1][0] :]]


def _open_angle(number: int, count: int, whole_turn: float = 2 * math.pi) -> dict[str, Any]:
    """Spread each ring evenly, and turn every other one so that its pieces lie between those of its neighbours."""
    ((place, ring),) = [(place, ring) for place, ring in enumerate(rings(count)) if number in ring]
    start = whole_turn * (ring.index(number) + place % 2 / 2) / len(ring)
    return {"start": start, "bounds": [start - math.pi, start + math.pi]}


def _muscle(actuators: Actuators, number: int) -> Mount:
    kind = actuators.kinds[number]
    mount = {key: own for key in MUSCLES[kind] if (own := actuators.stated_for(number, key)) is not None}
    peers = [own for own, other in enumerate(actuators.kinds) if other == kind]
    works_both_ways = kind in ("moment", "couple")
    mount.setdefault("angle", _open_angle(peers.index(number), len(peers), math.pi * (2 - works_both_ways)))
    if kind == "tendon":
        mount.setdefault("winding", dict(OPEN_WINDING))
    if "offset" in MUSCLES[kind] and "offset" not in mount:
        mount["share"] = dict(OPEN_SHARE) if kind == "tendon" else CHAMBER_SHARE
    return _checked(mount, "actuators")


def _gauge(sensors: Sensors, number: int, actuators: Actuators) -> Mount:
    count, mount = len(gauge_fields(sensors, actuators)), dict[str, Any]()
    for key in ("angle", "offset"):
        stated = getattr(sensors, key)
        message = f"must be one value, or one for each of the {count} sensors."
        require(not isinstance(stated, list) or len(stated) == count, f"sensors.{key}", message)
        if (own := stated[number] if isinstance(stated, list) else stated) is not None:
            mount[key] = own
    mount.setdefault("angle", _open_angle(number, count, 2 * math.pi if count > 2 else math.pi))
    return _checked(mount if "offset" in mount else mount | {"share": 1.0}, "sensors")


def _is_learned(stated: Any) -> bool:
    return isinstance(stated, dict) and "values" not in stated


def _checked(mount: Mount, group: str) -> Mount:
    """Refuse a faulty {start, bounds}, or an angle that seems to be in degrees, under the key where it was stated."""
    for key, stated in mount.items():
        if _is_learned(stated):
            with under(f"{group}.{key}"):
                learned_of(stated)
    angle = mount["angle"].get("start") if isinstance(mount["angle"], dict) else mount["angle"]
    message = "is in radians, and this is over two turns. For degrees, write it like 120 * pi / 180."
    require(not isinstance(angle, int | float) or abs(angle) <= 4 * math.pi, f"{group}.angle", message)
    return mount


def _refuse_mounts(problem: Problem, actuators: Actuators, sensors: Sensors) -> None:
    needs = f"needs a CosseratArm, not a {problem.equation._class.__name__}."
    for kind in set(actuators.kinds) & set(MUSCLES) - {"moment"}:
        require(False, "actuators.kind", f"a {kind} {needs}")
    for group, hardware in (("actuators", actuators), ("sensors", sensors)):
        for key in MOUNTING:
            require(getattr(hardware, key, None) is None, f"{group}.{key}", f"{needs} Leave it out.")
