"""What `model_error` draws. tests/training/test_safe_designs.py checks what it does to a design."""

from contextlib import nullcontext

import pytest
import torch

from codesign import Cost, Equation, Problem, Target
from codesign.errors import InputError
from tests.helpers import equation, make_loop, small

ROLLOUTS = range(4000)


def loop_of(system, error=0.2, **problem):
    return make_loop(small(problem={"equation": system, "model_error": error, "noise": 0} | problem))


def rod(**arguments):
    return equation("ReactionAdvectionDiffusion", **{"boundary": "neumann"} | arguments)


def free_states(loop, rollouts=range(200)):
    return loop.run_uncontrolled(loop.sample((0, 0, 0), rollouts)).states


def test_a_loss_and_a_capacity_are_each_off_by_up_to_the_share():
    loop = loop_of(rod(reaction="-3 * u", capacity=2, initial=1))
    before, after = free_states(loop, ROLLOUTS)[:2, :, 0, 5]
    ratios = (1 - after / before) / (0.02 * 3 / 2)
    assert (ratios.min().item(), ratios.max().item()) == pytest.approx((0.8 / 1.2, 1.2 / 0.8))
    assert (ratios > 1.2 / 0.8 - 1e-6).double().mean() == pytest.approx(1 / 16, abs=0.02)  # a quarter, twice over


def test_a_beam_rings_at_the_frequencies_of_its_drawn_stiffness_and_mass():
    def beam(stiffness, mass):
        return equation("Beam", stiffness=stiffness, mass=mass, kelvin_voigt=0, viscous=0)

    loop = loop_of(beam(2.0, 0.5))
    noise = loop.sample((0, 0, 0), range(3))
    drawn = [noise.parameters[f"_error_{name}"][2].item() for name in ("stiffness", "mass")]
    plain = loop_of(beam(2.0 * drawn[0], 0.5 * drawn[1]), error=0)
    assert abs(drawn[0] / drawn[1] - 1) > 0.02
    assert torch.allclose(loop.run_uncontrolled(noise).states[:, 2], free_states(plain, range(1))[:, 0], atol=1e-6)


def test_each_of_several_fields_has_errors_of_its_own():
    fields = {name: {"reaction": f"-{name}", "initial": 1} for name in ("u", "velocity")}
    system = equation("CoupledFields", fields=fields)
    model = small(problem={"equation": system, "model_error": 0.2, "noise": 0}, actuators={"field": "u"})
    first, second = free_states(make_loop(model))[-1, :, :, 3].T
    assert first.std() > 0.01 < second.std()
    assert abs(torch.corrcoef(torch.stack([first, second]))[0, 1]) < 0.25


def test_what_the_equation_states_in_t_comes_earlier_or_later():
    states = free_states(loop_of(rod(reaction="(t > 0.99) * 1"), horizon=1.4))[:, :, 0, 0]
    onsets = 0.02 * (states == 0).sum(0) - 0.02
    assert (onsets.min().item(), onsets.max().item()) == pytest.approx((0.8, 1.2), abs=0.021)


def test_a_load_is_scaled_shifted_and_sometimes_absent_but_a_reference_is_not():
    signals = {"part": {"value": "2 * (t > 0.99)"}, "wanted": {"value": "min(t, 1)", "measured": True}}
    cost = {"targets": [{"value": "wanted"}]}
    loop = loop_of(rod(reaction="part + wanted"), horizon=1.4, signals=signals, cost=cost)
    noise = loop.sample((0, 0, 0), ROLLOUTS)
    part = noise.disturbances[..., 0]
    comes = part[-1] > 0
    assert comes.double().mean().item() == pytest.approx(0.6, abs=0.03)
    assert (part[-1, comes].min().item(), part[-1, comes].max().item()) == pytest.approx((1.6, 2.4), abs=0.01)
    onsets = 0.02 * (part[:, comes] == 0).sum(0)
    assert (onsets.min().item(), onsets.max().item()) == pytest.approx((0.8, 1.2), abs=0.021)
    assert not noise.set_points.std(1).any()


def test_a_band_moves_in_frequency_and_keeps_its_size():
    signals = {"shake": {"noise": 1.0, "band": [1.95, 2.05]}}
    loop = loop_of(rod(reaction="shake"), horizon=10, signals=signals)
    shake = loop.sample((0, 0, 0), range(400)).disturbances[..., 0]
    shake = shake[:, shake.any(0)]
    frequencies = torch.fft.rfft(shake, 5000, dim=0).abs().argmax(0) / (5000 * 0.02)
    assert (frequencies.min().item(), frequencies.max().item()) == pytest.approx((2 / 1.2, 2 / 0.8), rel=0.04)
    assert shake.square().mean().sqrt().item() == pytest.approx(1, rel=0.06)


def test_the_gains_of_many_actuators_do_not_average_out():
    model = small(problem={"model_error": 0.2}, actuators={"count": 8, "min_spacing": 0, "gain": 5})
    gains = make_loop(model).sample((0, 0, 0), ROLLOUTS).gains[0] / 5
    assert (gains.min().item(), gains.max().item()) == pytest.approx((0.8, 1.2))
    assert gains.mean(1).std() > 0.09
    assert gains.std(1).mean() > 0.07


def test_an_argument_that_is_drawn_by_uncertain_keeps_that_distribution():
    loop = loop_of(rod(reaction="-u", initial=1), uncertain={"reaction": "-uniform(4.9, 5.1) * u"})
    noise = loop.sample((0, 0, 0), range(200))
    states = loop.run_uncontrolled(noise).states[:, :, 0, 5]
    rates = (1 - states[1] / states[0]) / 0.02 * noise.parameters["_error_capacity"]
    assert 4.9 <= rates.min() < rates.max() <= 5.1


@pytest.mark.parametrize("error", [20, -0.1, float("nan")])
def test_a_share_out_of_range_is_refused(error):
    with pytest.raises(InputError, match="model_error"):
        loop_of(rod(), error)


@pytest.mark.parametrize(
    ("names", "fault"), [(("rate",), None), (("rat",), "no argument"), ("rate", "must be a tuple")]
)
def test_an_own_equation_names_the_arguments_that_may_be_off(names, fault):
    class Decay(Equation):
        inexact_arguments = names

        def __init__(self, rate: float = 2.0):
            self.rate = rate

    with pytest.raises(InputError, match=fault) if fault else nullcontext():
        assert Problem(Decay(), Cost([Target(value=0)]), model_error=0.1).error.coefficients == ["rate"]
