"""Lays out frames of results, such as those of `tidy` and `pairwise`: stacked, or side by side."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tlmm.errors import ModelError
from tlmm.report.content import Section, Table
from tlmm.report.document import Report
from tlmm.report.label_record import Note
from tlmm.report.numbers import in_parentheses, with_p
from tlmm.report.tables import frame_cells, frame_labels
from tlmm.report.tables.frame_labels import Row, about
from tlmm.report.tables.style import Style

Key = tuple[str | None, tuple[str, ...]]  # a row's response and labels
_IN_A_COLUMN = ("estimate", "F", "se", "interval", "pvalue")


def _renamed(heading: str, style: Style) -> str:
    """As a whole, or else in the variables that it mentions."""
    renamed = style.labeller.heading(heading)
    return style.labeller.note(heading) if isinstance(renamed, Note) else renamed


@dataclass(frozen=True, eq=False)
class _Part:
    """One frame: the headings of its labels, those of its columns by their names, and its rows."""

    frame: pd.DataFrame
    index_headings: list[str]
    headings: dict[str, str]
    rows: list[tuple[Row, dict[Any, Any]]]

    @classmethod
    def of(
        cls, frame: pd.DataFrame, show: str | None, alpha: float | None, style: Style
    ) -> "_Part":
        frame, labeller = frame_labels.in_reading_order(frame_cells.flat(frame)), style.labeller
        index_headings = frame_labels.index_headings(frame, labeller)
        rows = list(
            zip(frame_labels.rows_of(frame, labeller), frame.to_dict("records"), strict=True)
        )
        headings = {
            name: _renamed(frame_cells.heading(frame, name, alpha), style)
            for name in frame_cells.shown_columns(frame, show, alpha, style)
        }
        return cls(frame, index_headings, headings, rows)

    @property
    def keys(self) -> list[Key]:
        return [row[:2] for row, _ in self.rows]


def _cells(parts: list[_Part], style: Style) -> list[list[dict[str, str]]]:
    """Of each row of each part. The numbers of one term, or else of one response, share digits."""
    by_term = any(frame_labels.has_terms(part.frame) for part in parts)
    together = defaultdict(list)
    for part in parts:
        for row, values in part.rows:
            size = values.get("estimate", values.get("upper", np.nan))
            together[row[: 1 + by_term]].append([size, values.get("se", np.nan)])
    digits = {key: style.digits_for(*np.transpose(pairs)) for key, pairs in together.items()}
    return [
        [
            {
                n: frame_cells.cell(values, n, digits[row[: 1 + by_term]], style)
                for n in part.headings
            }
            for row, values in part.rows
        ]
        for part in parts
    ]


def _sections(
    title: str, part: _Part, rows: Mapping[str | None, list[list[str]]], style: Style
) -> list[Section]:
    """One for each response."""
    sections = []
    for response, lines in rows.items():
        meaning = about(part.frame).get("meanings", {}).get(response)
        name = response and style.labeller.variable(response)
        is_renamed = response in style.labeller.rename
        words = [title, _renamed(meaning, style) if meaning and not is_renamed else name]
        sections.append(Section(": ".join(filter(None, words)), lines))
    return sections


def _stacked(parts: Mapping[str, _Part], style: Style) -> Table:
    header, *others = ([*part.index_headings, *part.headings.values()] for part in parts.values())
    for other in others:
        if other != header:
            raise ModelError(
                f"Frames in one table need the same columns, not {header} and {other}."
            )
    sections = []
    for title, part in parts.items():
        rows = defaultdict(list)
        for (row, _), cells in zip(part.rows, _cells([part], style)[0], strict=True):
            if style.shows(row.names):
                rows[row.response].append([*row.labels, *cells.values()])
        sections += _sections(title, part, rows, style)
    return Table(header, sections, n_labels=len(part.index_headings))


def _can_stand_together(parts: list[_Part]) -> bool:
    """Whether they are estimates or F tests of some of the same things."""
    first, *others = parts
    if not others or not {"estimate", "F"} & set(first.headings):
        return False
    known = {*_IN_A_COLUMN, "df_num", "df_den", "letters"}
    for part in parts:
        is_like = part.index_headings == first.index_headings and set(part.headings) <= known
        is_like &= list(part.headings.items())[1:] == list(first.headings.items())[1:]
        if (
            not is_like
            or len(set(part.keys)) < len(part.keys)
            or set(part.keys).isdisjoint(first.keys)
        ):
            return False
    return True


def _beneath_each_other(cells: Mapping[str, str]) -> list[str]:
    lines = {name: cells[name] for name in _IN_A_COLUMN if name in cells}
    if cells.get("letters"):
        lines["estimate"] += f" {cells['letters']}"
    if lines.get("F") and "df_num" in cells and "df_den" in cells:
        lines["F"] = f"F({cells['df_num']}, {cells['df_den']}) = {lines['F']}"
    if "se" in lines:
        lines["se"] = in_parentheses(lines["se"])
    if "pvalue" in lines:
        lines["pvalue"] = with_p(lines["pvalue"])
    return list(lines.values())


def _side_by_side(parts: Mapping[str, _Part], style: Style) -> tuple[Table, list[str]]:
    """The table, and the note that says what its numbers are."""
    first = next(iter(parts.values()))
    columns = [
        dict(zip(part.keys, map(_beneath_each_other, cells), strict=True))
        for part, cells in zip(parts.values(), _cells(list(parts.values()), style), strict=True)
    ]
    empty = [""] * len(next(iter(columns[0].values())))
    shown = [row[:2] for part in parts.values() for row, _ in part.rows if style.shows(row.names)]
    rows: dict[str | None, list[list[str]]] = defaultdict(list)
    for response, labels in dict.fromkeys(shown):
        lines = zip(*(column.get((response, labels), empty) for column in columns), strict=True)
        for k, line in enumerate(lines):
            rows[response].append([*([""] * len(labels) if k else labels), *line])

    meanings = {title: part.headings.get("estimate") for title, part in parts.items()}
    titles, legend = list(parts), []
    if len(set(meanings.values())) > 1:
        titles = [f"{title}: {meaning}" for title, meaning in meanings.items()]
    elif first.frame.columns.name and not about(first.frame).get("meanings"):
        legend.append(f"{first.headings['estimate']}.")
    legend += ["Standard errors in parentheses."] * ("se" in first.headings)
    if "interval" in first.headings:
        legend.append(f"{first.headings['interval']} in brackets.")
    n_labels = len(first.index_headings)
    table = Table([*first.index_headings, *titles], _sections("", first, rows, style), n_labels)
    return table, [" ".join(legend)] * bool(legend)


def _once(parts: Mapping[str, _Part], key: str, style: Style) -> list[str]:
    """Each note, headed by the frames that have it unless all do."""
    owners = defaultdict(list)
    for title, part in parts.items():
        for text in about(part.frame).get(key, []):
            owners[style.labeller.note(text)].append(title)
    return [
        text if titles == [""] or len(titles) == len(parts) > 1 else f"{', '.join(titles)}: {text}"
        for text, titles in owners.items()
    ]


def lay_out(
    frames: Mapping[str, pd.DataFrame],
    show: str | None,
    alpha: float | None,
    style: Style,
    side_by_side: bool,
) -> Report:
    """Frames that cannot stand `side_by_side` are stacked, as sections titled by their keys."""
    parts = {title: _Part.of(frame, show, alpha, style) for title, frame in frames.items()}
    if side_by_side and _can_stand_together(list(parts.values())):
        table, legend = _side_by_side(parts, style)
    else:
        table, legend = _stacked(parts, style), []
    notes = [*legend, *_once(parts, "notes", style), *style.star_notes()]
    style.check([row.names for part in parts.values() for row, _ in part.rows])
    return Report(warnings=_once(parts, "warnings", style), tables=[table], notes=notes)
