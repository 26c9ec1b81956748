"""Reads the MED files of Salome and code_aster, which are HDF5 archives."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from codesign.errors import InputError, import_extra, require, warn
from codesign.formats.meshes.cells import CORNERS
from codesign.formats.meshes.contents import Block, Contents, Group, of_nodes, places_by_value, split_by_tag
from codesign.formats.meshes.polygons import polygon_block
from codesign.formats.meshes.scanning import decoded, require_size

TYPES = {
    "vertex": {"PO1": 1},
    "line": {"SE2": 2, "SE3": 3, "SE4": 4},
    "triangle": {"TR3": 3, "TR6": 6, "TR7": 7},
    "quad": {"QU4": 4, "QU8": 8, "QU9": 9},
    "tetra": {"TE4": 4, "T10": 10},
    "pyramid": {"PY5": 5, "P13": 13},
    "wedge": {"PE6": 6, "P15": 15, "P18": 18},
    "hexahedron": {"HE8": 8, "H20": 20, "H27": 27},
}
"""For each shape, the number of nodes of each type. All list their corners first."""
SHAPES = {kind: (shape, nodes) for shape, kinds in TYPES.items() for kind, nodes in kinds.items()}
NAME_LENGTH = 80


def read_med(path: Path) -> Contents:
    try:
        h5py = import_extra("h5py", "med")
    except InputError as error:
        raise InputError(f"is a MED file, and {error}") from None
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        cause = " ".join(str(error).split())[:100]
        raise InputError(f"is cut short, or is no MED file ({cause}). Copy or export it again.") from None
    with file:
        names = list(file.get("ENS_MAA", ()))
        require(names, "", "holds no mesh. Export the mesh itself, and not only fields.")
        require(len(names) == 1, "", f"holds {len(names)} meshes ({', '.join(names):.80}). Export only one of them.")
        mesh = file["ENS_MAA"][names[0]]
        is_plain = not mesh.attrs.get("TYP") and not mesh.attrs.get("REP")
        require(is_plain, "", "holds a structured or curvilinear grid. Export it as an unstructured Cartesian mesh.")
        return _contents(mesh, mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{names[0]}", {}))


def _contents(mesh: Any, families: Any) -> Contents:
    # From version 3 on, a mesh has time steps, of which the first is the undeformed one.
    step = mesh if "NOE" in mesh else mesh[min(name for name in mesh if "NOE" in mesh[name])]
    nodes, dims = step["NOE"], int(mesh.attrs.get("ESP", mesh.attrs["DIM"]))
    points = np.pad(_values(nodes["COO"]).reshape(dims, -1).T, [(0, 0), (0, 3 - dims)])
    labels = _values(nodes["NUM"]).astype(np.int64) if "NUM" in nodes else np.arange(1, len(points) + 1)
    cells = [entry for kind, stored in step.get("MAI", {}).items() for entry in _blocks(kind, stored, points)]
    groups = _groups(cells, families.get("ELEME", {}))
    if "FAM" in nodes:
        groups += _groups([(of_nodes(np.arange(len(points)))[0], _values(nodes["FAM"]))], families.get("NOEUD", {}))
    if strays := [name for name, _ in groups if re.fullmatch(r"G_\dD_-\d+", name)]:
        warn(f"Gmsh has put what a group lists with a minus sign into {strays[0]}. Drop the sign, or save it as .msh.")
    return Contents(points, labels, [block for block, _ in cells], groups)


def _values(dataset: Any) -> np.ndarray:
    require_size(dataset.nbytes)
    return dataset[()]


def _blocks(kind: str, stored: Any, points: np.ndarray) -> Iterator[tuple[Block, np.ndarray]]:
    """Yield the cells of one type, with each cell's family."""
    is_readable = kind in (*SHAPES, "POG") and "NOD" in stored
    require(is_readable, "", f"has cells of MED's type {kind}, which cannot be read. Mesh it with tetrahedra.")
    nodes = _values(stored["NOD"]).astype(np.int64) - 1
    count = len(nodes) // SHAPES[kind][1] if kind in SHAPES else len(stored["INN"]) - 1
    families = _values(stored["FAM"]) if "FAM" in stored else np.zeros(count, dtype=int)
    if kind in SHAPES:
        shape, size = SHAPES[kind]
        yield Block(shape, nodes.reshape(size, count)[: CORNERS[shape]].T), families
    else:
        starts = _values(stored["INN"]) - 1
        for length, own in places_by_value(np.diff(starts)):
            block = polygon_block(nodes[starts[own, None] + np.arange(length)], points)
            yield block, families[own].repeat(len(block.corners) // len(own))


def _groups(cells: list[tuple[Block, np.ndarray]], families: Any) -> list[Group]:
    """Return the groups of each dimension. A cell has one family, which lists all the groups that it is in."""
    names = {int(family.attrs["NUM"]): _group_names(family) for family in families.values()}
    members: dict[tuple[str, int], list[Block]] = {}
    for block, numbers in cells:
        for number, part in split_by_tag(block, numbers):
            for name in names.get(number, ()):
                members.setdefault((name, block.dims), []).append(part)
    return [(name, blocks) for (name, _), blocks in members.items()]


def _group_names(family: Any) -> list[str]:
    text = _values(family["GRO/NOM"]).tobytes() if "GRO/NOM" in family else b""
    padded = [text[start : start + NAME_LENGTH] for start in range(0, len(text), NAME_LENGTH)]
    return [name for entry in padded if (name := decoded(entry.partition(b"\0")[0]).strip())]
