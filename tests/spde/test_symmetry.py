"""Round rods, pellets and axisymmetric parts."""

import numpy as np
import pytest
import torch
from scipy import special

from codesign import Cost, Grid, InputError, Mesh, Problem, Target
from codesign.control.task import Task
from codesign.spde import Beam, Domain, Heat
from codesign.spde import ReactionAdvectionDiffusion as RAD
from tests import meshes
from tests.helpers import error_of, free_states, orders

ROOT_OF_J0 = special.jn_zeros(0, 1)[0]
J0 = " + ".join(f"{(-(ROOT_OF_J0**2) / 4) ** k / special.factorial(k) ** 2} * x^{2 * k}" for k in range(12))
BODIES = {
    "rod": (lambda n: Grid(points=n, symmetry="cylindrical"), J0, ROOT_OF_J0**2, np.pi),
    "pellet": (
        lambda n: Grid(points=n, symmetry="spherical"),
        "sin(pi * x + 1e-30) / (pi * x + 1e-30)",
        np.pi**2,
        4 * np.pi / 3,
    ),
    "can": (
        lambda n: Grid([1.0, 1.0], n, symmetry="cylindrical"),
        f"({J0}) * sin(pi * y)",
        ROOT_OF_J0**2 + np.pi**2,
        np.pi,
    ),
    "mesh": (
        lambda n: Mesh(**meshes.even(n, symmetry="cylindrical")),
        f"({J0}) * sin(pi * y)",
        ROOT_OF_J0**2 + np.pi**2,
        np.pi,
    ),
}


@pytest.mark.parametrize("body", BODIES)
@pytest.mark.parametrize("diffusivity", [1.0, "1 + 0 * u"])
def test_the_first_mode_decays_at_its_rate(body, diffusivity):
    geometry, mode, rate, _ = BODIES[body]
    system, exact = RAD(diffusivity, initial=mode), f"exp(-{rate} * t) * ({mode})"
    errors = [error_of(system, geometry(n), 0.05, dt, exact) for n, dt in ((9, 0.01), (17, 0.0025))]
    assert orders(errors) == pytest.approx([2], abs=0.3)


@pytest.mark.parametrize("body", BODIES)
def test_a_flux_through_the_surface_heats_the_whole_volume(body):
    geometry, *_, volume = BODIES[body]
    task, states = free_states(Heat(1.0, {"right": {"neumann": 1}, "all": "neumann"}), geometry(9), 0.1, 0.1)
    assert task.domain.integral(torch.ones_like(states[0, 0])) == pytest.approx(volume)
    assert task.domain.integral(states[-1, 0]) == pytest.approx(0.1 * (4 if body == "pellet" else 2) * np.pi)


def test_a_pipe_has_a_logarithmic_profile():
    system = Heat(1.0, {"left": {"dirichlet": 0}, "right": {"dirichlet": 1}})
    errors = [
        error_of(system, Grid(1.0, n, 0.5, symmetry="cylindrical"), 50.0, 5.0, "log(2 * x) / log(3)") for n in (9, 17)
    ]
    assert orders(errors) == pytest.approx([2], abs=0.1)


@pytest.mark.parametrize("body", BODIES)
def test_costs_and_noise_carry_the_radius(body):
    geometry, *_, volume = BODIES[body]
    region = [0.0, 0.5] if geometry(9).dims == 1 else [[0.0, 0.5], [0.0, 1.0]]
    place = {"mesh" if body == "mesh" else "grid": geometry(9)}
    problem = Problem(
        Heat(boundary="neumann"), Cost([Target(region)], weight=1.0), horizon=1.0, dt=1.0, rho=4.0, **place
    )
    task = Task(problem, dtype=torch.float64)
    ones = torch.ones(1, 1, 1, *task.domain.shape).double()
    assert task.state_cost(ones).item() == pytest.approx(volume / (8 if body == "pellet" else 4))
    total = torch.from_numpy(task.domain.weights.reshape(1, -1))
    assert task.noise.covariance_along(total).item() == pytest.approx(volume / 4.0)


def test_a_plain_second_derivative_knows_nothing_of_the_radius():
    domain = Domain(Grid(points=9, symmetry="spherical"), "dirichlet")
    squares = domain.points[:, 0] ** 2
    assert (domain.derivative(0, 2).matrix @ squares)[:-1] == pytest.approx(2)
    assert (domain.laplacian.matrix @ squares)[:-1] == pytest.approx(6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Grid([1.0, 1.0], symmetry="spherical"), "at most 1D"),
        (lambda: Grid(origin=-1.0, symmetry="cylindrical"), "inner radius"),
        (lambda: Grid(order=4, symmetry="cylindrical"), "order"),
        (lambda: Domain(Grid(symmetry="cylindrical"), {"left": "dirichlet", "all": "neumann"}), "the centre"),
        (lambda: Domain(BODIES["mesh"][0](5), {"left": "dirichlet", "all": "neumann"}), "the axis"),
        (lambda: Mesh(**meshes.box([-1.0, 1.0], [0.0, 1.0], symmetry="cylindrical")), "one half"),
        (lambda: free_states(Beam(), Grid(points=9, symmetry="cylindrical"), 0.1, 0.1), "bending"),
    ],
)
def test_what_cannot_be_is_refused_by_name(make, words):
    with pytest.raises(InputError, match=words):
        make()
