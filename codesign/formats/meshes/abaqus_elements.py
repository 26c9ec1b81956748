"""Knows the element types of Abaqus and CalculiX, and how they number their faces."""

import re
from typing import NamedTuple

import numpy as np

from codesign.errors import InputError, require
from codesign.formats.meshes import cells as simplices
from codesign.formats.meshes.abaqus_keywords import Keyword, key_of
from codesign.formats.meshes.contents import Block
from codesign.formats.meshes.scanning import numbers

SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge", 18: "wedge"}
SOLIDS |= dict.fromkeys((8, 20, 27), "hexahedron")
SHEETS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
LINES = {2: "line", 3: "line"}
FAMILIES = (
    ("solid", r"(?:(?:D?C|DCC|AC|EC|EMC|FC|F|Q|COH|GK)3D|SC|CSS)(\d+)[A-Z]*", SOLIDS),
    ("plane", r"(?:CPS|CPEG?|COH2D|GKP[SE]|(?:DCC?|AC|EMC|WARP)2D)(\d)[A-Z]*", SHEETS),
    ("axisymmetric", r"(?:D?C|DCC|AC|CG|COH|GK)AX(\d)[A-Z]*", SHEETS),
    ("shell", r"(?:D?S|(?:SF)?M3D|R3D)(\d)(?:[A-Z]+5?)?", SHEETS),
    ("shell", r"STRI(\d)5?", SHEETS),
    ("line", r"(?:T[23]D|(?:DCC?|AC)1D|RB?[23]D|FRAME[23]D(?=2)|(?:D?S|MG?|R|SFMG?)AX(?=[23]\b))(\d)[A-Z]*", LINES),
)
"""Each family's name, the pattern of its types, which captures the number of nodes, and the shape for each number."""
BEAMS = {r"(?:B|PIPE)[23][13][A-Z]*|ELBOW31[BC]?|FRAME[23]D|[SM]AX1": 2, r"(?:B|PIPE)[23]2[A-Z]*|ELBOW32|[SM]AX2": 3}
"""The types of lines whose names give their order, with their numbers of nodes."""
BODILESS = r"MASS|ROTARYI|HEATCAP|D|(?:SPRING|DASHPOT|CONN[23]D|DCOUP|D?GAP|JOINT|ITS|ITT|DRAG|PSI|FP[23]D|FPC)\w*"
"""The types that only join or load nodes, and so are no part of the mesh."""
SIDES_OF_A_SHEET = ("SPOS", "SNEG", "SP", "SN")


class Elements(NamedTuple):
    """The elements of one keyword. The block's corners are still the numbers that the deck gives the nodes."""

    labels: np.ndarray
    block: Block
    family: str


def elements_of(keyword: Keyword) -> Elements | None:
    """Parse an *ELEMENT, or return None if its elements have no body."""
    kind = key_of(keyword.needed("TYPE"))
    if re.fullmatch(BODILESS, kind):
        return None
    for parameter in {"OFFSET", "FILE"} & set(keyword.parameters):
        raise InputError(f"has an *ELEMENT with {parameter}=, which cannot be read. List all nodes of each element.")
    family, shape, nodes = _element_type(kind)
    corners = [1, nodes] if shape == "line" else list(range(1, 1 + simplices.CORNERS[shape]))  # a middle node is second
    data = keyword.data
    if _departs_from_its_type(kind, nodes, data):
        records = [record.split(b",")[: 1 + max(corners)] for record in data.replace(b",\n", b",").split(b"\n")]
        data, nodes = b" ".join(map(b" ".join, records)), max(corners)
    values = numbers(data.replace(b",", b" "), np.int64)
    message = f"has a {kind} element without all its {nodes} nodes, so it may be cut short. Copy or export it again."
    require(len(values) % (1 + nodes) == 0, "", message)
    rows = values.reshape(-1, 1 + nodes)
    return Elements(rows[:, 0].copy(), Block(shape, rows[:, corners]), family)


def _departs_from_its_type(kind: str, nodes: int, data: bytes) -> bool:
    """Tell whether elements have another number of nodes than their type says, so that only their lines part them.

    Gmsh lists all nodes of a higher order under the linear type, and two of Abaqus's types may leave out nodes.
    """
    first_line = re.search(rb"\d[^\n]*", data)
    if first_line and len(first_line[0].replace(b",", b" ").split()) > 1 + nodes:
        return True
    return kind.startswith(("C3D27", "C3D15V")) and bool(re.search(rb"\d\s*(\n|$)", data))


def _element_type(kind: str) -> tuple[str, str, int]:
    for pattern, nodes in BEAMS.items():
        if re.fullmatch(pattern, kind):
            return "line", "line", nodes
    for family, pattern, shapes in FAMILIES:
        if (found := re.fullmatch(pattern, kind)) and int(found[1]) in shapes:
            return family, shapes[int(found[1])], int(found[1])
    raise InputError(f"has elements of the type {kind:.20}, which cannot be read. Use solid, plane or shell elements.")


def facets_of(block: Block) -> list[Block]:
    """Return the faces of solids or the edges of sheets, as one block for each of S1, S2 and so on."""
    count = block.corners.shape[1]
    if block.shape == "tetra":
        facets = [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]
    else:
        facets = simplices.FACES.get(block.shape) or [[corner, (corner + 1) % count] for corner in range(count)]
    return [Block(simplices.FACET_SHAPES[len(facet)], block.corners[:, facet]) for facet in facets]


def face(block: Block, family: str, name: str) -> Block:
    """Return the face that a *SURFACE names, such as S2, of each element."""
    if family == "line" and name in ("END1", "END2"):
        return Block("vertex", block.corners[:, [int(name[-1]) - 1]])
    if family == "line" or (block.dims == 2 and name in SIDES_OF_A_SHEET):
        return block
    facets = facets_of(block)
    by_name = {f"{letter}{number}": facet for number, facet in enumerate(facets, start=1) for letter in "SE"}
    if family == "shell":  # CalculiX counts a shell's two sides before its edges
        by_name |= {f"S{number}": facet for number, facet in enumerate([block, block, *facets], start=1)}
    message = f"has a *SURFACE on the face {name:.20} of a {block.shape}, which cannot be read. Name faces such as S1."
    require(name in by_name, "", message)
    return by_name[name]


def free_facets(chosen: list[Block], blocks: list[Block]) -> list[Block]:
    """Return those facets of the chosen cells that no other cell of the same dimension shares."""
    free = []
    for dims in {block.dims for block in chosen}:
        own, everywhere = (
            [facet for block in listed if block.dims == dims for facet in facets_of(block)]
            for listed in (chosen, blocks)
        )
        for shape in sorted({facet.shape for facet in own}):
            candidates, others = (
                np.concatenate([facet.corners for facet in facets if facet.shape == shape])
                for facets in (own, everywhere)
            )
            _, firsts, counts = np.unique(simplices.keys(others), return_index=True, return_counts=True)
            free.append(Block(shape, candidates[simplices.among(candidates, others[firsts[counts == 1]])]))
    return free
