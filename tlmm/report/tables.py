"""A table of cells that are already text."""

from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Section:
    """The first cell of a row is its label."""

    title: str
    rows: list[list[str]]


@dataclass(frozen=True)
class Table:
    header: list[str]
    sections: list[Section]

    def lines(self) -> Iterator[tuple[str, list[str]]]:
        """Each line with its kind: "title", "first" of a later untitled section, or "row"."""
        filled = [section for section in self.sections if section.rows]
        for place, section in enumerate(filled):
            if section.title:
                yield "title", [section.title] + [""] * (len(self.header) - 1)
            needs_rule = place > 0 and not section.title
            yield "first" if needs_rule else "row", section.rows[0]
            for row in section.rows[1:]:
                yield "row", row
