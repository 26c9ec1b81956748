"""Patches of bending moment and sensors of strain, on beams and plates."""

import numpy as np
import pytest
import torch

import codesign
from codesign.config.schema import build
from codesign.control.settings import ModelSettings
from codesign.errors import InputError
from codesign.initialization.linearization import linearize
from codesign.linear.balanced_truncation import balance
from codesign.rollouts.differentiability import possible_gradients
from tests.cases import CANTILEVER, PATCHES
from tests.helpers import brief, equation, make_loop, shipped, small

SQUARE_CANTILEVER = [3.4710, 8.5062, 21.284, 27.199, 30.954]
"""ω a² √(m / D) of a square cantilever plate with ν = 0.3, as converged Ritz solutions give them.

Leissa (1973), "The free vibration of rectangular plates", has the upper bounds 3.4917, 8.5246, 21.429, 27.331, 31.111.
"""


def settled(model, command):
    loop = make_loop(model | {"policy": {"orthonormal": False}})
    with torch.no_grad():
        loop.design.network.matrices[-1].zero_()[:, -1] = command
        paths = loop.run(loop.sample((0,), range(1)))
    return loop, paths, loop.measurement()[0](paths.states[-1])[0]


@pytest.mark.parametrize(("start", "stop"), [(0.2, 0.5), (0.0, 0.3)])
def test_a_patch_bends_a_cantilever_under_itself_alone_at_a_price_that_needs_no_grid(start, stop):
    beam = equation("Beam", boundary=CANTILEVER, stiffness=2.0, mass=3.0, viscous=30.0, kelvin_voigt=0.1, initial=0)
    problem = {"equation": beam, "grid": {"points": 81}, "noise": 0, "horizon": 20.0, "dt": 1.0}
    patch = PATCHES | {"count": 1, "positions": [(start + stop) / 2], "width": (stop - start) / 2}
    sensors = {"kind": "strain", "positions": [start + 0.05, 0.8]}
    _, paths, readings = settled(small(problem=problem, actuators=patch, sensors=sensors), 5.0)
    curvature = 5.0 / 2.0
    assert readings.tolist() == pytest.approx([curvature, 0], abs=1e-5)
    tip = curvature * (stop - start) * (1 - (start + stop) / 2)
    assert paths.states[-1, 0, 0, -1].item() == pytest.approx(tip, rel=0.02 if not start else 1e-5)
    assert paths.terms().control_effort[0].item() == pytest.approx(25 * (stop - start), rel=0.035)


def test_a_patch_over_a_pinned_plate_bends_it_as_a_membrane_is_bent_by_pressure():
    """With ∇²w = m / D on a square, the centre sinks by 0.07367 m a² / D."""
    plate = equation("Beam", viscous=30.0, kelvin_voigt=0.05, stiffness=2.0, initial=0)
    problem = {"equation": plate, "grid": {"length": [1, 1], "points": [21, 21]}, "noise": 0, "horizon": 3, "dt": 0.5}
    problem["cost"] = {"targets": [{}]}
    patch = PATCHES | {"count": 1, "positions": [[0.5, 0.5]], "width": 0.6}
    _, paths, readings = settled(
        small(problem=problem, actuators=patch, sensors={"kind": "strain", "positions": [[0.3, 0.6]]}), 4.0
    )
    assert paths.states[-1, 0, 0, 10, 10].item() == pytest.approx(-0.07367 * 2, rel=0.003)
    assert readings.item() == pytest.approx(2.0, rel=1e-4)


def test_the_shipped_plate_has_the_published_frequencies():
    problem = build(ModelSettings, shipped("piezo_plate")).problem
    domain, plate = problem.domain(), problem.equation
    is_free = domain.weights.ravel() > 0
    restoring = -plate.linear(domain)[1][0].matrix.toarray()[is_free][:, is_free]
    found = np.sqrt(np.sort(np.linalg.eigvals(restoring).real)[:5] * plate.mass / plate.stiffness) * 0.3**2
    assert found.tolist() == pytest.approx(SQUARE_CANTILEVER, rel=0.01)


def test_a_stiff_plate_with_faint_noise_is_found_to_be_linear_and_differentiable():
    loop = make_loop(shipped("piezo_plate", problem={"horizon": 0.002}))
    assert possible_gradients(loop)[0] == "pathwise"
    assert linearize(loop.task).order == 2 * 24**2


def test_balancing_does_not_depend_on_the_units_of_the_states():
    random = torch.Generator().manual_seed(0)
    roots = torch.randn(2, 12, 12, generator=random, dtype=torch.float64) * torch.logspace(0, -3, 12).double()
    reach, effect = roots @ roots.mT
    units = torch.outer(*[torch.tensor([1.0, 1e-6], dtype=torch.float64).repeat(6)] * 2)
    into, _ = balance(reach * units, effect / units, 12)
    expected = torch.linalg.svdvals(roots[1].T @ roots[0])
    torch.testing.assert_close(into @ (reach * units) @ into.T, expected.diag(), rtol=1e-5, atol=1e-9)


@pytest.mark.needs("search")
def test_a_beam_with_patches_and_gauges_ends_at_its_optimum_near_the_root():
    beam = equation("Beam", boundary=CANTILEVER, initial="normal(0, 1) * x^2 * (3 - x)")
    problem = {"equation": beam, "horizon": 2.0, "dt": 0.05, "rho": 1e3, "cost": {"weight": 10, "targets": [{}]}}
    sensors = {"kind": "strain", "count": 1, "noise": 0.5}
    model = small(problem=problem, actuators=PATCHES | {"count": 1}, sensors=sensors, policy={"memory": True})
    result = codesign.evaluate(codesign.fit(brief(3, model)), rollouts=200)
    assert abs(result["total_gap"]) < 0.005
    assert max(result["positions"][0][0], result["sensor_positions"][0][0]) < 0.3


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"actuators": {"kind": "moment"}}, "actuators.kind: needs something that bends"),
        ({"sensors": {"kind": "strain", "count": 1}}, "sensors.kind: needs something that bends"),
        ({"sensors": {"kind": "strain", "count": 1, "fields": ["u"]}}, "sensors.fields: has no effect"),
        ({"problem": {"equation": "Beam"}, "actuators": PATCHES | {"field": "deflection"}}, "a moment drives velocity"),
    ],
)
def test_bad_settings_are_refused(changes, words):
    with pytest.raises(InputError, match=words):
        make_loop(small(**changes))
