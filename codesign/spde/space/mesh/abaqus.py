"""Rewrites an Abaqus input file into a plain form that meshio reads correctly."""

import re

from codesign.errors import InputError, require

KNOWN_TYPES = {
    r"(DC|AC|C)3D(4|10)\D*": {"4": "C3D4", "10": "C3D10"},
    r"(DC|AC|C)3D(6|8|15|20)\D*": {"6": "C3D6", "8": "C3D8", "15": "C3D15", "20": "C3D20"},
    r"(CPS|CPE|DC2D|AC2D|M3D|DS|S)([34689])\D*": {"3": "CPS3", "4": "CPS4", "6": "CPE6", "8": "S8R", "9": "S9R5"},
    r"(DC1D)([23])": {"2": "T3D2", "3": "T3D3"},
}
"""For each family of Abaqus elements and each node count, a type of the same shape that meshio knows."""


def plain_deck(text: str) -> tuple[str, dict[str, list[str]]]:
    """Return the rewritten text, and the members of each element set that the file names.

    Each element set in the text is named by a number, since meshio confuses sets that are named twice or made of
    other sets. A set's members are such numbered sets, and the names of other sets.
    """
    text = re.sub(r"^\*\*.*\n?", "", text, flags=re.MULTILINE)
    nodes: list[str] = []
    kept: list[str] = []
    members: dict[str, list[str]] = {}
    for number, section in enumerate(re.split(r"^\s*\*", text, flags=re.MULTILINE)[1:]):
        header, _, body = section.partition("\n")
        keyword, *words = (word.strip() for word in header.split(","))
        options = {key.strip().upper(): value.strip(' "') for key, _, value in (word.partition("=") for word in words)}
        keyword, body = keyword.upper(), body.strip()
        require(keyword != "INCLUDE", "", "includes another file. Export it as one flat file.")
        if keyword == "NODE":
            nodes += filter(None, (line.strip(" \t,") for line in body.splitlines()))
        elif keyword == "ELEMENT":
            kept.append(f"*ELEMENT, TYPE={_known_type(options.get('TYPE', ''))}, ELSET=#{number}\n{body}")
        elif keyword in ("ELSET", "NSET") and body[:1].isdecimal():
            name = f"#{number}" if keyword == "ELSET" else options[keyword]
            kept.append(f"*{keyword}, {keyword}={name}{', GENERATE' * ('GENERATE' in options)}\n{body}")
        if keyword in ("ELEMENT", "ELSET") and "ELSET" in options:
            named = [f"#{number}"] if body[:1].isdecimal() else re.findall(r"[^\s,]+", body)
            members.setdefault(options["ELSET"], []).extend(named)
    is_one_part = len({line.partition(",")[0] for line in nodes}) == len(nodes)
    require(is_one_part, "", "numbers its nodes anew for each of several parts. Export it as one flat file.")
    return "\n".join(["*NODE", *nodes, *kept, ""]), members


def _known_type(name: str) -> str:
    if name.upper().startswith(("CAX", "DCAX")):
        raise InputError(f"has axisymmetric cells ({name}), which would be taken for flat ones. Mesh the solid in 3D.")
    for pattern, by_nodes in KNOWN_TYPES.items():
        if match := re.fullmatch(pattern, name.upper()):
            return by_nodes[match[2]]
    return name.upper()
