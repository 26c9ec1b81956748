"""Mesh files as tools save them, and as they get damaged."""

import codecs
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
import skfem

from codesign import InputError, Mesh
from codesign.formats.meshes import cells, contents, scanning
from tests.meshes import measures

POINTS = np.array([[0, 0, 5], [1, 0, 5], [2, 0, 5], [9, 9, 9], [0, 1, 5], [1, 1, 5], [2, 1, 5]], dtype=float)
"""A 2 x 1 plate off the plane z = 0, and a node that no cell uses."""
BLOCKS = [("line", [[0, 4]]), ("quad", [[0, 1, 5, 4]]), ("triangle", [[1, 2, 6], [1, 6, 5]])]
NAMES = {"cold end": [1, 1], "steel": [1, 2], "copper": [2, 2]}
MEASURES = {"cold end": 1.0, "steel": 1.0, "copper": 1.0}

ABAQUS = """*Heading
** A plate
*Part, name=Plate
*Node, nset=everything
 10, 0., 0.
 20, 1., 0.
** a comment among the nodes
 30, 2., 0.
 40, 0., 1.
 50, 1., 1.
*Node
 60, 2., 1.
*Element, type=DC2D4
1, 10, 20, 50, 40
*Element, type=dc2d3, elset=copper
2, 20, 30, 60
*ELEMENT, TYPE=CPE3T, ELSET=copper
3, 20, 60, 50
*Elset, elset=steel, generate
 1, 1, 1
*Elset, elset=both
 steel, copper
*Nset, nset="cold end"
 10, 40,
*End Part
"""
GMSH_WITH_ALL_CELLS = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
1
1 7 "rim"
$EndPhysicalNames
$Entities
0 1 1 0
1 0 0 0 1 0 0 1 7 0
1 0 0 0 1 1 0 0 0
$EndEntities
$Nodes
1 3 1 3
2 1 0 3
1
2
3
0 0 0
3 0 0
0 2 0
$EndNodes
$Elements
2 2 1 2
1 1 1 1
1 1 2
2 1 2 1
2 1 2 3
$EndElements
"""


def plate(name, **options):
    tags = [np.array([1]), np.array([1]), np.array([2, 2])]
    mesh = meshio.Mesh(POINTS, BLOCKS, cell_data={"gmsh:physical": tags, "gmsh:geometrical": [[1], [1], [2, 2]]})
    if name.endswith(".msh"):
        mesh.field_data = {key: np.array(value) for key, value in NAMES.items()}
        mesh.point_data["gmsh:dim_tags"] = np.array([[1, 1], [2, 1], [2, 2], [2, 2], [1, 1], [2, 1], [2, 2]])
    mesh.write(name, **options)
    return name


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["gmsh22", "gmsh"])
def test_gmsh_files_give_their_cells_and_their_names(version, binary):
    mesh = Mesh(plate("plate.msh", file_format=version, binary=binary), scale=2.0)
    assert (mesh.shape, mesh.lengths, mesh.triangulation.volumes.sum()) == ((6,), (4.0, 2.0), pytest.approx(8))
    assert measures(mesh) == pytest.approx({"cold end": 2.0, "steel": 4.0, "copper": 4.0})


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("name", ["plate.vtk", "plate.vtu"])
def test_vtk_labels_become_groups(name, binary):
    assert measures(Mesh(plate(name, binary=binary))) == {"physical_1": 1, "physical_2": 1, "physical_1_lines": 1}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_abaqus_sets_become_groups(encoding):
    Path("plate.INP").write_text(ABAQUS, encoding=encoding, newline="\r\n")
    assert measures(Mesh("plate.INP")) == pytest.approx(MEASURES | {"both": 2.0, "everything": 4.0})


def test_a_gmsh_file_may_hold_cells_outside_every_group_and_come_from_windows():
    Path("all.msh").write_bytes(codecs.BOM_UTF8 + GMSH_WITH_ALL_CELLS.replace("\n", "\r\n").encode())
    assert measures(Mesh("all.msh")) == pytest.approx({"rim": 3.0})


def test_a_cell_in_two_groups_counts_once():
    tags = {"gmsh:physical": [[1, 2]], "gmsh:geometrical": [[1, 1]]}
    meshio.Mesh(POINTS, [("triangle", [[0, 1, 4]] * 2)], cell_data=tags).write("twice.msh", "gmsh22")
    mesh = Mesh("twice.msh")
    assert (mesh.triangulation.volumes.sum(), measures(mesh)) == (0.5, {"physical_1": 0.5, "physical_2": 0.5})


@pytest.mark.parametrize(
    "kind",
    [skfem.MeshTri2, skfem.MeshQuad2, skfem.MeshTet2, skfem.MeshHex1, skfem.MeshHex2],
    ids=lambda kind: kind.__name__,
)
def test_other_cells_fill_their_box_by_their_corners(kind):
    linear = getattr(skfem, kind.__name__[:-1] + "1")().refined(2)
    kind.from_mesh(linear).save("box.vtu")
    mesh = Mesh("box.vtu").triangulation
    assert (mesh.size, mesh.volumes.sum()) == (linear.nvertices, pytest.approx(1))
    assert mesh.surface.areas.sum() == pytest.approx(2 * mesh.dims)  # so neighbours agree on their faces


def test_the_names_that_scikit_fem_saves():
    disc = skfem.MeshTri.init_circle().with_boundaries({"north": lambda x: x[1] > 0})
    disc.with_subdomains({"east": lambda x: x[0] > 0}).save("disc.vtk")
    assert measures(Mesh("disc.vtk")) == pytest.approx({"north": np.pi, "east": np.pi / 2}, rel=0.01)


@pytest.mark.parametrize("name", ["box.vtu", "box.msh"])
@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex])
def test_each_facet_of_a_cell_has_its_bit_in_scikit_fem(kind, name):
    box = kind().refined(1)
    sides = {f"at_{axis}_{end}": (axis, end) for axis in range(box.dim()) for end in (0, 1)}
    box = box.with_boundaries({side: lambda x, at=at: x[at[0]] == at[1] for side, at in sides.items()})
    box.save(name, file_format="gmsh22" if name.endswith("msh") else None)
    mesh = Mesh(name)
    assert measures(mesh) == pytest.approx(dict.fromkeys(sides, 1))
    for side, (axis, end) in sides.items():
        assert (mesh.triangulation.points[mesh.regions.select(side).nodes, axis] == end).all()


def test_gmsh_may_give_one_name_to_several_dimensions_and_repeat_its_sections():
    text = GMSH_WITH_ALL_CELLS.replace('1\n1 7 "rim"', '2\n1 7 "rim"\n2 7 "rim"').replace("1 1 0 0 0", "1 1 0 1 7 0")
    more = "$Nodes\n1 1 900 900\n2 1 0 1\n900\n3 2 0\n$EndNodes\n$Elements\n1 1 3 3\n2 1 2 1\n3 2 900 3\n$EndElements"
    Path("twice.msh").write_text(f"{text}$Comments\n$Nodes\n$EndComments\n{more}")
    mesh = Mesh("twice.msh")
    assert measures(mesh) == {"rim": 6, "rim (lines)": 3}
    assert mesh.regions.as_side("rim") == "rim (lines)"
    assert mesh.triangulation.numbering.labels.tolist() == [1, 2, 3, 900]


def test_med_families_of_cells_and_of_nodes_become_groups():
    pytest.importorskip("h5py")
    mesh = meshio.Mesh(POINTS, BLOCKS, {"point_tags": [1, 0, 0, 0, 1, 0, 0]}, {"cell_tags": [[0], [-1], [-2, -2]]})
    mesh.point_tags, mesh.cell_tags = {1: ["cold end"]}, {-1: ["steel", "both"], -2: ["both", "copper"]}
    mesh.write("plate.med")
    assert measures(Mesh("plate.med")) == pytest.approx(MEASURES | {"both": 2.0})


def test_med_names_the_extra_that_it_needs(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    Path("part.med").write_bytes(b"\x89HDF")
    with pytest.raises(InputError, match=r'part.med is a MED file.*pip install "\.\[med\]"'):
        Mesh("part.med")


def test_a_dart_is_cut_along_the_diagonal_inside_it():
    meshio.Mesh([[0, 0, 0], [1, 0.6, 0], [2, 0, 0], [1, 1, 0]], [("quad", [[0, 1, 2, 3]])]).write("dart.vtk")
    assert Mesh("dart.vtk").triangulation.volumes.sum() == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("points", "blocks", "message"),
    [
        (POINTS, [("line", [[0, 1]])], "holds no triangles.*physical groups"),
        (
            POINTS,
            [("triangle", [[0, 1, 4], [0, 1, 2]])],
            r"degenerate: 1 of its cells have no area, the first at \(1, 0\)",
        ),
        (POINTS, [("tetra", [[0, 1, 4, 5]])], "have no volume"),
        (POINTS, [("triangle", [[0, 1, 4], [0, 1, 5]])], r"tangled: cells overlap at \(0.5, 0\)"),
        (POINTS, [("triangle", [[0, 1, 4], [1, 4, 3]])], "curved or tilted surface"),
        (POINTS, [("triangle", [[0, 1, 7]])], "a node that it does not define"),
        (POINTS * [1, np.nan, 1], [("triangle", [[0, 1, 4]])], "not finite"),
        (POINTS, [("triangle", [[0, 1, 4], [1, 4, 5], [1, 4, 6]])], "tangled"),
    ],
)
def test_an_unsound_mesh_is_refused_with_the_cause(points, blocks, message):
    meshio.Mesh(points, blocks).write("bad.vtu")
    with pytest.raises(InputError, match=rf"file: bad\.vtu .*{message}"):
        Mesh("bad.vtu")


@pytest.mark.parametrize("name", ["plate.msh", "plate.vtk", "plate.vtu"])
@pytest.mark.parametrize("binary", [False, True])
def test_a_file_that_is_cut_short_is_refused_or_has_lost_no_cell(capsys, name, binary):
    content = Path(plate(name, binary=binary, file_format="gmsh" if "msh" in name else None)).read_bytes()
    capsys.readouterr()
    refusals = 0
    for length in range(0, len(content), 13):
        Path(name).write_bytes(content[:length])
        try:
            assert Mesh(name).triangulation.volumes.sum() == pytest.approx(2)
        except InputError as error:
            refusals += 1
            assert len(str(error)) < 250
    assert refusals > 10
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("part.stl", "solid", "Export it as Gmsh"),
        ("part.msh", " \n", "is empty"),
        ("part.msh", '(0 "Fluent")', "is no Gmsh mesh"),
        ("part.npz", "PK", "is damaged"),
        ("part.msh", "$MeshFormat\n3 0 8\n$EndMeshFormat\n", "version 3 of Gmsh's format.*4.1 or 2.2"),
        ("part.msh", GMSH_WITH_ALL_CELLS.replace("2 1 2 1\n", "2 1 34 1\n"), "Gmsh's type 34"),
        ("part.msh", GMSH_WITH_ALL_CELLS.replace("3 0 0\n", ""), "lines are missing"),
        ("part.msh", GMSH_WITH_ALL_CELLS.replace("3 0 0", "3,5 0 0"), "damaged.*',5' where a number belongs"),
        ("part.vtk", "solid", "is no legacy VTK file"),
        ("part.vtu", '<VTKFile type="ImageData"></VTKFile>', "'ImageData'.*save it as .vtu"),
        ("part.inp", "/prep7\n", "has no .NODE"),
        ("part.dat", " displacements for set NALL\n", "is no Nastran mesh"),
    ],
)
def test_a_file_of_another_kind_is_refused(name, content, message):
    Path(name).write_text(content)
    with pytest.raises(InputError, match=message):
        Mesh(name)


@pytest.mark.parametrize(("module", "limit"), [(contents, "MAX_NODES"), (scanning, "MAX_BYTES")])
def test_an_oversized_mesh_is_refused_with_the_limit(monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 5)
    with pytest.raises(InputError, match=r"over the limit of \d.*Mesh it coarser"):
        Mesh(plate("plate.vtu"))


@pytest.mark.parametrize(("name", "least"), [("board", 2000), ("bracket", 10_000)])
def test_the_shipped_meshes_keep_their_volume_and_their_groups_when_refined(name, least):
    mesh = Mesh(Path(__file__).parents[2] / f"configs/meshes/{name}.msh")
    assert mesh.shape[0] >= least
    fine = mesh.triangulation.refined()
    assert {name: cells.measures(group, fine.points).sum() for name, group in fine.groups.items()} == pytest.approx(
        measures(mesh)
    )


def test_a_binary_vtk_file_may_end_without_a_newline_as_gmsh_writes_it():
    path = Path(plate("plate.vtk", binary=True, file_format="vtk42"))
    path.write_bytes(path.read_bytes().removesuffix(b"\n"))
    assert "physical_2" in measures(Mesh(path))


def test_a_vtk_file_that_lacks_its_last_cells_is_refused():
    path = Path(plate("plate.vtk", binary=False, file_format="vtk42"))
    path.write_text(path.read_text().partition("CELL_DATA")[0].rstrip()[:-2])
    with pytest.raises(InputError, match="cut short"):
        Mesh(path)
