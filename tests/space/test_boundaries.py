"""Boundary values and Robin coefficients that use the fields, t and the position."""

import numpy as np
import pytest
from scipy.optimize import brentq

from codesign import Grid, InputError, Mesh
from codesign.spde import Heat, Wave
from codesign.spde import ReactionAdvectionDiffusion as RAD
from tests import meshes
from tests.helpers import error_of, free_states, orders

GEOMETRIES = {
    "rod": lambda n: Grid(points=n),
    "plate": lambda n: Grid([1.0, 1.0], n),
    "mesh": lambda n: Mesh(**meshes.even(n)),
}


def moving(geometry):
    """A solution of the heat equation, which varies along the right side too where there is a y."""
    across, rate = ("1", 1) if geometry == "rod" else ("cos(pi * y)", "(1 + pi^2)")
    decay = f"exp(-{rate} * t) * {across}"
    return f"(2 + {decay} * cos(x))", f"(-{decay} * sin(x))"


CONDITIONS = {
    "radiation": lambda u, slope: {"neumann": f"{slope} - 0.5 * (u^4 - {u}^4)"},
    "coefficient in x": lambda u, slope: {"robin": {"coefficient": "2 * x", "value": f"{slope} + 2 * {u}"}},
    "coefficient in t": lambda u, slope: {
        "robin": {"coefficient": "1 + 9 * t", "value": f"{slope} + (1 + 9 * t) * {u}"}
    },
    "coefficient in u": lambda u, slope: {"robin": {"coefficient": "u", "value": f"{slope} + {u}^2"}},
}


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_each_kind_converges_at_second_order_in_space_and_first_in_time(condition, geometry):
    exact, slope = moving(geometry)
    system = Heat(1.0, {"right": CONDITIONS[condition](exact, slope), "all": "neumann"}, exact.replace("* t", "* 0"))
    errors = [error_of(system, GEOMETRIES[geometry](n), 0.1, dt, exact) for n, dt in ((9, 0.01), (17, 0.0025))]
    assert orders(errors) == pytest.approx([2], abs=0.3)


def test_a_coefficient_may_vary_along_its_side():
    exact, slope = moving("plate")
    robin = {"coefficient": "1 + 5 * y", "value": f"{slope} + (1 + 5 * y) * {exact}"}
    for diffusivity in (1.0, "1 + 0 * u"):
        system = RAD(
            diffusivity, boundary={"right": {"robin": robin}, "all": "neumann"}, initial=exact.replace("* t", "* 0")
        )
        assert error_of(system, Grid([1.0, 1.0], 17), 0.1, 0.0025, exact) < 0.01


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("diffusivity", [1.0, "1 + 0 * u"])
@pytest.mark.parametrize(("inside", "outside"), [(3.0, 1.0), (0.3, 3.0)])
def test_stiff_radiation_is_stable_at_a_long_step_and_reaches_its_steady_state(geometry, diffusivity, inside, outside):
    boundary = {"left": {"dirichlet": inside}, "right": {"neumann": f"-500 * (u^4 - {outside}^4)"}, "all": "neumann"}
    system = RAD(diffusivity, boundary=boundary, initial=inside)
    task, states = free_states(system, GEOMETRIES[geometry](13), 2.0, 0.1)
    end = brentq(lambda u: u - inside + 500 * (u**4 - outside**4), 0.1, 4)
    assert task.stepping.substeps == 1
    assert states.min() > 0.97 * min(inside, outside) and states.max() < 1.03 * max(inside, outside)
    assert (states[-1, 0] - task.domain.field(f"{inside} + {end - inside} * x")).abs().max() < 2e-3


def test_a_wave_leaves_through_an_absorbing_end():
    system = Wave(boundary={"left": "dirichlet", "right": {"neumann": "-v"}}, initial="exp(-80 * (x - 0.5)^2)")
    _, states = free_states(system, Grid(points=129), 2.0, 0.005)
    assert states[-1, 0].abs().max() < 0.03


def test_a_dirichlet_value_may_follow_the_field():
    # With u(1) = a ∫ u dx and no flux at 0, cos(k x) decays at the rate k² where k cos k = a sin k.
    k = brentq(lambda k: k * np.cos(k) - 0.5 * np.sin(k), 0.1, 1.5)
    system = Heat(1.0, {"left": "neumann", "right": {"dirichlet": "0.5 * integral(u)"}}, f"cos({k} * x)")
    errors = [error_of(system, Grid(points=65), 0.5, dt, f"exp(-{k**2} * t) * cos({k} * x)") for dt in (0.02, 0.01)]
    assert orders(errors) == pytest.approx([1], abs=0.1)


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (Heat(boundary={"neumann": "-w"}), "'w' is unknown"),
        (Heat(boundary={"robin": {"coefficient": "h"}}), "'h' is unknown"),
        (RAD("1 + 1j", boundary={"neumann": "-u"}), "only if they are real"),
    ],
)
def test_what_cannot_be_is_refused_by_name(system, words):
    with pytest.raises(InputError, match=f"boundary.*{words}"):
        free_states(system, Grid(points=9), 0.1, 0.1)
