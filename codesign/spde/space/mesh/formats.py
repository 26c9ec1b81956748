"""Reads the cells and the named groups of Gmsh, VTK and Abaqus files, with meshio."""

import codecs
import contextlib
import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import meshio
import numpy as np

from codesign.errors import InputError, require
from codesign.inputs.text import read_text
from codesign.spde.space.mesh.abaqus import plain_deck
from codesign.spde.space.mesh.cleaning import Block, clean
from codesign.spde.space.mesh.triangulation import Triangulation

MAX_LABELS = 64
"""A cell array of whole numbers with more distinct values than this is taken for a numbering, not for groups."""
BY_DIMENSION = ("points", "lines", "surfaces")

Groups = dict[str, list[Block]]


def read_with_meshio(path: Path) -> Triangulation:
    """Read a .msh, .inp, .vtk or .vtu file into a checked triangulation, or raise an InputError."""
    reader = {".msh": _gmsh, ".inp": _abaqus, ".vtk": _vtk, ".vtu": _vtk}[path.suffix.lower()]
    try:
        with contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            mesh, groups = reader(path)
            points = np.array(mesh.points, dtype=np.float64).reshape(len(mesh.points), -1 if len(mesh.points) else 3)
            blocks = [Block(block.type, np.array(block.data, dtype=np.int64)) for block in mesh.cells if len(block)]
            return clean(points, blocks, groups, getattr(mesh, "labels", np.arange(len(points))))
    except InputError:
        raise
    except Exception as error:  # a damaged file raises every kind
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(f"is damaged, or is no {path.suffix} mesh ({cause}). Export it again.") from None


def _gmsh(path: Path) -> tuple[Any, Groups]:
    content = path.read_bytes()
    require(b"$MeshFormat" in content, "", "is no Gmsh mesh. Save it from Gmsh in format 4.1 or 2.2.")
    require(b"$Elements" in content, "", "has no cells, or is cut short. Mesh the model, and save it again.")
    require(b"$EndElements" in content, "", "is cut short. Copy or export it again.")

    def unchecked(points: np.ndarray, cells: list, **parts: Any) -> SimpleNamespace:
        return SimpleNamespace(points=points, cells=cells, **parts)

    # meshio's Mesh refuses a file in which only some cells have a physical group.
    with path.open("rb") as file, mock.patch.object(meshio.gmsh._gmsh41, "Mesh", unchecked):
        file.seek(len(codecs.BOM_UTF8) * content.startswith(codecs.BOM_UTF8))
        mesh = meshio.gmsh.main.read_buffer(file)
    names = {(int(tag), int(dim)): name for name, (tag, dim) in mesh.field_data.items()}
    tags = mesh.cell_data.get("gmsh:physical", [])
    groups = _labelled(mesh, "physical", tags, names) if len(tags) == len(mesh.cells) else {}
    groups = {name: group for name, group in groups.items() if not name.startswith("physical_0")}  # 0 is no group
    groups |= {name: _chosen(mesh, rows) for name, rows in mesh.cell_sets.items() if name in mesh.field_data}
    return mesh, groups | _of_scikit_fem(mesh)


def _vtk(path: Path) -> tuple[Any, Groups]:
    mesh = meshio.vtu.read(str(path)) if path.suffix.lower() == ".vtu" else _legacy_vtk(path.read_bytes())
    groups: Groups = {}
    for array, labels in mesh.cell_data.items():
        values = np.unique(np.concatenate([np.ravel(own) for own in labels]))
        is_scalar = all(np.size(own) == len(block) for own, block in zip(labels, mesh.cells, strict=True))
        is_ours = array.startswith(("skfem:", "gmsh:geometrical"))
        if is_scalar and not is_ours and len(values) <= MAX_LABELS and (values % 1 == 0).all():
            sets = array.split("-") if "-" in array else []  # how meshio writes named sets
            names = {(tag, dim): name for tag, name in enumerate(sets) for dim in range(4)}
            groups |= _labelled(mesh, re.sub(r"\W", "_", array.removeprefix("gmsh:")), labels, names)
    return mesh, groups | _of_scikit_fem(mesh)


def _legacy_vtk(content: bytes) -> Any:
    with tempfile.TemporaryFile() as file:
        file.write(content.removeprefix(codecs.BOM_UTF8) + b"\n")  # meshio needs the newline that Gmsh leaves out
        file.seek(0)
        mesh = meshio.vtk._main.read_buffer(file)
    promised = re.search(rb"\nCELL_TYPES +(\d+)", content)
    require(not promised or int(promised[1]) == sum(map(len, mesh.cells)), "", "is cut short. Copy or export it again.")
    return mesh


def _abaqus(path: Path) -> tuple[Any, Groups]:
    text, members_of = plain_deck(read_text(path, path.stat().st_size))
    mesh = meshio.abaqus.read(io.StringIO(text))
    node_lines = text.split("*", 2)[1].splitlines()[1:]
    mesh.labels = np.array([int(line.partition(",")[0]) for line in node_lines])
    groups = {name: [Block("vertex", nodes[:, None])] for name, nodes in mesh.point_sets.items()}
    sets = {number: _chosen(mesh, rows) for number, rows in mesh.cell_sets.items()}
    for name, members in members_of.items():
        groups[name] = sets[name] = [block for member in members for block in sets.get(member, [])]
    return mesh, groups


def _chosen(mesh: Any, rows: list[np.ndarray]) -> list[Block]:
    """Return the cells that `rows` selects from each of the mesh's blocks."""
    return [Block(block.type, block.data[own]) for block, own in zip(mesh.cells, rows, strict=False) if len(own)]


def _labelled(mesh: Any, array: str, labels: list[np.ndarray], names: dict[tuple[int, int], str]) -> Groups:
    """Group the cells by their label and dimension. A group not in `names` is named after the array and the label."""
    groups: Groups = {}
    names = dict(names)
    for block, tag, rows in sorted(_by_label(mesh, labels), key=lambda entry: -entry[0].dim):
        if (tag, block.dim) not in names:
            name = f"{array}_{tag}"
            names[tag, block.dim] = f"{name}_{BY_DIMENSION[block.dim]}" if name in groups else name
        groups.setdefault(names[tag, block.dim], []).append(Block(block.type, block.data[rows]))
    return groups


def _by_label(mesh: Any, labels: list[np.ndarray]) -> Iterator[tuple[Any, int, np.ndarray]]:
    """Yield (block, label, mask of its cells) for each non-negative label in each block."""
    for block, own in zip(mesh.cells, map(np.ravel, labels), strict=True):
        yield from ((block, int(tag), own == tag) for tag in np.unique(own) if tag >= 0)


def _of_scikit_fem(mesh: Any) -> Groups:
    """Decode the named boundaries and subdomains that scikit-fem stores in cell arrays of its own."""
    coded = {name: values for name, values in mesh.cell_data.items() if name.startswith("skfem:")}
    if not coded:
        return {}
    from skfem.io import from_meshio

    (block,) = mesh.cells
    decoded = from_meshio(meshio.Mesh(mesh.points, [block], cell_data=coded))
    facet = {2: "line", 3: "triangle", 4: "quad"}[len(decoded.facets)]
    has_our_numbers = decoded.nvertices == len(mesh.points)
    boundaries = (decoded.boundaries or {}) if has_our_numbers else {}
    groups = {name: [Block(facet, decoded.facets.T[rows])] for name, rows in boundaries.items()}
    return groups | {name: _chosen(mesh, [rows]) for name, rows in (decoded.subdomains or {}).items()}
