"""The rod in space: its statics, its motion and its contact."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as some
from scipy.spatial.transform import Rotation

from codesign.backends.choice import Preference, preferring
from codesign.errors import InputError
from codesign.spde.rod import rotations
from codesign.spde.rod.chain import Balance, motions_of
from codesign.spde.rod.shape import Shape
from tests.arms import arm, shot_tip, tips, under_commands
from tests.helpers import ROOT, make_loop, orders

SLENDER = {"radius": None, "youngs_modulus": None, "bending_stiffness": 1.0, "mass": 1.0, "length": 1.0}
SLENDER["actuators"] = {"count": 1, "kind": "moment", "angle": 0, "width": 2.0}
SETTLING = {"kelvin_voigt": 0.4, "viscous": 3.0, "horizon": 12.0, "dt": 0.05, "points": 33}
EI, EA = 2e6 * math.pi * 0.02**4 / 4, 2e6 * math.pi * 0.02**2
HANGING = {"radius": 0.012, "youngs_modulus": 1e6, "direction": [0, 0, -1], "kelvin_voigt": 0.0, "viscous": 0.0}


def settled_tip(**arguments):
    return tips(under_commands(arm(**SLENDER | SETTLING | arguments))[1])[-1]


def relative_error(found, expected, start):
    return np.linalg.norm(found - expected) / np.linalg.norm(np.subtract(expected, start))


def test_a_fixed_moment_makes_a_helix():
    moment, tangent = np.array([1.2, -0.9, 1.5]), np.array([0, 0, 1])
    rate, axis = np.linalg.norm(moment), moment / np.linalg.norm(moment)
    along = tangent @ axis * axis
    helix = along + (math.sin(rate) * (tangent - along) + (1 - math.cos(rate)) * np.cross(axis, tangent)) / rate
    assert relative_error(settled_tip(tip_moment=moment.tolist(), viscous=10.0, horizon=20.0), helix, tangent) < 5e-4


def test_a_tip_load_in_a_skew_plane_gives_the_elastica_to_second_order():
    tangent, across = np.array([1, 2, 2]) / 3, np.array([2, 1, -2]) / 3
    deflection, _, along = shot_tip(1.0, 1.0, 4e4, 0, [5, 0, 0])
    assert [deflection, 1 - along] == pytest.approx([0.7138, 0.3876], abs=5e-4)
    loaded = {"direction": tangent.tolist(), "tip_load": (5 * across).tolist(), "shear_stiffness": 4e4}
    exact = deflection * across + along * tangent
    errors = [relative_error(settled_tip(**loaded, points=points), exact, tangent) for points in (9, 17, 33)]
    assert errors[-1] < 2e-4
    assert orders(errors) == pytest.approx([2, 2], abs=0.1)


def test_the_bend_of_45_degrees():
    body = {"bending_stiffness": 8.333e5, "twisting_stiffness": 8.333e5, "axial_stiffness": 1e7, "length": 25 * math.pi}
    body |= {"shear_stiffness": 4.16667e6, "rest_curvature": [0, 0.01, 0], "tip_load": [0, 600, 0]}
    found = settled_tip(**body, kelvin_voigt=1.0, viscous=0.5, horizon=60.0, dt=0.25)
    start = 100 * np.array([1 - math.sqrt(0.5), 0, math.sqrt(0.5)])
    exact = shot_tip(25 * math.pi, 8.333e5, np.array([4.16667e6, 4.16667e6, 1e7]), np.array([0, 0.01, 0]), [0, 600, 0])
    assert relative_error(found, exact, start) < 5e-4
    assert relative_error(found, start + np.array([-13.721, 53.578, -23.646]), start) < 5e-3  # as Kynema's docs have it


def test_unequal_bending_stiffnesses_each_act_about_their_own_axis():
    found = settled_tip(bending_stiffness=[1.0, 3.0], twisting_stiffness=0.5, tip_load=[2, 2, 0], shear_stiffness=8e4)
    assert relative_error(found, shot_tip(1.0, np.array([1, 3, 0.5]), 8e4, 0, [2, 2, 0]), [0, 0, 1]) < 1e-3


def test_a_straight_tendon_bends_and_shortens_the_arm_up_to_its_end():
    tendon = {"count": 1, "kind": "tendon", "angle": 2.0, "offset": 0.015, "winding": 0, "positions": [0.3]}
    outputs = ["curvature_1", "curvature_2", "stretch"]
    _, fields = under_commands(arm(33, 6.0, actuators=tendon, outputs=outputs, viscous=3.0), [80.0])
    curvature, stretch = 80 * 0.015 / EI, -80 / EA
    for name, value in zip(outputs, (-math.sin(2) * curvature, math.cos(2) * curvature, stretch), strict=True):
        assert fields[name][-1, :24] == pytest.approx(value, rel=1e-4)
        assert fields[name][-1, 25:] == pytest.approx(0, abs=1e-4)
    assert fields["tendon_1"][-1, 24] == pytest.approx(0.3 * (0.015 * curvature - stretch), rel=1e-4)
    turn, radius = 0.3 * curvature, (1 + stretch) / curvature
    aside, along = radius * (1 - math.cos(turn)) + 0.1 * math.sin(turn), radius * math.sin(turn) + 0.1 * math.cos(turn)
    assert relative_error(tips(fields)[-1], [aside * math.cos(2), aside * math.sin(2), along], [0, 0, 0.4]) < 2e-4


def test_a_wound_tendon_does_work_by_the_length_that_it_pulls_out():
    tendon = {"count": 1, "kind": "tendon", "angle": 0.3, "winding": 5.0, "offset": 0.018, "positions": [0.4]}
    model = arm(17, 2.0, 0.002, actuators=tendon, outputs=["twist"], kelvin_voigt=0.0, viscous=0.0)
    loop, fields = under_commands(model, [30.0])
    assert abs(fields["twist"]).max() > 0.3
    work = 30 * fields["tendon_1"][:, -1]
    assert energies(loop, fields) == pytest.approx(work, abs=1e-3 * work.max())


def test_a_chamber_lengthens_its_side_over_its_own_stretch():
    chamber = {"count": 1, "kind": "chamber", "angle": 0, "area": 1e-4, "positions": [0.2], "width": 0.1}
    _, fields = under_commands(arm(17, 6.0, actuators=chamber, outputs=["curvature_2", "stretch"], viscous=3.0), [3e5])
    assert fields["curvature_2"][-1, [2, 5, 11, 14]] == pytest.approx(
        -30 * 0.01 / EI * np.array([0, 1, 1, 0]), abs=1e-4
    )
    assert fields["stretch"][-1, 8] == pytest.approx(30 / EA, rel=1e-4)


@pytest.mark.parametrize(("kind", "total"), [("moment", 0.1 * 0.4), ("couple", 0.1 * 0.4**2 / 2)])
@pytest.mark.parametrize(("tilt", "stiffness", "axis"), [(0, EI, [0, 1, 0]), (math.pi / 2, EI / 1.5, [0, 0, 1])])
def test_moments_and_couples_turn_the_tip_about_their_axis(kind, total, tilt, stiffness, axis):
    muscle = {"count": 1, "kind": kind, "angle": 0, "tilt": tilt, "footprint": "indicator", "width": 0.2}
    _, fields = under_commands(arm(9, 6.0, actuators=muscle | {"positions": [0.2]}, viscous=3.0), [0.1])
    turn = Rotation.from_quat([fields[f"orientation_{own}"][-1, -1] for own in "xyzw"]).as_rotvec()
    assert turn == pytest.approx(total / stiffness * np.array(axis), abs=1e-5)


def energies(loop, fields):
    tables, states = loop.task.simulator.tables, torch.tensor(np.stack(list(fields.values()), axis=1))
    strains = Shape.of_sections(states[:, :3], states[:, 3:7]).strains - tables["rest_strains"]
    inertias = tables["inertias"] * torch.tensor([[1], [1], [2]])
    kinetic = tables["masses"] * states[:, 7:10, 1:] ** 2 + inertias * states[:, 10:13, 1:] ** 2
    rises = states[:, :3, 1:] - torch.tensor([[0], [0], [-1]]) * loop.task.domain.coordinates["x"][1:]
    weights = tables["masses"] * tables["gravity"]
    return ((tables["springs"] * strains**2).sum((1, 2)) / 2 + (kinetic / 2 - weights * rises).sum((1, 2))).numpy()


@pytest.mark.parametrize("dt", [0.005, 0.04, 2.0])
def test_without_damping_or_loads_it_keeps_its_energy_at_any_step(dt):
    loop, fields = under_commands(arm(7, 100 * dt, dt, **HANGING, initial=["6 * (1 - x)", "4 * sin(8 * x)", 3]))
    found = energies(loop, fields)
    assert np.ptp(tips(fields), axis=0).min() > 0.03
    assert found == pytest.approx(found[0], rel=1e-9)


def test_it_keeps_its_energy_as_it_swings_under_gravity():
    start = ["4 * (1 - x / 0.4)^2", "1 - x / 0.4", 0]
    found = energies(
        *under_commands(arm(17, 5.0, 0.04, **HANGING, gravity=[0, 0, -9.81], tip_mass=0.02, initial=start))
    )
    assert found == pytest.approx(found[0], rel=1e-3)


def test_tendons_that_leap_between_their_limits_never_blow_it_up():
    loop = make_loop(arm(13, 4.0, 0.04, **HANGING | {"kelvin_voigt": 0.02}, gravity=[0, 0, -9.81]), torch.float32)
    noise, basis = loop.sample((0,), range(16)), loop.basis()
    tensions = 40.0 * (torch.rand(100, 16, 3, generator=torch.Generator().manual_seed(0)) > 0.5)
    with torch.no_grad():
        noise.forcing.add_(tensions @ basis.from_commands @ basis.fields)
        assert loop.run_uncontrolled(noise).states[:, :, :3].abs().max() < 0.5


def test_small_swings_have_the_cantilevers_frequency_and_damping():
    stated = SLENDER | {"kelvin_voigt": 0.02, "viscous": 0.1, "tip_load": ["0.01 * sin(3.516 * t) * (t < 1.787)", 0, 0]}
    sway = tips(under_commands(arm(17, 12.0, 0.02, **stated))[1])[200:, 0]
    (twice_cosine, minus_square), *_ = np.linalg.lstsq(np.stack([sway[1:-1], sway[:-2]], axis=1), sway[2:])
    pole = np.log(np.roots([1, -twice_cosine, -minus_square])[0]) / 0.02
    assert abs(pole) == pytest.approx(3.516, rel=3e-3)
    assert -2 * pole.real == pytest.approx(0.02 * 3.516**2 + 0.1, rel=0.01)


def test_the_same_arm_in_millimetres_and_grams_moves_alike():
    def swing(metre, kilogram):
        ball = {"centre": [0.0, 0.25 * metre, -0.1 * metre], "radius": 0.04 * metre, "friction": 0.3}
        body = {"radius": 0.012 * metre, "youngs_modulus": 2e6 * kilogram / metre, "density": 1e3 * kilogram / metre**3}
        body |= {"viscous": 0.2 * kilogram / metre, "gravity": [0.5 * metre, 0, -9.81 * metre], "direction": [0, 1, 0]}
        return tips(under_commands(arm(9, 0.5, 0.01, 0.4 * metre, **body, obstacles={"ball": ball}))[1]) / metre

    np.testing.assert_allclose(swing(1e3, 1e3), swing(1, 1), atol=1e-7)


@pytest.mark.parametrize(
    "obstacle",
    [
        {"point": [0, 0, -0.021], "normal": [0, 0, 2]},
        {"centre": [0.4, 0, -0.051], "radius": 0.03},
        {"centre": [0.4, 0, -0.051], "axis": [0, 1, 0], "radius": 0.03, "length": 0.1},
    ],
)
def test_an_obstacle_props_the_tip_with_the_force_that_statics_gives(obstacle):
    stated = {"direction": [1, 0, 0], "tip_load": [0, 0, -0.5], "outputs": ["contact_force", "gap"]}
    _, fields = under_commands(arm(9, 4.0, 0.02, **stated, obstacles={"prop": obstacle}))
    assert -0.002 < tips(fields)[-1, 2] < 0
    taken_by_the_arm = -3 * EI * tips(fields)[-1, 2] / 0.4**3
    forces = fields["contact_force"][-1] * np.array([1, *[2] * 7, 1]) * 0.025
    assert forces @ np.linspace(0, 1, 9) ** 1.5 == pytest.approx(0.5 - taken_by_the_arm, rel=0.02)
    assert abs(fields["gap"][-1].min()) < 5e-4


def test_a_short_cylinder_is_missed_where_an_endless_one_is_met():
    def sag(**length):
        bar = {"centre": [0.35, 0.2, -0.06], "axis": [0, 1, 0], "radius": 0.03} | length
        return tips(under_commands(arm(9, 3.0, direction=[1, 0, 0], tip_load=[0, 0, -1], obstacles={"bar": bar}))[1])[
            -1, 2
        ]

    assert sag(length=0.1) == pytest.approx(-(0.4**3) / 3 / EI, rel=0.06)
    assert sag() > -0.02


def test_friction_holds_the_tip_back_by_its_coefficient_times_the_normal_force():
    def lag(friction):
        floor = {"point": [0, 0, -0.024], "normal": [0, 0, 1], "friction": friction}
        stated = {"direction": [1, 0, 0], "tip_load": [0, "0.25 * t", -0.5], "obstacles": {"floor": floor}}
        return tips(under_commands(arm(9, 3.0, 0.01, **stated))[1])[:, 1] * 3 * EI / 0.4**3

    free, held = lag(0), lag(0.6)
    assert held[80] < 0.2 * free[80]
    assert (free - held)[200:].mean() == pytest.approx(0.6 * (0.5 - 3 * EI * 0.004 / 0.4**3), rel=0.05)


def test_a_start_inside_an_obstacle_is_warned_of():
    loop = make_loop(arm(obstacles={"ball": {"centre": [0, 0, 0.2], "radius": 0.05}}))
    assert "starts inside the obstacle 'ball'" in " ".join(loop.task.warnings())


@settings(max_examples=20, deadline=None, derandomize=True)
@given(some.integers(2, 12), some.integers(0, 1000))
def test_the_shape_of_random_strains_is_scipys_and_gives_them_back(segments, seed):
    strains = torch.randn(1, 6, segments, generator=torch.Generator().manual_seed(seed), dtype=torch.float64) / 2
    turned = Rotation.random(random_state=seed)
    shape = Shape.of_strains(strains, rotations.rotation_of(torch.tensor(turned.as_matrix())[None, ..., None]))
    place = np.zeros(3)
    for turn, chord in strains[0].T.view(-1, 2, 3).numpy():
        place += (turned * Rotation.from_rotvec(turn / 2)).apply(chord)
        turned = turned * Rotation.from_rotvec(turn)
    np.testing.assert_allclose(shape.positions[0, :, -1], place, atol=1e-9)
    np.testing.assert_allclose(shape.section_frames[0, ..., -1], turned.as_matrix(), atol=1e-9)
    np.testing.assert_allclose(Shape.of_sections(shape.positions, shape.orientations).strains, strains, atol=1e-9)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(some.integers(2, 7), some.integers(0, 1000))
def test_the_recursion_solves_the_whole_chains_system(count, seed):
    random = np.random.default_rng(seed)
    sections, springs = (
        own @ own.swapaxes(-1, -2) for own in map(random.normal, [0, 0], [1, 9], [(count, 6, 8), (count, 2, 3, 4)])
    )
    pushes, links = random.normal(size=(2, count, 6)), random.normal(size=(count - 1, 3))
    across = np.eye(6 * count).reshape(count, 6, count, 6)
    for joint, link in enumerate(links):
        across[joint + 1, :, joint] = -np.block(
            [[np.eye(3), np.zeros((3, 3))], [np.cross(np.eye(3), link).T, np.eye(3)]]
        )
    across = across.reshape(6 * count, -1)
    own, sprung = (torch.block_diag(*torch.tensor(each)).numpy() for each in (sections, springs.reshape(-1, 3, 3)))
    exact = np.linalg.solve(own + across.T @ sprung @ across, pushes[0].ravel() + across.T @ pushes[1].ravel())

    def laid_out(values):
        return torch.tensor(values).movedim(0, -1)[None]

    balances = (Balance(laid_out(each), laid_out(push)) for each, push in zip((sections, springs), pushes, strict=True))
    for found, expected in zip(motions_of(*balances, laid_out(links)), (exact, across @ exact), strict=True):
        np.testing.assert_allclose(found[0].T.flatten(), expected, atol=1e-9)


def test_a_steps_work_grows_in_proportion_to_the_nodes():
    def work(points):
        loop = under_commands(arm(points, 0.01, 0.01))[0]
        (choice,) = loop.task.kernels.values()
        return choice.runner.kernel.code.table[:, 2].sum()  # the rows that each instruction computes

    assert work(33) / work(9) == pytest.approx(32 / 8, rel=0.1)


@pytest.mark.slow
def test_the_kernels_give_the_gradient_of_finite_differences_in_the_body_the_routes_and_the_ends():
    parameters = {"taper": {"start": 0.3, "bounds": [0, 0.6]}, "load": "uniform(0, 0.02)"}
    floor = {"point": [0, 0, -0.03], "normal": [0, 0, 1], "friction": 0.4}
    stated = {"radius": "0.02 * (1 - taper * x)", "mass_limit": 0.3, "tip_mass": "load", "gravity": [0, 1, -9.81]}
    tendons = {"count": 2, "kind": "tendon", "positions": [0.25, 0.35]}
    model = arm(5, 0.2, 0.02, 0.4, tendons, {"count": 2, "kind": "strain"}, {"parameters": parameters}, **stated)
    model["problem"]["equation"]["init_args"] |= {"direction": [1, 0, 0], "obstacles": {"floor": floor}}
    model["policy"] |= {"linear_start": False, "orthonormal": False}
    loop = make_loop(model, active=0.3)
    loop.design.place(loop.design.layout + 0.013)  # off the nodes, at which there are kinks
    noise, learned = loop.sample((0,), range(4)), [loop.design.learned.fractions, loop.design.fractions]
    with preferring(preference := Preference("native")):
        slopes = torch.autograd.grad(loop.run(noise, "pathwise").terms().objective.sum(), learned)
    assert preference.outcome()["name"] == "native"
    for values, slope in zip(learned, slopes, strict=True):
        nudge, ends = 1e-6 * torch.randn(values.shape, generator=torch.Generator().manual_seed(0)), []
        for step in (nudge, -2 * nudge, nudge):
            with torch.no_grad():
                values += step
                ends.append(loop.run(noise).terms().objective.sum())
        assert (slope * nudge).sum().item() == pytest.approx((ends[0] - ends[1]).item() / 2, rel=1e-3)
        assert slope.abs().min() > 0


@pytest.mark.slow
@pytest.mark.parametrize(("name", "tried"), [("twisting", "twist"), ("striking a cylinder", "contact_force")])
def test_it_follows_pyelastica(monkeypatch, name, tried):
    pytest.importorskip("elastica")
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from benchmarks.arms.swings import swing

    found = swing(name, horizon=0.6, points=49, dt=5e-4, elements=60)
    assert found["miss"] < 0.02 and found["path"] > 1 and found[tried] > 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"points": 2}, "points"),
        ({"problem": {"grid": {"length": [1, 1], "points": [9, 9]}}}, "needs a plain 1D grid"),
        ({"radius": "0.02 - x"}, "radius: must be positive"),
        ({"gravity": [0, -9.81]}, "gravity: must have three"),
        ({"direction": [0, 0, 0]}, "direction: is zero"),
        ({"normal": [0, 0, 1]}, "normal: lies along"),
        ({"poisson_ratio": 0.7}, "poisson_ratio: must be"),
        ({"rest_curvature": [90, 0, 0]}, "rest_curvature: turns the arm"),
        ({"mass": 1.0, "mass_limit": 0.1}, "mass_limit: thins the radius"),
        ({"youngs_modulus": 1e-3, "gravity": [0, 0, -1e4]}, "too limp"),
        ({"obstacles": {"wall": {"point": [0, 0, 0]}}}, "obstacles.wall: must be"),
        ({"obstacles": {"ball": {"center": [0, 0, 1], "radius": 1}}}, "centre"),
        ({"obstacles": {"ball": {"centre": [0, 1], "radius": 1}}}, "obstacles.ball.centre: must be"),
        ({"outputs": ["gap"]}, "obstacles: is missing"),
    ],
)
def test_a_bad_arm_is_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        make_loop(arm(**arguments))
