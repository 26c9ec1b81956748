"""Packs a mesh into plain data that a config or a checkpoint can carry: a .npz archive, as base64 text."""

import base64
import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from codesign.errors import InputError, require
from codesign.inputs import packed as archives
from codesign.inputs.text import read_start
from codesign.spde.space.mesh.cleaning import checked
from codesign.spde.space.mesh.triangulation import Numbering, Triangulation

SUFFIXES = (".msh", ".vtk", ".vtu", ".inp", ".npz")
MAX_BYTES = 64 << 20
KEY, GROUP = "packed_mesh", "group_"


def pack(mesh: Triangulation) -> dict[str, str]:
    """Return a mesh as a mapping with one string, from which `unpack` restores it."""
    groups: dict[str, Any] = {f"{GROUP}{k}": group.astype(np.int32) for k, group in enumerate(mesh.groups.values())}
    arrays = {"points": mesh.points, "cells": mesh.cells.astype(np.int32), "names": np.array(list(mesh.groups), str)}
    return archives.pack("mesh", groups | arrays | (mesh.in_file._asdict() if mesh.in_file else {}))


def unpack(packed: dict[str, str]) -> Triangulation:
    """Restore and check a packed mesh, or raise an InputError if it is damaged."""
    try:
        buffer = io.BytesIO(archives.content(packed))
        if sum(member.file_size for member in zipfile.ZipFile(buffer).infolist()) > 4 * MAX_BYTES:
            raise ValueError
        arrays = np.load(io.BytesIO(buffer.getvalue()), allow_pickle=False)
        groups = {str(name): arrays[f"{GROUP}{number}"].astype(np.int64) for number, name in enumerate(arrays["names"])}
        in_file = Numbering(arrays["rows"], arrays["labels"], int(arrays["total"])) if "rows" in arrays else None
        return checked(arrays["points"], arrays["cells"], groups, in_file)
    except InputError:
        raise
    except Exception:  # a damaged archive raises many kinds
        raise InputError("is damaged, or is not the mesh.npz of a run. Give the mesh's own file.") from None


def read_packed(name: str) -> dict[str, str]:
    """Read a mesh file of any supported format, and return the mesh packed."""
    path = Path(name).expanduser()
    is_known = path.suffix.lower() in SUFFIXES
    require(is_known, "", f"{path} is no mesh that can be read. Export it as Gmsh .msh, .vtk, .vtu or Abaqus .inp.")
    content = read_start(path, MAX_BYTES + 1)
    try:
        require(content.strip(), "", "is empty. Export it again.")
        require(len(content) <= MAX_BYTES, "", f"is over the limit of {MAX_BYTES >> 20} MiB. Mesh it coarser.")
        if path.suffix.lower() == ".npz":
            return pack(unpack({KEY: base64.b64encode(content).decode()}))
        from codesign.spde.space.mesh.formats import read_with_meshio  # meshio loads only when it is needed

        return pack(read_with_meshio(path))
    except InputError as error:
        raise InputError(f"{path} {error}") from None
