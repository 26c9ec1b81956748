"""The kinds of section from which a report is put together. A section is a function from the report to HTML."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from codesign.reports import markup
from codesign.reports.entry import Entry


@dataclass(frozen=True)
class Report:
    entries: list[Entry]
    names: list[str]
    folder: Path


Section = Callable[[Report], str]
"""It returns "" if the report's runs have nothing for it."""


def figure(name: str, heading: str, caption: str, draw: Callable[[Entry], Figure | bytes | None]) -> Section:
    """Show a figure or a GIF for each run that has one, and save it under figures/ by that name."""

    def picture(report: Report, number: int, entry: Entry) -> str:
        drawn, file = draw(entry), f"{number}_" * (len(report.entries) > 1) + name
        if isinstance(drawn, bytes):
            return markup.embed(drawn, report.folder, file, "gif")
        return "" if drawn is None else markup.save(drawn, report.folder, file)

    def section(report: Report) -> str:
        pictures = [picture(report, number, entry) for number, entry in enumerate(report.entries, start=1)]
        return markup.titled(heading, caption, markup.side_by_side(report.names, pictures))

    return section


def table(heading: str, caption: str, rows: Callable[[Entry], dict[str, str]]) -> Section:
    """Show labelled text, with a column for each run."""
    return lambda report: markup.titled(
        heading, caption, markup.labelled_table(report.names, [*map(rows, report.entries)])
    )


def titled(heading: str, caption: str, section: Section) -> Section:
    return lambda report: markup.titled(heading, caption, section(report))


def for_each_run(content: Callable[[Entry], str], is_wide: bool = False) -> Section:
    """Show HTML for each run, under the heading of the section before. What `is_wide` gets a row for each."""
    return lambda report: markup.side_by_side(report.names, [*map(content, report.entries)], is_wide)


def banners(verdicts: Callable[[Entry], list[tuple[str, str]]]) -> Section:
    """Show each run's verdicts, which are pairs of a banner's style and its text."""
    return lambda report: "\n".join(
        markup.banner(style, f"{name}: " * (len(report.names) > 1) + text)
        for name, entry in zip(report.names, report.entries, strict=True)
        for style, text in verdicts(entry)
    )


def closed(heading: str, *sections: Section) -> Section:
    """Keep sections out of the way, until the reader opens them."""
    return lambda report: markup.closed(heading, "\n".join(section(report) for section in sections))
