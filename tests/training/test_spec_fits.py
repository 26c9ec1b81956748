"""Fits to specs, on a rod that is in effect one lump, so that what is feasible and what it takes are known."""

import json
import math
import signal
import sys
from pathlib import Path

import pytest
import torch
import yaml
from scipy.stats import norm

import codesign
from codesign.cli.main import main
from codesign.config.schema import build
from codesign.control.settings import ModelSettings
from codesign.evaluation.specs.verdict import spec_verdicts
from codesign.evaluation.specs.wording import spec_rows
from codesign.evaluation.summary import rows
from codesign.initialization import guide
from codesign.initialization.hazards import Judge
from codesign.runs.files import nulls_as_nan
from tests.helpers import Signal, equation, make_loop, weights

HOLD = {"value": "abs(u - 1)", "at_most": 0.2, "during": [1, None]}
QUIET = {"logger": False, "enable_progress_bar": False}


def lump(specs, updates=60, **actuators):
    """u' = -u + the commands' sum, but for the heat's way along the rod. Holding 1 takes a total of 1."""
    rod = equation(
        "ReactionAdvectionDiffusion", diffusivity=20, reaction="-u", boundary="neumann", initial="normal(0.5, 0.1)"
    )
    problem = {"equation": rod, "grid": {"points": 9}, "horizon": 2, "dt": 0.05, "noise": 0}
    model = {
        "problem": problem | {"units": {"u": "°C", "t": "s", "command": "W"}},
        "actuators": {"count": 1, "width": 0.15, "command": "total", "command_limits": [0, 3]} | actuators,
        "sensors": {"positions": [0.5], "noise": 0.005},
        "policy": {"hidden": [8], "memory": 4},
        "optimizer": {"race": 0},
        "specs": specs,
    }
    data = {"rollouts": 16, "validation_rollouts": 8, "test_rollouts": 300}
    return {"model": model, "data": data, "trainer": {"max_steps": updates} | QUIET}


def record(run):
    return json.loads((run / "design.json").read_text())


@pytest.fixture(scope="module")
def held(tmp_path_factory):
    specs = {"hold": HOLD, "margins": {"gain_margin": 2, "phase_margin": 35}}
    return codesign.fit(lump(specs, 200), {"trainer.default_root_dir": tmp_path_factory.mktemp("held")})


def lump_run(run, start):
    """Steps the lump exactly under a run's controller, and returns its values and the commands."""
    controller, u, history = codesign.load(run), torch.tensor([[[start]]]), []
    memory = controller.initial_memory(1)
    for step in range(40):
        command, memory = controller.step(u, 0.05 * step, memory)
        u = command[..., None] + (u - command[..., None]) * math.exp(-0.05)
        history.append([u.item(), command.item()])
    return torch.tensor(history).T


@pytest.mark.needs("optimizer", "network")
def test_a_spec_is_met_with_nearly_the_least_effort(held):
    assert {name: own["met"] for name, own in record(held)["specs"].items()} == {"hold": True, "margins": True}
    for start in (0.35, 0.65):
        assert (lump_run(held, start)[0][19:] - 1).abs().max() <= 0.2
    # The least ∫ c² dt that reaches a level by t = 1 and holds it is (level - u₀/e)² / ((1 - e⁻²)/2) + level².
    least, centred = ((level - 0.5 / math.e) ** 2 / 0.4323 + level**2 for level in (0.8, 1.0))
    assert least < 0.05 * lump_run(held, 0.5)[1].square().sum() < 0.9 * centred


def test_the_verdict_leads_the_table_and_the_page_with_a_rival_that_is_tuned(held):
    page = codesign.report(held, "page", rollouts=100).read_text()
    assert page.index("All 2 specs are met") < page.index("Against the usual design") < page.index("<h2>Results")
    assert "abs(u - 1) at most 0.2 K, from t = 1 s" in page and Path("page/figures/specs.png").exists()
    assert "What placement bought" in page and "What the controller bought" in page


def test_a_changed_spec_and_another_controller_are_judged_too(held):
    tighter = {"model.specs.hold.at_most": 0.01, "model.specs.margins": None}
    found = codesign.evaluate(
        held, tighter, controller=lambda readings: 1 + 15 * (1 - readings[:, 0]), rollouts=50, rival=False
    )
    assert not found["specs"]["hold"]["met"] and found["specs"]["hold"]["share_met"] == 0
    assert found["controller"]["specs"]["hold"]["achieved"] < 0.02 < found["specs"]["hold"]["achieved"]
    assert next(iter(rows(nulls_as_nan(found)).values())) == "NOT MET: hold"


@pytest.mark.parametrize(
    ("changes", "obstacle", "worst"),
    [
        ({"command_limits": [0, 0.6]}, "power", 0.4 + 0.1 / math.e),  # at full power, u - 0.6 fades as exp(-t)
        ({"lag": 6.0}, "lag", None),
    ],
)
def test_a_spec_that_cannot_be_met_is_called_so_with_its_cause(changes, obstacle, worst, capsys):
    config = lump({"hold": HOLD | {"share": 0.5}}, 20, **changes)
    config["model"]["actuators"]["command_limits"] = changes.get("command_limits", None) or [0, 3]
    Path("lump.yaml").write_text(yaml.safe_dump(config))
    main(["fit", "--config", "lump.yaml"])
    verdict, printed = record(Path("lightning_logs/version_0"))["specs"]["hold"], capsys.readouterr().out
    assert not verdict["met"] and verdict["gap_closed"][obstacle] > 0.9
    assert printed.split()[:4] == ["verdict", "NOT", "MET:", "hold"] and "in the way: " in printed
    if worst:
        assert verdict["obstacle"] == obstacle and verdict["achieved"] == pytest.approx(worst, abs=0.03)


def test_an_export_says_that_it_misses_a_spec_and_what_it_expects_of_the_rig(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    config = lump({"hold": HOLD | {"settling_time": 0.2}}, 1, command_limits=[0, 0.6])
    run = codesign.fit(config, {"model.sensors.delay": 2})
    assert "never settle" in spec_rows(nulls_as_nan(record(run)))["  spec hold"]
    with pytest.warns(codesign.CodesignWarning, match="does NOT meet the spec hold"):
        codesign.export(run, "out")
    header = Path("out/controller.h").read_text().replace("\n *", "")
    assert all(text in header for text in ("NOT meet the spec hold", "u in degC", "[0.0, 0.6]", "arrive 0.1 s after"))


@pytest.mark.parametrize("sees_time", [True, False])
def test_fit_warns_if_a_spec_fails_just_past_the_horizon(sees_time, recwarn):
    """Heat takes a while along the rod, so the heater is best switched off early, and the far end then cools."""
    slow = {
        "model.problem.equation.init_args": {"diffusivity": 1, "reaction": "-3 * u"},
        "model.policy.sees_time": sees_time,
    }
    far = HOLD | {"region": [0.875, 1], "at_most": 0.1, "during": [1.5, None]}
    run = codesign.fit(
        lump({"hold": far}, 1, positions=[0.0], learn_positions=False, lag=0.4, command_limits=[0, 9]), slow
    )
    assert record(run)["specs"]["hold"]["met"]
    assert any("break the spec hold" in str(own.message) for own in recwarn) == sees_time


@pytest.mark.parametrize("weight", [1e-4, 1.0, 1e4])
def test_the_weight_is_found_from_a_guess_that_is_far_off(weight, monkeypatch):
    """A far too low weight gains next to nothing at first, and saves nearly all effort."""
    monkeypatch.setattr(guide, "_first_weight", lambda *_: weight)
    settings = build(ModelSettings, lump({"hold": HOLD})["model"])
    assert guide.best_reach(settings, 0, Judge()).worst < -0.5


def test_specs_bind_a_design_that_also_has_a_cost():
    cost = {"model.problem.cost": {"weight": 0.5, "targets": [{"value": 1}]}}
    alone = codesign.fit(lump({}, 5), cost)
    bound = codesign.fit(lump({"hold": HOLD}, 40), cost)
    assert lump_run(alone, 0.5)[0][-1] < 0.5 < 0.8 < lump_run(bound, 0.5)[0][19:].min()
    assert record(bound)["specs"]["hold"]["met"] and record(alone)["objective"] < record(bound)["objective"]


def test_the_fewest_heaters_are_those_whose_power_suffices():
    """Reaching 0.8 from 0.33 by t = 1 takes 1.07 W, and so three heaters of 0.45 W."""
    config = lump({"hold": HOLD}, 20, count="fewest", command_limits=[0, 0.45])
    run = codesign.fit(config)
    found = record(run)
    assert len(found["positions"]) == found["counts"]["actuators"]["chosen"] == 3 and found["specs"]["hold"]["met"]
    first, second, third = (point["excess"] for point in found["counts"]["actuators"]["curve"][:3])
    assert first > second > 0 > third
    assert "figures/counts.png" in str(list(codesign.report(run, "page", rollouts=20, rival=False).parent.rglob("*")))
    assert record(codesign.fit(config, {"ckpt_path": run, "trainer.max_steps": 22}))["counts"] == found["counts"]


def test_the_fewest_sensors_tell_apart_what_one_cannot():
    """The rod's halves start off by independent amounts, and hardly exchange heat."""
    config = lump({"hold": HOLD | {"region": [0, 1], "at_most": 0.25}}, 10, count=2, positions=[0.0, 1.0])
    start = "1 + normal(0, 0.5) + normal(0, 0.5) * cos(pi * x)"
    changes = {
        "model.problem.equation.init_args": {"diffusivity": 1e-7, "reaction": 0, "initial": start},
        "model.actuators": {
            "width": 1,
            "footprint": "1 + cos(pi * r)",
            "command_limits": None,
            "learn_positions": False,
        },
        "model.sensors": {"positions": [], "count": "fewest"},
    }
    found = record(codesign.fit(config, changes))
    assert len(found["sensor_positions"]) == 2 and found["specs"]["hold"]["met"]
    assert found["counts"]["sensors"]["curve"][0]["excess"] > 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.specs.hold": None}, "needs model.specs"),
        ({"model.actuators.positions": [0.5]}, "cannot be given"),
        ({"model.actuators.zones": [1, 1, 2]}, "zones: is a list, which cannot be given"),
    ],
)
def test_the_fewest_needs_specs_and_free_positions(changes, message):
    with pytest.raises(codesign.InputError, match=message):
        codesign.fit(lump({"hold": HOLD}, count="fewest"), changes)


def test_a_run_that_is_stopped_between_changes_of_the_prices_ends_with_the_same_bits():
    config = lump({"hold": HOLD}, 50)
    whole = codesign.fit(config)
    with pytest.raises(codesign.RunError, match="SIGTERM"):
        codesign.fit(config, {"trainer.callbacks": [Signal(signal.SIGTERM, 30)]})
    resumed = codesign.fit({"ckpt_path": "lightning_logs/version_1", "trainer.callbacks": [Signal(signal.SIGTERM, -1)]})
    torch.testing.assert_close(weights(resumed), weights(whole), rtol=0, atol=0)
    assert record(resumed)["specs"] == record(whole)["specs"]


def uncontrolled_verdict(spec, rollouts=2000, **problem):
    model = {"problem": {"grid": {"points": 9}, "horizon": 1, "dt": 0.25, "noise": 0} | problem, "specs": {"it": spec}}
    loop = make_loop(model | {"policy": {"linear_start": False}, "actuators": {"count": 1}})
    with torch.no_grad():
        loop.design.network.matrices[-1].zero_()
    return spec_verdicts(loop, (0, 2, 0), rollouts, seed=0)["it"]


@pytest.mark.parametrize(
    ("limit", "share", "is_met"),
    [(2.2, 0.95, True), (1.96, 0.95, False), (1.0, 0.6, True), (3, 1, False), (6, 1, True)],
)
def test_the_share_that_meets_a_spec_is_that_of_the_normal_distribution(limit, share, is_met):
    still = equation("Heat", boundary="neumann", initial="normal(0, 1)")
    verdict = uncontrolled_verdict({"value": "abs(u)", "at_most": limit, "share": share}, equation=still)
    true = 2 * norm.cdf(limit) - 1
    assert verdict["met"] == is_met and verdict["share_met"] == pytest.approx(true, abs=0.02)
    assert true - 0.04 < verdict["share_at_least"] < true


def test_a_spec_that_only_a_long_step_meets_is_not_called_met():
    """Explicit steps of u' = -u end at 0.75⁴ = 0.316, where the truth is 0.368."""
    fading = equation("ReactionAdvectionDiffusion", reaction="-u * abs(u)^1e-9", boundary="neumann", initial=1)
    verdict = uncontrolled_verdict({"value": "u", "at_most": 0.35, "during": [1, 1]}, 20, equation=fading)
    assert verdict["share_met"] == 1 and not verdict["met"]
    assert verdict["worst"] + verdict["allowance"] == pytest.approx(1 / math.e, abs=0.004)
