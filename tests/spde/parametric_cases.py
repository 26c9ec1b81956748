"""Systems of every kind whose arguments name the parameters a, in [0.5, 2], and b, in [0.2, 0.6]."""

import math

import numpy as np
import torch

from codesign import Equation, Plant
from tests import meshes
from tests.helpers import equation

RAD = "ReactionAdvectionDiffusion"
RANGES = {"a": (0.5, 2.0), "b": (0.2, 0.6)}


class Fisher(Equation):
    """Has no type hints, computes from its arguments, and picks its field out of the state."""

    def __init__(self, diffusivity=1.0, rate=1.0, initial=0.3, boundary="neumann"):
        self.diffusivity, self.rates = math.sqrt(diffusivity), {"growth": math.exp(rate)}
        self.initial, self.boundary = initial, boundary

    def linear(self, domain):
        return domain.diffusion(self.diffusivity * (1 + domain.coordinates["x"].numpy()))

    def nonlinear(self, state, t, domain):
        u = state[:, 0]
        return (self.rates["growth"] * u * (1 - u))[:, None]


class Scalar(Fisher):
    """Needs its argument to be a plain number in every step."""

    def nonlinear(self, state, t, domain):
        return math.sin(self.rates["growth"]) * torch.tanh(state)


class Writer(Equation):
    """Writes its argument into an expression."""

    def __init__(self, amplitude: float = 1.0):
        self.boundary = {"dirichlet": f"{amplitude} * sin(20 * t)"}

    def linear(self, domain):
        return domain.laplacian


class Leak(Plant):
    def __init__(self, rate: float = 1.0):
        self.rate = rate

    def reset(self, batch):
        return np.ones((batch, 1, 13))

    def step(self, state, forcing, t):
        return state + 0.02 * (forcing[:, None] - self.rate * state)


def own(kind, **arguments):
    return {"class_path": f"{__name__}.{kind.__name__}", "init_args": arguments}


def on(system, **problem):
    cost = {"weight": 100.0, "targets": [{"value": 0.5}]}
    return {"equation": system, "grid": {"points": 13}, "horizon": 0.08, "dt": 0.02, "cost": cost} | problem


def matrices(**arguments):
    """A ring of springs between the nodes of a small mesh."""
    ring = 3 * np.eye(16) - np.roll(np.eye(16), 1, 0) - np.roll(np.eye(16), -1, 0)
    system = equation("MatrixModel", mass=(np.eye(16) / 16).tolist(), stiffness=ring.tolist(), order=2, **arguments)
    return on(system, mesh=meshes.even(4))


HUMP, PLANE, MESH = "sin(pi * x)", {"points": [6, 7]}, meshes.uneven(6, groups={"hot": "x > 0.6"})
ROBIN = {"left": {"dirichlet": "b + a * sin(20 * t)"}, "all": {"robin": {"coefficient": "a", "value": "b * cos(t)"}}}
ON_A_MESH = {"x < 0.01": ROBIN["left"], "all": ROBIN["all"]}
RADIATING = {"left": {"dirichlet": "a * u_x / 50"}, "all": {"neumann": "-b * (u^4 - 0.5)"}}
FREE_END = {"left": "clamped", "right": "free"}
PAIR = {
    "p": {"diffusivity": "a", "reaction": "-b * q", "boundary": {"dirichlet": "b"}, "initial": "a * x"},
    "q": {"diffusivity": 0.1, "reaction": "p", "capacity": "a"},
}
WARM = {"weight": 100.0, "targets": [{"value": 294.0}]}

CASES = {
    "heat": on(equation("Heat", diffusivity="a", initial=f"b * {HUMP}")),
    "heat, boundary": on(equation("Heat", diffusivity="2 * b", boundary=ROBIN, initial="normal(a, b)")),
    "heat, only the boundary's values": on(
        equation("Heat", boundary={"left": {"dirichlet": "a"}, "all": {"neumann": "b * t"}})
    ),
    "heat, plane": on(equation("Heat", diffusivity="a * b", initial=HUMP), grid=PLANE),
    "heat, plane, boundary": on(equation("Heat", diffusivity="b", boundary=ROBIN), grid=PLANE),
    "heat, long line": on(equation("Heat", diffusivity="b", boundary=ROBIN, initial=HUMP), grid={"points": 300}),
    "heat, mesh": on(equation("Heat", diffusivity="b", boundary=ON_A_MESH, initial=HUMP), mesh=MESH),
    "nagumo": on(equation("Nagumo", diffusivity="a", alpha="-b")),
    "burgers": on(equation("Burgers", viscosity="b / 4", boundary={"dirichlet": "a"}, initial=f"a * (1 + {HUMP} / 9)")),
    "kuramoto-sivashinsky": on(
        equation("KuramotoSivashinsky", initial="a * sin(x) + b"), grid={"length": 22, "points": 16}
    ),
    "ginzburg-landau": on(
        equation("GinzburgLandau", mu0="b", velocity="a + 0.4j", saturation="b - 0.1j", initial="exp(-x^2)"),
        grid={"length": 10.0, "origin": -5.0, "points": 13},
    ),
    "complex, boundary": on(equation(RAD, diffusivity="a + 0.5j", boundary={"dirichlet": "b * (1 + 9j * t)"})),
    "wave": on(equation("Wave", speed="a", damping="b", reaction="-b * u^3", initial=HUMP)),
    "wave, mesh": on(equation("Wave", speed="a", damping="b * x", initial=HUMP), mesh=meshes.uneven(19)),
    "beam": on(equation("Beam", stiffness="a", kelvin_voigt="b / 100")),
    "cantilever": on(equation("Beam", stiffness="a", viscous="b", boundary=FREE_END)),
    "beam, tapered": on(equation("Beam", stiffness="(1 - b * x)^3", mass="a * (1 - b * x)", boundary=FREE_END)),
    "terms": on(
        equation(RAD, diffusivity="a * (1 + x)", velocity="b", reaction="-a * u^3", gain="1 + b * u", capacity="1 + b")
    ),
    "only explicit terms": on(equation(RAD, reaction="-a * u + exp(-(t - b)^2) + b * integral(u)", gain="b")),
    "upwinding that sets in": on(equation(RAD, diffusivity=0.05, velocity="a", reaction="b", initial=HUMP)),
    "explicit advection": on(equation(RAD, diffusivity="b / 9", velocity="a * u", initial=HUMP)),
    "radiation": on(equation(RAD, diffusivity="a", capacity="1 + b", boundary=RADIATING, initial=1.0)),
    "varying diffusivity": on(
        equation(RAD, diffusivity="a + u^2", capacity="1 + b * u^2", boundary=ROBIN, initial=HUMP)
    ),
    "varying diffusivity, mesh": on(equation(RAD, diffusivity="b + u^2", boundary=ON_A_MESH, initial=HUMP), mesh=MESH),
    "by region": on(equation(RAD, diffusivity={"hot": "a", "all": "b"}, initial={"hot": "b", "all": 0}), mesh=MESH),
    "offset": on(
        equation(
            RAD, diffusivity="a", initial="293 + b", boundary={"dirichlet": "293 + a * t"}, reaction="b * (290 - u)"
        ),
        cost=WARM,
    ),
    "two fields": on(equation("CoupledFields", fields=PAIR), noise={"q": 1.0}),
    "arm": on(
        equation(
            "SoftArm",
            stiffness="(1 - b * x)^4",
            mass="(1 - b * x)^2",
            tip_mass="a / 9",
            gravity=[0, "-a"],
            direction="b",
            kelvin_voigt="a / 50",
            initial="b",
        ),
        grid={"points": 7},
        dt=0.005,
        horizon=0.02,
    ),
    "matrices": matrices(damping=["a", 0.001], load="b * x", initial="a * y"),
    "own class": on(own(Fisher, diffusivity="a", rate="b", initial="a / 4", boundary=ROBIN)),
}
"""These have gradients, so their parameters may be learned too."""

INTERFACE = on(equation(RAD, diffusivity="where(x < b, 0.1, 1)", reaction="a", initial=HUMP))
ONLY_DRAWN = {
    "own class, plain numbers": on(own(Scalar, diffusivity="a", rate="b")),
    "own class, written expressions": on(own(Writer, amplitude="a * b")),
    "plant": on(own(Leak, rate="a + b")),
}
