"""Writes a report as a grid of cells: a data frame, or CSV."""

import csv
import io
import re

import pandas as pd

from tlmm.report.content import Content, Table
from tlmm.report.numbers import Number

_BARE_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?")
_EXACT_NUMBER = re.compile(r"0|-?[1-9]\d{0,10}|-?(0|[1-9]\d{0,5})\.\d{0,3}[1-9]")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
# What a spreadsheet turns into a number, a date, a time or a truth value.
_CONVERTED = re.compile(
    rf"[\s$\u20ac\u00a3(.,]*\d[\d\s.,:/%()e+-]*([ap]m|\u20ac|{_MONTH}[\d\s,/-]*)?\s*"
    rf"|{_MONTH}[\s./-]*\d[\d\s,/-]*|true|false",
    re.IGNORECASE,
)
# Where the list separator is a semicolon or a tab, a further cell starts after one.
_LATER_FORMULA = re.compile(r'([;\t\r\n])(?=[ "]*[=+@-])')


def _frame(table: Table, title: str) -> pd.DataFrame:
    """`title` stands for that of an untitled section."""
    names = [name or "row" for name in table.header[: table.n_labels]]
    rows = [
        [section.title or title, *map(str, row)]
        for section in table.sections
        for row in section.rows
    ]
    first = table.n_labels + 1
    index = pd.MultiIndex.from_tuples([row[:first] for row in rows], names=["section", *names])
    headings = table.header[table.n_labels :]
    columns = [
        f"{name} ({headings[: k + 1].count(name)})" if name in headings[:k] else name
        for k, name in enumerate(headings)
    ]
    return pd.DataFrame([row[first:] for row in rows], index, columns)


def to_frame(report: Content) -> pd.DataFrame:
    if not report.tables:
        return pd.DataFrame()
    if report.title:
        frames = [_frame(table, table.header[0]) for table in report.tables]
        frame = pd.concat(frames).fillna("").rename_axis(["section", "row"])
    else:
        frame = _frame(report.tables[0], "")
        if not any(section.title for section in report.tables[0].sections):
            frame = frame.droplevel(0)
    frame.attrs["notes"] = [*report.warnings, *report.notes]
    return frame


def _csv_cell(text: str) -> str:
    if isinstance(text, Number) and text.startswith("("):
        return f"(SE {text[1:]}"  # a spreadsheet would read (0.5) as -0.5
    if (_BARE_NUMBER if isinstance(text, Number) else _EXACT_NUMBER).fullmatch(text):
        return text
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    is_converted = not isinstance(text, Number) and _CONVERTED.fullmatch(text)
    text = _LATER_FORMULA.sub(r"\1'", text)
    return f"'{text}" if is_formula or is_converted else text


def as_csv(report: Content) -> str:
    blocks = [[[text] for text in report.headlines] + [list(fact) for fact in report.facts]]
    blocks += [[table.header, *(row for _, row in table.lines())] for table in report.tables]
    blocks.append([[note] for note in report.notes])
    n_columns = max((len(row) for block in blocks for row in block), default=0)
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    for position, block in enumerate(filter(None, blocks)):
        if position > 0:
            writer.writerow([])
        writer.writerows([*map(_csv_cell, row), *[""] * (n_columns - len(row))] for row in block)
    return buffer.getvalue()
