"""Commands that are a heater's whole power, and footprints that stay on the part."""

import json

import numpy as np
import pytest
import torch

import codesign
from codesign.errors import InputError
from codesign.evaluation.rival import rival_run
from tests.helpers import equation, make_loop
from tests.meshes import box, even, uneven

CAPACITY, HORIZON = 40.0, 0.2
LINE = np.linspace(0, 1, 17)
BODIES = {
    "rod": ({"grid": {"points": 17}}, [0.9], {}),
    "disc": ({"grid": {"points": 17, "symmetry": "cylindrical"}}, [0.7], {}),
    "sphere": ({"grid": {"points": 17, "symmetry": "spherical"}}, [0.1], {}),
    "plate": ({"grid": {"length": [1, 1], "points": [9, 11]}}, [[0, 0.4]], {}),
    "edge": ({"grid": {"length": [1, 1], "points": [9, 11]}}, [[1, 0.9]], {"sides": ["right"], "kind": "flux"}),
    "mesh": ({"mesh": uneven(9)}, [[0.1, 0.4]], {}),
    "round mesh": ({"mesh": even(9, symmetry="cylindrical")}, [[0.5, 1]], {"sides": ["top"], "kind": "flux"}),
}


def body(geometry, boundary="neumann", target=1, **actuators):
    system = equation("ReactionAdvectionDiffusion", capacity=CAPACITY, diffusivity=1, boundary=boundary, initial=0)
    problem = {"equation": system, "horizon": HORIZON, "dt": 0.05, "noise": 0, **geometry}
    problem["cost"] = {"weight": 1e3, "targets": [{"value": target}]}
    return {"problem": problem, "actuators": {"count": 1, "width": 0.15} | actuators, "policy": {"hidden": [4]}}


class Constant:
    def __call__(self, readings):
        return torch.full((len(readings), 1), 200.0)


@pytest.mark.parametrize("footprint", ["gaussian", "indicator", "max(1 - r^2, 0)"])
@pytest.mark.parametrize("name", BODIES)
def test_an_insulated_body_gains_the_watts_that_are_commanded(name, footprint):
    geometry, positions, mounting = BODIES[name]
    heater = {"positions": positions, "learn_positions": False, "footprint": footprint, "command": "total"}
    loop = make_loop(body(geometry, **heater, **mounting))
    with torch.no_grad():
        last = rival_run(loop, Constant)(loop.sample((0,), range(1))).physical_states[-1, 0, 0]
    heat = CAPACITY * (last.numpy() * loop.task.domain.weights).sum()
    assert heat == pytest.approx(200 * HORIZON, rel=1e-6)


def test_a_ring_in_watts_gets_the_gradient_of_its_radius():
    footprints = make_loop(body(BODIES["disc"][0], command="total")).footprints
    position, width = (torch.tensor(own, dtype=torch.float64, requires_grad=True) for own in ([[0.4]], [0.15]))
    assert torch.autograd.gradcheck(footprints, (position, width))


def allowed(geometry, **actuators):
    return make_loop(body(geometry, overhang=False, **actuators)).design.placement.allowed[0]


@pytest.mark.parametrize(
    ("grid", "boundary", "footprint", "ends"),
    [
        ({}, "neumann", "indicator", (2, 14)),
        ({}, "neumann", "gaussian", (7, 9)),
        ({}, "neumann", "max(2 - r, 0)", (4, 12)),
        ({"symmetry": "cylindrical"}, "neumann", "indicator", (0, 14)),
    ],
)
def test_footprints_keep_their_reach_from_the_ends(grid, boundary, footprint, ends):
    nodes = allowed({"grid": {"points": 17} | grid}, boundary=boundary, footprint=footprint, width=0.125)
    assert 16 * nodes[:, 0] == pytest.approx(np.arange(ends[0], ends[1] + 1))


def test_a_ring_has_no_edge():
    assert len(allowed({"grid": {"points": 16}}, boundary="periodic", footprint="indicator")) == 16


@pytest.mark.parametrize("symmetry", [None, "cylindrical"])
@pytest.mark.parametrize("dims_and_side", [(2, None), (2, "top"), (3, "right")])
def test_a_mesh_of_a_box_allows_what_its_grid_does(dims_and_side, symmetry):
    dims, side = dims_and_side
    settings = {"symmetry": symmetry if dims == 2 else None}
    geometries = {"mesh": even(9, dims, **settings)}, {"grid": {"length": [1] * dims, "points": [9] * dims} | settings}
    found = [allowed(own, footprint="indicator", width=0.25, sides=[side]) for own in geometries]
    on_mesh, on_grid = (sorted(map(tuple, own.round(9))) for own in found)
    assert on_mesh == on_grid
    assert len(on_grid) == (7 if settings["symmetry"] else 5) * 5 ** (dims - 1 - bool(side))


def test_footprints_keep_clear_of_a_hole():
    mesh = box(LINE, LINE, without=lambda x, y: (abs(x - 0.5) < 0.125) & (abs(y - 0.5) < 0.125))
    nodes = allowed({"mesh": mesh}, footprint="indicator", width=0.125)
    assert set(abs(nodes - 0.5).max(1).round(9)) == {0.25, 0.3125, 0.375}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"overhang": False, "width": 0.3}, "no node has room"),
        ({"overhang": False, "positions": [0.1]}, "hang over the edge"),
        ({"command": "total", "footprint": "1 - r"}, "nowhere negative"),
        ({"command": "total", "sides": ["left"], "boundary": "dirichlet"}, "has no total"),
    ],
)
def test_what_cannot_be_mounted_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        make_loop(body(BODIES["rod"][0], **changes))


@pytest.mark.filterwarnings("ignore::codesign.CodesignWarning")
def test_fit_keeps_heaters_on_the_part_where_they_would_rather_hang_over():
    heaters = {"count": 2, "footprint": "indicator", "width": 0.125, "command": "total"}
    places = {}
    for overhang in (True, False):
        model = body(BODIES["rod"][0], target="(x < 0.05) + (x > 0.95)", overhang=overhang, **heaters)
        record = json.loads((codesign.fit({"model": model, "data": {"test_rollouts": 8}}) / "design.json").read_text())
        places[overhang] = np.ravel(record["positions"]).tolist()
        assert record["policy_gap"] < 0.005
    assert places == {True: [0, 1], False: [0.125, 0.875]}
