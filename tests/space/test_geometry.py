"""The quick ways to a mesh's geometry, held to the plain ones, and what `fit` prints of it."""

import numpy as np
import pytest

import codesign
from codesign import InputError, Mesh
from codesign.formats.meshes import cells
from codesign.space.mesh.cleaning import checked
from codesign.space.mesh.storage import pack
from codesign.space.mesh.summary import summary
from codesign.space.mesh.triangulation import Triangulation
from tests.helpers import small
from tests.meshes import horseshoe, uneven

SQUARES = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [2, 0], [3, 0], [2, 1]], dtype=float)
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3], [4, 5, 6]])


def with_groups(groups, /, **settings):
    return {
        "file": pack(checked(SQUARES, TRIANGLES, {name: np.array(own) for name, own in groups.items()})),
        **settings,
    }


@pytest.mark.parametrize("stated", [uneven(9, grading=300), uneven(5, dims=3, grading=30), horseshoe()])
def test_a_point_is_located_as_by_a_search_of_all_cells(stated):
    mesh = Mesh(**stated).triangulation
    inverses = np.linalg.inv(np.concatenate([mesh.points[mesh.cells], np.ones((*mesh.cells.shape, 1))], axis=2))
    assert mesh.hat_slopes == pytest.approx(inverses[:, :-1].swapaxes(1, 2))
    for point in np.random.default_rng(0).uniform(-0.2, 1.2, (100, mesh.dims)):
        shares = np.append(point, 1) @ inverses
        cell, found = mesh.locate(point)
        assert found == pytest.approx(shares[cell])
        assert found.min() == pytest.approx(shares.min(1).max())


def test_keys_keep_their_order_when_the_corners_overflow_one_number():
    simplices = np.random.default_rng(0).choice([0, 5, 249_000, 249_999, 3_000_000], (500, 4))
    expected = np.unique(np.sort(simplices), axis=0, return_inverse=True)[1].ravel()
    assert (np.unique(cells.keys(simplices), return_inverse=True)[1] == expected).all()


def test_a_stored_mesh_is_checked_again_when_it_comes_as_a_file():
    np.savez("mesh.npz", points=SQUARES[:4], cells=[[0, 1, 2], [0, 1, 3]], names=np.array([], str))
    with pytest.raises(InputError, match="tangled"):
        Mesh("mesh.npz")
    with pytest.raises(InputError, match="damaged"):
        Mesh(pack(Triangulation(SQUARES[:4], TRIANGLES, {})))


def test_the_summary_of_a_round_body_gives_what_its_groups_sweep_out():
    mesh = Mesh(**with_groups({"core": TRIANGLES[:2], "wall": [[1, 2]], "axis": [[0, 3]]}, symmetry="cylindrical"))
    assert summary(mesh.regions)["groups"] == ["volume: core = 3.1416", "area: wall = 6.2832", "length: axis = 1"]


def test_hundreds_of_groups_share_their_lines():
    lines = summary(Mesh(**with_groups({f"chip_{k}": TRIANGLES[:1] for k in range(300)})).regions)["groups"]
    assert " ".join(lines).count("= 0.5") == 300
    assert len(lines) < 60
    assert max(map(len, lines)) < 106


@pytest.mark.parametrize("rank", ["0", "1"])
def test_fit_prints_what_it_read_before_a_wrong_group_stops_it(capsys, monkeypatch, rank):
    monkeypatch.setenv("LOCAL_RANK", rank)
    model, groups = small(), {"pad": TRIANGLES[:1], "hot end": [[0], [3]], "probes": [[1], [5]]}
    model["problem"] = {key: value for key, value in model["problem"].items() if key != "grid"}
    model["problem"]["mesh"] = with_groups(groups, scale=0.1, groups={"alias": "pda"})
    with pytest.raises(InputError, match="'pda' is no group"):
        codesign.fit({"model": model})
    expected = [
        "mesh          7 nodes, 3 triangles, in 2 pieces that are not joined, area 0.015",
        "extent        [0, 0.3] x [0, 0.1]",
        "groups        area: pad = 0.005",
        "              length: hot end = 0.1",
        "              points: probes = 2",
    ]
    assert capsys.readouterr().err.splitlines() == (expected if rank == "0" else [])
