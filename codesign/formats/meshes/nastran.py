"""Reads the bulk data of Nastran and OptiStruct decks."""

import re
from pathlib import Path

import numpy as np

from codesign.errors import InputError, require
from codesign.formats.meshes import frames
from codesign.formats.meshes.cells import CORNERS
from codesign.formats.meshes.contents import Block, Contents, Index, joined, places_by_value
from codesign.formats.meshes.includes import Includes
from codesign.formats.meshes.nastran_cards import Cards, cards_in
from codesign.formats.meshes.nastran_groups import Numbered, groups_of
from codesign.formats.meshes.scanning import CUT_SHORT

AXISYMMETRIC = {"triangle": ("CTRIAX", "CTRIAX6", "CTRAX3", "CTRAX6"), "quad": ("CQUADX", "CQUADX4", "CQUADX8")}
ELEMENTS = {
    "line": ("CBAR", "CBEAM", "CBEAM3", "CBEND", "CROD", "CTUBE", "CONROD"),
    "triangle": ("CTRIA3", "CTRIA6", "CTRIAR", "CPLSTN3", "CPLSTN6", "CPLSTS3", "CPLSTS6"),
    "quad": ("CQUAD", "CQUAD4", "CQUAD8", "CQUAD9", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTN8", "CPLSTS4", "CPLSTS8"),
    "tetra": ("CTETRA",),
    "pyramid": ("CPYRAM", "CPYRA"),
    "wedge": ("CPENTA",),
    "hexahedron": ("CHEXA",),
}
SHAPES = {name: shape for table in (ELEMENTS, AXISYMMETRIC) for shape, names in table.items() for name in names}
IRREGULAR = {"CTRIAX6": [2, 4, 6], "CONROD": [1, 2]}
"""The fields of the corners of those elements that name no property. All others list their corners from field 2 on."""
UNREADABLE = re.compile(
    r"EGRID|GRID[BFG]|CGEN|SEBULK|SELOC|SEMPLN|INSTNCE|RELOC|C(HEX|IHEX|IFHEX|TET|PEN|PYR|WEDGE|TRI|TRAP|TRMEM|QUAD|QD)\w*"
)
"""The cards that make or move nodes in ways that are not followed here, and elements that have no known shape."""
SYSTEMS = ("CORD1R", "CORD1C", "CORD1S", "CORD2R", "CORD2C", "CORD2S")
INCLUDE = re.compile(rb"""\n[ \t]*INCLUDE(?:[ \t,]*'[^']*'|[ \t,]*"[^"]*"|[ \t]+\S+)[^\n]*""", re.IGNORECASE)
BEGIN = re.compile(rb"\n[ \t]*BEGIN\b([^\n$]*)", re.IGNORECASE)
END = re.compile(rb"\n[ \t]*ENDDATA", re.IGNORECASE)
ADVICE = "Import the deck into a preprocessor, and write it out again as one plain list of nodes and elements."


def read_nastran(path: Path) -> Contents:
    text = Includes(path, INCLUDE, _included_name).main_text()
    grids, elements, others = [], [], []
    for cards in cards_in(_bulk_data(text)):
        if cards.name == "GRID":
            grids.append((cards.whole([0, 1]), cards.real([2, 3, 4])))
        elif cards.name in SHAPES:
            elements.append((cards.name, _element_table(cards)))
        elif cards.name in (*SYSTEMS, "GRDSET", "SET", "SET1", "SET3"):
            others.append(cards)
        elif UNREADABLE.fullmatch(cards.name):
            raise InputError(f"has {cards.name} cards, which cannot be read. {ADVICE}")
    require(grids, "", "has no GRID cards, so is no Nastran mesh. Give the deck that holds the bulk data.")
    require(elements, "", f"has no elements, or {CUT_SHORT}")

    labels, systems = np.concatenate([numbers for numbers, _ in grids]).T
    defaults = [cards.whole([1], blank=0)[0, 0] for cards in others if cards.name == "GRDSET"]
    systems = np.where(systems < 0, defaults[0] if defaults else 0, systems)
    nodes = Index(labels)
    points = Systems(others, nodes, systems, np.concatenate([stated for _, stated in grids])).global_points()

    blocks = [Block(SHAPES[name], nodes.places(table[:, 2:])) for name, table in elements]
    numbers = Index(joined(table[:, 0] for _, table in elements))
    deck = Numbered(blocks, [table[:, 1] for _, table in elements], nodes, numbers)
    groups = groups_of(deck, [cards for cards in others if cards.name.startswith("SET")], text)
    is_axisymmetric = any(name in AXISYMMETRIC.get(SHAPES[name], ()) for name, _ in elements)
    return Contents(points, labels, blocks, groups, is_axisymmetric)


def _included_name(statement: bytes) -> str:
    """Return the file that an INCLUDE names. A name in quotes may run over several lines."""
    quoted = re.search(rb"""['"]([^'"]*)['"]""", statement)
    return b"".join(line.strip() for line in (quoted[1] if quoted else statement.split()[1]).split(b"\n")).decode()


def _bulk_data(text: bytes) -> bytes:
    """Return the bulk data without comments. A file that is meant to be included has nothing else."""
    end = END.search(text)
    begins = list(BEGIN.finditer(text, 0, end.start() if end else len(text)))
    for begin in begins:
        line = " ".join(begin[0].decode().upper().split())
        require(line in ("BEGIN", "BEGIN BULK"), "", f"has a part in {line:.40}, which cannot be read. {ADVICE}")
    # pyNastran may leave out the last line that Nastran asks for, and Gmsh writes it even without BEGIN BULK.
    needs_end = (begins and b"$pyNastran" not in text[:200]) or b"$ Created by Gmsh" in text[:200]
    require(end or not needs_end, "", f"has no ENDDATA, so it {CUT_SHORT}")
    return re.sub(rb"\$[^\n]*", b"", text[begins[0].end() if begins else 0 : end.start() if end else None])


def _element_table(cards: Cards) -> np.ndarray:
    """Return each element's number, its property or -1, and its corners."""
    table = cards.whole([0, 1, *IRREGULAR.get(cards.name, range(2, 2 + CORNERS[SHAPES[cards.name]]))])
    message = f"has a {cards.name} that lacks a corner, so it is cut short or its continuation is elsewhere. {ADVICE}"
    require((table[:, 2:] > 0).all(), "", message)
    if cards.name in IRREGULAR:
        table[:, 1] = -1
    return table


class Systems:
    """Resolves a deck's coordinate systems, which may rest on one another and on nodes."""

    def __init__(self, cards: list[Cards], nodes: Index, systems: np.ndarray, stated: np.ndarray) -> None:
        self._nodes, self._systems, self._stated = nodes, systems, stated
        self._frames = {0: (frames.GLOBAL, "R")}
        self._definitions: dict[int, tuple[str, int, np.ndarray]] = {}
        """For each system its card, the system that its three points are given in, and those points or nodes."""
        for own in cards:
            if own.name.startswith("CORD2"):
                for (number, base), row in zip(own.whole([0, 1], blank=0), own.real(list(range(2, 11))), strict=True):
                    self._definitions[number] = own.name, base, row.reshape(3, 3)
            elif own.name.startswith("CORD1"):
                for row in own.whole(list(range(8))).reshape(-1, 4):  # a card may define two
                    self._definitions[row[0]] = own.name, 0, row[1:]

    def global_points(self) -> np.ndarray:
        points = np.empty_like(self._stated)
        for system, own in places_by_value(self._systems):
            points[own] = self._to_global(system, self._stated[own])
        return points

    def _to_global(self, system: int, stated: np.ndarray) -> np.ndarray:
        if system not in self._frames:
            self._frames[system] = self._resolved(system)
        frame, kind = self._frames[system]
        if kind == "C":
            stated = frames.from_cylindrical(*stated.T)
        elif kind == "S":  # the second coordinate is the angle from the z axis
            stated = frames.from_spherical(stated[..., 0], stated[..., 2], 90 - stated[..., 1])
        return frame.to_global(stated)

    def _resolved(self, system: int) -> tuple[frames.Frame, str]:
        """Build a system from its origin, a point on its z axis and one in its x-z plane."""
        message = f"uses the coordinate system {system}, which rests on itself or has no CORD1 or CORD2 card. Add one."
        require(system in self._definitions, "", message)
        name, base, given = self._definitions.pop(system)  # so that a circle of systems ends above
        if name.startswith("CORD2"):
            origin, on_axis, in_plane = self._to_global(base, given)
        else:
            places = self._nodes.places(given)
            require((places >= 0).all(), "", f"rests the coordinate system {system} on a node that it does not define.")
            origin, on_axis, in_plane = (self._to_global(self._systems[at], self._stated[at]) for at in places)
        z, x, y = frames.axes_along(on_axis - origin, in_plane - origin)
        return frames.Frame(origin, np.array([x, y, z])), name[-1]
