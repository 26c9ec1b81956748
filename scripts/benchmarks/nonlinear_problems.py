"""Seeded random nonlinear problems, on which a design can be held to the reference in `nonlinear_reference`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

Model = dict[str, Any]

BASIC = ("flip", "hold", "catalyst", "blowup", "heater", "harvest", "front")
"""The families that are one reaction-diffusion equation on a line."""
FURTHER = ("burgers", "kuramoto_sivashinsky", "two_fields", "plate")
ROUND = 2 * len(BASIC)
"""Each such run of seeds holds every family."""
POINTS = 32


def family(seed: int) -> str:
    """Name the seed's family. A round has the basic ones twice, but four of the second seven give way in turn."""
    return _kind(seed)[0]


def generate(seed: int) -> Model:
    """Draw the `model` section of a config, which states a problem and its hardware and nothing about training."""
    name, has_sensors = _kind(seed)
    draw = Draw(seed)
    model = FAMILIES[name](draw)
    if not has_sensors:
        return model
    # Two sensors cannot observe all the unstable modes of a ring or a square.
    count = 3 if name in ("kuramoto_sivashinsky", "plate") else draw.count()
    sensors: dict[str, Any] = {"count": count, "noise": draw(0.015, 0.06)}
    if name == "two_fields":
        sensors["fields"] = ["v"]
    return model | {"sensors": sensors, "policy": {"memory": True}}


def generate_on_rig(seed: int) -> Model:
    """Draw the same problem with actuators that lag by one to three steps, and need several for a usual command."""
    model, draw = generate(seed), Draw(seed + 10**6)
    dt, actuators = model["problem"]["dt"], model["actuators"]
    usual = actuators.get("command_limits", [0.1 / dt])[-1]
    actuators |= {"lag": _short(dt * draw(1, 3)), "rate_limit": _short(usual / dt / draw(2, 6))}
    return model


def _kind(seed: int) -> tuple[str, bool]:
    """Return the family, and whether the problem has sensors, which alternates from round to round."""
    turn, slot = divmod(seed, ROUND)
    further = (slot - len(FURTHER) * turn) % len(BASIC)
    if slot >= len(BASIC) and further < len(FURTHER):
        return FURTHER[further], (further + turn) % 2 == 1
    return BASIC[slot % len(BASIC)], (slot + turn) % 2 == 1


class Draw:
    """Draws a problem's parameters, log-uniformly between two bounds."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng([seed, 13])

    def __call__(self, low: float, high: float) -> float:
        return _short(math.exp(self.random.uniform(math.log(low), math.log(high))))

    def count(self) -> int:
        return int(self.random.integers(2, 4))


def flip(draw: Draw) -> Model:
    """Carry a bistable field from -1 to +1, which pays only by nucleating a front."""
    length, rate = draw(5.5, 9), draw(0.9, 1.6)
    reaction = f"{rate} * (u - u^3) + {_short(rate * draw(0.08, 0.2))}"
    equation = _reacting(draw(0.08, 0.25), reaction, "neumann", f"-0.9 + {_cosines(0.05, length)}")
    problem = _problem(equation, length, 0.1, draw(80, 400), draw(0.004, 0.03), [{"value": 1.0}])
    return _model(problem, draw.count(), length * draw(0.045, 0.07))


def hold(draw: Draw) -> Model:
    """Hold a bistable field at its unstable state, with limits so tight that some rollouts are lost."""
    count, rate = draw.count(), draw(0.8, 1.2)
    length = _short(count * draw(1.7, 2.2))
    width = length * draw(0.045, 0.07)
    mean_forcing = rate * draw(0.25, 0.42)
    limit = _short(mean_forcing * length / (count * width * math.sqrt(2 * math.pi)))
    equation = _reacting(draw(0.4, 0.8), f"{rate} * (u - u^3)", "neumann", _cosines(0.12, length))
    problem = _problem(equation, length, 0.1, draw(350, 900), draw(0.1, 1), [{"value": 0.0}])
    return _model(problem, count, width, command_limits=[-limit, limit])


def catalyst(draw: Draw) -> Model:
    """Hold a rod with Arrhenius heating at its unstable state."""
    length = draw(2.8, 3.5)
    reaction = f"{draw(42, 58)} * (exp(-4 / max(1 + u, 0.1)) - exp(-4)) - 2 * u"
    initial = f"{draw(0.35, 0.55)} * sin(pi * x / {length}) + {_sines(0.18, length)}"
    equation = _reacting(draw(0.65, 1.1), reaction, "dirichlet", initial)
    problem = _problem(equation, length, 0.04, draw(80, 300), draw(0.01, 0.1), [{"value": 0.0}])
    return _model(problem, draw.count(), length * draw(0.045, 0.075))


def blowup(draw: Draw) -> Model:
    """Calm a field that reaches infinity within the horizon if it is left alone."""
    length, rate = draw(5, 8), draw(0.8, 1.3)
    slowest_decay = draw(0.24, 0.34)
    initial = f"{_short(draw(0.55, 0.7) / rate)} * sin(pi * x / {length}) + {_sines(0.1, length)}"
    equation = _reacting(slowest_decay * (length / math.pi) ** 2, f"{rate} * u^2", "dirichlet", initial)
    problem = _problem(equation, length, 0.1, draw(200, 500), draw(0.04, 0.3), [{"value": 0.0}])
    return _model(problem, draw.count(), length * draw(0.055, 0.08))


def heater(draw: Draw) -> Model:
    """Keep two stretches of a radiating rod warm, with heaters that cannot cool."""
    length = draw(3, 6)
    equation = _reacting(draw(0.15, 0.5), f"-{draw(0.08, 0.22)} * (u^4 - 1)", "neumann", f"1 + {_cosines(0.1, length)}")
    targets = [
        _target(length, low, low + draw(0.15, 0.3), draw(1.2, 1.6)) for low in (draw(0.04, 0.2), draw(0.55, 0.7))
    ]
    problem = _problem(equation, length, 0.06, draw(60, 400), draw(0.3, 3), targets)
    return _model(problem, draw.count(), length * draw(0.045, 0.075), command_limits=[0.0, draw(1.5, 4)])


def harvest(draw: Draw) -> Model:
    """Clear one end of a logistic population and spare the other, with a gain that vanishes with the population."""
    length = draw(6, 9.5)
    initial = f"0.8 + {_cosines(0.08, length)}"
    equation = _reacting(draw(0.18, 0.45), f"{draw(0.7, 1.2)} * u * (1 - u)", "neumann", initial, gain="u")
    targets = [_target(length, 0, draw(0.18, 0.32), 0.0), _target(length, draw(0.45, 0.6), 1, 1.0)]
    problem = _problem(equation, length, 0.1, draw(35, 150), draw(0.15, 0.7), targets)
    return _model(problem, draw.count(), length * draw(0.05, 0.07))


def front(draw: Draw) -> Model:
    """Push a bistable front back against its drift, and keep it there."""
    length, rate, diffusivity = draw(6, 9), draw(2, 3.5), draw(0.2, 0.45)
    steepness = _short(math.sqrt(rate / (2 * diffusivity)))
    initial = f"1 / (1 + exp({steepness} * (x - {_short(length * draw(0.45, 0.6))} - normal(0, 1) * {draw(0.2, 0.5)})))"
    equation = _reacting(diffusivity, f"{rate} * u * (1 - u) * (u - {draw(0.25, 0.4)})", "neumann", initial)
    goal = draw(0.25, 0.4)
    targets = [_target(length, 0, goal - 0.08, 1.0), _target(length, goal + 0.08, 1, 0.0)]
    problem = _problem(equation, length, 0.1, draw(150, 600), draw(0.02, 0.2), targets)
    return _model(problem, draw.count(), length * draw(0.045, 0.07))


def burgers(draw: Draw) -> Model:
    """Slow one stretch of a viscous stream and speed up another. The grid resolves it without upwinding."""
    length = draw(0.8, 1.3)
    arguments = {
        "viscosity": _short(length * draw(0.06, 0.09)),
        "boundary": {"dirichlet": 1.0},
        "initial": f"1 + {_sines(0.12, length)}",
    }
    speeds = draw.random.permutation([draw(0.2, 0.5), draw(1.4, 1.8)]).tolist()
    lows = (draw(0.18, 0.3), draw(0.6, 0.72))
    targets = [_target(length, low, low + 0.14, speed) for low, speed in zip(lows, speeds, strict=True)]
    equation = {"class_path": "Burgers", "init_args": arguments}
    problem = _problem(equation, length, _short(0.016 * length), draw(20, 100), draw(0.3, 3), targets)
    return _model(problem, draw.count(), length * draw(0.05, 0.08))


def kuramoto_sivashinsky(draw: Draw) -> Model:
    """Flatten a flame front on a short ring, on which one or two wavelengths grow."""
    length, size = draw(10, 16), draw(0.25, 0.45)
    waves = [f"{wave}({number} * pi * x / {length})" for number in (2, 4) for wave in ("sin", "cos")]
    equation = {"class_path": "KuramotoSivashinsky", "init_args": {"initial": _random_sum(size, waves)}}
    problem = _problem(equation, length, 0.15, draw(60, 300), draw(0.01, 0.08), [{"value": 0.0}], steps=60)
    return _model(problem, 3, length * draw(0.05, 0.08))


def two_fields(draw: Draw) -> Model:
    """Block a FitzHugh-Nagumo pulse before it reaches the far end of a fibre."""
    length = draw(5.5, 7.5)
    voltage = {
        "diffusivity": draw(0.4, 0.65),
        "reaction": f"{draw(3.5, 4.5)} * v * (1 - v) * (v - {draw(0.08, 0.14)}) - w",
        "initial": f"1 / (1 + exp(3 * (x - {_short(length * draw(0.25, 0.33))} - normal(0, 1) * {draw(0.15, 0.3)})))",
    }
    recovery = {"reaction": f"{draw(0.08, 0.16)} * (v - 0.5 * w)"}
    equation = {"class_path": "CoupledFields", "init_args": {"fields": {"v": voltage, "w": recovery}}}
    targets = [_target(length, draw(0.5, 0.62), 1, 0.0) | {"field": "v"}]
    problem = _problem(equation, length, 0.1, draw(600, 2500), draw(0.03, 0.3), targets, steps=60)
    return _model(problem, draw.count(), length * draw(0.045, 0.07), field="v")


def plate(draw: Draw) -> Model:
    """Keep an Allen-Cahn mixture on a square from separating, under correlated noise."""
    rate, points = draw(3, 5), int(draw.random.integers(10, 13))
    initial = _random_sum(draw(0.12, 0.22), ["1", "cos(pi * x)", "cos(pi * y)"])
    equation = _reacting(rate * draw(0.65, 1.1) / math.pi**2, f"{rate} * (u - u^3)", "neumann", initial)
    problem = _problem(equation, 1.0, 0.02, draw(15, 60), draw(0.015, 0.15), [{"value": 0.0}])
    problem |= {"grid": {"length": [1.0, 1.0], "points": [points, points]}, "correlation_length": draw(0.1, 0.2)}
    return _model(problem, 3, draw(0.14, 0.2))


FAMILIES: dict[str, Callable[[Draw], Model]] = {
    make.__name__: make
    for make in (flip, hold, catalyst, blowup, heater, harvest, front, burgers, kuramoto_sivashinsky, two_fields, plate)
}


def _model(problem: Model, count: int, width: float, **more: Any) -> Model:
    actuators = {"count": count, "width": _short(width), "min_spacing": _short(width), **more}
    return {"problem": problem, "actuators": actuators}


def _problem(
    equation: Model, length: float, dt: float, rho: float, kappa: float, targets: list[Model], steps: int = 50
) -> Model:
    return {
        "equation": equation,
        "grid": {"length": length, "points": POINTS},
        "horizon": round(steps * dt, 9),
        "dt": dt,
        "rho": rho,
        "cost": {"kappa": kappa, "targets": targets},
    }


def _reacting(diffusivity: float, reaction: str, boundary: str, initial: str, **more: str) -> Model:
    arguments = {"diffusivity": _short(diffusivity), "reaction": reaction, "boundary": boundary, "initial": initial}
    return {"class_path": "ReactionAdvectionDiffusion", "init_args": arguments | more}


def _target(length: float, low: float, high: float, value: float) -> Model:
    """State a target between two shares of the length."""
    return {"region": [_short(low * length), _short(high * length)], "value": value}


def _cosines(size: float, length: float) -> str:
    return _random_sum(size, ["1", f"cos(pi * x / {length})", f"cos(2 * pi * x / {length})"])


def _sines(size: float, length: float) -> str:
    return _random_sum(size, [f"sin(pi * x / {length})", f"sin(2 * pi * x / {length})"])


def _random_sum(size: float, modes: list[str]) -> str:
    return " + ".join(f"normal(0, {size}) * {mode}" for mode in modes)


def _short(number: float) -> float:
    """Round to three digits, so that a config stays readable."""
    return float(f"{number:.3g}")
