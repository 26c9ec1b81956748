"""Networks other than the default one: what they get, how they start, what is refused, and that they learn."""

import math
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import codesign
from codesign.control.policies.interface import Shapes
from codesign.rollouts.pilot import run_pilot
from codesign.training.shampoo import OneSidedShampoo
from tests.cases import ALL_CASES, CASES, RAD
from tests.helpers import Learning, brief, equation, make_loop, small, start_without_race
from tests.networks import Convolutional, Linear, Plain

ROD = {"equation": equation(RAD, diffusivity=0.5, reaction="4 * u - 3 * u^3", boundary="dirichlet")}


def with_network(model, network, **policy):
    return model | {"policy": model["policy"] | {"network": network} | policy}


def active_loop(model):
    """A piloted loop whose network has random weights throughout."""
    loop, generator = make_loop(model), torch.Generator().manual_seed(0)
    run_pilot(loop, 0)
    with torch.no_grad():
        for weights in loop.design.network.parameters():
            weights.add_(0.1 * torch.randn(weights.shape, generator=generator, dtype=weights.dtype))
    return loop


def variant(forward=None, build=None, **members):
    """`Linear`, with its commands passed through `forward(self, commands)`, and with more to `build`."""

    class Variant(Linear):
        def build(self, shapes):
            super().build(shapes)
            build and build(self)

        def forward(self, readings, signals, memory, t):
            commands, memory = super().forward(readings, signals, memory, t)
            return forward(self, commands, readings, memory) if forward else (commands, memory)

    return type("Mine", (Variant,), members)()


@pytest.mark.parametrize(
    ("case", "shapes"),
    [
        ("heat", Shapes((1, 17), 0, 2)),
        ("complex", Shapes((2, 17), 0, 4)),
        ("2d white", Shapes((1, 7, 9), 0, 2)),
        ("coarse, timed, plain basis", Shapes((1, 6), 0, 2)),
        ("rig, sensors, memory", Shapes((1, 2), 2, 2)),
        ("mesh, white, varying diffusivity", Shapes((1, 9), 0, 2)),
    ],
)
def test_it_is_built_for_what_it_then_gets(case, shapes):
    class Noting(Linear):
        def build(self, given):
            super().build(given)
            assert given == shapes

        def forward(self, readings, signals, memory, t):
            batch = readings.shape[0]
            assert (readings.shape[1:], signals.shape, t.shape) == (shapes.readings, (batch, shapes.signals), (batch,))
            return super().forward(readings, signals, memory, t)

    loop = active_loop(with_network(CASES[case], Noting()))
    assert loop.run(loop.sample((0,), range(3))).commands.std() > 0


def test_readings_are_scaled_and_each_output_moves_its_own_actuator_alone():
    seen = []

    class Second(Linear):
        def forward(self, readings, signals, memory, t):
            seen.append((readings, t))
            return super().forward(readings, signals, memory, t)

    loop = make_loop(with_network(CASES["offset, weighted"], Second(), linear_start=False))
    run_pilot(loop, 0)
    loop.design.network.module.layer.bias.data[1] = 1.0
    commands = loop.controller()(torch.full((1, 1, 17), 293.0), t=0.05)
    readings, t = seen[-1]
    assert 0.1 < readings.abs().max() < 3
    assert t.item() == pytest.approx(0.25)
    assert commands[0, 0].abs() < 1e-12 * commands[0, 1]


STARTS = {
    "a skip beside a layer": variant(
        lambda self, commands, readings, memory: (self.skip(readings[:, 0, :4]) + self.last(commands.tanh()), memory),
        lambda self: vars(self)["_modules"].update(skip=nn.Linear(4, 2), last=nn.Linear(2, 2)),
    ),
    "a bare weight": variant(
        lambda self, commands, readings, memory: (commands @ self.weight, memory),
        lambda self: setattr(self, "weight", nn.Parameter(torch.randn(2, 2))),
    ),
    "never zero": variant(lambda self, commands, readings, memory: (commands.sigmoid(), memory)),
    "flat at zero": variant(lambda self, commands, readings, memory: (commands**3, memory)),
    "a lazy layer": variant(build=lambda self: setattr(self, "layer", nn.LazyLinear(2))),
    "convolutional": Convolutional(),
    "recurrent": "GRUNetwork",
}


@pytest.mark.parametrize("name", STARTS)
def test_it_leaves_the_linear_start_as_it_is_and_still_gets_a_gradient(name):
    own, default = (make_loop(with_network(small(), network)) for network in (STARTS[name], None))
    for loop in (own, default):
        run_pilot(loop, 0)
        start_without_race(loop)
    noise = own.sample((0,), range(4))
    paths = own.run(noise, "pathwise")
    torch.testing.assert_close(paths.commands, default.run(noise).commands)
    gradients = torch.autograd.grad(paths.terms().objective.sum(), list(own.design.network.parameters()))
    assert any(gradient.any() for gradient in gradients)
    assert (own.design.network.gate is not None) == (name in ("never zero", "flat at zero"))


@pytest.mark.parametrize(
    ("network", "case"),
    [
        (Convolutional(), "rig"),
        ("GRUNetwork", "rig, sensors, memory"),
        ({"class_path": "LocalNetwork", "init_args": {"size": 3}}, "periodic, random start"),
        ("LocalNetwork", "mesh"),
    ],
)
def test_the_gradient_matches_finite_differences_and_the_controller_gives_the_rollouts_commands(network, case):
    loop = active_loop(with_network(ALL_CASES[case], network))
    design, noise, generator = loop.design, loop.sample((0,), range(3)), torch.Generator().manual_seed(1)
    design.fractions.data += 0.003  # off the nodes, where a sensor's weights have a kink
    for group in (list(design.network.parameters()), [design.fractions]):
        gradients = torch.autograd.grad(loop.run(noise, "pathwise").terms().objective.sum(), group)
        directions = [torch.randn(each.shape, generator=generator, dtype=each.dtype) for each in group]
        if case == "mesh" and group[0] is design.fractions:  # an actuator there may only move along its side
            continue
        objectives = []
        for step in (1e-7, -2e-7, 1e-7):
            with torch.no_grad():
                torch._foreach_add_(group, directions, alpha=step)
                objectives.append(loop.run(noise).terms().objective.sum().item())
        slope = sum((gradient * direction).sum() for gradient, direction in zip(gradients, directions, strict=True))
        assert slope.item() == pytest.approx((objectives[0] - objectives[1]) / 2e-7, rel=1e-3)

    with torch.no_grad():
        paths, controller, (measurement, level) = loop.run(noise), loop.controller(), loop.measurement()
    seen, memory = paths.physical_states, controller.initial_memory(3)
    if design.sensors.exist:
        seen = (measurement.along(paths.states[:-1], noise.sensors) + level)[:, :, None]
    for step in range(0, 10, design.period):
        commands, memory = controller.step(seen[step], 0.02 * step, memory, noise.set_points[step])
        torch.testing.assert_close(commands, paths.commands[step])


def counting(self, commands, readings, memory):
    self.calls = getattr(self, "calls", 0) + 1
    return commands * self.calls, memory


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (variant(build=lambda self: 1 / 0), r"Mine.build\(\) \(test_networks.py, line \d+\) raised ZeroDivisionError"),
        (Plain(5, 2), r"Plain.forward\(\) .* raised RuntimeError.* It gets readings \(batch, 1, 17\)"),
        (Plain(17, 3), r"returned commands of shape \(5, 3\), not \(batch, 2\)"),
        (variant(lambda self, commands, *_: commands), "must return two values"),
        (
            variant(memory_size=4, forward=lambda self, commands, *_: (commands, commands)),
            r"a memory of shape \(5, 2\)",
        ),
        (variant(lambda self, commands, *_: (commands, commands)), "its memory_size is 0"),
        (variant(lambda self, commands, _, memory: (commands.log(), memory)), "NaN or infinity"),
        (variant(lambda self, commands, _, memory: (commands.detach(), memory)), "have no gradient"),
        (variant(lambda self, commands, _, memory: (commands - commands.mean(0), memory)), "mixes the rollouts"),
        (variant(lambda self, commands, _, memory: (commands + torch.randn(2), memory)), "draws random numbers"),
        (variant(counting), "Keep its state in `memory`"),
        (variant(lambda self, own, _, memory: (vars(self).setdefault("first", own), memory)), "attribute 'first'"),
        (codesign.PolicyNetwork(), "has no forward"),
        ("GRU", "Did you mean|Choose from: GRUNetwork"),
        ({"class_path": "GRUNetwork", "init_args": {"sise": 3}}, "init_args.sise: is not a known key"),
        ({"class_path": "LocalNetwork", "init_args": {"reach": -1}}, "reach: must be positive"),
    ],
)
def test_a_wrong_network_is_refused_before_a_run_folder_exists(network, message, tmp_path):
    with pytest.raises(codesign.InputError, match=f"^model.policy.network.*({message})"):
        codesign.fit(brief(1, with_network(small(), network)))
    assert not list(tmp_path.iterdir())


def test_dropout_and_batch_norm_run_as_in_evaluation_and_are_named():
    layers = nn.Sequential(nn.BatchNorm1d(2), nn.Dropout(0.5))
    network = variant(lambda self, own, _, memory: (self.last(own), memory), lambda self: setattr(self, "last", layers))
    with pytest.warns(codesign.CodesignWarning, match="BatchNorm1d and Dropout will neither"):
        loop = active_loop(with_network(small(), network))
    loop.design.train()
    noise = loop.sample((0,), range(4))
    first, second = (loop.run(noise.rows(torch.arange(count))).commands[:, :2] for count in (4, 2))
    torch.testing.assert_close(first, second)


def test_layers_in_a_plain_list_are_not_left_untrained_in_silence():
    def forward(self, commands, _, memory):
        return self.more[0](commands), memory

    with pytest.warns(codesign.CodesignWarning, match=r"uses 2 tensors .* neither trained nor stored"):
        make_loop(with_network(small(), variant(forward, lambda self: setattr(self, "more", [nn.Linear(2, 2)]))))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        listed = variant(forward, lambda self: setattr(self, "more", nn.ModuleList([nn.Linear(2, 2)])))
        make_loop(with_network(small(), listed))


def test_a_memory_size_may_come_from_numpy():
    network = variant(memory_size=np.prod([2, 3]))
    assert make_loop(with_network(small(), network, linear_start=False)).controller().initial_memory(1).shape == (1, 6)


def test_constants_are_stored_with_the_weights_and_are_not_trained():
    def build(self):
        self.plain, self.frozen = torch.randn(2), nn.Parameter(torch.randn(2), requires_grad=False)
        self.register_buffer("fleeting", torch.randn(2), persistent=False)

    network = variant(lambda self, own, _, memory: (own * self.plain * self.frozen * self.fleeting, memory), build)
    trained, other = active_loop(with_network(small(), network)), make_loop(with_network(small(), network), seed=1)
    other.design.load_state_dict(trained.design.state_dict())
    state = torch.ones(1, 1, 17)
    assert other.controller()(state).equal(trained.controller()(state))
    assert len(list(trained.design.network.parameters())) == 2


def test_the_seed_alone_decides_the_first_weights():
    def first_weights(seed):
        torch.rand(3)
        model = with_network(small(), {"class_path": "tests.networks.Plain", "init_args": {"inputs": 17, "outputs": 2}})
        return make_loop(model, seed=seed).design.network.module.layers[0].weight

    assert first_weights(1).equal(first_weights(1))
    assert not first_weights(1).equal(first_weights(2))


@pytest.mark.parametrize("shape", [(), (0,), (5,), (4, 3), (4, 2, 3), (2, 2, 2, 2), (2, 600, 2)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_shampoo_finds_the_minimum_for_any_shape(shape, dtype):
    best = torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))
    weights = nn.Parameter(torch.zeros(shape[::-1], dtype=dtype).permute(tuple(reversed(range(len(shape))))))
    optimizer = OneSidedShampoo([weights], lr=0.1)
    for step in range(150):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 150)
        optimizer.zero_grad()
        (weights - best).abs().square().sum().backward()
        optimizer.step()
    torch.testing.assert_close(weights.detach(), best, rtol=0, atol=0.05)


@pytest.mark.needs("optimizer", "network")
def test_a_convolutional_network_ends_as_well_as_the_default_on_a_nonlinear_rod():
    objectives = []
    for network in (None, Convolutional()):
        model, learning = with_network(small(problem=ROD), network, linear_start=False), Learning()
        codesign.fit(brief(200, model, callbacks=[learning]), {"model.optimizer.race": 0})
        objectives.append(learning.after)
        assert learning.share_left < 0.8
    assert objectives[1] < 1.03 * objectives[0]


@pytest.mark.needs("optimizer", "network")
def test_the_score_function_trains_a_gru_from_sensors():
    model = small(problem=ROD, sensors={"count": 2, "noise": 0.1}, loss={"gradient": "score_function"})
    learning, network = Learning(), {"class_path": "GRUNetwork", "init_args": {"size": 4, "hidden": [16]}}
    codesign.fit(
        brief(100, with_network(model, network, linear_start=False), callbacks=[learning]), {"model.optimizer.race": 0}
    )
    assert learning.share_left < 0.8


@pytest.mark.needs("optimizer", "network")
def test_a_local_network_trained_with_8_actuators_stabilises_a_flame_front_with_16_and_on_a_longer_ring():
    changes = {"model.policy.network": "LocalNetwork", "model.actuators": {"count": 8}, "model.optimizer.race": 0}
    sizes = {"data": {"rollouts": 16, "test_rollouts": 50}, "trainer": {"max_steps": 100, "logger": False}}
    coarser = {"model.problem": {"dt": 0.2, "cost": {"kappa": 2e-2}}}  # kappa is per step
    run = codesign.fit("kuramoto_sivashinsky", changes, coarser, sizes)
    more = {"model.actuators.count": 16}
    longer = more | {"model.problem.grid": {"length": 44.0, "points": 128}}
    trained, *others = (codesign.evaluate(run, own, rollouts=32, search=False) for own in ({}, more, longer))
    for result in others:
        assert len(result["positions"]) == 16
        assert result["rms_error"][0] < min(1.2 * trained["rms_error"][0], 0.4 * result["uncontrolled"]["rms_error"][0])
        assert result["robustness"]["long_run"]["objective_by_horizon"][-1] < result["objective"]

    controller, state = codesign.load(run, more), torch.randn(1, 1, 64, generator=torch.Generator().manual_seed(0))
    np.testing.assert_allclose(np.diff(controller.positions[:, 0]), 22 / 16)
    torch.testing.assert_close(controller(state.roll(4, 2)), controller(state).roll(1, 1))  # all share the weights
    assert math.isclose(codesign.load(run).widths[0], controller.widths[-1])
