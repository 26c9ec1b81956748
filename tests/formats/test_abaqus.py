"""Input decks of Abaqus and CalculiX."""

from pathlib import Path

import numpy as np
import pytest

from codesign import CodesignWarning, InputError, Mesh
from codesign.space.mesh.elements import patches_of
from codesign.spde import Domain
from tests.meshes import measures

NODES = "1, 0., 0.\n2, 1., 0.\n3, 3., 0.\n4, 0., 1.\n5, 1., 1.\n6, 3., 1.\n"
ELEMENTS = "1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n"
PLATE = f"*NODE\n{NODES}*ELEMENT, TYPE=CPS4R\n{ELEMENTS}"
"""A 3 x 1 plate of two elements, with the areas 1 and 2."""
PART = f"*Part, name=Plate\n{PLATE}*Elset, elset=pad\n2\n*Nset, nset=hot\n1, 4\n*End Part\n"
BRICK = np.array([[0, 0, 0], [2, 0, 0], [2, 3, 0], [0, 3, 0], [0, 0, 5], [2, 0, 5], [2, 3, 5], [0, 3, 5]])


def read(text, **settings):
    Path("deck.inp").write_text(text)
    return Mesh("deck.inp", **settings)


def assembly(*placings, then=""):
    instances = [f"*Instance, name=P-{k}, part=PLATE\n{lines}*End Instance\n" for k, lines in enumerate(placings, 1)]
    return f"*Preprint, echo=NO\n{PART}*Assembly, name=All\n{''.join(instances)}{then}*End Assembly\n"


def solid(kind, corners, nodes):
    """One element on some of the brick's corners, whose further nodes run over several lines."""
    points = [*BRICK[corners], *[[9, 9, 9]] * (nodes - len(corners))]
    lines = [f"{label}, {x}, {y}, {z}" for label, (x, y, z) in enumerate(points, 1)]
    element = ", ".join(map(str, [1, *range(1, nodes + 1)])).replace(" 16,", "\n16,")
    return "\n".join(["*NODE", *lines, f"*ELEMENT, TYPE={kind}, ELSET=body", element, ""])


def test_an_instance_is_moved_and_then_turned():
    mesh = read(assembly("10., 0., 0.\n10., 1., 0., 10., 1., 7., 90.\n"))
    assert mesh.triangulation.points[[0, 2]] == pytest.approx(np.array([[11, 1], [11, 4]]))
    assert measures(mesh) == pytest.approx({"pad": 2, "hot": 1})
    assert mesh.triangulation.numbering.labels.tolist() == [1, 2, 3, 4, 5, 6]


def test_each_instance_has_its_own_numbers_and_sets():
    sets = (
        "*Node\n1, 9., 9., 9.\n*Element, type=MASS, elset=weight\n1, P-1.3\n"
        "*Nset, nset=far, instance=p-2\n3, 6\n*Nset, nset=ends\nP-1.hot, All.P-2.3, P-2.6\n"
        "*Elset, elset=pad, instance=P-2, generate\n1, 1\n*Surface, name=skin\nP-1.pad, S1\nP-2.1, S3\n"
    )
    mesh = read(assembly("", "0., 2.\n", then=sets))
    of_parts = {"P-1.pad": 2, "P-2.pad": 2, "hot": 2, "P-1.hot": 1, "P-2.hot": 1}
    assert measures(mesh) == pytest.approx(of_parts | {"far": 1, "ends": 2, "pad": 1, "skin": 3})
    assert mesh.triangulation.points[mesh.regions.select("far").nodes].tolist() == [[3, 2], [3, 3]]
    assert mesh.triangulation.numbering.labels.tolist() == list(range(1, 13))


def test_an_instance_may_hold_the_mesh_and_a_part_may_be_unused():
    instance = f"*Instance, name=I, part=Empty\n1., 0., 0.\n{PLATE}*End Instance\n"
    mesh = read(f"{PART}*Part, name=Empty\n*End Part\n*Assembly\n{instance}*End Assembly\n")
    assert (mesh.shape, mesh.origins, measures(mesh)) == ((6,), (1, 0), {})


@pytest.mark.parametrize(
    ("before", "last"),
    [
        ("*SYSTEM\n5., 6., 0.\n", [8, 7]),
        ("*SYSTEM\n5., 6., 0., 5., 8., 3.\n", [4, 9]),
        ("*SYSTEM\n5., 6., 0., 5., 8., 0.\n9., 7., 0.\n", [6, 9]),
        ("*SYSTEM\n5., 6., 0.\n*SYSTEM\n", [3, 1]),
        ("*TRANSFORM, NSET=all, TYPE=C\n0., 0., 0., 0., 0., 1.\n", [3, 1]),
    ],
)
def test_a_local_system_places_the_nodes_that_follow(before, last):
    assert read(before + PLATE).triangulation.points[-1] == pytest.approx(last)


def test_nodes_may_be_cylindrical_or_spherical():
    nodes = "*NODE, SYSTEM=C\n1, 2., 90., 1.\n2, 0., 0., 0.\n*NODE, SYSTEM=S\n3, 2., 180., 30.\n*NODE\n4, 1., , 4.D-1\n"
    points = read(f"{nodes}*ELEMENT, TYPE=C3D4\n1, 1, 2, 3, 4\n").triangulation.points
    assert points == pytest.approx(np.array([[0, 2, 1], [0, 0, 0], [-(3**0.5), 0, 1], [1, 0, 0.4]]))


def test_included_files_may_be_nested_and_hold_only_data():
    Path("sub dir").mkdir()
    Path("sub dir/mesh.inc").write_text("*NODE\n*INCLUDE, INPUT=Nodes.txt\n*ELEMENT, TYPE=S4, INPUT=cells.txt")
    Path("sub dir/nodes.txt").write_text(NODES)
    Path("cells.txt").write_text(f"** two of them\n{ELEMENTS}")
    mesh = read('** *INCLUDE, INPUT=gone\n*include, input="sub dir\\mesh.inc"\n*ELSET, ELSET=pad\n2\n')
    assert measures(mesh) == {"pad": 2}


@pytest.mark.parametrize(
    ("sets", "expected"),
    [
        ("*NSET, NSET=cold\n1, 4\n*Nset, nset=COLD\n3, 6,\n", {"cold": 2}),
        ("*ELSET, ELSET=Chip\n1\n*ELSET, ELSET=hot\nCHIP, 2\n", {"Chip": 1, "hot": 3}),
        ("*ELSET, ELSET=hot\nlater\n*ELSET, ELSET=later\n2\n", {"later": 2, "hot": 2}),
        ('*ELSET, ELSET="a, b"\n2\n*ELSET, ELSET=c\n"A, B"\n', {"a, b": 2, "c": 2}),
        ("*NSET, NSET=low, GENERATE\n1, 3\n*NSET, NSET=end, GEN\n3, 999999999999, 3\n", {"low": 3, "end": 1}),
        ("*NSET,\n NSET=low, \n GENERATE\n1, 3, 1\n*NSET, NSET=end,\n3, 6\n", {"low": 3, "end": 1}),
        ("*ELSET, ELSET=pad\n2\n*NSET, NSET=under, ELSET=pad\n", {"pad": 2, "under": 2}),
        ("*ELSET, ELSET=pad\n2\n*NSET, NSET=pad\n2, 3, 5, 6\n", {"pad": 2}),
        ("*ELEMENT, TYPE=B22, ELSET=rib\n7, 1, 2, 3\n*ELEMENT, TYPE=SPRINGA, ELSET=tie\n8, 1, 6\n", {"rib": 3}),
        ("*SURFACE, NAME=rim\nall\n*ELSET, ELSET=all\n1, 2\n", {"all": 3, "rim": 8}),
        ("*NSET, NSET=n\n1\n*SURFACE, NAME=s, TYPE=NODE\nn, 1.\n4,\n", {"n": 1, "s": 1}),
        (
            "*SURFACE, NAME=a\n1, S4\n*SURFACE, NAME=b\n2, s1\n*SURFACE, NAME=c, COMBINE=UNION\na, b\n",
            {"a": 1, "b": 2, "c": 3},
        ),
        ("*SURFACE, NAME=die, TYPE=SEGMENTS\nSTART, 0., 0.\n*PARAMETER\ne = 1\n*ELASTIC\n<e>, 0.3\n", {}),
    ],
)
def test_sets_and_surfaces(sets, expected):
    assert measures(read(PLATE + sets)) == pytest.approx(expected)


@pytest.mark.parametrize("sets", ["*NSET, NSET=cold\n1, 44\n", "*SURFACE, NAME=cold, COMBINE=DIFFERENCE\na, b\n"])
def test_what_a_set_loses_is_told(sets):
    with pytest.warns(CodesignWarning, match="cold .* left out"):
        read(PLATE + sets)


def test_an_element_set_is_the_region_and_its_namesake_the_boundary():
    mesh = read(f"{PLATE}*Nset, nset=cold\n1, 4\n*Elset, elset=COLD\n1\n")
    assert mesh.regions.select("cold").is_solid
    held, _ = patches_of(mesh.regions, {"cold": "dirichlet", "all": "neumann"})
    assert np.flatnonzero(held.nodes).tolist() == [0, 3]
    assert Domain(mesh, "neumann").side_areas("cold").tolist() == [0.5, 0, 0, 0.5, 0, 0]


@pytest.mark.parametrize(
    ("kinds", "corners", "volume", "faces"),
    [
        ({"C3D4H": 4, "DC3D10": 10, "C3D10MT": 10}, [0, 1, 3, 4], 5, ["123", "124", "234", "134"]),
        ({"C3D5": 5}, [0, 1, 2, 3, 4], 10, ["1234", "125", "235", "345", "145"]),
        ({"SC6R": 6, "C3D15": 15}, [0, 1, 3, 4, 5, 7], 15, ["123", "456", "1245", "2356", "1346"]),
        (
            {"c3d8i": 8, "C3D20RH": 20, "C3D27": 21},
            list(range(8)),
            30,
            ["1234", "5678", "1256", "2367", "3478", "1458"],
        ),
    ],
)
def test_the_faces_of_solids(kinds, corners, volume, faces):
    surfaces = "".join(f"*SURFACE, NAME={face}\nbody, S{number}\n" for number, face in enumerate(faces, 1))
    for kind, nodes in kinds.items():
        mesh = read(f"{solid(kind, corners, nodes)}{surfaces}*SURFACE, NAME=skin\nbody,\n")
        found = measures(mesh)
        assert [found["body"], found["skin"]] == pytest.approx([volume, sum(found[face] for face in faces)])
        assert ["".join(map(str, np.unique(mesh.triangulation.groups[face]) + 1)) for face in faces] == faces


@pytest.mark.parametrize(("face", "measure"), [("SPOS", 2), ("", 2), ("E2", 1), ("S2", 2), ("S4", 1), ("EDGE", 5)])
def test_the_faces_of_shells(face, measure):
    assert measures(read(f"{PLATE.replace('CPS4R', 'S4R5')}*SURFACE, NAME=s\n2, {face}\n")) == {"s": measure}


def test_axisymmetric_elements_need_the_symmetry():
    deck = PLATE.replace("CPS4R", "DCAX4")
    assert read(deck, symmetry="cylindrical").triangulation.volumes.sum() == pytest.approx(9 * np.pi)
    with pytest.raises(InputError, match=r"axisymmetric.*mesh\.symmetry"):
        read(deck)


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        *((f"{PLATE}*{name}\n1, 2\n", name.upper()) for name in ("Ngen", "Nfill", "Ncopy", "Nmap", "Elgen", "Elcopy")),
        (f"{PLATE}*IMPORT, UPDATE=NO\nall\n", "IMPORT"),
        (PLATE.replace("3.", "<length>"), r"\*PARAMETER in \*NODE"),
        (PLATE.replace("CPS4R", "CINPS4"), "type CINPS4"),
        (PLATE.replace("CPS4R", "COH2D4, OFFSET=10"), "OFFSET"),
        (f"{PLATE}*ELSET, ELSET=a\nmissing\n", "ELSET 'missing'"),
        (f"{PLATE}*SURFACE, NAME=a\n1, S5\n", "face S5 of a quad"),
        (PLATE.replace("6, 5", "7, 5"), "a node that it does not define"),
        ("*INCLUDE, INPUT=other.inp\n", "includes 'other.inp', which is missing"),
        ("*INCLUDE, INPUT=deck.inp\n", "within itself"),
        (assembly("").replace("part=PLATE", "part=Lid"), "'Lid', but no such"),
        (assembly("").replace("part=PLATE", "library=old"), "from another analysis"),
        (PART + PART.replace("Plate", "Lid"), r"no \*INSTANCE"),
        (PLATE[:-3], "cut short"),
        (f"{PLATE}*ELEMENT, TYPE=CPS3\n", "cut short"),
        (f"{PLATE}*El", "cut short"),
        (f"{PLATE}*STEP\n*STATIC\n", "cut short"),
    ],
)
def test_what_cannot_be_followed_is_refused_by_name(deck, message):
    with pytest.raises(InputError, match=message):
        read(deck)


def test_an_assembly_that_is_cut_short_is_never_read():
    deck = assembly("1., 0., 0.\n")
    for length in range(len(deck) - 1):
        with pytest.raises(InputError):
            read(deck[:length])
