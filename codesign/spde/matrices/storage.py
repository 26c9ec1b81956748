"""Packs a matrix or a table of rows into plain data that a config or a checkpoint can carry."""

import io
import os
from typing import Any

import numpy as np
from scipy import sparse

from codesign.errors import InputError, require
from codesign.formats.matrices import Dofs, Stored, as_dofs, as_matrix, from_numpy, read_dofs, read_matrix
from codesign.inputs import packed


def pack_matrix(given: Any, role: str) -> packed.Packed:
    """Pack the matrix that a path, an array or nested lists give. Of a symmetric one, a triangle is kept."""
    if packed.is_packed(given):
        return given
    is_path = isinstance(given, str | os.PathLike)
    require(is_path or sparse.issparse(given) or np.ndim(given), "", f"must be a file or a matrix, not {given!r:.40}.")
    matrix, dofs = read_matrix(os.fspath(given), role) if is_path else Stored(as_matrix(given))
    rows = sparse.csr_array(matrix)
    rows = sparse.triu(rows, format="csr") if not (rows != rows.T).nnz else rows
    arrays = {"format": "csr", "shape": rows.shape, "data": rows.data, "indices": rows.indices, "indptr": rows.indptr}
    return packed.pack(role, arrays | (dofs._asdict() if dofs else {}), compressed=False)


def pack_dofs(given: Any) -> packed.Packed:
    if packed.is_packed(given):
        return given
    is_path = isinstance(given, str | os.PathLike)
    require(
        is_path or isinstance(given, list | tuple | np.ndarray), "", f"must be a file or a list, not {given!r:.40}."
    )
    return packed.pack("dofs", (read_dofs(os.fspath(given)) if is_path else as_dofs(given))._asdict())


def unpack_matrix(given: packed.Packed) -> Stored:
    try:
        return from_numpy(packed.content(given))
    except Exception:  # a damaged archive raises many kinds
        raise InputError("is damaged. Give the matrix's own file.") from None


def dofs_in(given: packed.Packed | None) -> Dofs | None:
    """Return the table of rows that a packed table or matrix holds, if it holds one."""
    try:
        arrays = {} if given is None else np.load(io.BytesIO(packed.content(given)), allow_pickle=False)
        return Dofs(arrays["nodes"], arrays["fields"]) if "nodes" in arrays else None
    except Exception:  # a damaged archive raises many kinds
        raise InputError("is damaged. Give its own file.") from None
