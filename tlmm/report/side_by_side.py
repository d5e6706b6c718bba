"""Lays out several fits side by side."""

from collections.abc import Mapping, Sequence

from tlmm.errors import ModelError, suggestion
from tlmm.report.document import Report
from tlmm.report.numbers import Number, fixed, number, percent
from tlmm.report.records import Column, Entry
from tlmm.report.tables import Section, Table


def _beneath(entry: Entry, digits: int) -> str:
    if entry.status:
        return f"({entry.status})"
    if entry.interval is None:
        return Number(f"({number(entry.se, digits)})")
    lower, upper = entry.interval
    return Number(f"[{number(lower, digits)}, {number(upper, digits)}]")


def _parameter_rows(parts: Sequence[dict[str, Entry]], digits: int) -> list[list[str]]:
    """For each parameter of any fit, a row of estimates and an unlabelled row beneath it."""
    rows = []
    for name in dict.fromkeys(name for part in parts for name in part):
        entries = [part.get(name) for part in parts]
        rows.append([name, *(number(own.estimate, digits) if own else "" for own in entries)])
        rows.append(["", *(_beneath(own, digits) if own else "" for own in entries)])
    return rows


def _criteria_cells(column: Column, factors: Sequence[str], word: str) -> dict[str, str]:
    criteria = column.criteria
    counts = {name: Number(count) for name, count in column.group_counts.items()}
    groups = {f"{word}: {name}": counts.get(name, "") for name in factors}
    return {
        "Log-likelihood": fixed(criteria.llf, 2),
        "AIC": fixed(criteria.aic, 1),
        "BIC": fixed(criteria.bic, 1),
        "Observations": Number(criteria.n_observations),
        **(groups or {word: Number(criteria.n_groups)}),
        "Criterion": criteria.criterion,
    }


def _criteria_rows(columns: Sequence[Column], word: str) -> list[list[str]]:
    """`word` heads the count of each grouping factor."""
    factors = list(dict.fromkeys(name for column in columns for name in column.group_counts))
    cells = [_criteria_cells(column, factors, word) for column in columns]
    return [[name, *(own[name] for own in cells)] for name in cells[0]]


def _renamed(sections: list[Section], rename: Mapping[str, str]) -> list[Section]:
    labels = [row[0] for section in sections for row in section.rows if row[0]]
    for name in rename:
        if name not in labels and name != "Groups":
            raise ModelError(f"The table has no row {name!r} to rename. {suggestion(name, labels)}")
    return [
        Section(
            section.title, [[str(rename.get(row[0], row[0])), *row[1:]] for row in section.rows]
        )
        for section in sections
    ]


def lay_out(
    columns: Sequence[Column],
    alpha: float | None,
    notes: Sequence[str],
    rename: Mapping[str, str],
    digits: int,
) -> Report:
    """`alpha` is that of the entries' intervals, or None if they have none."""
    all_variances = all(column.scales_are_variances for column in columns)
    parts = {
        "Fixed effects": [column.fixed_effects for column in columns],
        "Variances" if all_variances else "Scales": [column.scales for column in columns],
        "Other parameters": [column.other_parameters for column in columns],
    }
    sections = [Section(title, _parameter_rows(part, digits)) for title, part in parts.items()]
    sections.append(Section("", _criteria_rows(columns, rename.get("Groups", "Groups"))))
    table = Table(["", *(column.heading for column in columns)], _renamed(sections, rename))
    if alpha is None:
        legend = "Standard errors in parentheses."
    else:
        legend = f"{percent(1 - alpha)} Wald intervals in brackets."
    warnings = [f"{column.heading}: {text}" for column in columns for text in column.warnings]
    return Report(warnings=warnings, tables=[table], notes=[legend, *notes])
