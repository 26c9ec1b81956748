"""Packs a mesh into plain data that a config or a checkpoint can carry: a .npz archive, as base64 text."""

import base64
import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from codesign.errors import InputError, require
from codesign.formats.meshes import scanning
from codesign.inputs import packed as archives
from codesign.inputs.text import read_start
from codesign.space.mesh.cleaning import checked, clean
from codesign.space.mesh.triangulation import Numbering, Triangulation

KEY, GROUP = "packed_mesh", "group_"


def pack(mesh: Triangulation) -> dict[str, str]:
    """Return a mesh as a mapping with one string, from which `unpack` restores it."""
    groups: dict[str, Any] = {f"{GROUP}{k}": group.astype(np.int32) for k, group in enumerate(mesh.groups.values())}
    arrays = {"points": mesh.points, "cells": mesh.cells.astype(np.int32), "names": np.array(list(mesh.groups), str)}
    buffer = io.BytesIO()
    # NumPy's own level of compression takes several times as long on a large mesh, and saves next to nothing.
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in (groups | arrays | (mesh.in_file._asdict() if mesh.in_file else {})).items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array, allow_pickle=False)
    return {KEY: base64.b64encode(buffer.getvalue()).decode()}


def unpack(packed: dict[str, str]) -> Triangulation:
    """Restore a packed mesh, or raise an InputError if it is damaged. Its cells were checked before it was packed."""
    try:
        buffer = io.BytesIO(archives.content(packed))
        if sum(member.file_size for member in zipfile.ZipFile(buffer).infolist()) > 2 * scanning.MAX_BYTES:
            raise ValueError
        buffer.seek(0)
        arrays = np.load(buffer, allow_pickle=False)
        points, cells = arrays["points"].astype(np.float64), arrays["cells"].astype(np.int64)
        groups = {str(name): arrays[f"{GROUP}{number}"].astype(np.int64) for number, name in enumerate(arrays["names"])}
        if points.shape[1] not in (2, 3) or cells.shape[1] != points.shape[1] + 1:
            raise ValueError
        if any(own.min() < 0 or own.max() >= len(points) for own in (cells, *groups.values())):
            raise ValueError
        in_file = Numbering(arrays["rows"], arrays["labels"], int(arrays["total"])) if "rows" in arrays else None
        return Triangulation(points, cells, groups, in_file=in_file)
    except Exception:  # a damaged archive raises many kinds
        raise InputError("is damaged, or is not the mesh.npz of a run. Give the mesh's own file.") from None


def are_alike(old: str, new: str) -> bool:
    """Tell whether two packed meshes have the same cells and groups, although they may be compressed in other ways.

    The new one may have more groups, since a later reader may find more.
    """
    first, second = (unpack({KEY: text}) for text in (old, new))

    def are_same(ours: np.ndarray, theirs: np.ndarray | None) -> bool:
        if theirs is None:
            return False
        return np.array_equal(np.unique(np.sort(ours), axis=0), np.unique(np.sort(theirs), axis=0))

    pairs = [(first.cells, second.cells), *((own, second.groups.get(name)) for name, own in first.groups.items())]
    return np.array_equal(first.points, second.points) and all(are_same(*pair) for pair in pairs)


def read_packed(name: str, is_axisymmetric: bool = False) -> dict[str, str]:
    """Read a mesh file of any supported format, and return the mesh packed.

    `is_axisymmetric` says whether the user takes it for the section of a round body.
    """
    from codesign.formats.meshes.formats import READERS, read_contents  # most commands open no mesh file

    path = Path(name).expanduser()
    advice = "Export it as Gmsh .msh, .vtk, .vtu, Abaqus .inp, Nastran .bdf or .med."
    require(path.suffix.lower() in (*READERS, ".npz"), "", f"{path} is no mesh that can be read. {advice}")
    start = read_start(path, 1 << 16)
    try:
        require(start.strip(), "", "is empty. Export it again.")
        scanning.require_size(path.stat().st_size)
        if path.suffix.lower() == ".npz":
            stored = unpack({KEY: base64.b64encode(read_start(path, scanning.MAX_BYTES)).decode()})
            return pack(checked(stored.points, stored.cells, stored.groups, stored.in_file))
        contents = read_contents(path)
        message = "has axisymmetric cells, which would be taken for flat ones. Set mesh.symmetry to cylindrical."
        require(is_axisymmetric or not contents.is_axisymmetric, "", message)
        return pack(clean(contents))
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(path)) else f"{path} {error}") from None
