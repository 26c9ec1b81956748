"""Finds the groups of a Nastran deck in its properties and sets, and their names in the preprocessors' comments."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from codesign.errors import warn
from codesign.formats.meshes.contents import (
    Block,
    Group,
    Index,
    joined,
    of_cells,
    of_nodes,
    split_by_tag,
    tagged_groups,
)
from codesign.formats.meshes.nastran_cards import Cards

MAX_PROPERTIES = 1000
"""With more properties than this, they are taken for a value per element, such as a thickness, and not for groups."""
NEXT_PROPERTY = r"[ \t]*\n(?:\$.*\n)*P[A-Z]+\d?\*?[ \t,]+(?P<number>\d+)"
PROPERTY_NAMES = (
    r'\$HMNAME PROP\w* +(?P<number>\d+) *"(?P<name>[^"\n]*)"',  # HyperMesh
    r"\$ANSA_NAME_COMMENT;(?P<number>\d+);P(?!ART)\w+;(?P<name>[^;\n]*)",
    r"\$ Femap.* Property (?P<number>\d+) : (?P<name>.*)",
    r"\$ Elements and Element Properties for region : (?P<name>.*)" + NEXT_PROPERTY,  # Patran
    r'\$ Pset: "(?P<name>[^"\n]*)" will be imported as: "\w+\.(?P<number>\d+)"',  # Patran
    r"\$\* +Property: (?P<name>.*)" + NEXT_PROPERTY,  # Simcenter
)
SET_NAMES = (
    r'\$HMSET +(?P<number>\d+) +\d+ *"(?P<name>[^"\n]*)"',
    r'\$HMNAME SETS? +(?P<number>\d+) *"(?P<name>[^"\n]*)"',
    r"\$ANSA_NAME_COMMENT;(?P<number>\d+);SET\d?;(?P<name>[^;\n]*)",
)
COMPONENT = rb'\$HMNAME COMP\w* +(\d+) *"([^"\n]*)"(?: +(\d+) +")?'
"""HyperMesh's collector of elements, with its number, its name and any property that it gives them."""
COMPONENT_MEMBERS = rb"\$HMMOVE +(\d+)[ \t]*((?:\n\$[ \t]+\d[\d \tTHRU]*)*)"


class Numbered(NamedTuple):
    """A deck's cells, and the numbers by which its groups refer to them."""

    blocks: list[Block]
    properties: list[np.ndarray]
    """For each block, the property of each cell, or -1."""
    nodes: Index
    elements: Index


def groups_of(deck: Numbered, sets: list[Cards], text: bytes) -> list[Group]:
    names, set_names = _names(PROPERTY_NAMES, text), _names(SET_NAMES, text)
    members: dict[int, list[np.ndarray]] = {}
    for number, lines in re.findall(COMPONENT_MEMBERS, text):
        members.setdefault(int(number), []).append(_listed(deck.elements, _fixed_words(lines.decode())))
    components = []
    for number, name, own_property in re.findall(COMPONENT, text):
        places = members.get(int(number), [])
        if own_property or not members:
            number = int(own_property or number)
            is_taken = np.isin(np.arange(len(deck.elements.labels)), joined(map(joined, members.values())))
            places = [*places, np.flatnonzero((joined(deck.properties) == number) & ~is_taken)]
        components.append((name.decode().strip(), of_cells(deck.blocks, joined(places))))
    listed = [group for cards in sets for words in cards.words() for group in _set(deck, cards.name, words, set_names)]
    return _properties(deck, names) + components + listed


def _names(patterns: tuple[str, ...], text: bytes) -> dict[int, str]:
    found = [match for pattern in patterns for match in re.finditer(pattern.encode(), text)]
    return {int(match["number"]): name for match in found if (name := match["name"].decode().strip())}


def _fixed_words(lines: str) -> list[str]:
    """Split a comment's list of numbers, which touch each other when they fill their eight columns."""
    words = re.findall(r"THRU|\d+", lines)
    return [word[max(0, end - 8) : end] for word in words for end in range(len(word) % 8 or 8, len(word) + 1, 8)]


def _properties(deck: Numbered, names: dict[int, str]) -> list[Group]:
    kept = np.unique(joined(deck.properties))
    if len(kept) > MAX_PROPERTIES:
        warn(f"the mesh has {len(kept):,} properties, so only those with names are groups.")
        kept = np.array(list(names), dtype=int)
    tagged = []
    for block, own in zip(deck.blocks, deck.properties, strict=True):
        is_kept = np.isin(own, kept) & (own > 0)
        tagged += split_by_tag(block.subset(is_kept), own[is_kept])
    return tagged_groups(tagged, "property", {(dims, tag): name for tag, name in names.items() for dims in range(4)})


def _set(deck: Numbered, card: str, words: list[str], names: dict[int, str]) -> Iterator[Group]:
    """Yield the groups of a SET1, a SET3, or OptiStruct's SET."""
    name = names.get(int(words[0]), f"set_{words[0]}") if words[0].isdecimal() else words[0]
    kind, listed = ("", words[1:]) if card == "SET1" else (words[1], words[3 if card == "SET" else 2 :])
    listed = [word for word in listed if word and word != "SKIN" and not word.startswith("+")]
    if card == "SET" and words[2] not in ("", "LIST"):
        warn(f"the set {name} is left out, since only lists can be read, and not {words[2]}.")
    elif kind == "GRID":
        yield name, of_nodes(_listed(deck.nodes, listed))
    elif kind == "ELEM":
        yield name, of_cells(deck.blocks, _listed(deck.elements, listed))
    elif kind == "PROP":
        properties = joined(deck.properties)
        known = np.unique(properties)
        yield name, of_cells(deck.blocks, np.flatnonzero(np.isin(properties, known[_listed(Index(known), listed)])))
    elif card == "SET1":  # it does not say whether it lists nodes or elements, and nodes are the rule
        stated = np.array([int(word) for word in listed if word.isdecimal()], dtype=int)
        fits_nodes, fits_elements = ((index.places(stated) >= 0).all() for index in (deck.nodes, deck.elements))
        if fits_nodes or not fits_elements:
            yield name, of_nodes(_listed(deck.nodes, listed))
        if fits_elements:
            yield f"{name}_elements" if fits_nodes else name, of_cells(deck.blocks, _listed(deck.elements, listed))


def _listed(index: Index, words: list[str]) -> np.ndarray:
    """Return the places of a list of numbers, which may hold ranges like 1 THRU 9 BY 2, and exceptions from them."""
    included, _, excepted = " ".join(words).partition("EXCEPT")
    ranges = r"(\d+) THRU (\d+)(?: BY (\d+))?"
    spans = [(int(first), int(last), int(step or 1)) for first, last, step in re.findall(ranges, included)]
    singles = np.array(re.sub(ranges, "", included).split(), dtype=np.int64)
    places = joined([index.defined(singles), *(index.in_range(*span) for span in spans)])
    if not excepted:
        return places
    # The exceptions end with ENDTHRU, or with the first number that is beyond their range.
    rest = excepted.split()
    last = spans[-1][1] if spans else np.inf
    ends = (at for at, word in enumerate(rest) if word == "ENDTHRU" or (word.isdecimal() and int(word) > last))
    end = next(ends, len(rest))
    following = rest[end + (rest[end : end + 1] == ["ENDTHRU"]) :]
    return joined([np.setdiff1d(places, _listed(index, rest[:end])), _listed(index, following)])
