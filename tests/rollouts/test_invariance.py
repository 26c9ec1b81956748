"""Shifting a field, changing units, moving and mirroring the domain change no result."""

import dataclasses
import json

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import codesign
from codesign.initialization.lqg_solver import LQGSolver
from tests.cases import RAD
from tests.helpers import brief, equation, free_cost, make_loop, posed, small

KINDS = ["dirichlet", "neumann", "robin"]


def generated(seed, dims, shift=0.0, size=1.0, length=1.0, time=1.0, origin=0.0, mirrored=False, cubic=1.0):
    """One random problem, restated with the field u' = shift + size u, and likewise for space and time."""
    random = np.random.default_rng(seed)
    x, u = f"(x - {origin}) / {length}", f"((u - {shift}) / {size})"
    x, sign = (f"(1 - {x})", -1) if mirrored else (f"({x})", 1)

    def side():
        kind, value, loss = random.choice(KINDS), random.uniform(-1, 1), random.uniform(0.5, 2) / length
        robin = {"coefficient": loss, "value": loss * (shift + size * value)}
        return {kind: {"dirichlet": shift + size * value, "neumann": size * value / length, "robin": robin}[kind]}

    def span(low, high):
        return sorted(origin + length * (1 - end if mirrored else end) for end in (low, high))

    system = equation(
        RAD,
        diffusivity=f"{length**2 / time * 10 ** random.uniform(-2, 0)} * (1 + {x})",
        velocity=[sign * length / time * random.uniform(-2, 2), 0.0][:dims],
        reaction=f"{size / time} * ({random.uniform(-1, 1)} * {u} - {cubic} * {u}^3)",
        boundary=dict(zip(["left", "right"][::sign], [side(), side()], strict=True)) | {"all": "neumann"},
        initial=f"{shift} + {size} * sin(3 * {x})",
    )
    across = [[origin, origin + length]][: dims - 1]
    targets = [
        {"region": [span(*sorted(random.uniform(0, 1, 2))), *across], "value": shift + size * value, "weight": weight}
        for value, weight in random.uniform(0.2, 1, (2, 2)).tolist()
    ]
    problem = {
        "equation": system,
        "grid": {"length": [length] * dims, "points": [13, 5][:dims], "origin": origin},
        "horizon": 0.2 * time,
        "dt": 0.02 * time,
        "rho": 50 * time / (size**2 * length**dims),
        "cost": {"weight": 100 / time**2, "targets": targets},
    }
    position = [span(0.3, 0.3)[0], origin + 0.4 * length][:dims]
    actuators = {"count": 1, "width": 0.2 * length, "positions": [position], "learn_positions": False}
    return json.loads(json.dumps({"problem": problem, "actuators": actuators, "policy": {"hidden": [8]}}))


def costs(model):
    loop = make_loop(model, torch.float32, active=0.05)
    return loop.run(loop.sample((0,), range(4))).terms().objective.sum(0).detach()


SEEDS, DIMS, DECADES = st.integers(0, 10**6), st.sampled_from([1, 2]), st.floats(-3, 3).map(lambda power: 10**power)


@settings(max_examples=15)
@given(SEEDS, DIMS, st.sampled_from([293.0, -1e4, 101325.3, 1e8]), st.sampled_from([0.0, -0.5, 1e4]))
def test_shifting_the_field_and_the_domain(seed, dims, shift, origin):
    moved = costs(generated(seed, dims, shift=shift, origin=origin))
    torch.testing.assert_close(moved, costs(generated(seed, dims)), rtol=2e-4, atol=0)


@settings(max_examples=15)
@given(SEEDS, DIMS, DECADES, DECADES, DECADES)
def test_changing_units(seed, dims, size, length, time):
    unit = size**2 * length**dims / time
    scaled = costs(generated(seed, dims, size=size, length=length, time=time))
    torch.testing.assert_close(scaled / unit, costs(generated(seed, dims)), rtol=2e-4, atol=0)


@settings(max_examples=10)
@given(SEEDS, DIMS)
def test_mirroring_the_domain(seed, dims):
    plain, mirror = (make_loop(generated(seed, dims, mirrored=flag)) for flag in (False, True))
    noise = plain.sample((0,), range(4))
    flipped = noise.forcing.unflatten(-1, plain.task.domain.shape).flip(2).flatten(2)
    first, second = plain.run_uncontrolled(noise), mirror.run_uncontrolled(dataclasses.replace(noise, forcing=flipped))
    torch.testing.assert_close(second.physical_states.flip(3), first.physical_states)
    torch.testing.assert_close(second.terms().state_cost, first.terms().state_cost)
    loops = [make_loop(generated(seed, dims, mirrored=flag, shift=1e5 * flag, cubic=0)) for flag in (False, True)]
    first, second = (LQGSolver(loop).objectives([loop.design.layout])[0] for loop in loops)
    assert second == pytest.approx(first, rel=1e-6)


@pytest.mark.parametrize("points", [[64], [12, 12], [6, 6, 6]])
@pytest.mark.parametrize("level", ["101325", "293 + 1000 * x"])
def test_faint_noise_on_a_large_offset_costs_what_it_does_around_zero(points, level):
    def cost(level, slope):
        sides = {"left": {"neumann": -slope}, "right": {"neumann": slope}, "all": "neumann"}
        system = equation("Heat", diffusivity=0.01, initial=level, boundary=sides)
        return free_cost(posed(system, [{"value": level}], grid={"points": points}, dt=0.01, rho=1e9))

    assert cost(level, 1000 * ("x" in level)) == pytest.approx(cost(0, 0), rel=1e-3)


class Rod(codesign.Plant):
    def __init__(self, level: float):
        self.level = level

    def reset(self, batch):
        return np.full((batch, 1, 8), self.level)

    def step(self, state, forcing, t):
        return state + 0.01 * (self.level - state + forcing[:, None])


def test_a_plant_keeps_its_digits_too():
    first, second = (free_cost(posed(Rod(v), [{"value": v}], grid={"points": 8}, rho=1e6)) for v in (0.0, 1e5))
    assert second == pytest.approx(first, rel=1e-4)


def test_the_controller_and_its_exports_are_right_at_a_large_offset():
    onnxruntime = pytest.importorskip("onnxruntime")
    level, runs = 101325.3, []
    for shift in (0.0, level):
        model = generated(1, 1, shift=shift, size=0.01) | {"sensors": {"positions": [0.2, 0.63]}}
        runs.append(codesign.fit(brief(30, model)))
    plain, shifted = map(codesign.load, runs)
    state = 0.01 * torch.randn(5, 1, 13, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    expected, readings = plain(state), state[..., :2]
    close = {"atol": 0.01 * expected.std().item(), "rtol": 0}
    torch.testing.assert_close(shifted((state + level).tolist()), expected, **close)
    torch.testing.assert_close(shifted.from_sensors(readings + level), plain.from_sensors(readings), **close)
    codesign.export(runs[1], "out")
    for name, given_state in (("controller", (state + level).float()), ("controller_float64", state + level)):
        inputs = {"state": given_state.numpy(), "time": np.zeros(5, dtype=np.float32)}
        (commands,) = onnxruntime.InferenceSession(f"out/{name}.onnx").run(None, inputs)
        torch.testing.assert_close(torch.from_numpy(commands), plain(given_state.double() - level), **close)


@pytest.mark.parametrize(
    ("search", "updates"),
    [
        pytest.param(True, 1, marks=pytest.mark.needs("search")),
        pytest.param(False, 150, marks=pytest.mark.needs("optimizer", "position-gradient")),
    ],
)
def test_the_search_and_training_find_the_same_places_on_a_moved_domain(search, updates):
    targets = [{"region": [-4.85, -4.7], "value": 1.0}, {"region": [-4.3, -4.15], "value": -0.5}]
    moved = small(problem={"grid": {"origin": -5.0}, "cost": {"targets": targets}})
    start = {"model.actuators": {"positions": [0.4375, 0.5625], "search": search}}
    moved_start = {"model.actuators": {"positions": [-4.5625, -4.4375], "search": search}}
    first = codesign.load(codesign.fit(brief(updates, precision=64), start))
    second = codesign.load(codesign.fit(brief(updates, moved, precision=64), moved_start))
    assert first.positions.flatten().tolist() == pytest.approx([0.22, 0.78], abs=0.11)
    torch.testing.assert_close(second.positions, first.positions - 5)
