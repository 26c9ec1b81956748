"""Operators against manufactured solutions, under every kind of boundary."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

from codesign.errors import InputError
from codesign.space import stencils
from codesign.spde import Burgers, Domain, Operator
from codesign.spde import ReactionAdvectionDiffusion as Transport
from codesign.spde.grid import Grid
from tests.helpers import custom, history, solve

KINDS = ["dirichlet", "neumann", "robin", "periodic"]
ROBIN = 1.5
K = 2 * np.pi


def wave(phases, x, y, dx=0, dy=0):
    """A derivative of sin(2πx + a) sin(2πy + b), which suits no boundary condition but the periodic one."""
    return K ** (dx + dy) * np.sin(K * x + phases[0] + dx * np.pi / 2) * np.sin(K * y + phases[1] + dy * np.pi / 2)


def coefficient(x):
    return 2 + 0.5 * np.sin(K * x + 1), 0.5 * K * np.cos(K * x + 1)


PROFILE = "2 + 0.5 * sin(2 * pi * x + 1)"
# By name: the operator, and its exact result given the solution's derivatives u(dx, dy) and the coefficient.
OPERATORS = {
    "laplacian": (lambda d: d.laplacian, lambda u, c, c_x: u(2, 0) + u(0, 2)),
    "second derivatives": (
        lambda d: d.derivative(0) @ d.derivative(0) + 3 * d.derivative(1, order=2),
        lambda u, c, c_x: u(2, 0) + 3 * u(0, 2),
    ),
    "first derivative": (
        lambda d: d.laplacian - d.field(PROFILE) * d.derivative(0),
        lambda u, c, c_x: u(2, 0) + u(0, 2) - c * u(1, 0),
    ),
    "derivative of a product": (
        lambda d: d.laplacian + d.derivative(0) @ d.field(PROFILE),
        lambda u, c, c_x: u(2, 0) + u(0, 2) + c * u(1, 0) + c_x * u(0, 0),
    ),
    "mixed": (
        lambda d: d.laplacian + 0.8 * d.derivative(0) @ d.derivative(1),
        lambda u, c, c_x: u(2, 0) + u(0, 2) + 0.8 * u(1, 1),
    ),
    "diffusion": (lambda d: d.diffusion(PROFILE), lambda u, c, c_x: c * (u(2, 0) + u(0, 2)) + c_x * u(1, 0)),
    "composed diffusion": (
        lambda d: d.derivative(0) @ (d.field(PROFILE) * d.derivative(0)) + d.derivative(1, 2),
        lambda u, c, c_x: c * u(2, 0) + c_x * u(1, 0) + u(0, 2),
    ),
    "anisotropic": (
        lambda d: d.diffusion([[1.0, 0.4], [0.4, 1.0]]),
        lambda u, c, c_x: u(2, 0) + u(0, 2) + 0.8 * u(1, 1),
    ),
}


def steady_error(name, kind, order, cells, phases):
    """Solves  (A - 10) u = f  with the boundary values of the manufactured solution."""
    boundary = {"robin": {"coefficient": ROBIN}} if kind == "robin" else kind
    domain = Domain(Grid([1.0, 1.0], cells + (kind != "periodic"), order=order), boundary)
    x, y = np.meshgrid(*(axis.nodes for axis in domain.axes), indexing="ij")

    def u(dx, dy):
        return wave(phases, x, y, dx, dy)

    make, exact = OPERATORS[name]
    operator = make(domain) - 10
    across = 0.4 * (name == "anisotropic")  # its Neumann values are those of the flux
    slopes = [u(1, 0) + across * u(0, 1), u(0, 1) + across * u(1, 0)]
    values = np.ravel([sign * slope + ROBIN * (kind == "robin") * u(0, 0) for slope in slopes for sign in (-1, 1)])
    free, solution = stencils.free(domain.axes), u(0, 0).ravel()
    known = operator.matrix @ (solution * ~free) + operator.flux @ values
    right = (exact(u, *coefficient(x)) - 10 * u(0, 0)).ravel() - known
    return np.sqrt(np.mean((spsolve(operator.matrix[free][:, free].tocsc(), right[free]) - solution[free]) ** 2))


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator_converges_at_its_order(name, kind, order):
    phases = np.random.default_rng([order, KINDS.index(kind), len(name)]).uniform(0, K, 2)
    coarse, fine = (steady_error(name, kind, order, cells, phases) for cells in (24, 48))
    assert math.log2(coarse / fine) > order - 0.3
    assert fine < (5e-3 if order == 2 else 5e-4)


HIGHER = {
    "derivative(0, 4)": lambda d: -d.derivative(0, 4),
    "four slopes": lambda d: -d.derivative(0) @ d.derivative(0) @ d.derivative(0) @ d.derivative(0),
    "slopes around a laplacian": lambda d: -d.derivative(0) @ d.laplacian @ d.derivative(0),
    "bending": lambda d: -d.bending(),
}


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize(("kind", "mode"), [("dirichlet", "sin"), ("neumann", "cos"), ("periodic", "sin")])
@pytest.mark.parametrize("name", HIGHER)
def test_fourth_derivatives_converge(name, kind, mode, order):
    def error(points):
        system = custom(HIGHER[name], boundary=kind, initial=f"{mode}(2 * pi * x)", stepper="exponential")
        domain, state = solve(system, 1.0, points + (kind != "periodic"), 1e-3, 1e-3, order=order)
        return (state[0] - math.exp(-1e-3 * K**4) * domain.field(system.initial)).abs().max().item()

    assert math.log2(error(32) / error(64)) > (order if kind == "periodic" else min(order, 3)) - 0.3


def test_dispersion_is_not_damped_in_either_order_of_composition():
    for third in (lambda d: d.laplacian @ d.derivative(0), lambda d: d.derivative(0, 3)):
        domain, state = solve(custom(third, boundary="periodic", initial="sin(x)"), K, 64, 3.0, 0.5, order=4)
        torch.testing.assert_close(state[0], domain.field("sin(x - 3)"), atol=1e-3, rtol=0)


def test_a_twice_applied_derivative_follows_the_heat_equation():
    system = custom(lambda d: d.derivative(0) @ d.derivative(0), initial="sin(pi * x)")
    domain, state = solve(system, 1.0, 41, 0.2, 0.002)
    torch.testing.assert_close(state[0], domain.field("exp(-pi^2 * t) * sin(pi * x)", 0.2), atol=4e-3, rtol=0)


def test_compositions_that_the_boundary_does_not_define_are_refused():
    domain = Domain(Grid(1.0, 9), "dirichlet")
    with pytest.raises(InputError, match="product rule"):
        _ = (domain.diffusion("1 + x") @ domain.derivative(0)).matrix
    domain = Domain(Grid(1.0, 9), "clamped")
    with pytest.raises(InputError, match=r"Use domain\.bending"):
        _ = (domain.laplacian @ domain.laplacian).matrix
    with pytest.raises(InputError, match="fourth-order differences cannot follow"):
        _ = Domain(Grid(1.0, 9, order=4), "neumann").diffusion("where(x < 0.5, 1, 100)").matrix


def test_a_coefficient_broadcasts_over_the_grid():
    domain = Domain(Grid([1.0, 2.0], [5, 5]), "neumann")
    for name in "xy":
        scaled = (domain.laplacian * (1 + domain.coordinates[name])).matrix.toarray()
        np.testing.assert_allclose(
            scaled, domain.field(f"1 + {name}").reshape(-1, 1) * domain.laplacian.matrix.toarray()
        )
    with pytest.raises(InputError, match=r"shape \(5,\), which does not fit the grid's \(5, 5\)"):
        domain.laplacian * np.arange(5)


def test_an_operator_may_be_made_from_matrices():
    domain = Domain(Grid(1.0, 6), "neumann")
    own = Operator(sparse.eye_array(6, k=1, format="csr"), 0 * domain.laplacian.flux)
    expected = (2 * np.eye(6, k=1) - np.eye(6)) @ domain.laplacian.matrix.toarray()
    np.testing.assert_allclose(((2 * own - 1) @ domain.laplacian).matrix.toarray(), expected)


@pytest.mark.parametrize("order", [2, 4])
def test_anisotropic_diffusion_conserves_between_insulated_sides(order):
    system = Transport([["1 + x", 0.7], [0.7, 1]], boundary="neumann", initial="exp(3 * x * y)")
    domain, states = history(system, [1.0, 1.0], 11, 5.0, 0.1, order=order)
    mean = (states[0, 0].numpy() * domain.weights).sum()
    np.testing.assert_allclose(states[-1, 0], mean, rtol=1e-9)


@settings(max_examples=20)
@given(st.floats(0.3, 0.7), st.floats(0.005, 0.1), st.floats(-3, -1), st.sampled_from([1, 2]))
def test_a_layer_resists_in_series_wherever_it_lies(centre, thickness, log_diffusivity, dims):
    thickness, low = max(thickness, 0.03 * (dims - 1)), 10**log_diffusivity
    sides = {"left": {"dirichlet": 1}, "right": "dirichlet", "all": "neumann"}
    system = Transport(f"where(abs(x - {centre}) < {thickness / 2}, {low}, 1)", boundary=sides)
    _, state = solve(system, [1.0] * dims, [21, 4][:dims], 1e6, 1e5)
    flux = 1 / (1 - thickness + thickness / low)
    assert (1 - state[0, 4].mean().item()) / 0.2 == pytest.approx(flux, rel=0.012 if dims == 1 else 0.06)


@pytest.mark.parametrize(
    "make",
    [
        lambda layer, sides: custom(lambda d: d.diffusion(d.field(layer)), boundary=sides),
        lambda layer, sides: Transport(f"{layer} * (1 + 0 * t * u)", boundary=sides),
    ],
)
def test_a_layer_of_one_node_resists_as_a_field_and_when_it_varies(make):
    system = make("where(abs(x - 0.5) < 0.025, 0.01, 1)", {"left": {"dirichlet": 1}, "right": "dirichlet"})
    assert solve(system, 1.0, 21, 100.0, 1.0)[1][0, 5].item() == pytest.approx(1 - 0.25 / 5.95, abs=1e-4)


@given(st.floats(-5, -1), st.sampled_from([1, -1]), st.sampled_from(["dirichlet", "neumann"]), st.integers(0, 3))
@settings(max_examples=40)
def test_transport_never_overshoots(log_diffusivity, sign, outlet, form):
    diffusivity, (inlet_side, outlet_side) = 10**log_diffusivity, ["left", "right"][::sign]
    sides = {inlet_side: {"dirichlet": 1}, outlet_side: outlet}
    system = [
        Transport(diffusivity, f"{sign} * (1 + 0.5 * sin(9 * x))", boundary=sides),
        Transport(f"{diffusivity} * (1 + u)", sign, boundary=sides),
        custom(lambda d: diffusivity * d.laplacian - sign * d.derivative(0), boundary=sides, stepper="exponential"),
        Burgers(diffusivity, {inlet_side: {"dirichlet": sign}, outlet_side: outlet}),
    ][form]
    states = history(system, 1.0, 21, 4.0, 0.02)[1] * (sign if form == 3 else 1)
    assert -1e-3 <= states.min() <= states.max() <= 1 + 1e-3
    assert states[-1, 0, 10] > 0.9


@pytest.mark.parametrize("dims", [1, 2])
def test_an_outflow_end_receives_what_is_carried_to_it(dims):
    sides = {"left": {"dirichlet": 1}, "all": "neumann"}
    states = history(Transport(0, [1, 0][:dims], boundary=sides), [1.0] * dims, [161, 4][:dims], 2.0, 0.005)[1]
    outlet = states[:, 0, -1].reshape(len(states), -1)[:, 0]
    assert outlet[[100, 200, 400]].tolist() == pytest.approx([0, 0.5, 1], abs=0.03)


def test_a_diffusivity_in_time_decays_by_its_integral():
    system = Transport("0.1 + 2 * t", boundary="dirichlet", initial="sin(pi * x) * sin(pi * y)")
    domain, state = solve(system, [1.0, 1.0], 21, 0.2, 0.001)
    exact = math.exp(-2 * math.pi**2 * 0.06) * domain.field(system.initial)
    torch.testing.assert_close(state[0], exact, atol=5e-3, rtol=0)


@pytest.mark.parametrize(
    "right", [{"dirichlet": 2}, {"neumann": 1.5 / 2}, {"robin": {"coefficient": 2, "value": 4.75}}]
)
def test_a_diffusivity_in_u_reaches_its_steady_state_at_a_long_step(right):
    system = Transport("u", boundary={"left": {"dirichlet": 1}, "right": right}, initial=1.5)
    domain, state = solve(system, 1.0, 21, 40.0, 0.5)
    torch.testing.assert_close(state[0], domain.field("sqrt(1 + 3 * x)"), atol=2e-3, rtol=0)


def test_a_porous_medium_spreads_as_barenblatt_found_on_a_ring():
    profile = "max(0, 0.2 - x^2 / (12 * {t}^(2/3))) / {t}^(1/3)"
    system = Transport("2 * u", boundary="periodic", initial=profile.format(t=0.1))
    domain, state = solve(system, 4.0, 100, 0.9, 0.005, origin=-2.0)
    torch.testing.assert_close(state[0], domain.field(profile.format(t=1)), atol=4e-3, rtol=0)
