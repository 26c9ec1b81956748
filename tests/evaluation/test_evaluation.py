import json
import math
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import codesign
from codesign.cli.main import main
from codesign.evaluation.summary import rows
from codesign.reports.figures.scene import band, panels
from codesign.reports.logged import logged_curves
from tests.helpers import PLANE, equation, program, small


def evaluate(capsys, run, *flags):
    capsys.readouterr()
    main(["evaluate", str(run), "--json", *flags])
    return json.loads(capsys.readouterr().out)


def test_evaluate_agrees_with_design_json_on_other_noise(trained, capsys):
    result, design = evaluate(capsys, trained), json.loads((trained / "design.json").read_text())
    error = math.hypot(result["objective_stderr"], design["objective_stderr"])
    assert 0 < abs(result["objective"] - design["objective"]) < 4 * error
    assert result["objective"] == pytest.approx(result["state_cost"] + result["control_cost"])
    assert result["best_objective"] <= result["optimum_at_positions"] < result["objective"] + 4 * error
    assert abs((1 + result["total_gap"]) * result["best_objective"] - result["objective"]) < 4 * error
    assert 0 < result["total_gap_stderr"] < 0.1 * result["objective_stderr"] / result["objective"]
    nodes_per_target, steps, kappa = 2, 10, 100
    squares = sum(rms**2 for rms in result["rms_error"])
    assert result["state_cost"] == pytest.approx(kappa * steps * nodes_per_target * squares, rel=1e-4)


def test_more_noise_costs_more(trained, capsys):
    usual, noisy = (evaluate(capsys, trained, "--no-search", *flags) for flags in ([], ["--rho", "1"]))
    assert min(noisy["objective"], noisy["optimum_at_positions"]) > 1.2 * usual["objective"]
    assert noisy["policy_gap"] > -4 * noisy["policy_gap_stderr"]


@pytest.mark.parametrize("stage", ["validate", "test"])
def test_lightnings_validate_and_test(trained, capsys, stage, tmp_path):
    main([stage, "--ckpt_path", str(trained / "checkpoints/last.ckpt")])
    objective = float(re.search(r"/objective\W+([\d.]+)", capsys.readouterr().out)[1])
    expected = json.loads((trained / "design.json").read_text())["objective"]
    assert objective == pytest.approx(expected, rel=1e-5 if stage == "test" else 0.1)
    assert not list(tmp_path.iterdir())


def test_a_nonlinear_problem_says_why_it_has_no_optimum(fit, capsys):
    run = fit(model=small(problem={"equation": equation("Burgers")}))
    main(["evaluate", str(run)])
    assert "None: the problem is not linear." in capsys.readouterr().out


def test_report_compares_runs_and_keeps_their_names_as_text(trained, fit, tmp_path):
    plane = fit(model=small(problem=PLANE, actuators={"width": 0.2}))
    odd = shutil.copytree(plane, tmp_path / "<b>$\\x$")
    main(["report", str(trained), str(odd), "--out", "out", "--no-search", "--rollouts", "50"])
    page = (tmp_path / "out/report.html").read_text()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    assert page.index("The loop is stable") < page.index("<table>")
    assert not re.search(r'(src|href)="(?!data:)', page)
    figures = {path.stem for path in (tmp_path / "out/figures").glob("*.pdf")}
    assert {"1_space_time", "1_final_profile", "2_states", "2_commands", "2_positions", "comparison"} <= figures
    animations = list((tmp_path / "out/figures").glob("*.gif"))
    assert len(animations) == 2
    assert page.count("<img") == len(figures) + len(animations)


def test_learned_parameters_are_reported(config, capsys, monkeypatch):
    heat = equation("ReactionAdvectionDiffusion", diffusivity="k")
    model = small(problem={"parameters": {"k": {"start": 0.5, "bounds": [0.1, 1]}}, "equation": heat})
    main(["fit", "--config", str(config(model, 40)), "--model.optimizer.race", "0", "--trainer.log_every_n_steps", "5"])
    run = Path("lightning_logs/version_0")
    learned = json.loads((run / "design.json").read_text())["parameters"]["k"]
    assert learned != 0.5
    assert f"parameters    k = {learned:.6g}" in capsys.readouterr().out
    assert rows(codesign.evaluate(run, rollouts=16, search=False))["parameters"] == f"k = {learned:.6g}"
    logged = EventAccumulator(str(run)).Reload().Scalars("parameter/k")
    assert len(logged) == 8
    drawn = {}
    monkeypatch.setattr("codesign.reports.markup.save", lambda figure, folder, name: drawn.update({name: figure}) or "")
    monkeypatch.setattr("codesign.reports.page.animation", lambda scene: b"")
    codesign.report(run, rollouts=16, search=False)
    curve = drawn["parameters"].axes[0].lines[0].get_xydata().tolist()
    assert curve == [*([event.step, event.value] for event in logged), [40, learned]]


def test_a_logged_curve_follows_the_last_resume_up_to_the_checkpoint(tmp_path):
    (tmp_path / "metrics.csv").write_text("loss,k,step\n1,1,9\n1,2,19\n1,3,29\n5,,29\n1,4,19\n1,5,29\n1,6,39\n1,7")
    assert logged_curves(tmp_path, ["k", "other"], 30) == {"k": [(9, 1), (19, 4), (29, 5)]}
    assert logged_curves(tmp_path / "nowhere", ["k"], 30) == {}


def test_a_band_holds_95_percent_and_stays_within_a_limit():
    commands = np.random.default_rng(0).normal(size=(3, 4000)).clip(min=0)
    _, ((panel,),) = panels()
    band(panel, np.arange(3), commands, "black", "commands")
    edges = panel.collections[0].get_paths()[0].vertices[:, 1]
    assert edges.min() == 0
    assert edges.max() == pytest.approx(1.96, abs=0.12)


def test_a_reader_that_has_had_enough_gets_no_error_message(trained):
    arguments = [*program(), "evaluate", str(trained), "--rollouts", "8", "--no-search"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        process.stdout.close()
        errors = process.stderr.read()
    assert process.returncode == 141
    assert "pipe" not in errors.lower()
