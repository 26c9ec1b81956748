"""Loops that are stable as simulated, but not in continuous time, or not beside their own operating point."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm

from codesign.evaluation.stability.findings import findings_of
from codesign.evaluation.stability.judge import ByVerdict
from codesign.evaluation.stability.motion import hunting_rows
from codesign.evaluation.stability.quiet_run import quiet_run
from codesign.evaluation.stability.verdict import Verdict
from codesign.evaluation.stability.wording import headline, stability_warning
from codesign.initialization.hazards import Hazard
from tests.evaluation.test_stability import DT, RAD, lumped
from tests.helpers import equation, make_loop, small

LAG = 2 * DT


def radius_under_a_hold(gain):
    """Of  x' = a,  a' = (u - a) / LAG,  with  u = -gain x  held for each step."""
    held = expm(DT * np.array([[0, 1, 0], [0, -1 / LAG, 1 / LAG], [0, 0, 0]]))
    return abs(np.linalg.eigvals(held[:2, :2] - gain * np.outer(held[:2, 2], [1, 0]))).max()


@pytest.mark.parametrize("gain", [15.0, 26.0])
def test_a_loop_is_judged_in_continuous_time_too(gain):
    loop, exact = lumped("0", gain, lag=LAG), radius_under_a_hold(gain)
    assert Verdict(loop, 0, substeps=4).spectral_radius < min(exact - 0.02, 1)
    assert Verdict(loop, 0, substeps=64).spectral_radius == pytest.approx(exact, abs=0.01)
    assert findings_of(loop, 0).record["stability"]["is_stable"] == (exact < 1) == (gain == 15)


def test_a_fast_pole_that_comes_near_the_unit_circle_in_continuous_time_counts_as_no_margin():
    """The mean's pole is (1 - gain dt) / 2 by backward Euler, and 1 / e - (1 - 1 / e) gain dt in truth."""

    def findings(gain):
        system = equation(RAD, diffusivity=100, boundary={"robin": {"coefficient": 0.05}}, initial=0)
        return findings_of(lumped(None, gain, system=system), 0)

    near, far = findings(19.5), findings(12.0)
    assert (near.record["stability"]["is_stable"], near.nearly_rings, far.nearly_rings) == (True, True, False)


@torch.no_grad()
def with_a_steep_band(slope):
    """The gain is 5, and `slope` more for readings from 0.02 to 0.05. From 20 on, no rest there is stable."""
    loop = lumped("0", 5.0, policy={"sees_time": False})
    first, last = loop.design.network.matrices
    first.zero_()[:2] = torch.tensor([[1, -0.02], [1, -0.05]])
    last.zero_()[0, :2] = slope * torch.tensor([-1, 1])
    return loop


def test_a_network_that_is_too_steep_beside_its_operating_point_chatters_and_is_charged_for_that():
    steep, gentle = with_a_steep_band(30.0), with_a_steep_band(10.0)
    record = findings_of(steep, 0).record
    assert record["stability"]["is_stable"]
    assert 0 < record["chatter"]["oscillating"] < record["chatter"]["plants"] / 2  # it takes an offset of one sign
    assert 0.45 < record["chatter"]["swing"] < 2  # across the band, the network's command changes by 0.9
    assert "keeps oscillating" in headline(record)
    assert "keeps oscillating" in stability_warning(record)
    assert ByVerdict(0).hazard(steep).is_worse_than(Hazard())
    assert "chatter" not in findings_of(gentle, 0).record
    assert ByVerdict(0).instability(gentle) == Hazard()


@torch.no_grad()
@pytest.mark.parametrize("strength", [1.0, 100.0])
def test_a_memory_that_oscillates_by_itself_is_found_although_the_field_rests(strength):
    policy = {"memory": 1, "hidden": [2], "linear_start": False, "sees_time": False}
    loop = make_loop(small(sensors={"positions": [0.5]}, policy=policy))
    network = loop.design.network
    network.matrices[0].zero_()[:, 1] = torch.tensor([1, -1])
    network.writer[0, :2] = strength * torch.tensor([-1, 1])  # m' = m / e - 0.1 tanh(strength m) + ...
    network.filters.turns.zero_()
    assert bool(hunting_rows(quiet_run(loop, 0))) == (0.1 * strength - np.exp(-1) > 1)
