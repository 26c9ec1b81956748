"""Reads and writes profiles as CSV and .npy files.

A table is plain data, {"values": nested list, "axes": [coordinates per axis]}, so a checkpoint can
carry it. Without "axes", the values are spread evenly from one end of the domain to the other.
"""

import io
from pathlib import Path
from typing import Any

import numpy as np

from codesign.errors import InputError
from codesign.formats.csv_tables import parse_csv
from codesign.inputs.text import read_text

Table = dict[str, Any]

SUFFIXES = (".csv", ".npy")
MAX_BYTES = 8 << 20


def is_table_file(value: object) -> bool:
    return isinstance(value, str) and value.lower().endswith(SUFFIXES)


def is_table(value: object) -> bool:
    return isinstance(value, dict) and isinstance(value.get("values"), list) and set(value) <= {"axes", "values"}


def is_by_region(profile: object) -> bool:
    """Return whether a profile is a mapping from regions of a mesh to profiles."""
    return isinstance(profile, dict) and not isinstance(profile.get("values"), list)


def table_file(table: Table) -> tuple[str, bytes]:
    """Return the suffix and the content of a file from which `read_table` reads the same table."""
    buffer, values = io.BytesIO(), np.array(table["values"])
    if "axes" not in table:
        np.save(buffer, values)
        return ".npy", buffer.getvalue()
    columns = np.stack([*np.meshgrid(*table["axes"], indexing="ij"), values]).reshape(values.ndim + 1, -1)
    np.savetxt(buffer, columns.T, "%s", ",", header=",".join([*"xyz"[: values.ndim], "value"]), comments="")
    return ".csv", buffer.getvalue()


def read_table(path: Path) -> Table:
    """Read a table from a CSV or .npy file."""
    if path.suffix.lower() == ".npy":
        return {"values": _read_array(path).tolist()}
    text = read_text(path, MAX_BYTES)
    try:
        return parse_csv(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, allow_pickle=False, mmap_mode="r")
        if array.nbytes <= MAX_BYTES and array.dtype.kind in "biuf":
            return np.array(array, dtype=np.float64)
    except FileNotFoundError:
        raise InputError(f"cannot read {path}: No such file. Check the path.") from None
    except (OSError, ValueError, EOFError, AttributeError):
        pass
    raise InputError(f"{path} must be a real array of at most {MAX_BYTES >> 20} MiB, saved by numpy.save.")
