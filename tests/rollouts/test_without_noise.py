"""Systems with no noise, or with none on the field that is driven."""

import pytest
import torch

import codesign
from codesign.config.schema import build
from codesign.control.settings import ModelSettings
from codesign.evaluation.summary import rows
from codesign.rollouts.pilot import run_pilot
from codesign.rollouts.weighting import weigh_update
from tests.cases import FLUX, PAIR, RAD
from tests.helpers import Learning, assert_same_weights, brief, equation, make_loop, small

CUBIC = equation(RAD, diffusivity=0.5, reaction="-3 * u^3", initial="normal(0, 0.1) * sin(pi * x)")
LOCAL = {"actuators": {"search": False, "positions": [0.25, 0.75]}}


@pytest.mark.needs("optimizer", "network")
@pytest.mark.parametrize("gradient", ["pathwise", "score_function"])
def test_it_learns_whatever_rho_is(gradient):
    runs, learning = [], Learning()
    for rho in (1e-3, 1e3):
        model = small(problem={"equation": CUBIC, "noise": 0, "rho": rho}, loss={"gradient": gradient}, **LOCAL)
        runs.append(codesign.fit(brief(60, model, callbacks=[learning])))
    assert learning.share_left < 0.3
    assert_same_weights(*runs)


def test_no_figure_includes_the_exploration():
    model = small(problem={"noise": 0}, loss={"gradient": "score_function"})
    run = codesign.fit(brief(5, model))
    result = codesign.evaluate(run, rollouts=20)
    assert result["objective_stderr"] < 1e-6 * result["objective"]
    assert result["objective"] == pytest.approx(result["best_objective"], rel=5e-3)
    assert rows(result)["measured on"] == "20 fresh rollouts without noise in the field"
    with pytest.raises(codesign.InputError, match="without noise"):
        codesign.evaluate(run, rho=5.0)


def test_a_driven_field_without_noise_is_quiet_and_priced_by_its_plain_integral():
    problem = {"equation": PAIR, "noise": {"b": 0.5}, "correlation_length": 0.2}
    loop = make_loop(small(problem=problem, actuators={"field": "a"}))
    on_a, on_b = loop.sample((0,), range(4)).forcing.chunk(2, dim=-1)
    assert not on_a.any() and on_b.all()
    fields = loop.footprints(loop.design.positions, loop.design.widths)
    plain = loop.task.domain.integral(fields[:, :17] ** 2)
    torch.testing.assert_close(loop.footprints.gram(fields, loop.task.noise).diagonal(), plain)


UNPRICED = {
    "no noise": small(problem={"noise": 0}),
    "quiet field": small(problem={"equation": PAIR, "noise": {"b": 0.01}}, actuators={"field": "a"}),
    "flux": small(problem={"equation": FLUX}, actuators={"sides": ["left", None], "kind": ["flux", "force"]}),
}


@pytest.mark.parametrize("name", UNPRICED)
def test_the_score_function_points_along_the_true_gradient_where_noise_does_not_price_control(name):
    model = UNPRICED[name] | {"loss": {"min_ess": 0.99}}
    model["problem"]["cost"]["kappa"] = 1.0  # so that the price matters
    loop, settings, gradients = make_loop(model), build(ModelSettings, model), []
    run_pilot(loop, 0)
    biases = loop.design.network.matrices[-1]
    biases.data[:, -1] = torch.tensor([5.0, -3.0])
    for kind in ("pathwise", "score_function"):
        own = loop.exploring(kind)
        terms = own.run(own.sample((0,), range(4000), antithetic=True), kind).terms()
        gradients.append(torch.autograd.grad(weigh_update(terms, settings, kind, 1.0).loss(terms), biases)[0][:, -1])
    assert torch.cosine_similarity(*gradients, dim=0) > 0.99
