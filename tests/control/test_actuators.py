import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from codesign.control.actuators import Actuators
from codesign.control.hardware.connections import ActuatedFields
from codesign.control.hardware.placement import Placement
from codesign.control.policies.limiter import saturate, soft_limits
from codesign.errors import InputError
from codesign.rollouts.rollout import rollout
from codesign.space.domain import Domain
from codesign.space.grid import Grid
from tests.helpers import PLANE, equation, make_loop, small


def placed(actuators, domain):
    return Placement(actuators, ActuatedFields([domain] * actuators.count, [(0,)] * actuators.count, 1))


@given(st.integers(0, 10**6), st.sampled_from(["neumann", "periodic"]), st.sampled_from([1, 2]))
def test_constraints_hold_after_any_wish(seed, boundary, dims):
    generator = np.random.default_rng(seed)
    fixed = [0.903] * dims
    actuators = Actuators(
        count=3,
        positions=[[0.1] * dims, [0.6] * dims, fixed],
        learn_positions=[True, True, False],
        min_spacing=0.17,
        forbidden=[[[0.3, 0.45]] * dims],
    )
    domain = Domain(Grid([1.0] * dims, 21), boundary)
    placement = placed(actuators, domain)
    layout = placement.start(generator)
    for _ in range(10):
        layout = placement.move(layout, layout + generator.normal(0, 0.3, layout.shape))
        assert layout[2].tolist() == fixed
        assert np.isin(layout[:2], domain.axes[0].nodes).all()
        assert not ((layout >= 0.3) & (layout <= 0.45)).all(axis=1).any()
        for a, b in itertools.combinations(layout, 2):
            gap = np.minimum(abs(a - b), 1 - abs(a - b)) if boundary == "periodic" else a - b
            assert np.linalg.norm(gap) >= 0.17


def test_a_piece_between_nodes_stays_there_if_no_nearer_node_is_open():
    placement = placed(Actuators(count=1, forbidden=[[0.29, 0.71]]), Domain(Grid(1.0, 11), "dirichlet"))
    assert placement.move(np.array([[0.285]]), np.array([[0.4]])).tolist() == [[0.285]]


def test_the_tightest_packing_is_found_and_one_more_is_refused():
    domain, generator = Domain(Grid(1.0, 21), "dirichlet"), np.random.default_rng(0)
    layout = placed(Actuators(count=7, min_spacing=0.15), domain).start(generator)
    np.testing.assert_allclose(layout[:, 0], 0.05 + 0.15 * np.arange(7))
    with pytest.raises(InputError, match="no room for 8 actuators"):
        placed(Actuators(count=8, min_spacing=0.15), domain).start(generator)


def test_a_boundary_actuator_injects_its_command_as_a_flux():
    problem = PLANE | {"equation": equation("Heat", boundary="neumann"), "grid": {"length": 1.0, "points": [9, 41]}}
    loop = make_loop(small(problem=problem, actuators={"count": 1, "sides": ["left"], "positions": [[0.0, 0.5]]}))
    noise = loop.sample((0,), range(1))
    noise.forcing.zero_()
    noise.forcing.add_(3.0 * loop.footprints(loop.design.positions, loop.design.widths).detach())
    states = rollout(loop.task, noise).states
    heat = (states[-1, 0, 0].numpy() * loop.task.domain.weights).sum()
    assert heat == pytest.approx(3.0 * 0.2 * 0.1 * math.sqrt(2 * math.pi), rel=1e-4)


def test_an_indicator_covers_twice_its_width():
    loop = make_loop(small(actuators={"footprint": "indicator", "width": 0.13}))
    footprints = loop.footprints(loop.design.positions, loop.design.widths)
    assert (footprints.sum(1) / 16).tolist() == pytest.approx([0.26, 0.26])


@given(st.floats(-100, 100).map(lambda low: round(low, 9)), st.floats(1e-3, 100), st.floats(-1e30, 1e30))
def test_limits_hold_exactly_in_single_precision(low, span, command):
    limits = soft_limits(*torch.tensor([low, low + span, span / 2]))
    assert low <= saturate(torch.tensor(command), limits).item() <= low + span
