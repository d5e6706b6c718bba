"""Lays out several fits side by side."""

from collections.abc import Sequence

from tlmm.report.document import Report
from tlmm.report.escaping import Parameter
from tlmm.report.labels import Labeller, names_in
from tlmm.report.numbers import Number, fixed, number, percent, pvalue
from tlmm.report.records import Column, Entry
from tlmm.report.style import Style
from tlmm.report.tables import Section, Table

_FIXED = "Fixed effects"
_OTHERS = "Other parameters"


def _cells(entry: Entry | None, style: Style) -> list[str]:
    """The estimate, its uncertainty and its p-value."""
    if entry is None:
        return ["", "", ""]
    estimate = number(entry.estimate, style.digits)
    if entry.status:
        beneath = f"({entry.status})"
    elif entry.interval is None:
        beneath = Number(f"({number(entry.se, style.digits)})")
    else:
        beneath = style.interval(*entry.interval)
    if entry.pvalue is None:
        return [estimate, beneath, ""]
    return [style.starred(estimate, entry.pvalue), beneath, pvalue(entry.pvalue)]


def _parameter_rows(label: str, entries: Sequence[Entry | None], style: Style) -> list[list[str]]:
    estimates, beneath, pvalues = zip(*(_cells(entry, style) for entry in entries), strict=True)
    rows = [[label, *estimates], ["", *beneath]]
    if style.pvalues and any(pvalues):
        rows.append(["", *map(_with_p, pvalues)])
    return rows


def _with_p(cell: str) -> str:
    if cell.startswith("<"):
        return f"p < {cell[1:]}"
    return f"p = {cell}" if cell else ""


def _label(title: str, name: str, labeller: Labeller) -> str:
    if title == _FIXED:
        return labeller.term(name)
    if title == _OTHERS:
        return Parameter(labeller.parameter(name, is_scale=False))
    return labeller.parameter(name, is_scale=True)


def _criteria_cells(column: Column, factors: Sequence[str]) -> dict[str, str]:
    criteria = column.criteria
    counts = {name: Number(count) for name, count in column.group_counts.items()}
    groups = {f"Groups: {name}": counts.get(name, "") for name in factors}
    return {
        "Log-likelihood": fixed(criteria.llf, 2),
        "AIC": fixed(criteria.aic, 1),
        "BIC": fixed(criteria.bic, 1),
        "Observations": Number(criteria.n_observations),
        **(groups or {"Groups": Number(criteria.n_groups)}),
        "Criterion": criteria.criterion,
    }


def _criteria_rows(columns: Sequence[Column]) -> list[list[str]]:
    factors = list(dict.fromkeys(name for column in columns for name in column.group_counts))
    cells = [_criteria_cells(column, factors) for column in columns]
    return [[name, *(own[name] for own in cells)] for name in cells[0]]


def _criterion_label(name: str, labeller: Labeller) -> str:
    head, colon, factor = name.rpartition(": ")
    label = labeller.whole(name)
    return head + colon + labeller.term(factor) if colon and label == name else label


def lay_out(
    columns: Sequence[Column],
    alpha: float | None,
    scale_notes: Sequence[str],
    notes: Sequence[str],
    style: Style,
) -> Report:
    """`alpha` is that of the entries' intervals, or None. `scale_notes` go with the scales."""
    labeller = style.labeller
    scales = "Variances" if all(column.scales_are_variances for column in columns) else "Scales"
    parts = {
        _FIXED: [column.fixed_effects for column in columns],
        scales: [column.scales for column in columns],
        _OTHERS: [column.other_parameters for column in columns],
    }
    sections = {}
    all_names = []
    for title, part in parts.items():
        rows = []
        for name in dict.fromkeys(name for entries in part for name in entries):
            label = _label(title, name, labeller)
            names = {title, *names_in(name)}
            all_names.append(names)
            if style.shows(names):
                rows += _parameter_rows(label, [entries.get(name) for entries in part], style)
        sections[title] = Section(labeller.whole(title), rows)

    rows = []
    criteria = _criteria_rows(columns)
    word = labeller.whole("Groups")
    for name, *cells in criteria:
        label = _criterion_label(name.replace("Groups: ", f"{word}: ", 1), labeller)
        if not style.is_dropped({name, name.partition(":")[0]}):
            rows.append([label, *cells])
    style.check(all_names, ["Groups", *(row[0] for row in criteria)])
    header = ["", *(column.heading for column in columns)]
    table = Table(header, [*sections.values(), Section("", rows)])

    if alpha is None:
        legend = "Standard errors in parentheses."
    else:
        legend = f"{percent(1 - alpha)} Wald intervals in brackets."
    legends = [legend, *style.star_notes()]
    if sections[scales].rows:
        legends += scale_notes
    warnings = [f"{column.heading}: {text}" for column in columns for text in column.warnings]
    return Report(warnings=warnings, tables=[table], notes=[*legends, *notes])
