"""Scoring the user's own controller beside a design."""

from pathlib import Path

import numpy as np
import pytest
import torch

import codesign
from codesign.cli.main import main
from tests.helpers import brief, equation, slow, small

QUICK = {"rollouts": 16, "search": False}
HOT = {
    "equation": equation("Heat", boundary="neumann", initial=300.0),
    "cost": {"targets": [{"value": "300 + level"}]},
    "set_points": {"level": "uniform(1, 2)"},
}
RIG = small(
    problem=HOT,
    actuators={"lag": 0.03, "command_limits": [-4.0, 6.0], "rate_limit": 100.0, "gain": "uniform(0.8, 1.2)"},
    sensors={"positions": [0.25, 0.75], "noise": 0.05, "delay": 1},
    policy={"memory": True, "period": 0.04},
)
WAVES = {"equation": equation("GinzburgLandau"), "cost": {"risk": {"cvar": 0.25}}}


@pytest.mark.parametrize("model", [small(), RIG, slow(small(problem=WAVES))], ids=["plain", "rig", "complex"])
def test_our_own_controller_gets_our_own_figure(model):
    run = codesign.fit(brief(2, model), {"model.optimizer.race": 0})
    result = codesign.evaluate(run, controller=codesign.load(run), **QUICK)
    assert result["objective"] < 0.95 * result["uncontrolled_objective"]
    assert result["controller"]["objective"] == pytest.approx(result["objective"], rel=1e-4)
    assert result["controller"]["difference_stderr"] < 1e-3 * result["objective_stderr"]


def test_doing_nothing_costs_what_no_control_does(trained):
    idle = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(17, 2, bias=False)).double()
    torch.nn.init.zeros_(idle[1].weight)
    for controller in (idle, lambda state, t: np.zeros((len(state), 2))):
        result = codesign.evaluate(trained, controller=controller, **QUICK)
        assert result["controller"]["objective"] == pytest.approx(result["uncontrolled_objective"], rel=1e-5)
        excess = result["uncontrolled_objective"] - result["objective"]
        assert result["controller"]["difference"] == pytest.approx(excess, rel=1e-4)


class Ramp:
    """Asks for ever more, and notes when it was asked."""

    def __init__(self):
        self.times = []

    def initial_memory(self, batch):
        return 0

    def step(self, readings, t, memory):
        self.times.append(t)
        return torch.full((len(readings), 2), 100.0 * memory), memory + 1


def test_a_controller_keeps_its_memory_and_meets_the_period_and_the_limits(trained):
    ramp, rig = Ramp(), {"model.policy.period": 0.04, "model.actuators.rate_limit": 10.0}
    result = codesign.evaluate(trained, rig, controller=ramp, **QUICK)
    assert ramp.times == pytest.approx([0, 0.04, 0.08, 0.12, 0.16])
    assert result["controller"]["peak_command"] == pytest.approx(4 * 0.04 * 10, rel=1e-4)


def test_the_command_shows_both_and_refuses_a_faulty_controller(trained, capsys, refused):
    lines = ["law = lambda state, t: -state[:, 0, [4, 12]]", "wide = lambda state: state[:, 0]", "number = 3"]
    Path("my_laws.py").write_text("\n".join([*lines, "def broken(state, t):\n    return state[9, 9, 9]"]))
    flags = ["evaluate", str(trained), "--rollouts", "16", "--no-search", "--controller"]
    main([*flags, "my_laws.law"])
    printed = capsys.readouterr().out
    assert "with your controller" in printed and "on the same noise" in printed
    assert "Did you mean 'law'?" in refused(*flags, "my_laws.lav")
    assert "(16, 2), not (16, 17)" in refused(*flags, "my_laws.wide")
    assert "must be callable" in refused(*flags, "my_laws.number")
    assert "my_laws.py, line 5" in refused(*flags, "my_laws.broken")
