"""Lays out several fits side by side."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tlmm.errors import ModelError
from tlmm.inference import intervals, scales, wald
from tlmm.inference.compare import named_fits
from tlmm.inference.fit import Fit
from tlmm.inference.labels import of_components, of_groups, of_terms
from tlmm.inference.same_data import check_comparable
from tlmm.report.content import Section, Table
from tlmm.report.document import Report
from tlmm.report.formats.escaping import Parameter
from tlmm.report.label_record import Label, Part, of_variables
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
from tlmm.report.tables.style import Style
from tlmm.results import wording
from tlmm.results.results import Results

_FIXED = "Fixed effects"
_OTHERS = "Other parameters"
_LIKELIHOODS = ("Log-likelihood", "AIC", "BIC")

Value = TypeVar("Value")


class Entry(NamedTuple):
    """A parameter of one fit. `status` says why it has no `se` and no `interval`."""

    estimate: float
    se: float
    interval: tuple[float, float] | None
    status: str = ""
    pvalue: float | None = None


def _entries(fit: Fit, alpha: float | None, with_tests: bool) -> list[dict[Label, Entry]]:
    """The fixed effects, the scales and the rest, with Wald intervals unless `alpha` is None."""
    limits = {}
    if alpha is not None:
        frame = intervals.conf_int(fit, alpha, "wald", "all")
        limits = {name: (lower, upper) for name, lower, upper in frame.itertuples()}
    pvalues = wald.tidy(fit, 0.05)["pvalue"].to_dict() if with_tests else {}
    labels = of_terms(fit.design)
    of_fixed = {
        labels.get(name, of_variables(name)): Entry(
            estimate, se, limits.get(name), pvalue=pvalues.get(name)
        )
        for name, estimate, se in zip(fit.design.fixed_names, fit.params, fit.bse, strict=True)
    }
    of_scales: dict[Label, Entry] = {}
    others: dict[Label, Entry] = {}
    values, labels = scales.component_columns(fit), of_components(fit)
    for k in np.flatnonzero(scales.shown(fit)):
        name, section = fit.component_names[k], of_scales if fit.kinds[k].is_scale else others
        section[labels[name]] = Entry(
            values["estimate"][k], values["se"][k], limits.get(name), values["status"][k]
        )
    return [of_fixed, of_scales, others]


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


def _group_counts(fit: Fit) -> dict[Label, int]:
    factors = of_groups(fit.design)
    return {factors[name]: count for name, count in wording.group_counts(fit).items()}


def _criteria_rows(fits: Sequence[Fit], style: Style) -> dict[str, list[str]]:
    """By their names before renaming."""
    heading = style.labeller.heading
    groups = {}
    for labels, counts in _aligned(list(map(_group_counts, fits))):
        factor = style.labeller.term(*labels)
        name = f"Groups: {labels[0].text}"
        label = heading(name)
        cells = ["" if count is None else Number(count) for count in counts]
        groups[name] = [f"{heading('Groups')}: {factor}" if label == name else label, *cells]

    def row(name: str, cells: Sequence[str]) -> dict[str, list[str]]:
        return {name: [heading(name), *cells]}

    return {
        **row("Log-likelihood", [fixed(fit.llf, 2) for fit in fits]),
        **row("AIC", [fixed(fit.aic, 1) for fit in fits]),
        **row("BIC", [fixed(fit.bic(fit.problem.n_values), 1) for fit in fits]),
        **row("Observations", [Number(fit.problem.n_values) for fit in fits]),
        **(groups or row("Groups", [Number(fit.n_groups) for fit in fits])),
        **row("Criterion", [fit.criterion for fit in fits]),
    }


def _incomparable(named: Mapping[str, Results]) -> list[str]:
    """For each fit whose likelihood `compare` would refuse beside the first's, the reason."""
    (first_name, first), *others = named.items()
    notes = []
    for name, other in others:
        try:
            check_comparable(first, other)
        except ModelError as error:
            reason, _, _ = str(error).rpartition(". ")  # its last sentence is advice
            notes.append(
                f"Do not compare the likelihood, AIC or BIC of {first_name} and {name}. {reason}."
            )
        else:
            if set(first._fit.chosen.spread) != set(other._fit.chosen.spread):
                notes.append(
                    f"{first_name} and {name} differ in the terms of the error scale that tlmm "
                    "chose. compare() gives both the same."
                )
    return notes


def _likelihood_notes(fits: Mapping[str, Fit]) -> list[str]:
    kinds = {
        "variational lower bound": [n for n, fit in fits.items() if fit.estimate.accuracy.is_bound],
        "pseudo-likelihood": [
            name for name, fit in fits.items() if fit.problem.fitted_covariates is not None
        ],
    }
    return [
        f"The log-likelihood is a {kind} for {', '.join(names)}."
        for kind, names in kinds.items()
        if names
    ]


def _notes(fits: Mapping[str, Fit], shows_scales: bool) -> list[str]:
    notes, are_variances = [], [fit.scales_are_variances for fit in fits.values()]
    if shows_scales and not all(are_variances):
        notes.append(
            wording.SCALE_NOTE + " For a normal fit they are the same." * any(are_variances)
        )
    if robust := [name for name, fit in fits.items() if fit.estimate.method.is_sandwich]:
        notes.append(f"{', '.join(robust)}: {wording.SANDWICH_NOTE}")
    for name, fit in fits.items():
        notes += [f"{name}: {note}" for note in wording.censoring_notes(fit)]
    return notes


def lay_out(given: Any, alpha: float | None, style: Style) -> Report:
    """`alpha` is that of the entries' intervals, or None."""
    named = {str(name): results for name, results in named_fits(given).items()}
    fits = {name: results._fit for name, results in named.items()}
    labeller, with_tests = style.labeller, bool(style.stars or style.pvalues)
    of_scales = "Variances" if all(fit.scales_are_variances for fit in fits.values()) else "Scales"
    parts = zip(*(_entries(fit, alpha, with_tests) for fit in fits.values()), strict=True)
    # By title and response. Only the fixed effects have a section for each response.
    rows: dict[tuple[str, str | None], list[list[str]]] = {}
    all_names = []
    for title, part in zip([_FIXED, of_scales, _OTHERS], parts, strict=True):
        aligned = _aligned(part)
        if title == of_scales:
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

    criteria = _criteria_rows(list(fits.values()), style)
    sections = []
    for (title, response), cells in rows.items():
        of_response = "" if response is None else f": {labeller.variable(response)}"
        sections.append(Section(labeller.heading(title) + of_response, cells))
    shown = [name for name in criteria if not style.is_dropped({name, name.partition(":")[0]})]
    sections.append(Section("", [criteria[name] for name in shown]))
    style.check(all_names, ["Groups", *criteria])
    table = Table(["", *fits], sections)

    if alpha is None:
        legend = "Standard errors in parentheses."
    else:
        legend = f"{percent(1 - alpha)} Wald intervals in brackets."
    texts = [legend, *style.star_notes(), *_notes(fits, bool(rows.get((of_scales, None))))]
    if any(name in shown for name in _LIKELIHOODS):
        texts += _likelihood_notes(fits) + _incomparable(named)
    warnings = [f"{name}: {text}" for name, fit in fits.items() for text in fit.warnings]
    return Report(warnings=warnings, tables=[table], notes=texts)
