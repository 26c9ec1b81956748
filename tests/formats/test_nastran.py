"""Bulk data of Nastran."""

from pathlib import Path

import numpy as np
import pytest

from codesign import InputError, Mesh
from codesign.formats.meshes import nastran_cards
from tests.meshes import measures

CORNERS = [[0, 0, 0], [2, 0, 0], [2, 3, 0], [0, 3, 0], [0, 0, 5], [2, 0, 5], [2, 3, 5], [0, 3, 5]]
SPELLINGS = {0: "", 2: ".2+1", 3: "30.-1", 5: "5.D0"}
BRICK = [
    *(["GRID", 11 + row, "", *map(SPELLINGS.get, corner)] for row, corner in enumerate(CORNERS)),
    ["CHEXA", 1, 7, *range(11, 19)],
    ["CQUAD4", 2, 8, 11, 12, 13, 14, "0.", "0.1"],
    ["RBE2", 3, 11, 123456, *range(12, 19)],
    ["SET1", 4, 15, "THRU", 18],
]
PLATE = "GRID,1,,0.,0.\nGRID,2,,1.,0.\nGRID,3,,3.,0.\nGRID,4,,0.,1.\nGRID,5,,1.,1.\nGRID,6,,3.,1.\n"
PLATE += "CQUAD4,21,1,1,2,5,4\nCQUAD4,22,2,2,3,6,5\n"
"""A 3 x 1 plate of two elements, with the areas 1 and 2."""
TETRAHEDRON = "GRID,1,0,0.,0.,0.\nGRID,2,0,0.,0.,9.\nGRID,3,0,0.,9.,1.\nCTETRA,1,1,1,2,3,4\n"
TURNED = "CORD2{},5,,1.,0.,0.,2.,0.,0.\n,1.,1.,0.\n"
"""A system at (1, 0, 0), whose axes x, y and z are the global y, z and x."""
STYLES = {
    "small": (
        8,
        lambda head, fields: f"{head or '+A':8}" + "".join(f"{field:>8}" for field in fields).ljust(64) + "+A",
    ),
    "unmarked": (8, lambda head, fields: "".join(f"{field:<8}" for field in [head.lower(), *fields]) + " $ a, b"),
    "tabs": (8, lambda head, fields: "\t".join([head, *fields])),
    "large": (4, lambda head, fields: f"{head + '*':8}" + "".join(f"{field:>16}" for field in fields)),
    "free": (8, lambda head, fields: ", ".join([head or "+", *fields]) + ",+" * (len(fields) == 8)),
    "free and large": (4, lambda head, fields: ",".join([head + "*", *fields])),
    "free in one line": (99, lambda head, fields: ",".join([head, *fields])),
}


def written(cards, style):
    count, line = STYLES[style]
    rows = [
        line("" if start else name, list(map(str, fields[start : start + count])))
        for name, *fields in cards
        for start in range(0, len(fields), count)
    ]
    return "\n".join(["SOL 101", "CEND", "SET 9 = 1, 2", "BEGIN BULK", *rows, "ENDDATA", "GRID,11,,9.,9.,9.", ""])


def read(text, **settings):
    Path("deck.bdf").write_text(text)
    return Mesh("deck.bdf", **settings)


@pytest.mark.parametrize("style", STYLES)
def test_every_style_of_fields(style, monkeypatch):
    monkeypatch.setattr(nastran_cards, "BATCH", 100)
    mesh = read(written(BRICK, style))
    assert mesh.triangulation.points.tolist() == CORNERS
    assert mesh.triangulation.numbering.labels.tolist() == list(range(11, 19))
    assert measures(mesh) == pytest.approx({"property_7": 30, "property_8": 6, "set_4": 6})


@pytest.mark.parametrize(
    ("cards", "point"),
    [
        (TURNED.format("R") + "GRID,4,5,1.,2.,3.", [4, 1, 2]),
        (TURNED.format("C") + "GRID,4,5,2.,90.,3.", [4, 0, 2]),
        (TURNED.format("S") + "GRID,4,5,2.,60.,180.", [2, -(3**0.5), 0]),
        (TURNED.format("R") + "GRDSET,,5\nGRID,4,,1.,2.,3.", [4, 1, 2]),
        ("GRID,4,6,1.,2.,3.\nCORD2R,6,5,0.,0.,1.,0.,0.,2.\n,1.,0.,1.\n" + TURNED.format("R"), [5, 1, 2]),
        ("CORD1R,5,1,3,2,6,1,2,3\nGRID,4,6,1.,2.,3.", [-2, 1, 3]),
    ],
)
def test_coordinate_systems(cards, point):
    points = read(TETRAHEDRON + cards).triangulation.points
    assert points == pytest.approx(np.array([[0, 0, 0], [0, 0, 9], [0, 9, 1], point]))


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ('$HMNAME PROP                   2"hot pad" 4\n', {"hot pad": 2}),
        ("$ANSA_NAME_COMMENT;2;PSHELL;pad;;NO;\n$ANSA_NAME_COMMENT;1;MAT1;steel;\n", {"pad": 2, "property_1": 1}),
        ("$ Femap with NX Nastran Property 2 : pad\n", {"pad": 2}),
        ("$ Elements and Element Properties for region : pad\nPSHELL   2       1\n", {"pad": 2}),
        ("$*  Property: pad\nPSHELL,2,1\n", {"pad": 2}),
        ('$HMMOVE        1\n$             21THRU          22\n$HMNAME COMP  1"both"\n', {"both": 3}),
        ('$HMNAME COMP     9"pad"       2 "shell" 4\n', {"pad": 2}),
        ('SET3,1,ELEM,22\nSET3,2,GRID,1,THRU,3\nSET3,3,PROP,1\n$HMSET 1 2 "pad"\n', {"pad": 2, "set_2": 3, "set_3": 1}),
        ("SET1,1,21,22\nSET,2,GRID,LIST\n+,1,THRU,4,EXCEPT,1,THRU,3,5\n+,6\n", {"set_1": 3, "set_2": 3}),
        ("CBAR,3,2,1,4\nCONROD,6,2,3,1\nSET1,1,3,6\n", {"property_2_lines": 1, "set_1": 1, "set_1_elements": 3}),
    ],
)
def test_properties_and_sets_become_groups(cards, expected):
    found = measures(read(PLATE + cards))
    assert {name: found.get(name) for name in expected} == pytest.approx(expected)


def test_an_included_name_may_run_over_lines():
    Path("parts").mkdir()
    Path("parts/outer.blk").write_text("include plate.blk")
    Path("parts/plate.blk").write_text(PLATE)
    mesh = read("BEGIN BULK\nINCLUDE 'parts/\n   outer.blk'\nENDDATA")
    assert measures(mesh) == {"property_1": 1, "property_2": 2}


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ("GRID,7,4,0.,0.,0.", "coordinate system 4"),
        ("GRID,7,4\nCORD2R,4,4,0.,0.,0.,0.,0.,1.\n,1.", "rests on itself"),
        ("GRID,7,4\nCORD2R,4,0,0.,0.,0.,0.,0.,1.\n,0.,0.,2.", "give no direction"),
        ("=,*1,=,*1.", "repeats cards"),
        ("GRID,7,,=,2.", "repeats fields"),
        ("GRID    7               1. 2. 3.", "do not keep to their columns"),
        ("EGRID,7,,0.,0.,0.", "EGRID"),
        ("CHEXA2,7,1,1,2,3,4,5,6", "CHEXA2"),
        ("CHEXA,7,1,1,2,3,4,5,6", "CHEXA that lacks a corner"),
        ("CTRIA3,7,1,1,2,9", "a node that it does not define"),
        ("CTRIAX6,7,1,1,,2,,5", "axisymmetric"),
        ("BEGIN SUPER=2", "BEGIN SUPER"),
    ],
)
def test_what_cannot_be_followed_is_refused_by_name(cards, message):
    with pytest.raises(InputError, match=message):
        read(PLATE + cards)


def test_a_deck_that_is_cut_short_is_never_read():
    deck = written(BRICK, "free")
    for length in range(deck.index("GRID"), deck.index("ENDDATA") + 6, 5):
        with pytest.raises(InputError, match="cut short"):
            read(deck[:length])
