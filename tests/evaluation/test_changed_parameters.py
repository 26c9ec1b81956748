"""What evaluate, report and export say of learned parameters and objectives, once the problem is changed."""

import json

import pytest
import torch

import codesign
from codesign import InputError, Objective, RunError
from codesign.cli.main import main
from codesign.reports import markup, page
from codesign.runs.record import format_classical
from tests.helpers import brief, equation, small

PARAMETERS = {"T_air": 0.5, "k": {"start": 0.5, "bounds": [0.1, 2]}}
SYSTEM = equation("ReactionAdvectionDiffusion", diffusivity="k", reaction="T_air - u")
QUICK = {"rollouts": 40, "search": False}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    model = small(problem={"equation": SYSTEM, "parameters": PARAMETERS}, policy={"network": "LocalNetwork"})
    return codesign.fit(brief(5, model), {"trainer.default_root_dir": str(tmp_path_factory.mktemp("learned"))})


def learned(folder):
    return json.loads((folder / "design.json").read_text())["parameters"]


@pytest.mark.parametrize("others", [{}, {"model.actuators.count": 4}])
def test_a_misspelt_parameter_is_refused(run, others):
    with pytest.raises(InputError, match=r"Tair: is no parameter of this run.*Did you mean 'T_air'"):
        codesign.evaluate(run, {"model.problem.parameters.Tair": 0.1} | others, **QUICK)


def test_a_new_parameter_is_taken_if_another_uses_it(run):
    direct = codesign.evaluate(run, {"model.problem.parameters.T_air": 3}, **QUICK)
    defined = codesign.evaluate(run, {"model.problem.parameters": {"T_air": "2 * half", "half": 1.5}}, **QUICK)
    assert defined["objective"] == direct["objective"] != direct["unchanged_objective"]
    assert direct["parameters"] == learned(run)


def test_a_changed_value_is_reported_in_place_of_the_learned_one(run):
    assert codesign.evaluate(run, {"model.problem.parameters.k": 1.5}, **QUICK)["parameters"] == {"k": 1.5}


@pytest.mark.slow
def test_an_export_for_other_hardware_keeps_the_learned_values(run, tmp_path):
    codesign.export(run, tmp_path, {"model.actuators.count": 4})
    assert learned(tmp_path) == learned(run)


def test_another_objective_is_applied_before_the_changes_too(run):
    result = codesign.evaluate(run, {"model.problem.cost.risk": {"cvar": 0.1}}, **QUICK)
    assert result["unchanged_objective"] == pytest.approx(result["objective"], rel=1e-4)
    assert result["objective"] > 1.01 * result["mean_cost"]


def test_the_runs_own_classes_by_their_short_names_are_no_change(run):
    same = {"model.policy.network": "LocalNetwork", "model.problem.equation": "ReactionAdvectionDiffusion"}
    assert codesign.load(run, same).positions.equal(codesign.load(run).positions)
    assert len(codesign.load(run, same, {"model.actuators.count": 4}).positions) == 4


def test_a_report_shows_a_local_network_on_other_actuators_under_another_objective(run, capsys, monkeypatch):
    drawn = {}
    monkeypatch.setattr(markup, "save", lambda figure, folder, name: drawn.update({name: figure}) or "")
    monkeypatch.setattr(page, "animation", lambda scene: b"")
    flags = ["--model.actuators.count", "4", "--model.problem.cost.risk.cvar", "0.25"]
    main(["report", *flags, str(run), "--rollouts", "40", "--no-search"])
    assert capsys.readouterr().out.strip() == str(run / "report_changed" / "report.html")
    result = codesign.evaluate(run, {"model.actuators.count": 4, "model.problem.cost.risk": {"cvar": 0.25}}, **QUICK)
    text = (run / "report_changed" / "report.html").read_text()
    assert f"{result['objective']:.6g} ±" in text
    assert "count: 4" in text
    assert len(drawn["commands"].axes[0].lines) == 4
    assert "positions" not in drawn
    (curve,) = (line for line in drawn["cost_tail"].axes[0].lines if line.get_label() == "controlled")
    assert curve.get_xdata()[curve.get_ydata() <= 25].mean() == pytest.approx(result["objective"])
    with pytest.raises(InputError, match="out: must be a folder"):
        codesign.report(run, {"model.actuators.count": 4})


class Overflowing(Objective):
    def value(self, state_cost, control_cost):
        return torch.exp(100 * state_cost).mean().log()


def test_an_objective_that_overflows_is_blamed():
    model = small(problem={"cost": {"risk": Overflowing(), "kappa": 1e4}}, optimizer={"race": 0})
    with pytest.raises(RunError, match=r"costs are finite, but the value that model\.problem\.cost\.risk"):
        codesign.fit(brief(30, model))


def test_no_gain_is_claimed_over_a_classical_design_that_is_worse_than_no_control():
    record = {"objective": 6.0, "classical_objective": 20.0, "classical_objective_stderr": 0.5}
    assert format_classical(record | {"uncontrolled_objective": 7.0}) == "20 ± 0.5, which is worse than no control"
    assert format_classical(record | {"uncontrolled_objective": 70.0}) == "20 ± 0.5; learning gained 70.00%"
