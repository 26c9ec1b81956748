"""VTK's legacy and XML files, in the forms that meshio does not write."""

import base64
import itertools
import lzma
import zlib
from pathlib import Path

import meshio
import numpy as np
import pytest

from codesign import InputError, Mesh
from codesign.formats.meshes import scanning
from codesign.formats.meshes.vtk_arrays import DECOMPRESSORS
from tests.meshes import measures

POINTS = np.array([[0, 0, 0], [1, 0, 0], [3, 0, 0], [0, 1, 0], [1, 1, 0], [3, 1, 0]], dtype=float)
QUADS = np.array([[0, 1, 4, 3], [1, 2, 5, 4]])
"""A 3 x 1 plate of two cells, with the areas 1 and 2."""
LISTED = f"POINTS 6 float {' '.join(map(str, POINTS.ravel()))}\n"
COMPRESSORS = {
    "": None,
    "vtkZLibDataCompressor": zlib.compress,
    "vtkLZMADataCompressor": lambda block: lzma.compress(block, preset=0),
    "vtkLZ4DataCompressor": lambda block: bytes([len(block) << 4]) + block,  # up to 14 bytes, as literals
}


class Vtu:
    """Writes a .vtu file in one of the encodings ascii, binary, raw and base64, of which the last two are appended."""

    def __init__(self, encoding="ascii", compressor="", header="UInt32", order="<"):
        self.encoding, self.compressor, self.header, self.order = encoding, compressor, header, order
        self.appended, self.pieces = b"", ""

    def array(self, name, values, kind, components=1):
        start = f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{components}"'
        values = np.frombuffer("\0".join([*values, ""]).encode(), "u1") if kind == "String" else np.ravel(values)
        if self.encoding == "ascii":
            return f'{start} format="ascii">{" ".join(map(str, values))}<InformationKey>7</InformationKey></DataArray>'
        data = values.astype(np.dtype("u1" if kind == "String" else kind.lower()).newbyteorder(self.order)).tobytes()
        header = [len(data)]
        if self.compressor:
            blocks = [COMPRESSORS[self.compressor](data[at : at + 12]) for at in range(0, len(data), 12)]
            header, data = [len(blocks), 12, len(data) % 12, *map(len, blocks)], b"".join(blocks)
        parts = [np.array(header, np.dtype(self.header.lower()).newbyteorder(self.order)).tobytes(), data]
        stored = b"".join(parts if self.encoding == "raw" else map(base64.b64encode, parts))
        if self.encoding == "binary":
            return f'{start} format="binary">\n{stored.decode()}\n</DataArray>'
        self.appended += stored
        return f'{start} format="appended" offset="{len(self.appended) - len(stored)}"/>'

    def piece(self, cells, arrays, kind=9, points=POINTS):
        used, own = np.unique(cells, return_inverse=True)
        on_cells = [self.array(name, v, "String" if isinstance(v[0], str) else "Int16") for name, v in arrays.items()]
        self.pieces += (
            f'<Piece NumberOfPoints="{len(used)}" NumberOfCells="{len(cells)}"><CellData>{"".join(on_cells)}</CellData>'
            f"<Points>{self.array('Points', points[used], 'Float32', 3)}</Points>"
            f"<Cells>{self.array('connectivity', own, 'Int64')}"
            f"{self.array('offsets', np.cumsum([len(cell) for cell in cells]), 'Int32')}"
            f"{self.array('types', [kind] * len(cells), 'UInt8')}</Cells></Piece>"
        )
        return self

    def write(self, name="part.vtu"):
        order = {"<": "LittleEndian", ">": "BigEndian"}[self.order]
        compressor = f' compressor="{self.compressor}"' * bool(self.compressor)
        text = f'<VTKFile type="UnstructuredGrid" byte_order="{order}" header_type="{self.header}"{compressor}>'
        content = f"{text}<UnstructuredGrid>{self.pieces}</UnstructuredGrid>".encode()
        if self.appended:
            content += b'<AppendedData encoding="%b">\n _%b\n</AppendedData>' % (self.encoding.encode(), self.appended)
        Path(name).write_bytes(content + b"</VTKFile>")
        return name


def legacy(body, form=b"ASCII"):
    body = body.encode() if isinstance(body, str) else body
    Path("part.vtk").write_bytes(b"# vtk DataFile Version 3.0\n\n%b\nDATASET %b" % (form, body))
    return Mesh("part.vtk")


@pytest.mark.parametrize("encoding", ["ascii", "binary", "raw", "base64"])
@pytest.mark.parametrize("compressor", COMPRESSORS)
def test_every_encoding_of_vtu(encoding, compressor):
    arrays = {"material-id": [1, 2], "part": ["lid", "hot pad"]}
    for header, order in itertools.product(["UInt32", "UInt64"], "<>"):
        mesh = Mesh(Vtu(encoding, compressor, header, order).piece(QUADS, arrays).write())
        assert measures(mesh) == {"material_id_1": 1, "material_id_2": 2, "part_lid": 1, "part_hot_pad": 2}


def test_lz4_copies_earlier_output():
    block = b"\xf0\x02" + bytes(range(17)) + b"\x10\x00" + b"\x2fab\x02\x00\xff\x03" + b"\x10z"
    expected = bytes([*range(17), 1, 2, 3, 4]) + (b"ab" * 140)[: 2 + 4 + 15 + 255 + 3] + b"z"
    assert DECOMPRESSORS["vtkLZ4DataCompressor"](block, len(expected)) == expected


@pytest.mark.parametrize("is_one_file", [True, False])
def test_pieces_are_joined_without_their_ghost_cells(is_one_file):
    first = Vtu().piece(QUADS, {"material": [1, 1], "vtkGhostType": [0, 1]})
    second = (first if is_one_file else Vtu()).piece(QUADS[1:], {"material": [2]})
    sources = "".join(f'<Piece Source="{vtu.write(f"{number}.vtu")}"/>' for number, vtu in enumerate([first, second]))
    text = f'<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>{sources}</PUnstructuredGrid></VTKFile>'
    Path("all.pvtu").write_text(text)
    mesh = Mesh("0.vtu" if is_one_file else "all.pvtu")
    assert (mesh.shape, mesh.triangulation.surface.areas.sum()) == ((6,), 8)
    assert measures(mesh) == {"material_1": 1, "material_2": 2}


def test_a_crack_within_a_piece_stays_open():
    cracked = Vtu().piece([[0, 1, 4, 3], [7, 2, 5, 4]], {}, points=np.tile(POINTS, (2, 1)))
    assert Mesh(cracked.piece(QUADS[:1], {}, points=POINTS - [1, 0, 0]).write()).shape == (9,)


@pytest.mark.parametrize("name", ["plate.vtk", "plate.vtu"])
def test_the_named_sets_that_meshio_saves_are_told_from_a_name_with_a_hyphen(name):
    arrays = {"material-id": [[0, 1]], "sub-domain": [[1, 2]]}
    meshio.Mesh(POINTS, [("quad", QUADS)], cell_data=arrays, cell_sets={"lid": [[0]], "pad": [[1]]}).write(name)
    by_value = {"material_id_0": 1, "material_id_1": 2, "sub_domain_1": 1, "sub_domain_2": 2}
    assert measures(Mesh(name)) == by_value | {"lid": 1, "pad": 2}


@pytest.mark.parametrize(
    ("body", "volume"),
    [
        (f"POLYDATA\n{LISTED}TRIANGLE_STRIPS 1 7\n6 0 3 1 4 2 5", 3),
        (f"POLYDATA\n{LISTED}POLYGONS 2 6\nOFFSETS vtktypeint64\n0 6\nCONNECTIVITY vtktypeint64\n0 1 2 5 4 3\n", 3),
        (f"UNSTRUCTURED_GRID\n{LISTED}cells 2 6\n4 1 2 4 5\n0\ncell_types 2\n8 0\n", 2),
        ("STRUCTURED_GRID\nDIMENSIONS 3 2 1\n" + LISTED, 3),
        ("STRUCTURED_POINTS\nDIMENSIONS 3 2 4\nSPACING 1 2 3\nORIGIN 1 1 1\n", 36),
        (
            "RECTILINEAR_GRID DIMENSIONS 2 1 3 X_COORDINATES 2 int 0 2 Y_COORDINATES 1 int 7 Z_COORDINATES 3 int 0 1 4",
            8,
        ),
    ],
)
def test_every_kind_of_legacy_data_set(body, volume, monkeypatch):
    monkeypatch.setattr(scanning, "WINDOW", 5)
    assert legacy(body).triangulation.volumes.sum() == pytest.approx(volume)


@pytest.mark.parametrize("seed", range(4))
def test_concave_polygons_keep_their_area(seed):
    random = np.random.default_rng(seed)
    star = random.uniform(0.2, 1, 15) * np.exp((-1) ** seed * 2j * np.pi * np.arange(15) / 15)
    outline = np.stack([star, (star + np.roll(star, -1)) / 2], axis=1).ravel()  # with a straight corner in each edge
    points = np.stack([outline.real, 0 * outline.real, outline.imag], axis=1)
    meshio.Mesh(points, [("polygon", [np.arange(30)])]).write("star.vtu")
    area = abs((star.conj() * np.roll(star, -1)).imag.sum()) / 2
    assert Mesh("star.vtu").triangulation.volumes.sum() == pytest.approx(area)


def test_legacy_attributes_of_every_kind_are_read_or_passed_over():
    mesh = legacy(
        f"POLYDATA\nFIELD FieldData 1\nTIME 1 1 double\n0.5\n{LISTED}"
        "METADATA\nCOMPONENT_NAMES\nx\n\nz\nINFORMATION 1\nNAME L2_NORM_RANGE LOCATION vtkDataArray\nDATA 2 0 3\n\n"
        "POLYGONS 2 10\n4 0 1 4 3\n4 1 2 5 4\nLINES 1 4\n3 0 1 2\n"
        "CELL_DATA 3\nSCALARS zone%20id int\nLOOKUP_TABLE own\n5 5 -1\nLOOKUP_TABLE own 1\n0 0 0 1\n"
        "COLOR_SCALARS tint 1\n0 1 1\nVECTORS flow float\n0 0 0 1 1 1 2 2 2\n"
        "FIELD FieldData 3\n1st 1 3 float\nnan 1 2\nNULL_ARRAY\npart 1 3 string\n\n\nhot%20pad\n"
        "POINT_DATA 6\nTEXTURE_COORDINATES uv 1 float\n0 0 0 1 1 1\n"
    )
    assert measures(mesh) == {"zone_id_5": 1, "zone_id_5_lines": 3, "part_hot_pad": 2}


def test_binary_strings_and_bits():
    cells = np.insert(QUADS, 0, 4, axis=1).astype(">i4").tobytes()
    body = b"POLYDATA\nPOINTS 6 double\n%b\nPOLYGONS 2 10\n%b\n" % (POINTS.astype(">f8").tobytes(), cells)
    body += b"CELL_DATA 2\nFIELD f 2\npart 1 2 string\n\xc3lid\x80\x46" + b"x" * 70 + b"\nis 1 2 bit\n\x40\n"
    assert measures(legacy(body, b"BINARY")) == {"part_lid": 1, "part_" + "x" * 70: 2, "is_0": 1, "is_1": 2}


def test_polyhedra_are_refused_with_the_way_out():
    with pytest.raises(InputError, match=r"'polyhedron'.*Tetrahedralize"):
        Mesh(Vtu().piece(QUADS, {}, kind=42).write())


def test_a_huge_lattice_is_refused_before_it_is_built():
    with pytest.raises(InputError, match="1,000,000,000,000 nodes, over the limit"):
        legacy("STRUCTURED_POINTS\nDIMENSIONS 10000 10000 10000\nSPACING 1 1 1\n")


def test_a_vtu_file_that_is_cut_short_is_never_read():
    content = Path(Vtu("raw").piece(QUADS, {}).write()).read_bytes()
    for length in range(len(content) - 1, 0, -7):
        Path("part.vtu").write_bytes(content[:length])
        with pytest.raises(InputError, match="cut short"):
            Mesh("part.vtu")


def test_a_legacy_file_that_is_cut_short_is_never_read():
    body = "UNSTRUCTURED_GRID\nPOINTS 5 float\n0 0 0 1 0 0 0 1 0 0 0 1 1 1 1\n"
    body += "CELLS 2 10\n4 0 1 2 3\n4 1 2 3 4\nCELL_TYPES 2\n10\n10"
    assert legacy(body).triangulation.volumes.sum() == pytest.approx(0.5)
    for length in range(len(body)):
        with pytest.raises(InputError, match="cut short"):
            legacy(body[:length])
