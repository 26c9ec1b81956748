"""Print labelled text for the terminal."""

from collections.abc import Mapping
from typing import TextIO

LABEL_WIDTH = 14


def print_table(rows: Mapping[str, str], width: int = LABEL_WIDTH, stream: TextIO | None = None) -> None:
    """Print each label and its text, unless that is empty. A text's further lines stand below its first."""
    width = max([width, *(len(label) + 1 for label, text in rows.items() if "\n" in text)])
    indented = {label: text.replace("\n", "\n" + " " * width) for label, text in rows.items() if text}
    print("\n".join(f"{label:<{width - 1}} {text}" for label, text in indented.items()), file=stream, flush=True)
