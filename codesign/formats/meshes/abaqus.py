"""Reads the input decks of Abaqus and CalculiX, flat or as an assembly of parts."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from codesign.errors import InputError, require
from codesign.formats.meshes import frames
from codesign.formats.meshes.abaqus_elements import elements_of
from codesign.formats.meshes.abaqus_keywords import OF_THE_MESH, Keyword, key_of, keywords_in
from codesign.formats.meshes.abaqus_sets import ELSET, KINDS, NSET, Model, Scope
from codesign.formats.meshes.contents import UNDEFINED_NODE, Block, Contents, Group, Index, joined
from codesign.formats.meshes.scanning import CUT_SHORT, require_size

UNREADABLE = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "IMPERFECTION", "ADJUST", "MANIFEST"),
    *("SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION"),
)
"""The keywords that make or move nodes or elements in ways that are not followed here."""
ENCLOSING = ("PART", "ASSEMBLY", "INSTANCE", "STEP")
ADVICE = "Import the deck into a preprocessor, and write it out again with every node and element listed."


class Instance(NamedTuple):
    name: str
    keywords: list[Keyword]
    """Those of its part, and then its own."""
    moves: list[frames.Frame]


def read_abaqus(path: Path) -> Contents:
    instances, outside = _structure(list(keywords_in(path)))
    require_size(sum(len(keyword.data) for instance in instances for keyword in instance.keywords))
    model = Model()
    scopes = {model.key_of(name): _add(model, keywords, moves, {}) for name, keywords, moves in instances}
    top = _add(model, outside, [], scopes)
    require(model.points, "", "has no *NODE, so is no mesh of Abaqus or CalculiX. Give the deck that lists the nodes.")
    require(model.blocks, "", f"has no elements, or {CUT_SHORT}")
    groups = [group for kind in KINDS for group in _groups(kind, model, top, scopes)]
    is_axisymmetric = "axisymmetric" in model.families
    return Contents(np.concatenate(model.points), joined(model.labels), model.blocks, groups, is_axisymmetric)


def _structure(keywords: list[Keyword]) -> tuple[list[Instance], list[Keyword]]:
    """Return a deck's instances, and the mesh's keywords outside all parts and instances."""
    parts: dict[str, list[Keyword]] = {}
    instances: list[Instance] = []
    outside: list[Keyword] = []
    current, unclosed = outside, []
    for keyword in keywords:
        name = keyword.name
        require(name not in UNREADABLE, "", f"uses {keyword.spelling}, which cannot be read. {ADVICE}")
        if name in ENCLOSING:
            unclosed.append(name)
        if name.startswith("END") and name[3:] in unclosed:
            unclosed = [other for other in unclosed if other != name[3:]]
            current = outside
        elif name == "PART":
            current = parts[key_of(keyword.parameters.get("NAME", ""))] = []
        elif name == "INSTANCE":
            instances.append(_instance(keyword, parts))
            current = instances[-1].keywords
        elif name in OF_THE_MESH:
            current.append(keyword)
    if unclosed:
        raise InputError(f"has no *END {unclosed[-1]}, so it {CUT_SHORT}")
    if keywords and _is_broken_off(keywords[-1]):
        raise InputError(f"ends with a {keywords[-1].spelling} that has no data, so it {CUT_SHORT}")
    if parts and not instances:
        # A lone part stands for itself, unless Abaqus/CAE wrote the deck, which always adds *PREPRINT and an assembly.
        is_lone = len(parts) == 1 and all(keyword.name != "PREPRINT" for keyword in keywords)
        require(is_lone, "", "has no *INSTANCE that places its parts, so it may be cut short. Export the assembly too.")
        return [], [keyword for keyword in keywords if keyword.name in OF_THE_MESH]
    names = [key_of(instance.name) for instance in instances]
    require(len(set(names)) == len(names), "", "has two instances of the same name. Rename one.")
    return instances, outside


def _is_broken_off(last: Keyword) -> bool:
    """Tell whether a deck ends in the middle of one of the mesh's keywords, or before the data that it needs."""
    if last.data.strip() or not any(name.startswith(last.name) for name in OF_THE_MESH):
        return False
    has_whole_line = last.data.count(b"\n") > 1  # the text was given one more newline
    return last.name in ("NODE", "ELEMENT") or not (has_whole_line or {NSET, ELSET} <= set(last.parameters))


def _instance(keyword: Keyword, parts: dict[str, list[Keyword]]) -> Instance:
    is_imported = {"LIBRARY", "INSTANCE"} & set(keyword.parameters)
    require(not is_imported, "", f"imports an *INSTANCE from another analysis, which cannot be read. {ADVICE}")
    part = keyword.needed("PART")
    require(key_of(part) in parts, "", f"has an *INSTANCE of {part!r:.60}, but no such *PART. Include that part.")
    # A translation has three numbers, and a rotation two points of its axis and an angle.
    moves: list[frames.Frame] = []
    for row, length in zip(*keyword.table(7), strict=True):
        if length < 7 and not moves:
            moves.append(frames.Frame(row[:3], np.eye(3)))
        elif row[6]:
            moves.append(frames.rotation(row[:3], row[3:6], row[6]))
    return Instance(keyword.needed("NAME"), list(parts[key_of(part)]), moves)


def _add(model: Model, keywords: list[Keyword], moves: list[frames.Frame], instances: dict[str, Scope]) -> Scope:
    """Add the nodes and elements of one scope to the model, and return the scope with its sets."""
    firsts = {NSET: sum(map(len, model.points)), ELSET: sum(len(block.corners) for block in model.blocks)}
    system, node_labels, elements, defining = frames.GLOBAL, [], [], []
    for keyword in keywords:
        labels = joined([])
        if keyword.name == "SYSTEM":
            system = _system(keyword)
        elif keyword.name == "NODE":
            labels, points = _nodes(keyword)
            for frame in (system, *moves):
                points = frame.to_global(points)
            model.points.append(points)
            node_labels.append(labels)
        elif keyword.name == "ELEMENT" and (found := elements_of(keyword)):
            elements.append(found)
            labels = found.labels
        elif keyword.name == "ELEMENT":
            model.has_bodiless_elements = True
        defining.append((keyword, labels))
    nodes = Index(joined(node_labels))
    model.labels.append(nodes.labels)
    for _, (shape, corners), family in elements:
        places = nodes.places(corners)
        require((places >= 0).all(), "", UNDEFINED_NODE)
        model.blocks.append(Block(shape, firsts[NSET] + places))
        model.families.append(family)
    scope = Scope(model, {NSET: nodes, ELSET: Index(joined(own.labels for own in elements))}, firsts, instances)
    scope.define(defining)
    return scope


def _nodes(keyword: Keyword) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of a keyword's nodes, and their Cartesian coordinates in the current *SYSTEM."""
    table, _ = keyword.table(4)
    labels, points = table[:, 0].astype(np.int64), table[:, 1:]
    system = key_of(keyword.parameters.get("SYSTEM", "R"))
    require(system[:1] in ("R", "C", "S"), "", f"has a *NODE with SYSTEM={system:.20}. Use R, C or S.")
    if system[0] == "R":
        return labels, points
    return labels, (frames.from_cylindrical if system[0] == "C" else frames.from_spherical)(*points.T)


def _system(keyword: Keyword) -> frames.Frame:
    """Return the frame of a *SYSTEM, which gives its origin, a point on its x axis and one in its x-y plane."""
    table, lengths = keyword.table(9)
    if not len(table):
        return frames.GLOBAL
    origin, on_axis = table[0, :3], table[0, 3:6]
    if len(table) > 1 or lengths[0] > 6:
        in_plane = table[1, :3] if len(table) > 1 else table[0, 6:]
        return frames.Frame(origin, frames.axes_along(on_axis - origin, in_plane - origin))
    if lengths[0] <= 3 or not (on_axis - origin).any():
        return frames.Frame(origin, np.eye(3))
    level = (on_axis - origin) * [1, 1, 0]  # without the third point, z stays as it is
    return frames.Frame(origin, frames.axes_along(level, np.cross([0, 0, 1], level)))


def _groups(kind: str, model: Model, top: Scope, instances: dict[str, Scope]) -> list[Group]:
    """Name the sets or surfaces of one kind.

    A part's set has its plain name in all instances together, unless the assembly uses that name. Where the plain name
    does not single it out, it is also there as instance.name.
    """
    above = top.groups(kind)
    owners: dict[str, dict[str, list[Block]]] = {}
    for instance, scope in instances.items():
        for key, blocks in scope.groups(kind).items():
            owners.setdefault(key, {})[instance] = blocks
    groups: list[Group] = []
    for key, by_instance in owners.items():
        name = model.spellings[key]
        if key not in above:
            groups.append((name, [block for blocks in by_instance.values() for block in blocks]))
        if key in above or len(by_instance) > 1:
            groups += [(f"{model.spellings[instance]}.{name}", blocks) for instance, blocks in by_instance.items()]
    return groups + [(model.spellings[key], blocks) for key, blocks in above.items()]
