"""Layouts that are mirrored or repeated, and actuators that share a command."""

import itertools
import json
import math

import numpy as np
import pytest
import skfem
import torch

import codesign
from codesign.errors import InputError
from codesign.evaluation.rival import rival_run
from codesign.initialization.lqg_search import best_lqg_layout
from codesign.initialization.lqg_solver import LQGSolver
from codesign.initialization.moves import Moves
from codesign.training.callbacks import GridRounding
from tests.helpers import brief, equation, make_loop, small
from tests.meshes import box, of_skfem, uneven

MIRROR = {"mirror": "x"}
SQUARE = {"grid": {"length": [1, 1], "points": [9, 9]}}
DISC = {"mesh": of_skfem(skfem.MeshTri.init_circle(2), groups={"rim": "x^2 + y^2 > 0.99"})}
LINE = np.linspace(0, 1, 9)


def heated(geometry=None, sensors=None, boundary="neumann", target="1 + x", **actuators):
    problem = {"equation": equation("Heat", diffusivity=0.1, boundary=boundary), "horizon": 0.2, "dt": 0.05}
    problem |= {"cost": {"weight": 300, "targets": [{"value": target}]}, "model_error": 0}
    model = {"problem": problem | (geometry or {"grid": {"points": 17}}), "policy": {"hidden": [4]}}
    return model | {"actuators": {"count": 2, "width": 0.2} | actuators, "sensors": sensors or {}}


def turned(points, parts, centre):
    across = (points[:, 0] + 1j * points[:, 1] - complex(*centre)) * np.exp(2j * math.pi / parts) + complex(*centre)
    return np.column_stack([across.real, across.imag, points[:, 2:]])


def assert_maps_to_itself(points, images):
    assert np.linalg.norm(points[:, None] - images, axis=2).min(0).max() < 1e-12


CASES = {
    "rod": (None, 5, MIRROR, lambda points: 1 - points),
    "off centre": (None, 2, MIRROR | {"centre": 0.3}, lambda points: 0.6 - points),
    "quarters": (SQUARE, 4, {"mirror": ["x", "y"]}, lambda points: [0, 1] + points * [1, -1]),
    "thirds of a grid": (SQUARE, 4, {"repeat": 3}, lambda points: turned(points, 3, (0.5, 0.5))),
    "uneven mesh": ({"mesh": uneven(7)}, 3, MIRROR, lambda points: [1, 0] + points * [-1, 1]),
    "fifths of a disc": (DISC, 6, {"repeat": 5}, lambda points: turned(points, 5, (0, 0))),
    "mirrored thirds": (DISC, 6, {"repeat": 3, "mirror": "y"}, lambda points: turned(points * [1, -1], 3, (0, 0))),
    "cube": (
        {"grid": {"length": [1, 1, 1], "points": [5, 5, 5]}},
        5,
        {"repeat": 4, "axis": "x"},
        lambda points: turned(points[:, [1, 2, 0]], 4, (0.5, 0.5))[:, [2, 0, 1]],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_every_layout_that_is_tried_is_symmetric_and_allowed(name):
    geometry, count, symmetry, image = CASES[name]
    placing = {"count": count, "symmetry": symmetry, "min_spacing": 0.12}
    design = make_loop(heated(geometry, placing, **placing)).design
    placement, first = design.placement, design.layout
    moves, generator = Moves(placement, design.widths.tolist(), first, placement.searched), np.random.default_rng(0)
    kinds = moves.every_layout(), moves.jumps(first), moves.steps(first, 1), moves.random_layouts(3, on_places=True)
    layouts = [first, design.points.detach().numpy(), moves.evenly_spread(), moves.collocated(first)]
    layouts += [own for kind in kinds for own in itertools.islice(kind, 0, 40, 4)]
    layouts += [placement.move(first, first + generator.normal(0, 0.2, first.shape)) for _ in range(5)]
    assert len({own.tobytes() for own in layouts}) > 8
    for points in (own for layout in layouts for own in np.split(layout, 2)):
        assert_maps_to_itself(points, image(points))
        assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(points, 2)) >= 0.12 - 1e-9
        list(map(placement.domain.geometry.point, points.tolist()))  # refuses one outside


def test_a_ring_is_divided_evenly():
    layout = make_loop(heated(boundary="periodic", count=3, symmetry={"repeat": 3})).design.layout[:, 0]
    assert np.diff(np.sort(layout)) == pytest.approx([1 / 3, 1 / 3]) and 0 <= layout.min() < layout.max() < 1


def test_no_image_falls_into_a_hole_or_a_forbidden_region():
    mesh = box(LINE, LINE, without=lambda x, y: (abs(x - 0.75) < 0.13) & (abs(y - 0.25) < 0.13))
    placing = {"symmetry": MIRROR | {"centre": [0.5, 0.5]}, "forbidden": [[[0.7, 0.8], [0.7, 0.8]]]}
    allowed = make_loop(heated({"mesh": mesh}, **placing)).design.placement.allowed[0].tolist()
    assert [0.25, 0.5] in allowed and [0.25, 0.25] not in allowed and [0.25, 0.75] not in allowed


def test_pieces_on_a_curved_rim_keep_to_it():
    design = make_loop(heated(DISC, count=3, symmetry={"repeat": 3}, sides=["rim"] * 3, kind="flux")).design
    assert np.linalg.norm(design.layout, axis=1) == pytest.approx(1)


def test_the_first_of_each_set_gives_the_others():
    stated = {"count": 3, "symmetry": MIRROR, "positions": [0.21, 0.5], "learn_positions": False}
    assert make_loop(heated(None, stated, **stated)).design.layout[:, 0] == pytest.approx([0.21, 0.79, 0.5] * 2)


@pytest.mark.parametrize("zones", [None, "symmetric", [1, 2, 2, 1]])
def test_the_search_finds_the_best_of_all_symmetric_layouts(zones):
    loop = make_loop(heated(count=4, width=0.1, target="1 + sin(9 * x)", symmetry=MIRROR, zones=zones))
    explicit = [1, 1, 2, 2] if zones == "symmetric" else zones
    solver = LQGSolver(make_loop(heated(count=4, width=0.1, target="1 + sin(9 * x)", zones=explicit)))
    nodes = [own / 16 for own in range(17) if own != 8]
    pairs = [(a, b) for a, b in itertools.permutations(nodes, 2) if a + b != 1]
    least = min(solver.objectives([np.array([[a], [1 - a], [b], [1 - b]]) for a, b in pairs]))
    assert best_lqg_layout(LQGSolver(loop), loop.design.layout).objective == pytest.approx(least, rel=1e-9)


def test_the_leader_gets_the_gradient_of_its_whole_set():
    placing = {"count": 3, "symmetry": {"repeat": 3}, "search": False}
    loop = make_loop(heated(SQUARE, placing | {"width": 0.2}, zones="symmetric", **placing), active=0.3)
    noise, layout = loop.sample((0,), range(2)), loop.design.layout
    direction = np.random.default_rng(0).normal(size=layout.shape)

    def objective(shift):
        loop.design.place(loop.design.placement.images.completed(layout + shift * direction))
        return loop.run(noise, "pathwise").terms().objective.sum()

    objective(0).backward()
    slope, gradient = (objective(1e-6) - objective(-1e-6)).item() / 2e-6, loop.design.fractions.grad.numpy()
    assert (gradient * direction).sum() == pytest.approx(slope, rel=1e-5)
    assert gradient[[0, 3]].all() and not gradient[[1, 2, 4, 5]].any()


WIRED = {
    "overlapping": heated(count=3, positions=[0.2, 0.5, 0.4]),
    "sides and volume": heated(
        SQUARE,
        count=3,
        positions=[[0, 0.1], [0, 0.3], [0.1, 0]],
        sides=["left", "left", "bottom"],
        kind=["flux", "flux", "force"],
    ),
    "mesh": heated({"mesh": uneven(7)}, count=3, positions=[[0.2, 0.2], [0.5, 0.5], [0.3, 0.4]], command="total"),
}


@pytest.mark.parametrize("name", WIRED)
def test_a_zone_is_its_actuators_under_equal_commands(name):
    def run(commands, **changes):
        model = WIRED[name] | {"actuators": WIRED[name]["actuators"] | {"learn_positions": False} | changes}
        loop = make_loop(model)
        with torch.no_grad():
            return loop, rival_run(loop, lambda state: torch.tensor(commands) + state.flatten(1)[:, :1])(
                loop.sample((0,), range(2))
            )

    (loop, wired), (_, apart) = (
        run([1, 2], zones=[1, 2, 1], lag=[0, 0.1], gain=[2, 3]),
        run([1, 2, 1], lag=[0, 0.1, 0], gain=[2, 3, 2]),
    )
    torch.testing.assert_close(wired.states, apart.states)
    torch.testing.assert_close(wired.terms(), apart.terms())
    solver, layout = LQGSolver(loop), loop.design.layout
    with torch.no_grad():
        costs = solver.controller(layout)(loop.sample((0,), range(500))).terms().objective.sum(0)
    assert costs.mean().item() == pytest.approx(solver.objectives([layout])[0], abs=4 * costs.std().item() / 500**0.5)


def test_every_heater_of_a_zone_gives_the_watts_that_are_commanded():
    ring = {"count": 4, "symmetry": {"repeat": 4}, "zones": "symmetric", "command": "total"}
    loop = make_loop(heated(SQUARE | {"noise": 0}, **ring))
    with torch.no_grad():
        states = rival_run(loop, lambda _: torch.full((1, 1), 50.0))(loop.sample((0,), range(1))).states
    assert ((states[-1] - states[0]).numpy() * loop.task.domain.weights).sum() == pytest.approx(4 * 50 * 0.2)


def test_training_keeps_the_symmetry_and_the_export_names_the_zones(tmp_path):
    placing = {"count": 3, "symmetry": MIRROR, "search": False}
    wired = {"zones": "symmetric", "width_bounds": [0.05, 0.3], "command_limits": [[-50, 50], [0, 20]]}
    model, rounding = heated(None, placing, **placing, **wired), GridRounding()
    model["optimizer"] = {"position_lr": 0.1, "hold_positions": 0, "warmup": 0}
    run = codesign.fit(brief(12, model, default_root_dir=str(tmp_path), callbacks=[rounding]))
    assert len(rounding.layouts) > 1
    for layout in rounding.layouts:
        assert layout[[0, 2, 3, 5], 0] == pytest.approx(1 - layout[[1, 2, 4, 5], 0], abs=1e-12)
    record, controller = json.loads((run / "design.json").read_text()), codesign.load(run)
    assert record["zones"] == controller.zones == [1, 1, 2] and len(record["positions"]) == 3
    assert record["widths"][0] == record["widths"][1] != 0.2
    assert controller(torch.zeros(1, 1, 17)).shape == (1, 2) and codesign.make_env(run).action_space.shape == (2,)
    codesign.export(run, tmp_path / "out")
    assert json.loads((tmp_path / "out/design.json").read_text())["zones"] == [1, 1, 2]
    assert "[1] those at 0.5" in (tmp_path / "out/controller.h").read_text()
    with pytest.raises(InputError, match="the controller gives 2 commands"):
        codesign.evaluate(run, {"model.actuators.zones": [1, 2, 3], "model.actuators.command_limits": None})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (heated(SQUARE, count=6, symmetry={"repeat": 4}), "actuators.count: 6 does not suit .* Use 4 or 8"),
        (heated(SQUARE, {"count": 2, "symmetry": {"repeat": 3}}), "sensors.count: 2 does not suit"),
        (heated(count=3, symmetry=MIRROR, forbidden=[[0.4, 0.6]]), "actuators.count: 3 leaves one piece"),
        (heated(boundary="periodic", count=3, symmetry={"repeat": 2}), "actuators.count: .* no centre"),
        (heated(symmetry={"repeat": 2}), "symmetry.repeat: needs a plane"),
        (heated(symmetry={"mirror": "y"}), "symmetry.mirror: a domain in 1D has no y"),
        (heated(symmetry={"repeat": 1}), "symmetry: states no symmetry"),
        (heated(symmetry=MIRROR | {"centre": 3}), "actuators.symmetry: no node"),
        (heated({"grid": {"symmetry": "spherical"}}, symmetry=MIRROR), "x is the radius"),
        (heated(symmetry=MIRROR, positions=[0.2, 0.7]), r"positions: 0.7 breaks the symmetry.* \[0.8\]"),
        (heated(symmetry=MIRROR, width=[0.1, 0.2]), "width: differs within"),
        (heated(zones="symmetric"), "zones: 'symmetric' needs a symmetry"),
        (heated(zones=[1, 3]), "zones: must number"),
        (heated(zones=[1, 1], lag=[0.1, 0.1]), "lag: .* one per zone"),
        (
            small(actuators={"zones": [1, 1]}, policy={"network": {"class_path": "LocalNetwork"}}),
            "Drop actuators.zones",
        ),
    ],
)
def test_what_does_not_suit_is_refused(model, message):
    with pytest.raises(InputError, match=message):
        make_loop(model)
