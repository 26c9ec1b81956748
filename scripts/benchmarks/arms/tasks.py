"""Generated tasks for an arm with tendons, each in three forms that leave more and more of the design to `fit`."""

import math
from typing import Any

import numpy as np

from codesign.config.files import merge
from codesign.control.hardware.mounting import rings

DESIGNS = ("even", "placed", "placed, with a designed body")
DIRECTIONS = {"hanging": [0, 0, -1], "level": [0, 1, 0], "upright": [0, 0, 1]}
GRAVITY, DENSITY, MOST_STRAIN = 9.81, 1100.0, 0.15


def arm_task(seed: int, design: str) -> dict[str, Any]:
    """Return a model whose tip must reach anywhere in a box, with an unknown payload.

    Every form has the same mass, cost, limits and markers. The even one has rings of straight tendons as far out as any
    may lie, of which the first points at the box. The others start from it.
    """
    random = np.random.default_rng(seed)
    length, count = random.uniform(0.2, 0.6), int(random.integers(3, 7))
    radius, stance = length / random.uniform(22, 40), str(random.choice(list(DIRECTIONS)))
    mass = DENSITY * math.pi * radius**2 * length
    sag = random.uniform(2, 8) if stance == "hanging" else random.uniform(0.7, 2.5)  # weight * length² / EI
    bending = mass * GRAVITY * length**2 / sag
    swing, tension = length**1.5 * math.sqrt(mass / bending), bending / (length * radius)
    azimuth, bend = random.uniform(0, 2 * math.pi), random.uniform(0.6, 1.6)
    tangent, normal = np.array(DIRECTIONS[stance], dtype=float), np.eye(3)[0]
    aside = math.cos(azimuth) * normal + math.sin(azimuth) * np.cross(tangent, normal)
    centre = 0.92 * length / bend * (math.sin(bend) * tangent + (1 - math.cos(bend)) * aside)
    reach, horizon = length * random.uniform(0.05, 0.14, 3), 4 * swing
    arm = {
        "radius": f"{3 * radius} * (1 - taper * x / {length})",
        "mass_limit": mass,
        "youngs_modulus": f"{4 * bending / (math.pi * radius**4)} * at_base^(1 - x / {length}) * at_tip^(x / {length})",
        "rest_curvature": [f"curl_1 / {length}", f"curl_2 / {length}", 0],
        "density": DENSITY,
        "kelvin_voigt": swing * random.uniform(0.03, 0.08),
        "viscous": mass / length / swing * random.uniform(0.1, 0.5),
        "gravity": [0, 0, -GRAVITY],
        "direction": tangent.tolist(),
        "tip_mass": "payload",
    }
    body = {"taper": 0.0, "at_base": 1.0, "at_tip": 1.0, "curl_1": 0.0, "curl_2": 0.0}
    targets = [
        {
            "region": [length, length],
            "field": f"position_{axis}",
            "value": f"goal_{axis}",
            "weight": f"(t / {horizon})^2",
        }
        for axis in "xyz"
    ]
    problem = {
        "parameters": body | {"payload": f"uniform(0, {mass * random.uniform(0.05, 0.3)})"},
        "set_points": {
            f"goal_{axis}": f"uniform({middle - half}, {middle + half})"
            for axis, middle, half in zip("xyz", centre, reach, strict=True)
        },
        "equation": {"class_path": "CosseratArm", "init_args": arm},
        "grid": {"length": length, "points": 13},
        "horizon": horizon,
        "dt": horizon / 40,
        "cost": {
            "weight": 1000 / (length**2 * horizon),
            "effort": 10 ** random.uniform(-2, -1) / (tension**2 * length * horizon),
            "running": f"{length} * max(strain - {MOST_STRAIN}, 0)^2",
            "targets": targets,
        },
    }
    layout = [
        (place, ring.index(own) + place % 2 / 2, len(ring)) for place, ring in enumerate(rings(count)) for own in ring
    ]
    angles = [(azimuth + 2 * math.pi * turn / size) % (2 * math.pi) for _, turn, size in layout]
    tendons = {
        "count": count,
        "kind": "tendon",
        "command_limits": [0, tension * random.uniform(3, 6)],
        "positions": [length * (1 - place / len(rings(count))) for place, _, _ in layout],
    }
    markers = {
        "positions": [length / 2, length],
        "fields": [f"position_{axis}" for axis in "xyz"],
        "noise": length / 500,
    }
    model = {"problem": problem, "actuators": tendons, "sensors": markers, "policy": {"memory": 16}}
    if design == "even":
        shares = {f"tendon_{number + 1}_share": 0.9 for number in range(count)}
        fixed = {"learn_positions": False, "angle": angles, "winding": 0.0}
        return merge(model, {"actuators": fixed, "problem": {"parameters": shares}})
    model["actuators"] = tendons | {
        "angle": [{"start": own, "bounds": [own - math.pi, own + math.pi]} for own in angles]
    }
    if design == "placed":
        return model
    bounds = {"taper": [0, 0.7], "at_base": [0.5, 2], "at_tip": [0.5, 2], "curl_1": [-2, 2], "curl_2": [-2, 2]}
    learned = {name: {"start": body[name], "bounds": own} for name, own in bounds.items()}
    return merge(model, {"problem": {"parameters": learned}})
