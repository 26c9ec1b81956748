"""The rival: evenly spread hardware with tuned PID loops."""

import numpy as np
import pytest

import codesign
from codesign.evaluation.summary import rows
from codesign.evaluation.usual_design.layouts import even_layout
from codesign.runs.files import nulls_as_nan
from tests.helpers import brief, equation, make_loop


def model(count, **problem):
    return {
        "problem": {"cost": {"weight": 100, "targets": [{}]}, "horizon": 1, "dt": 0.025} | problem,
        "actuators": {"count": count},
    }


@pytest.mark.parametrize(
    ("grid", "count", "centres"),
    [
        ({"points": 61}, 3, [[1 / 6], [1 / 2], [5 / 6]]),
        ({"length": [1, 1], "points": [21, 21]}, 4, [[0.25, 0.25], [0.25, 0.75], [0.75, 0.25], [0.75, 0.75]]),
    ],
)
def test_even_hardware_stands_at_the_centres_of_equal_shares(grid, count, centres):
    layout = even_layout(make_loop(model(count, equation=equation("Heat"), grid=grid)).design)
    assert np.linalg.norm(layout[:, None] - np.array(centres), axis=2).min(0).max() < 0.06


@pytest.mark.parametrize(
    "hardware", [{"zones": [1, 1, 2, 2]}, {"width": [0.02, 0.03] * 2}, {"symmetry": {"mirror": "x"}}]
)
def test_pieces_of_other_zones_widths_or_sides_share_the_part_too(hardware):
    stated = model(4, equation=equation("Heat"), grid={"points": 81}) | {"actuators": {"count": 4} | hardware}
    assert np.sort(even_layout(make_loop(stated).design).ravel()) == pytest.approx(np.arange(1, 8, 2) / 8, abs=0.03)


def evaluated(stated):
    return codesign.evaluate(codesign.fit(brief(2, stated)), rollouts=200, search=False, rival=True)


def test_the_loop_of_a_lump_is_tuned_to_nearly_its_riccati_optimum():
    lump = equation(
        "ReactionAdvectionDiffusion", diffusivity=30, reaction="u", boundary="neumann", initial="normal(0, 1)"
    )
    stated = model(1, equation=lump, grid={"points": 9}, rho=100)
    stated["actuators"] |= {"width": 5, "positions": [0.5], "learn_positions": False}
    found = evaluated(stated)
    assert found["policy_gap"] < 0.005 and "even" not in found["rival"]
    assert 0.995 < found["rival"]["placed"]["objective"] / found["objective"] < 1.05


def test_what_placement_buys_is_told_apart_from_what_the_controller_does():
    """An actuator in the middle of a string stands on the node of its second mode."""
    string = equation("Wave", initial="normal(0, 1) * sin(2 * pi * x)")
    stated = model(1, equation=string, grid={"points": 17}, horizon=3, dt=0.05, noise=0)
    stated["problem"]["cost"]["targets"] = [{"field": "u"}]
    found = evaluated(stated)
    rival, free = found["rival"], found["uncontrolled"]["objective"]
    assert rival["even"]["positions"] == [[0.5]] and rival["even"]["objective"] == pytest.approx(free, rel=0.01)
    assert rival["placement_saves"] > 0.4 and 0 < rival["controller_saves"] < 0.3
    assert rows(nulls_as_nan(found))["  placement bought"] == f"{rival['placement_saves']:.1%} less objective"
