"""Format tables, and find and replace them in a page, where each follows a comment with its name."""

import re
from collections.abc import Sequence
from typing import Any

Row = dict[str, Any]
"""Cells by their column. One that is left out stays empty."""

TABLE = re.compile(r"^<!-- (?P<name>[\w-]+) -->\n(?P<table>(?:\|.*\n)+)", re.MULTILINE)


def markdown(rows: Sequence[Row], columns: Sequence[str] = ()) -> str:
    """Write those columns of the rows, or else all."""
    columns = columns or list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns), *([row.get(column, "") for column in columns] for row in rows)]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def tables_of(page: str) -> dict[str, str]:
    return {found["name"]: found["table"] for found in TABLE.finditer(page)}


def with_table(page: str, name: str, table: str) -> str:
    if name not in tables_of(page):
        raise SystemExit(f"error: the page has no table after a line <!-- {name} -->. Add one.")
    return TABLE.sub(lambda found: f"<!-- {name} -->\n{table}" if found["name"] == name else found[0], page)


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "blows up"
    return f"{value:,.0f}" if 10**digits <= 10 * abs(value) < 1e8 else f"{value:.{digits}g}"


def percent(share: float) -> str:
    return f"{round(share, 4) + 0.0:.2%}"  # a share that rounds to 0 has no sign
