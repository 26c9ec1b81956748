"""Arms in space for tests, and a solver of their statics that shares nothing with the product's."""

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from codesign.config.files import merge
from tests.helpers import equation, make_loop

POSITIONS = ["position_x", "position_y", "position_z"]
RUBBER = {"radius": 0.02, "youngs_modulus": 2e6, "kelvin_voigt": 0.05, "viscous": 0.3}


def arm(points=9, horizon=0.2, dt=0.05, length=0.4, actuators=None, sensors=None, problem=None, **arguments):
    targets = [{"region": [length, length], "field": "position_x", "value": 0.1}]
    stated = {
        "equation": equation("CosseratArm", **RUBBER | arguments),
        "grid": {"length": length, "points": points},
        "horizon": horizon,
        "dt": dt,
        "cost": {"weight": 100.0, "effort": 1e-6, "targets": targets},
    }
    return {
        "problem": merge(stated, problem or {}),
        "actuators": actuators or {"count": 3, "kind": "tendon"},
        "sensors": sensors or {},
        "policy": {"hidden": [8]},
    }


def under_commands(model, commands=None, dtype=torch.float64):
    """The loop, and each field's (steps + 1, nodes) values under constant commands."""
    loop = make_loop(model, dtype)
    noise, basis = loop.sample((0,), range(1)), loop.basis()
    with torch.no_grad():
        if commands is not None:
            noise.forcing.add_(torch.tensor(commands, dtype=dtype) @ basis.from_commands @ basis.fields)
        states = loop.run_uncontrolled(noise).states[:, 0].numpy()
    return loop, dict(zip(loop.task.fields, states.swapaxes(0, 1), strict=True))


def tips(fields):
    return np.stack([fields[name][:, -1] for name in POSITIONS], axis=1)


def shot_tip(length, turning, sliding, rest, force, steps=6):
    """The tip of a rod along z under a fixed force, from Cosserat's equations by shooting on the base's moment."""

    def end(base_moment, load):
        def slopes(_, values):
            place, frame = values[:3], values[3:].reshape(3, 3)
            x, y, z = rest + frame.T @ (base_moment - np.cross(place, load)) / turning
            tangent = frame @ (frame.T @ load / sliding + [0, 0, 1])
            return [*tangent, *(frame @ [[0, -z, y], [z, 0, -x], [-y, x, 0]]).ravel()]

        return solve_ivp(slopes, (0, length), [0, 0, 0, *np.eye(3).ravel()], rtol=1e-9, atol=1e-12).y[:3, -1]

    tip = end(np.zeros(3), np.zeros(3))
    for load in np.outer(np.arange(1, steps + 1) / steps, force):
        tip = fsolve(lambda own, load=load: end(np.cross(own, load), load) - own, tip, xtol=1e-7)
    return tip
