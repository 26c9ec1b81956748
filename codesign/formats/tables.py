"""Reads and writes profiles as CSV and .npy files.

A table is plain data, {"values": nested list, "axes": [coordinates per axis]}, so a checkpoint can
carry it. Without "axes", the values are spread evenly from one end of the domain to the other. A table over time is
{"times": list, "values": list}.
"""

import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from codesign.errors import InputError, require
from codesign.formats.csv_tables import parse_csv, parse_time_csv
from codesign.inputs.text import read_text

Table = dict[str, Any]

SUFFIXES = (".csv", ".npy")
MAX_BYTES = 8 << 20


def is_table_file(value: object) -> bool:
    return isinstance(value, str) and value.lower().endswith(SUFFIXES)


def is_table(value: object) -> bool:
    if not (isinstance(value, dict) and isinstance(value.get("values"), list)):
        return False
    return set(value) <= {"axes", "values"} or set(value) == {"times", "values"}


def is_time_table(value: object) -> bool:
    return isinstance(value, dict) and "times" in value and is_table(value)


def is_by_region(profile: object) -> bool:
    """Return whether a profile is a mapping from regions of a mesh to profiles."""
    return isinstance(profile, dict) and not isinstance(profile.get("values"), list)


def table_file(table: Table) -> tuple[str, bytes]:
    """Return the suffix and the content of a file from which `read_table` reads the same table."""
    buffer, values = io.BytesIO(), np.array(table["values"])
    if is_time_table(table):
        np.savetxt(buffer, np.stack([table["times"], values], axis=1), "%s", ",", header="t,value", comments="")
        return ".csv", buffer.getvalue()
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
    return _parsed(path, parse_csv)


def read_time_table(path: Path, name: str) -> Table:
    """Read a table over time from a CSV file. Of several columns of values, that with this name is taken."""
    require(path.suffix.lower() != ".npy", "", f"{path} holds no times. Give a CSV file with the columns t and value.")
    return _parsed(path, partial(parse_time_csv, name=name))


def _parsed(path: Path, parse: Callable[[str], Table]) -> Table:
    text = read_text(path, MAX_BYTES)
    try:
        return parse(text)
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
