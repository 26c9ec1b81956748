"""Reads VTK's XML files of unstructured grids and polygonal data, in one piece or in several."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from codesign.errors import require
from codesign.formats.meshes import vtk_cells
from codesign.formats.meshes.contents import Contents
from codesign.formats.meshes.includes import find_beside
from codesign.formats.meshes.scanning import CUT_SHORT, Rows, decoded, read_bytes, require_size
from codesign.formats.meshes.vtk_arrays import Arrays
from codesign.formats.meshes.vtk_cells import Piece
from codesign.formats.meshes.vtk_pieces import GHOST_TYPE, assemble

POLYDATA = {
    "Verts": vtk_cells.POLY_VERTEX,
    "Lines": vtk_cells.POLY_LINE,
    "Polys": vtk_cells.POLYGON,
    "Strips": vtk_cells.STRIP,
}


def read_xml_vtk(path: Path) -> Contents:
    content = read_bytes(path)
    root, arrays = _parsed(content)
    if root.get("type") != "PUnstructuredGrid":
        return assemble(_pieces(root, arrays), is_by_meshio=b"created by meshio" in content[:1000])
    sources = [find_beside(piece.attrib["Source"], path.parent) for piece in root.findall("*/Piece")]
    require_size(sum(source.stat().st_size for source in sources))
    return assemble([piece for source in sources for piece in _pieces(*_parsed(read_bytes(source)))], False)


def _parsed(content: bytes) -> tuple[Element, Arrays]:
    """Parse a file's XML. Appended data may be raw bytes, which no XML parser takes, so they are split off first."""
    start, end = content.find(b"<VTKFile"), content.rfind(b"</VTKFile>")
    require(start >= 0, "", "is no XML file of VTK, or is cut short. Export it again.")
    require(end >= 0, "", CUT_SHORT)
    appended = re.compile(rb"<AppendedData([^>]*)>\s*_?").search(content, start)
    root = ElementTree.fromstring(decoded(content[start : appended.start() if appended else end]) + "</VTKFile>")
    if not appended:
        return root, Arrays(root, memoryview(b""), False)
    data = memoryview(content)[appended.end() : content.rindex(b"</AppendedData>")]
    return root, Arrays(root, data, is_base64=b"raw" not in appended[1])


def _pieces(root: Element, arrays: Arrays) -> list[Piece]:
    kind = root.get("type")
    require(
        kind in ("UnstructuredGrid", "PolyData"),
        "",
        f"holds a data set of the type {kind!r:.40}. Apply ParaView's filter Merge Blocks, and save it as .vtu.",
    )
    pieces = root.findall(f"{kind}/Piece")
    return [_piece(piece, arrays, kind == "PolyData") for piece in pieces if int(piece.attrib["NumberOfPoints"])]


def _piece(piece: Element, arrays: Arrays, is_polydata: bool) -> Piece:
    def named(section: str, name: str, count: int) -> np.ndarray:
        found = [array for array in piece.findall(f"{section}/*") if array.get("Name", "").lower() == name]
        require(found or not count, "", f"has {section} without the array '{name}'. Export it again.")
        return arrays.values(found[0], count) if count else np.zeros(0, dtype=np.int64)

    def cell_list(section: str) -> Rows:
        ends = named(section, "offsets", int(piece.get(f"NumberOf{section}", 0)))
        return vtk_cells.rows_ending_at(ends, named(section, "connectivity", int(ends[-1]) if len(ends) else 0))

    size, coordinates = int(piece.attrib["NumberOfPoints"]), piece.findall("Points/*")[0]
    dims = int(coordinates.get("NumberOfComponents", 3))
    points = np.zeros((size, 3))
    points[:, :dims] = arrays.values(coordinates, size * dims).reshape(size, dims)
    if is_polydata:
        types, cells = vtk_cells.polydata_cells({kind: cell_list(section) for section, kind in POLYDATA.items()})
    else:
        cells = cell_list("Cells")
        types = named("Cells", "types", len(cells.starts))
    on_cells = {
        array.attrib["Name"]: arrays.values(array, len(types))
        for array in piece.findall("CellData/*[@Name][@type]")
        if len(types) and int(array.get("NumberOfComponents") or 1) == 1
    }
    ghosts = piece.find(f"PointData/*[@Name='{GHOST_TYPE}']")
    return Piece(points, types, cells, on_cells, None if ghosts is None else arrays.values(ghosts, size))
