"""Read a matrix, and the table that says which node and field each of its rows belongs to."""

import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
from scipy import sparse

from codesign.errors import InputError, require, suggest
from codesign.inputs.text import read_start, read_text

MAX_BYTES = 1 << 30
USUAL_NAMES = {"mass": ("m", "mass"), "stiffness": ("k", "stiffness"), "damping": ("c", "d", "damping")}
"""What each matrix is called in a file that holds several, in lower case."""


class Dofs(NamedTuple):
    """The node and the field of each row. A field is a name, or a direction's number as text."""

    nodes: np.ndarray
    fields: np.ndarray


class Stored(NamedTuple):
    """A matrix as its file has it, with its rows' meaning if the file or its neighbour gives that."""

    matrix: sparse.coo_array
    dofs: Dofs | None = None


def split_name(name: str) -> tuple[Path, str]:
    """Split "model.mat:K" into the file and the variable."""
    parts = re.fullmatch(r"(.*\.(?:mat|npz)):(\w+)", name, re.IGNORECASE)
    return (Path(parts[1]).expanduser(), parts[2]) if parts else (Path(name).expanduser(), "")


def read_matrix(name: str, role: str) -> Stored:
    """Read the matrix of that role, such as "mass", or raise an InputError that names the file."""
    path, variable = split_name(name)
    content = read_start(path, MAX_BYTES + 1)
    try:
        require(content.strip(), "", "is empty. Export it again.")
        require(len(content) <= MAX_BYTES, "", f"is over the limit of {MAX_BYTES >> 20} MiB. Mesh the part coarser.")
        if path.suffix.lower() == ".mat":
            return _from_matlab(content, variable, role)
        if path.suffix.lower() in (".npz", ".npy"):
            return from_numpy(content, variable, role)
        return _from_text(read_text(path, MAX_BYTES), path)
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    except Exception as error:  # a damaged file raises every kind
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(f"{path} is cut short, or is no matrix ({cause}). Export it again.") from None


def as_matrix(values: Any) -> sparse.coo_array:
    """Convert a sparse or a dense array, in which a single row or column stands for a diagonal."""
    if not sparse.issparse(values):
        values = np.asarray(values)
        require(values.dtype.kind in "biufc" and values.ndim in (1, 2), "", "holds no matrix of numbers.")
        values = sparse.diags_array(1.0 * values.ravel()) if values.size == max(values.shape) else values
    matrix = sparse.coo_array(values)
    require(matrix.dtype.kind != "c" or not matrix.data.imag.any(), "", "is complex. Give a real matrix.")
    require(np.isfinite(matrix.data).all(), "", "has an entry that is not finite. Export it again.")
    require(matrix.shape[0] == matrix.shape[1], "", f"is {matrix.shape[0]} by {matrix.shape[1]}, and must be square.")
    return matrix.real.astype(np.float64)


def from_numpy(content: bytes, variable: str = "", role: str = "") -> Stored:
    arrays = np.load(io.BytesIO(content), allow_pickle=False)
    if isinstance(arrays, np.ndarray):
        return Stored(as_matrix(arrays))
    if not {"format", "data", "shape"} <= set(arrays):
        return Stored(as_matrix(_chosen(dict(arrays), variable, role)))
    dofs = Dofs(arrays["nodes"], arrays["fields"]) if "nodes" in arrays else None
    return Stored(as_matrix(sparse.load_npz(io.BytesIO(content))), dofs)


def _from_matlab(content: bytes, variable: str, role: str) -> Stored:
    require(b"MATLAB 7.3" not in content[:128], "", "is in MATLAB's HDF5 format. Save it with the option -v7.")
    variables = {name: value for name, value in scipy.io.loadmat(io.BytesIO(content)).items() if name[0] != "_"}
    return Stored(as_matrix(_chosen(variables, variable, role)))


def _chosen(variables: dict[str, Any], variable: str, role: str) -> Any:
    """Pick the variable that is named, or else the only matrix, or else the one with the role's usual name."""
    if variable:
        require(variable in variables, "", f"has no variable '{variable}'. {suggest(variable, variables)}")
        return variables[variable]
    names = [name for name, value in variables.items() if max(value.shape, default=0) > 1]
    names = names if len(names) == 1 else [name for name in names if name.lower() in USUAL_NAMES[role]]
    message = f"holds {', '.join(variables) or 'nothing'}. Say which is the {role} matrix, as in model.mat:NAME."
    require(len(names) == 1, "", message)
    return variables[names[0]]


def _from_text(text: str, path: Path) -> Stored:
    """Read Matrix Market, Abaqus's five columns, or three columns of row, column and value, as CalculiX writes."""
    text = text.lstrip()
    if text[:14].lower() == "%%matrixmarket":
        require("pattern" not in text.partition("\n")[0].lower(), "", "is a pattern without values. Export those too.")
        return Stored(as_matrix(scipy.io.mmread(io.BytesIO(f"%%MatrixMarket{text[14:].rstrip()}\n".encode()))))
    for comment in "*%#":
        text = re.sub(rf"^[ \t]*\{comment}.*", "", text, flags=re.MULTILINE) if comment in text else text
    table = np.loadtxt(io.StringIO(text.replace(",", " ").replace("D", "E").replace("d", "e")), ndmin=2)
    is_known = table.shape[1] in (3, 5) and not (table[:, :-1] % 1).any()
    require(is_known, "", "needs a Matrix Market header, or rows of (row, column, value) or of Abaqus's five columns.")
    indices, values = table[:, :-1].astype(np.int64), table[:, -1]
    if table.shape[1] == 5:
        return _by_dofs(indices.reshape(-1, 2), values)
    beside = [own for own in path.parent.glob("*") if (own.stem, own.suffix.lower()) == (path.stem, ".dof")]
    dofs = read_dofs(str(beside[0])) if beside else None
    indices -= min(indices.min(), 1)
    size = max(indices.max() + 1, len(dofs.nodes) if dofs else 0)
    if path.suffix.lower() in (".sti", ".mas"):  # CalculiX writes every diagonal entry, and that of the last row last
        require((indices[-1] == size - 1).all(), "", "is cut short. Copy or export it again.")
    return Stored(as_matrix(sparse.coo_array((values, tuple(indices.T)), shape=(size, size))), dofs)


def _by_dofs(pairs: np.ndarray, values: np.ndarray) -> Stored:
    """Build a matrix whose entries each name two (node, direction) pairs."""
    width = pairs[:, 1].max() + 1
    keys, numbers = np.unique(pairs[:, 0] * width + pairs[:, 1], return_inverse=True)
    matrix = sparse.coo_array((values, tuple(numbers.reshape(-1, 2).T)), shape=(len(keys), len(keys)))
    return Stored(as_matrix(matrix), Dofs(keys // width, (keys % width).astype(str)))


def read_dofs(name: str) -> Dofs:
    """Read a table with a node and a field on each line, or CalculiX's node.direction. A header is skipped."""
    path = Path(name).expanduser()
    try:
        if path.suffix.lower() in (".npz", ".npy"):
            arrays = np.load(io.BytesIO(read_start(path, MAX_BYTES)), allow_pickle=False)
            return as_dofs(arrays) if isinstance(arrays, np.ndarray) else Dofs(arrays["nodes"], arrays["fields"])
        lines = [line.partition("#")[0] for line in read_text(path, MAX_BYTES).splitlines()]
        if path.suffix.lower() == ".dof":
            lines = [line.replace(".", " ") for line in lines]
        rows = [words for line in lines if (words := re.findall(r"[^\s,;\"']+", line))]
        return as_dofs(rows[1:] if rows and not rows[0][0][0].isdecimal() else rows)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path} {error}") from None
    except (KeyError, ValueError, EOFError):
        raise InputError(f"{path} is no table of nodes and fields. Export it again.") from None


def as_dofs(rows: Any) -> Dofs:
    """Convert rows of (node, field), or of a node alone where there is one field."""

    def text(word: Any) -> str:
        return str(int(float(word))) if re.fullmatch(r"[-+]?\d+(\.0*|\.\d+e[-+]\d+)?", str(word)) else str(word)

    table = [[text(word) for word in np.ravel(np.array(row, dtype=object))] for row in rows]
    is_valid = table and {len(row) for row in table} <= {1, 2} and all(row[0].lstrip("-").isdecimal() for row in table)
    require(is_valid, "", "needs a node's number and a field on each line, as in `17, ux` or `17, 1`.")
    return Dofs(np.array([int(row[0]) for row in table]), np.array([[*row, "u"][1] for row in table]))
