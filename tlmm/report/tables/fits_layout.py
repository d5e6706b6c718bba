"""Lays out several fits side by side."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

from tlmm.report.content import Section, Table
from tlmm.report.document import Report
from tlmm.report.formats.escaping import Parameter
from tlmm.report.label_record import Label, Part
from tlmm.report.labeller import merged
from tlmm.report.numbers import (
    Number,
    fixed,
    in_parentheses,
    interval,
    number,
    percent,
    pvalue,
    with_p,
)
from tlmm.report.records import Column, Entry
from tlmm.report.tables.style import Style

_FIXED = "Fixed effects"
_OTHERS = "Other parameters"
_LIKELIHOODS = ("Log-likelihood", "AIC", "BIC")

Value = TypeVar("Value")


class Notes(NamedTuple):
    """Those on the scales and on the likelihoods are printed only with their rows."""

    scales: Sequence[str]
    likelihoods: Sequence[str]
    general: Sequence[str]


def _cells(entry: Entry | None, digits: int, style: Style) -> list[str]:
    """The estimate, its uncertainty and its p-value."""
    if entry is None:
        return ["", "", ""]
    estimate = number(entry.estimate, digits)
    if entry.status:
        beneath = f"({entry.status})"
    elif entry.interval is None:
        beneath = in_parentheses(number(entry.se, digits))
    else:
        beneath = interval(*entry.interval, digits)
    if entry.pvalue is None:
        return [estimate, beneath, ""]
    return [style.starred(estimate, entry.pvalue), beneath, pvalue(entry.pvalue)]


def _parameter_rows(label: str, entries: Sequence[Entry | None], style: Style) -> list[list[str]]:
    given = list(filter(None, entries))
    digits = style.digits_for([one.estimate for one in given], [one.se for one in given])
    cells = [_cells(entry, digits, style) for entry in entries]
    estimates, beneath, pvalues = zip(*cells, strict=True)
    rows = [[label, *estimates], ["", *beneath]]
    if style.pvalues and any(pvalues):
        rows.append(["", *map(with_p, pvalues)])
    return rows


def _aligned(
    columns: Sequence[Mapping[Label, Value]],
) -> list[tuple[list[Label], list[Value | None]]]:
    """For each row, the spellings of its label and the value in each column."""
    spellings = merged(label for column in columns for label in column)
    by_identity = [{label.identity: cell for label, cell in column.items()} for column in columns]
    return [
        (labels, [column.get(identity) for column in by_identity])
        for identity, labels in spellings.items()
    ]


def _criteria_rows(columns: Sequence[Column], style: Style) -> dict[str, list[str]]:
    """By their names before renaming."""
    heading = style.labeller.heading
    criteria = [column.criteria for column in columns]
    groups = {}
    for labels, counts in _aligned([column.group_counts for column in columns]):
        factor = style.labeller.term(*labels)
        name = f"Groups: {labels[0].text}"
        label = heading(name)
        cells = ["" if count is None else Number(count) for count in counts]
        groups[name] = [f"{heading('Groups')}: {factor}" if label == name else label, *cells]

    def row(name: str, cells: Sequence[str]) -> dict[str, list[str]]:
        return {name: [heading(name), *cells]}

    return {
        **row("Log-likelihood", [fixed(of_fit.llf, 2) for of_fit in criteria]),
        **row("AIC", [fixed(of_fit.aic, 1) for of_fit in criteria]),
        **row("BIC", [fixed(of_fit.bic, 1) for of_fit in criteria]),
        **row("Observations", [Number(of_fit.n_observations) for of_fit in criteria]),
        **(groups or row("Groups", [Number(of_fit.n_groups) for of_fit in criteria])),
        **row("Criterion", [of_fit.criterion for of_fit in criteria]),
    }


def lay_out(columns: Sequence[Column], alpha: float | None, notes: Notes, style: Style) -> Report:
    """`alpha` is that of the entries' intervals, or None."""
    labeller = style.labeller
    scales = "Variances" if all(column.scales_are_variances for column in columns) else "Scales"
    parts = {
        _FIXED: [column.fixed_effects for column in columns],
        scales: [column.scales for column in columns],
        _OTHERS: [column.other_parameters for column in columns],
    }
    # By title and response. Only the fixed effects have a section for each response.
    rows: dict[tuple[str, str | None], list[list[str]]] = {}
    all_names = []
    for title, part in parts.items():
        aligned = _aligned(part)
        if title == scales:
            aligned.sort(key=lambda row: row[0][0].parts == (Part("error"),))
        for labels, entries in aligned:
            response = labels[0].response if title == _FIXED else None
            if title == _OTHERS:
                label: str = Parameter(labeller.parameter(labels[0]))
            else:
                label = labeller.term(*labels, with_response=response is None)
            names = {title}.union(*(spelling.names for spelling in labels))
            all_names.append(names)
            rows.setdefault((title, response), [])
            if style.shows(names):
                rows[title, response] += _parameter_rows(label, entries, style)

    criteria = _criteria_rows(columns, style)
    sections = []
    for (title, response), cells in rows.items():
        of_response = "" if response is None else f": {labeller.variable(response)}"
        sections.append(Section(labeller.heading(title) + of_response, cells))
    shown = [name for name in criteria if not style.is_dropped({name, name.partition(":")[0]})]
    sections.append(Section("", [criteria[name] for name in shown]))
    style.check(all_names, ["Groups", *criteria])
    table = Table(["", *(column.heading for column in columns)], sections)

    if alpha is None:
        legend = "Standard errors in parentheses."
    else:
        legend = f"{percent(1 - alpha)} Wald intervals in brackets."
    texts = [legend, *style.star_notes()]
    if rows.get((scales, None)):
        texts += notes.scales
    texts += notes.general
    if any(name in shown for name in _LIKELIHOODS):
        texts += notes.likelihoods
    warnings = [f"{column.heading}: {text}" for column in columns for text in column.warnings]
    return Report(warnings=warnings, tables=[table], notes=texts)
