"""Signals in every kind of term, in every backend, and against closed forms."""

import numpy as np
import pytest
import torch

from codesign import Equation
from codesign.backends.choice import Preference, preferring
from codesign.backends.native.library import float32_kernels
from codesign.rollouts.rollout import rollout
from tests.helpers import equation, make_loop, quick_only
from tests.spde.parametric_cases import FREE_END, HUMP, MESH, RAD, Scalar, Writer, matrices, on

DT = 0.02


class Heated(Equation):
    def __init__(self, source: str = "0"):
        self.source = source

    def linear(self, domain):
        return domain.laplacian

    def nonlinear(self, state, t, domain):
        return domain.field(self.source, t) - state**3


class HeatedScalar(Scalar):
    """Is called for each value of its rate apart."""

    def __init__(self, rate=1.0, source: str = "0"):
        super().__init__(rate=rate)
        self.source = source

    def nonlinear(self, state, t, domain):
        return super().nonlinear(state, t, domain) + domain.field(self.source, t)


class HeatedWriter(Writer):
    """Is built for each value of its amplitude apart."""

    def __init__(self, amplitude: float = 1.0, source: str = "0"):
        super().__init__(amplitude)
        self.source = source

    def nonlinear(self, state, t, domain):
        return domain.field(self.source, t) - state


def mine(kind, **arguments):
    return equation(f"{__name__}.{kind.__name__}", **arguments)


def rod(**arguments):
    return on(equation(RAD, initial=HUMP, **arguments))


def sides(left, others="neumann"):
    return {"left": left, "all": others}


WARM = {"weight": 1.0, "targets": [{"value": 294.0}]}
CASES = {
    "reaction and gain": lambda s, _, a: rod(reaction=f"{s} * x - {s} * u^2", gain=f"1 + {s}"),
    "velocity": lambda s, _, a: rod(diffusivity=0.1, velocity=s),
    "diffusivity and capacity": lambda s, _, a: rod(diffusivity=f"2 + {s}", capacity=f"3 + {s} * x"),
    "inlet": lambda _, s, a: rod(boundary=sides({"dirichlet": s})),
    "flux": lambda _, s, a: rod(boundary=sides({"neumann": s})),
    "robin": lambda _, s, a: rod(boundary=sides({"robin": {"coefficient": f"2 + {s}", "value": s}})),
    "flux, varying diffusivity": lambda _, s, a: rod(
        diffusivity="1 + u^2", boundary=sides({"neumann": f"{s} + 0 * u"})
    ),
    "burgers": lambda _, s, a: on(equation("Burgers", boundary=sides({"dirichlet": f"{s} * x + {s} * t"}))),
    "complex": lambda s, _, a: rod(diffusivity="1 + 1j", reaction=f"1j * {s} * u"),
    "level": lambda s, end, a: on(
        equation(RAD, reaction=f"{s} + 293 - u", initial=293, boundary=sides({"dirichlet": f"293 + {end} * t"})),
        cost=WARM,
    ),
    "mesh": lambda s, end, a: on(
        equation(RAD, reaction=f"{s} * hot * (1 + u_x)", boundary={"x < 0.01": {"neumann": end}, "all": "neumann"}),
        mesh=MESH,
    ),
    "wave": lambda s, end, a: on(equation("Wave", reaction=s, boundary=sides({"dirichlet": f"{end} * t"}))),
    "beam": lambda s, _, a: on(
        equation("Beam", mass=f"{a} + x", load=f"{s} * x", base_acceleration=s, boundary=FREE_END)
    ),
    "plate": lambda s, _, a: on(equation("Beam", load=f"{s} * y"), grid={"points": [6, 7]}),
    "matrices": lambda s, _, a: matrices(load=f"x - {s} * y / 2", base_acceleration=f"3 * {s}"),
    "matrices, drawn": lambda s, _, a: matrices(load=f"{a} * {s} * y", damping=[a, 0]),
    "matrices, at the nodes": lambda s, _, a: matrices(load=f"sin({a} * x + {s})"),
    "own class": lambda s, _, a: on(mine(Heated, source=f"{s} * x")),
    "with parameters": lambda s, end, a: rod(diffusivity=a, reaction=f"{a} * {s}", boundary=sides({"neumann": end})),
    "method by value": lambda s, _, a: on(mine(HeatedScalar, rate=a, source=s)),
    "system by value": lambda s, _, a: on(mine(HeatedWriter, amplitude=a, source=s)),
}
"""Each takes the signal's text in a term, its text in a boundary value, and a parameter."""
NOT_TRACED = ("method by value", "system by value")
QUICK = (
    "reaction and gain",
    "diffusivity and capacity",
    "robin",
    "mesh",
    "matrices, drawn",
    "own class",
    "method by value",
)
BACKEND_CASES = ("level", "matrices", "beam", "with parameters")


def loop_of(problem, dtype=torch.float64, active=0.0):
    return make_loop(
        {"problem": problem, "actuators": {"count": 1, "width": 0.3}, "policy": {"hidden": [4]}}, dtype, active
    )


def with_signal(name):
    problem = CASES[name]("s", "s", "a") | {"signals": {"s": {"value": "uniform(0.5, 1) * cos(20 * t)"}}}
    return problem | (
        {"parameters": {"a": "uniform(1, 2)"}} if CASES[name]("s", "s", 1) != CASES[name]("s", "s", 2) else {}
    )


@pytest.mark.parametrize("name", quick_only(CASES, *QUICK))
def test_a_rollout_is_that_of_the_problem_which_spells_its_signal_out(name):
    loop = loop_of(with_signal(name))
    task, noise = loop.task, loop.sample((0,), range(3))
    with torch.no_grad():
        states = task.stepping.physical(rollout(task, noise).states)
        size, a = noise.signals[0, 2, 0].item(), noise.parameters["a"][2].item() if noise.parameters else 1.0
        # A boundary value is taken at the end of its step, and a signal is held from the start.
        plain = loop_of(CASES[name](f"({size} * cos(20 * t))", f"({size} * cos(20 * (t - {DT})))", a)).task
        sample = plain.noise.sample((0,), range(3))
        sample.forcing.copy_(noise.forcing)
        expected = plain.stepping.physical(rollout(plain, sample).states)
    torch.testing.assert_close(states[1:, 2], expected[1:, 2], rtol=1e-6, atol=1e-6)
    if name not in NOT_TRACED and float32_kernels(torch.zeros(1)):
        assert {choice.backend for choice in task.kernels.values()} == {"native"}, task.kernels.values()


@pytest.mark.parametrize("backend", ["native", "compiled"])
@pytest.mark.parametrize("name", quick_only(BACKEND_CASES, "level", "matrices"))
def test_each_backend_gives_the_cost_and_the_gradient_of_eager_steps(name, backend, uncompiled):
    assert_as_in_eager_steps(name, backend)


@pytest.mark.slow
def test_a_step_that_is_really_compiled_gives_them_too():
    assert_as_in_eager_steps("beam", "compiled")


def assert_as_in_eager_steps(name, backend):
    problem = with_signal(name)
    problem["signals"] |= {"wanted": {"noise": 1.0, "band": [0, 20], "measured": True}}
    problem["cost"] = problem["cost"] | {"running": "(s - wanted)^2 * x"}
    outcomes = []
    for preferred in ("eager", backend):
        with preferring(Preference("eager")):
            loop = loop_of(problem, torch.float32, active=0.1)
        with preferring(Preference(preferred)):
            loop.task.kernels.clear()
            cost = loop.run(loop.sample((0,), range(4)), "pathwise").terms().objective.sum()
            gradient = torch.autograd.grad(cost, loop.design.network.matrices[-1])[0]
        outcomes.append((cost, gradient / gradient.abs().max()))
    torch.testing.assert_close(*outcomes, rtol=1e-3, atol=1e-3)
    if backend == "compiled" or float32_kernels(torch.zeros(1)):
        assert {choice.backend for choice in loop.task.kernels.values()} == {backend}, loop.task.kernels.values()


def tone_in(problem, frequency, periods):
    """The complex amplitude of the first field at each node over the last periods, per unit of the tone's own."""
    signals = {"tone": {"value": f"sin({2 * np.pi * frequency} * t + uniform(0, 2 * pi))"}}
    loop = loop_of(problem | {"signals": signals, "noise": 0})
    noise, dt = loop.sample((0,), range(2)), loop.task.dt
    field = loop.run_uncontrolled(noise).physical_states[:-1, 1, 0].numpy()
    last = slice(-round(periods / frequency / dt), None)
    wave = np.exp(-2j * np.pi * frequency * dt * np.arange(loop.task.steps))[last]
    return wave @ field[last] / (wave @ noise.signals[last, 1, 0].numpy())


def test_a_tone_at_the_end_of_a_rod_sends_the_thermal_wave_into_it():
    system = equation("Heat", diffusivity=2.0, boundary=sides({"dirichlet": "tone"}))
    response = tone_in(on(system, grid={"points": 33}, horizon=2.0, dt=0.001), frequency=2, periods=1)
    k = np.sqrt(2j * np.pi * 2 / 2.0)
    exact = np.cosh(k * (1 - np.linspace(0, 1, 33))) / np.cosh(k)
    np.testing.assert_allclose(response, exact * np.exp(-4j * np.pi * 0.001), atol=0.005)  # the end lags by a step


@pytest.mark.parametrize("shaken", [{"base_acceleration": "tone"}, {"load": "-0.5 * tone"}])
def test_a_shaken_cantilever_swings_as_its_closed_form_says(shaken):
    stiffness, mass, viscous, frequency = 2.0, 0.5, 4.0, 1.25
    system = equation(
        "Beam", stiffness=stiffness, mass=mass, viscous=viscous, kelvin_voigt=0, boundary=FREE_END, **shaken
    )
    tip = tone_in(on(system, grid={"points": 33}, horizon=3.2, dt=0.008), frequency, periods=1)[-1]
    omega = 2 * np.pi * frequency
    dynamic = mass * omega**2 - 1j * omega * viscous
    k = (dynamic / stiffness) ** 0.25
    exact = -mass / dynamic * ((np.cos(k) + np.cosh(k)) / (1 + np.cos(k) * np.cosh(k)) - 1)
    assert tip == pytest.approx(exact * np.exp(-0.5j * omega * 0.008), rel=0.005)  # the hold is half a step late


def test_a_matrix_model_follows_its_base_as_a_direct_solve_says():
    problem = matrices(damping=[5.0, 0.0], base_acceleration="tone") | {"horizon": 4.0, "dt": 0.01}
    mass = np.diag(np.linspace(1, 3, 16)) / 16 + 0.01 * (np.eye(16, k=1) + np.eye(16, k=-1))
    problem["equation"]["init_args"]["mass"] = mass.tolist()
    stiffness, omega = np.array(problem["equation"]["init_args"]["stiffness"]), 2 * np.pi
    exact = np.linalg.solve(stiffness + (5j * omega - omega**2) * mass, -mass.sum(1)) * np.exp(-0.005j * omega)
    np.testing.assert_allclose(tone_in(problem, frequency=1, periods=1), exact, rtol=0.005)


def test_the_strongest_signal_sets_the_substeps():
    def substeps(value):
        return loop_of(rod(reaction="-s * u") | {"signals": {"s": {"value": value}}}).task.stepping.substeps

    assert substeps("30 * (t > 0.03)") == 1
    assert (
        substeps("300 * (t > 0.03) * (uniform(0, 1) < 0.05)")
        == loop_of(rod(reaction="-300 * u")).task.stepping.substeps
        > 1
    )
