"""Write the HTML elements of a report. All text that these functions take is escaped, and `content` is not."""

import base64
from collections.abc import Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from codesign.reports.figures.scene import render
from codesign.runs.files import write_atomically

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2127; background: white; margin: 2rem auto; padding: 0 1rem;
       max-width: calc(36rem + var(--runs) * 22rem) }
h1 { margin-bottom: .2rem } h2 { margin: 2.2rem 0 .2rem; font-size: 1.2rem } p { color: #505a66; margin: 0 0 .8rem }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .3rem 1rem .3rem 0; border-bottom: 1px solid #e1e5ea; vertical-align: top }
td { white-space: pre-line } tbody th { font-weight: 400; color: #505a66; white-space: pre }
.runs { display: grid; grid-template-columns: repeat(var(--runs), minmax(20rem, 1fr)); gap: 1rem }
.runs, .rows, .scroll, pre { overflow-x: auto } figure { margin: 0 } figcaption { font-weight: 600 }
.verdict { color: #1c2127; background: #f4f6f8; border-left: .3rem solid #8a949f; padding: .5rem .8rem }
.stable { border-color: #2e7d46 } .unstable { border-color: #b3261e; background: #fdecea; font-weight: 600 }
.doubtful { border-color: #b26a00; background: #fff4e0 }
img { width: 100%; max-width: 56rem } pre { background: #f4f6f8; padding: .8rem; font-size: .8rem; margin: 0 }
.rows table { margin: .4rem 0 1rem } thead th { vertical-align: bottom }
details { margin-top: 2.2rem } summary { font-size: 1.2rem; font-weight: 700; cursor: pointer }
"""


def document(title: str, runs: int, content: str) -> str:
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<title>{escape(title)}</title><link rel="icon" href="data:,">'
        f'<style>{STYLE}</style><body style="--runs: {runs}">\n{content}\n</body></html>\n'
    )


def titled(heading: str, caption: str, content: str) -> str:
    """Put a heading and a caption above the content. Without content there is nothing."""
    return content and f"<h2>{escape(heading)}</h2>" + f"<p>{escape(caption)}</p>" * bool(caption) + content


def closed(heading: str, content: str) -> str:
    """Hide the content until the reader opens it."""
    return f"<details><summary>{escape(heading)}</summary>\n{content}</details>"


def banner(style: str, text: str) -> str:
    """Set off a verdict, in the style "stable", "unstable", "doubtful" or "unknown"."""
    return f'<p class="verdict {style}">{escape(text)}</p>'


def listing(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def side_by_side(names: list[str], contents: list[str], is_wide: bool = False) -> str:
    """Give each run a column, or a row if the content `is_wide`, under its name if there are several."""
    labels = [f"<figcaption>{escape(name)}</figcaption>" * (len(names) > 1) for name in names]
    columns = "".join(f"<figure>{label}{content}</figure>" for label, content in zip(labels, contents, strict=True))
    return f'<div class="{"rows" if is_wide else "runs"}">{columns}</div>' if any(contents) else ""


def table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Write a table, in which the first cell of each row is its label."""
    lines = [
        f"<tr><th>{escape(label)}</th>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"
        for label, *cells in rows
    ]
    top = f"<thead><tr>{''.join(f'<th>{escape(name)}</th>' for name in head)}</tr></thead>" * bool(head)
    return f"<table>{top}<tbody>{''.join(lines)}</tbody></table>" if rows else ""


def labelled_table(names: list[str], columns: list[dict[str, str]]) -> str:
    """Join each run's labelled text into one table."""
    labels: list[str] = []
    for column in columns:  # a row that earlier runs lack goes after the one that it follows in its own run
        for before, label in zip([None, *column], column, strict=False):
            if label not in labels:
                labels.insert(0 if before is None else labels.index(before) + 1, label)
    rows = [[label, *(column.get(label, "") for column in columns)] for label in labels]
    return f'<div class="scroll">{table(["", *names] if names[1:] else [], rows)}</div>' if rows else ""


def save(figure: Figure, folder: Path, name: str) -> str:
    """Save a figure as PDF and PNG, and return an HTML element that holds the PNG."""
    write_atomically(folder / "figures" / f"{name}.pdf", render(figure, "pdf"))
    return embed(render(figure, "png"), folder, name, "png")


def embed(content: bytes, folder: Path, name: str, kind: str) -> str:
    """Write a picture's file, and return an HTML element that holds the picture itself."""
    write_atomically(folder / "figures" / f"{name}.{kind}", content)
    return f'<img alt="{name.replace("_", " ")}" src="data:image/{kind};base64,{base64.b64encode(content).decode()}">'
