"""Turns the paths that users give into local paths."""

import os
import re
from pathlib import Path

from codesign.errors import require

PathLike = str | os.PathLike[str]


def local_path(path: PathLike, key: str = "") -> Path:
    """Return `path` with ~ expanded. A URL is refused, since it would become a folder named after its scheme."""
    text = os.fspath(path).removeprefix("file://")
    is_url = re.match(r"[A-Za-z][\w+.-]+(://|::)", text)
    require(not is_url, key, f"{text} is a URL, and runs are kept on a file system. Use a local or mounted path.")
    return Path(text).expanduser()
