"""Resolves the node sets, element sets and surfaces of an Abaqus or CalculiX deck."""

import re
from dataclasses import dataclass, field

import numpy as np

from codesign.errors import InputError, require, warn
from codesign.formats.meshes.abaqus_elements import face, free_facets
from codesign.formats.meshes.abaqus_keywords import Keyword, key_of
from codesign.formats.meshes.contents import Block, Index, chosen_by_block, joined, of_cells, of_nodes
from codesign.formats.meshes.scanning import numbers

ELSET, SURFACE, NSET = KINDS = ("ELSET", "SURFACE", "NSET")


@dataclass
class Model:
    """All that a deck has defined so far. Nodes and elements are known by their places in it."""

    points: list[np.ndarray] = field(default_factory=list)
    labels: list[np.ndarray] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    families: list[str] = field(default_factory=list)
    """The family of elements that each block is of."""
    spellings: dict[str, str] = field(default_factory=dict)
    """How each name is first written."""
    has_bodiless_elements: bool = False
    """Whether there are springs, masses and the like, which sets may list although they are no part of the mesh."""

    def key_of(self, name: str) -> str:
        self.spellings.setdefault(key_of(name), name)
        return key_of(name)


class Scope:
    """An instance, or the level above all instances, which has its own numbers and names.

    `indices` and `firsts` give for NSET and ELSET the scope's own numbers, and the place at which they begin.
    """

    def __init__(
        self, model: Model, indices: dict[str, Index], firsts: dict[str, int], instances: dict[str, "Scope"]
    ) -> None:
        self._model, self._indices, self._firsts, self._instances = model, indices, firsts, instances
        self._sets: dict[str, dict[str, list[np.ndarray]]] = {NSET: {}, ELSET: {}}
        self._surfaces: dict[str, list[Block]] = {}

    def groups(self, kind: str) -> dict[str, list[Block]]:
        """Return the cells of the scope's sets or surfaces, by the keys of their names."""
        if kind == SURFACE:
            return self._surfaces
        places = {key: joined(parts) for key, parts in self._sets[kind].items()}
        return {
            key: of_nodes(own) if kind == NSET else of_cells(self._model.blocks, own) for key, own in places.items()
        }

    def define(self, keywords: list[tuple[Keyword, np.ndarray]]) -> None:
        """Add the sets and surfaces of the keywords. With a *NODE or *ELEMENT come the numbers that it defines."""
        later = []
        for keyword, labels in keywords:
            kind = {"NODE": NSET, "ELEMENT": ELSET}.get(keyword.name, "")
            if keyword.parameters.get(kind):
                self._extend(kind, keyword.parameters[kind], self._numbered(kind, labels))
            elif keyword.name in (NSET, ELSET):
                try:
                    self._define_set(keyword)
                except InputError:  # it may name a set that is defined further down, which CalculiX allows
                    later.append(keyword)
        for keyword in later:
            self._define_set(keyword)
        for keyword, _ in keywords:
            if keyword.name == SURFACE:
                key = self._model.key_of(keyword.needed("NAME"))
                self._surfaces[key] = self._surfaces.get(key, []) + self._surface(keyword)

    def _extend(self, kind: str, name: str, places: np.ndarray) -> None:
        places = np.sort(places)
        is_new = np.diff(places, prepend=-1) > 0  # or sets of sets could grow beyond all bounds
        self._sets[kind].setdefault(self._model.key_of(name), []).append(places[is_new])

    def _numbered(self, kind: str, labels: np.ndarray) -> np.ndarray:
        return self._firsts[kind] + self._indices[kind].defined(labels)

    def _define_set(self, keyword: Keyword) -> None:
        kind, scope = keyword.name, self
        if instance := keyword.parameters.get("INSTANCE"):
            require(key_of(instance) in self._instances, "", f"has a set in {instance!r:.60}, which is no instance.")
            scope = self._instances[key_of(instance)]
        if kind == NSET and keyword.parameters.get(ELSET):
            cells = of_cells(self._model.blocks, scope._members(ELSET, [keyword.parameters[ELSET]]))
            places = joined(block.corners.ravel() for block in cells)
        elif "GENERATE" in keyword.parameters:
            table, lengths = keyword.table(3)
            require((lengths >= 2).all(), "", f"has a {keyword.spelling} whose range has no end, or is cut short.")
            ranges = [(first, last, step or 1) for first, last, step in table.astype(np.int64).tolist()]
            places = scope._firsts[kind] + joined(scope._indices[kind].in_range(*bounds) for bounds in ranges)
        elif re.search(rb"[^\d\s,]", keyword.data):
            places = scope._members(kind, [word for line in keyword.lines() for word in line])
        else:
            labels = numbers(keyword.data.replace(b",", b" "), np.int64)
            places = scope._numbered(kind, labels)
            if len(places) < len(labels) and not (kind == ELSET and self._model.has_bodiless_elements):
                warn(f"the {kind} {keyword.needed(kind)} lists undefined numbers, which are left out.")
        self._extend(kind, keyword.needed(kind), places)

    def _owner(self, word: str) -> tuple["Scope", str]:
        """Split a word such as Plate-1.7 or Assembly.Plate-1.top into its instance and the key of the rest."""
        *path, key = key_of(word).split(".")
        if path and path[-1] in self._instances:
            return self._instances[path[-1]], key
        return self, key_of(word)

    def _members(self, kind: str, words: list[str]) -> np.ndarray:
        """Return the places of the nodes or elements that a list names, by their numbers or by their sets."""
        places: list[np.ndarray] = []
        labels: dict[Scope, list[int]] = {}
        for word in words:
            scope, key = self._owner(word)
            if key in scope._sets[kind] and not key.isdecimal():
                places += scope._sets[kind][key]
            elif len(word.split()) > 1 and scope is self:
                places.append(self._members(kind, word.split()))
            else:
                message = f"names the {kind} {word!r:.60}, which it does not define. Define it, or correct the name."
                require(key.isdecimal(), "", message)
                labels.setdefault(scope, []).append(int(key))
        return joined(places + [scope._numbered(kind, np.array(own)) for scope, own in labels.items()])

    def _surface(self, keyword: Keyword) -> list[Block]:
        kind, lines = key_of(keyword.parameters.get("TYPE", "ELEMENT")), keyword.lines()
        combination = key_of(keyword.parameters.get("COMBINE", ""))
        if combination == "UNION":
            parts = [self._owner(word) for line in lines for word in line]
            if all(key in scope._surfaces for scope, key in parts):
                return [block for scope, key in parts for block in scope._surfaces[key]]
        if combination or "CROP" in keyword.parameters:
            warn(f"the surface {keyword.needed('NAME')} is left out, since its COMBINE or CROP cannot be read.")
            return []
        if kind == "NODE":
            return of_nodes(self._members(NSET, [line[0] for line in lines]))
        if kind != "ELEMENT":  # analytical surfaces and cuts are no part of the mesh
            return []
        by_face: dict[str, list[str]] = {}
        for member, *rest in lines:
            by_face.setdefault(key_of(rest[0]) if rest else "", []).append(member)
        return [block for name, words in by_face.items() for block in self._faces(self._members(ELSET, words), name)]

    def _faces(self, places: np.ndarray, name: str) -> list[Block]:
        """Return one face of some elements. Without a face's name, that is all that they show to the outside."""
        faces, bodies = [], []
        for number, block in chosen_by_block(self._model.blocks, places):
            family = self._model.families[number]
            if not name and family in ("shell", "line"):
                faces.append(block)
            elif name in ("", "EDGE"):
                bodies.append(block)
            else:
                faces.append(face(block, family, name))
        return faces + free_facets(bodies, self._model.blocks)
