"""Chooses the reader for a mesh file by its suffix."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from codesign.errors import InputError
from codesign.formats.meshes.abaqus import read_abaqus
from codesign.formats.meshes.contents import Contents
from codesign.formats.meshes.gmsh import read_gmsh
from codesign.formats.meshes.med import read_med
from codesign.formats.meshes.nastran import read_nastran
from codesign.formats.meshes.vtk_legacy import read_legacy_vtk
from codesign.formats.meshes.vtk_xml import read_xml_vtk

READERS: dict[str, Callable[[Path], Contents]] = {
    ".msh": read_gmsh,
    ".inp": read_abaqus,
    ".vtk": read_legacy_vtk,
    **dict.fromkeys((".vtu", ".pvtu", ".vtp"), read_xml_vtk),
    **dict.fromkeys((".bdf", ".nas", ".dat", ".fem"), read_nastran),
    ".med": read_med,
}


def read_contents(path: Path) -> Contents:
    """Read a file that has one of the known suffixes, or raise an InputError."""
    try:
        with np.errstate(all="ignore"):  # the checks that follow name what is wrong with such numbers
            return READERS[path.suffix.lower()](path)
    except (InputError, Warning):  # a warning is raised only if the user has asked for that
        raise
    except Exception as error:  # a damaged file raises every kind
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(f"is damaged, or is no {path.suffix} mesh ({cause}). Export it again.") from None
