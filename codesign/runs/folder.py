"""Create the folder of a run, and write its config there."""

import contextlib
import itertools
import os
from pathlib import Path
from typing import Any

from codesign.formats.tables import is_table, table_file
from codesign.inputs.nested import map_leaves
from codesign.inputs.packed import content, is_packed, kind_of
from codesign.runs.files import to_yaml, write_atomically
from codesign.runs.formats import CHECKPOINT_FORMAT


def claim_version(root: Path) -> Path:
    """Create and return the next version_N folder under `root`. Runs that start together get different ones."""
    root.mkdir(parents=True, exist_ok=True)
    taken = [name.removeprefix("version_") for name in os.listdir(root)]
    version = max((int(number) for number in taken if number.isdecimal()), default=-1)
    while True:
        path = root / f"version_{(version := version + 1)}"
        with contextlib.suppress(FileExistsError):
            path.mkdir()
            return path


def write_config(folder: Path, config: dict[str, Any]) -> None:
    """Write config.yaml, with any mesh, matrices and tables in files beside it."""
    text = to_yaml(_export_tables(config, folder))
    write_atomically(folder / "config.yaml", f"# spde-codesign run, format {CHECKPOINT_FORMAT}\n{text}")


def shown(path: Path) -> str:
    """Format a path for a message, relative to the working directory if it lies there."""
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def _export_tables(config: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Write a config's mesh, matrices and tables to files in the folder, and return it with their names instead."""
    numbers = itertools.count(1)

    def export(leaf: Any) -> Any:
        if is_packed(leaf):
            write_atomically(folder / f"{kind_of(leaf)}.npz", content(leaf))
            return f"{kind_of(leaf)}.npz"
        if not is_table(leaf):
            return leaf
        suffix, text = table_file(leaf)
        name = f"profiles/{next(numbers)}{suffix}"
        write_atomically(folder / name, text)
        return name

    return map_leaves(config, export, lambda leaf: is_table(leaf) or is_packed(leaf))
