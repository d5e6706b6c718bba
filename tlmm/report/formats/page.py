"""Fits a table to a page: by smaller type, then wrapped labels, then panels of columns.

Widths are in ems of Computer Modern: exact for numbers, and a little generous for text.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from tlmm.report.content import Table
from tlmm.report.formats.escaping import greek
from tlmm.report.numbers import Number

GAP = 1.0
_LEAST_LABEL = 9.0
_LONGEST_HEADING_WORD = 9.0
_WIDTHS = {
    **dict.fromkeys(".,:;![]|'ilI", 0.278),
    **dict.fromkeys(" -fj", 0.334),
    **dict.fromkeys("()rst", 0.392),
    **dict.fromkeys("cez", 0.445),
    **dict.fromkeys("0123456789ago/*$_", 0.5),
    **dict.fromkeys("bdhknpquvxyS", 0.556),
    **dict.fromkeys("mw%#", 0.834),
    **dict.fromkeys("MW\u2014\u2030\u2026\u221e\u2192\u2190", 1.2),
    "I": 0.362,
}


def width(text: str) -> float:
    if isinstance(text, Number):
        text = re.sub(r"e\+?(-?)0*(\d+)", r"+10 \1\2", text).replace("-", "+")
    return sum(
        1.1 if unicodedata.east_asian_width(char) == "W" else _WIDTHS.get(char, 0.78)
        for char in greek(text)
    )


def about_the_point(cell: str) -> tuple[float, float] | None:
    """The widths before and after a number's decimal point. None for text or an interval."""
    whole = re.match(r"[^\d\[]*\d+", cell)
    if whole is None or not isinstance(cell, Number):
        return None
    return width(Number(whole[0])), width(Number(cell[whole.end() :]))


@dataclass(frozen=True)
class Measure:
    """A column's width, and the room that its numbers need before and after the point."""

    width: float
    before: float = 0.0
    after: float = 0.0


@dataclass(frozen=True)
class Panel:
    """The labels of a table, with as many of its columns as fit."""

    table: Table
    measures: list[Measure]

    @property
    def width(self) -> float:
        return _total(self.measures)

    def n_lines(self) -> float:
        """The height in lines of text, with the rules."""
        total = 1.0
        for kind, row in [("row", self.table.header), *self.table.lines()]:
            if kind == "title":
                total += 1.5
                continue
            pairs = zip(row, self.measures, strict=True)
            total += max(line_count(cell, measure.width) for cell, measure in pairs)
        return total


def line_count(text: str, room: float) -> int:
    return 1 if width(text) <= room else 1 + int(1.15 * width(text) / room)


def _total(measures: Sequence[Measure]) -> float:
    return sum(measure.width for measure in measures) + GAP * (len(measures) - 1)


def _measure(heading: str, cells: Sequence[str], wraps: bool) -> Measure:
    sides = [side for side in map(about_the_point, cells) if side]
    before = max((side[0] for side in sides), default=0.0)
    after = max((side[1] for side in sides), default=0.0)
    of_heading = width(heading)
    if wraps:
        longest_word = max(map(width, greek(heading).split()), default=0.0)
        of_heading = min(max(longest_word, of_heading / 3), _LONGEST_HEADING_WORD)
    return Measure(max(before + after, of_heading, 1.0, *map(width, cells)), before, after)


def _measures(table: Table, wraps: bool) -> list[Measure]:
    rows = [row for kind, row in table.lines() if kind != "title"]
    return [
        _measure(heading, [row[k] for row in rows], wraps) for k, heading in enumerate(table.header)
    ]


def _narrowed(labels: Sequence[Measure], room: float) -> list[Measure]:
    """Columns of labels within `room`. The narrow ones keep their width."""
    left = room - GAP * (len(labels) - 1)
    narrowed = list(labels)
    for done, k in enumerate(sorted(range(len(labels)), key=lambda k: labels[k].width)):
        narrowed[k] = Measure(min(labels[k].width, left / (len(labels) - done)))
        left -= narrowed[k].width
    return narrowed


def _panels(table: Table, room: float, least_label: float) -> list[Panel]:
    measures = _measures(table, wraps=True)
    labels = measures[: table.n_labels]
    for_numbers = room - min(_total(labels), least_label * table.n_labels, room / 2) - GAP
    groups: list[list[int]] = [[]]
    for k in range(table.n_labels, len(measures)):
        if groups[-1] and _total([measures[j] for j in [*groups[-1], k]]) > for_numbers:
            groups.append([])
        groups[-1].append(k)
    each = math.ceil(sum(map(len, groups)) / len(groups))
    even = [
        list(range(k, len(measures))[:each]) for k in range(table.n_labels, len(measures), each)
    ]
    if all(_total([measures[k] for k in group]) <= for_numbers for group in even):
        groups = even
    panels = []
    for group in groups:
        numbers = [measures[k] for k in group]
        narrowed = _narrowed(labels, room - _total(numbers) - GAP)
        part = table if len(groups) == 1 else table.with_columns(group)
        panels.append(Panel(part, [*narrowed, *numbers]))
    return panels


def fit(table: Table, rooms: Sequence[float]) -> tuple[int, list[Panel]]:
    """Which size of type to use, and the panels. `rooms` is the line's width at each size."""
    natural = _measures(table, wraps=False)
    for size, room in enumerate(rooms[:-1]):
        if _total(natural) <= room:
            return size, [Panel(table, natural)]
    for size, room in enumerate(rooms[:-1]):
        panels = _panels(table, room, 1.5 * _LEAST_LABEL)
        if len(panels) == 1:
            return size, panels
    return len(rooms) - 1, _panels(table, rooms[-1], _LEAST_LABEL)
