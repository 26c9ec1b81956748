"""Random parts that Gmsh writes in every format and with every option, held to the measures that Gmsh gives."""

import collections
import itertools
import os
from pathlib import Path

import numpy as np
import pytest
import torch

from codesign import CodesignWarning, InputError, Mesh
from tests.meshes import measures

KINDS = ("triangles", "quads", "mixed sheet", "tetrahedra", "wedges", "hexahedra", "pyramids")
SEEDS = range(int(os.environ.get("SPDE_CODESIGN_PARTS", len(KINDS))))
NAMES = ("steel", "hot end", "Kühler", "", "", "rim-2")


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError):
        if os.environ.get("CI"):
            raise
        pytest.skip("gmsh does not start here; .ci/run installs what it needs")
    threads = torch.get_num_threads()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()
    torch.set_num_threads(threads)  # Gmsh may share its OpenMP with PyTorch


class Part:
    """A plate with a hole and an inset, or such a slab, with random groups. It is measured while it is linear."""

    def __init__(self, gmsh, seed, signs=(-1, 1)):
        self.gmsh, self.random, self.kind = gmsh, np.random.default_rng(seed), KINDS[seed % len(KINDS)]
        self.dims = 2 if self.kind in KINDS[:3] else 3
        self._draw()
        self.names = self._add_groups(signs)
        gmsh.model.mesh.generate(self.dims)
        self.total = self._measure(self.dims, [tag for _, tag in gmsh.model.getEntities(self.dims)])
        self.measures = {key: self._measure(key[0], gmsh.model.getEntitiesForPhysicalGroup(*key)) for key in self.names}
        if seed % 2:
            tags = gmsh.model.mesh.getNodes()[0]
            gmsh.model.mesh.renumberNodes(tags, 7 + 13 * self.random.permutation(len(tags)))

    def _draw(self):
        shapes, (width, depth, height) = self.gmsh.model.occ, self.random.uniform([2, 1, 0.3], [3, 1.5, 0.6])
        hole = shapes.addDisk(width / 4, depth / 2, 0, 0.25, 0.2)
        plate, _ = shapes.cut([(2, shapes.addRectangle(0, 0, 0, width, depth))], [(2, hole)])
        sheets, _ = shapes.fragment(plate, [(2, shapes.addRectangle(width / 2, 0, 0, width / 3, depth / 2))])
        if self.kind in ("wedges", "hexahedra"):
            shapes.extrude(sheets, 0, 0, height, [2], recombine=True)
        elif self.dims == 3:
            shapes.extrude(sheets, 0, 0, height)
        shapes.synchronize()
        for _, tag in {"quads": sheets, "hexahedra": sheets, "mixed sheet": sheets[:1], "pyramids": sheets[1:]}.get(
            self.kind, []
        ):
            self.gmsh.model.mesh.setRecombine(2, tag)
        self.gmsh.option.setNumber("Mesh.MeshSizeMax", self.random.uniform(0.4, 0.5))

    def _add_groups(self, signs):
        """Add groups that overlap, share their tags among dimensions, and list some entities with a minus sign."""
        model, names, unused = self.gmsh.model, {}, list(self.random.permutation(NAMES))
        model.addPhysicalGroup(self.dims, [tag for _, tag in model.getEntities(self.dims)], 50, "whole")
        for dims, tag in itertools.product((self.dims, self.dims - 1, self.dims - 2), (1, 2)):
            entities = [tag for _, tag in model.getEntities(dims)]
            chosen = self.random.choice(entities, self.random.integers(1, len(entities) // 2 + 1), replace=False)
            chosen *= self.random.choice(signs, len(chosen)) if dims == self.dims - 1 else 1
            names[dims, tag] = str(unused.pop())
            model.addPhysicalGroup(dims, chosen.tolist(), tag, names[dims, tag])
        return names | {(self.dims, 50): "whole"}

    def _measure(self, dims, entities):
        mesh = self.gmsh.model.mesh
        elements = np.concatenate([own for tag in entities for own in mesh.getElements(dims, abs(tag))[1]])
        return abs(mesh.getElementQualities(elements, "volume")).sum() if dims else len(elements)

    def raise_order(self, order, is_incomplete):
        self.gmsh.option.setNumber("Mesh.SecondOrderIncomplete", is_incomplete)
        self.gmsh.model.mesh.setOrder(order)

    def write(self, name, **options):
        before = {key: self.gmsh.option.getNumber(f"Mesh.{key}") for key in options}
        for key, value in options.items():
            self.gmsh.option.setNumber(f"Mesh.{key}", value)
        self.gmsh.write(name)
        for key, value in before.items():
            self.gmsh.option.setNumber(f"Mesh.{key}", value)
        return name

    def as_in_msh(self, has_names=True):
        expected = {}
        for (dims, tag), measure in sorted(self.measures.items(), reverse=True):
            name = (has_names and self.names[dims, tag]) or f"physical_{tag}"
            expected[f"{name}_{('points', 'lines', 'surfaces')[dims]}" if name in expected else name] = measure
        return expected

    def named(self):
        return {name: self.measures[key] for key, name in self.names.items() if name}

    def by_entity(self, prefix):
        """The measures of the model's surfaces or volumes, under the names that their tags give."""
        return {f"{prefix}{tag}": self._measure(self.dims, [tag]) for _, tag in self.gmsh.model.getEntities(self.dims)}

    def by_first_group(self, prefix):
        """The same, summed over those that have the same first group, which is all that a VTK file keeps."""
        sums = collections.Counter()
        for tag, measure in self.by_entity("").items():
            sums[f"{prefix}{self.gmsh.model.getPhysicalGroupsForEntity(self.dims, int(tag))[0]}"] += measure
        return dict(sums)

    def check(self, name, expected, is_all=True, rel=1e-9, **options):
        mesh = Mesh(self.write(name, **options))
        found = measures(mesh, as_stored=True)
        assert mesh.triangulation.volumes.sum() == pytest.approx(self.total, rel), options
        assert (found if is_all else {key: found.get(key) for key in expected}) == pytest.approx(expected, rel), options
        return mesh


@pytest.mark.parametrize("seed", SEEDS)
def test_every_version_and_option_of_msh(gmsh, seed):
    part = Part(gmsh, seed)
    part.check("part.msh", part.as_in_msh(has_names=False), MshFileVersion=1)
    for version, binary, parametric in itertools.product((2.2, 4.0, 4.1), (0, 1), (0, 1)):
        if (version, binary) != (4.0, 1):  # Gmsh no longer writes that
            part.check("part.msh", part.as_in_msh(), MshFileVersion=version, Binary=binary, SaveParametric=parametric)
    mesh = part.check("part.msh", part.as_in_msh(), SaveAll=1).triangulation
    stated = [gmsh.model.mesh.getNode(label)[0][: part.dims] for label in mesh.numbering.labels]
    assert mesh.points == pytest.approx(np.array(stated))
    with pytest.warns(CodesignWarning, match="puts no cell in them"):
        part.check("part.msh", {}, MshFileVersion=2.2, SaveAll=1)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_order(gmsh, seed):
    part = Part(gmsh, seed)
    for order, is_incomplete in itertools.product((2, 3 + seed % 2), (0, 1)):
        part.raise_order(order, is_incomplete)
        part.check("part.msh", part.as_in_msh(), MshFileVersion=(2.2, 4.1)[is_incomplete], Binary=order % 2)


@pytest.mark.parametrize("seed", SEEDS)
def test_partitions_with_ghost_cells(gmsh, seed):
    part = Part(gmsh, seed)
    gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
    gmsh.model.mesh.partition(2 + seed % 3)
    for version, binary in [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)]:
        part.check("part.msh", part.as_in_msh(), MshFileVersion=version, Binary=binary)
    part.check("part.msh", part.as_in_msh(), SaveAll=1)
    part.write("split.msh", PartitionSplitMeshFiles=1)
    with pytest.warns(CodesignWarning, match="holds one of"):
        pieces = [Mesh(path).triangulation.volumes.sum() for path in Path().glob("split_*.msh")]
    assert sum(pieces) == pytest.approx(part.total)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_formats_of_other_programs(gmsh, seed):
    part = Part(gmsh, seed)
    entities, in_vtk = part.by_entity("property_"), part.by_first_group("CellEntityIds_")
    with_extent = {name: part.named()[name] for (dims, _), name in part.names.items() if name and dims}
    in_a_deck = {name.replace(" ", "_"): measure for name, measure in with_extent.items()}
    for order, is_incomplete in [(1, 0), (2, 0), (2, 1)]:
        part.raise_order(order, is_incomplete)
        if order == 1 or part.kind != "pyramids":  # Gmsh knows no type for those
            part.check("part.inp", in_a_deck, is_all=False, SaveGroupsOfNodes=seed % 2)
        part.check("part.vtk", in_vtk, is_all=False, Binary=order - 1)
        if order == 1 or is_incomplete:
            for fields in range(3):
                part.check("part.bdf", entities, is_all=False, rel=1e-4, BdfFieldFormat=fields)


@pytest.mark.parametrize("seed", SEEDS)
def test_med(gmsh, seed):
    pytest.importorskip("h5py")
    part = Part(gmsh, seed, signs=[1])
    part.raise_order(1 + seed % 2, is_incomplete=1)
    part.check("part.med", part.named(), is_all=False)


def test_gmsh_splits_a_group_with_minus_signs_in_med(gmsh):
    pytest.importorskip("h5py")
    with pytest.warns(CodesignWarning, match="minus sign into G_1D_-"):
        Mesh(Part(gmsh, 0, signs=[-1]).write("part.med"))


def test_periodic_and_data_sections_are_passed_over(gmsh):
    gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setPeriodic(1, [2], [4], [1, 0, 0, 2, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
    gmsh.model.mesh.generate(2)
    view, cells = gmsh.view.add("$Nodes"), gmsh.model.mesh.getElements(2)[1][0]
    gmsh.view.addHomogeneousModelData(view, 0, "", "ElementData", cells, np.ones(len(cells)))
    for version, binary in itertools.product((2.2, 4.1), (0, 1)):
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.view.write(view, "data.msh")
        assert b"$ElementData" in Path("data.msh").read_bytes()
        assert Mesh("data.msh").triangulation.volumes.sum() == pytest.approx(2)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(("part.msh", {"MshFileVersion": version, "Binary": binary}) for version in (2.2, 4.1) for binary in (0, 1)),
        ("part.bdf", {}),
        ("part.med", {}),
    ],
)
def test_a_file_that_is_cut_short_is_never_read(gmsh, name, options):
    if name.endswith(".med"):
        pytest.importorskip("h5py")
    content = Path(Part(gmsh, 0).write(name, **options)).read_bytes()
    for length in np.linspace(40, len(content) - 2, 40).astype(int):
        Path(name).write_bytes(content[:length])
        with pytest.raises(InputError, match="cut short"):
            Mesh(name)
