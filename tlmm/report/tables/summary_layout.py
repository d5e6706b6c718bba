"""Lays out the summary of one fit."""

import math

from tlmm.report.content import Section, Table
from tlmm.report.document import Report
from tlmm.report.formats.escaping import Parameter
from tlmm.report.numbers import fixed, number, percent, pvalue
from tlmm.report.records import Component, Criteria, Summary, VisitMatrix


def _observations(summary: Summary) -> str:
    description = summary.description
    text = f"{summary.criteria.n_observations:,}"
    if description.n_rows is not None:
        text += f" values in {description.n_rows:,} rows"
    if description.n_dropped:
        rows = "row" if description.n_dropped == 1 else "rows"
        text += f" ({description.n_dropped:,} {rows} dropped for missing values)"
    return text


def _likelihood(criteria: Criteria) -> str:
    text = f"{criteria.llf:.3f}"
    if criteria.llf_error:
        text += f" (Monte Carlo error {criteria.llf_error:.2g})"
    elif criteria.accuracy:
        text += f" ({criteria.accuracy})"
    return f"{text}, AIC {criteria.aic:.1f}, BIC {criteria.bic:.1f}, {criteria.n_params} parameters"


def _facts(summary: Summary) -> list[tuple[str, str]]:
    likelihood = "Restricted log-likelihood" if summary.criteria.is_restricted else "Log-likelihood"
    facts = {
        "Formula": summary.description.formula,
        "Chosen by tlmm": summary.description.chosen,
        "To fix by name": summary.description.chosen_by_name,
        "Observations": _observations(summary),
        "Censored": summary.description.censoring,
        "Groups": summary.description.groups,
        "Errors": summary.description.errors,
        likelihood: _likelihood(summary.criteria),
    }
    return [(name, text) for name, text in facts.items() if text]


def _fixed_table(summary: Summary, digits: int) -> Table:
    test = ["df", "t", "p"] if summary.has_df else ["z", "p"]
    header = [
        "Fixed effects",
        "Estimate",
        "SE",
        *test,
        f"{percent(1 - summary.alpha)} lower",
        "upper",
    ]
    rows = []
    for effect in summary.coefficients:
        row = [effect.name, number(effect.estimate, digits), number(effect.se, digits)]
        if summary.has_df:
            row.append(fixed(effect.df, 1))
        row += [fixed(effect.statistic, 2), pvalue(effect.pvalue)]
        row += [number(effect.lower, digits), number(effect.upper, digits)]
        rows.append(row)
    return Table(header, [Section("", rows)])


def _smooth_table(summary: Summary) -> Table:
    denominator = ["Den. df"] if summary.has_df else []
    rows = []
    for smooth in summary.smooths:
        row = [smooth.name, fixed(smooth.edf, 2), fixed(smooth.df_num, 2)]
        if summary.has_df:
            row.append(fixed(smooth.df_den, 1))
        rows.append([*row, fixed(smooth.statistic, 2), pvalue(smooth.pvalue)])
    header = ["Smooths", "Effective df", "Test df", *denominator, "F", "p"]
    return Table(header, [Section("", rows)])


def _cells(component: Component, digits: int) -> list[str]:
    se = component.status or number(component.se, digits)
    name = component.name if component.is_scale else Parameter(component.name)
    return [name, number(component.estimate, digits), se]


def _scale_table(scales: list[Component], are_variances: bool, digits: int) -> Table:
    if are_variances:
        header = ["Variances", "Estimate", "SE", "SD"]
    else:
        header = ["Scales", "Estimate", "SE", "Root"]
    rows = [[*_cells(scale, digits), number(scale.root, digits)] for scale in scales]
    if not all(math.isnan(scale.correlation) for scale in scales):
        header.append("Correlation")
        for row, scale in zip(rows, scales, strict=True):
            row.append(fixed(scale.correlation, 3))
    return Table(header, [Section("", rows)])


def _visit_table(matrix: VisitMatrix, are_variances: bool, digits: int) -> Table:
    """The last columns hold each visit's correlations with the earlier ones."""
    title = f"Errors by {matrix.time}" + (f", {matrix.level}" if matrix.level else "")
    of_scale = ["Variance", "SD"] if are_variances else ["Scale", "Root"]
    first, *others = matrix.visits[:-1]
    rows = []
    for k, (visit, scale) in enumerate(zip(matrix.visits, matrix.scales, strict=True)):
        correlations = [fixed(value, 2) for value in matrix.correlations[k][:k]]
        blanks = [""] * (len(others) + 1 - k)
        scale_cells = [number(scale, digits), number(math.sqrt(scale), digits)]
        rows.append([visit, *scale_cells, *correlations, *blanks])
    return Table([title, *of_scale, f"Cor. with {first}", *others], [Section("", rows)])


def lay_out(summary: Summary, digits: int) -> Report:
    scales = [component for component in summary.components if component.is_scale]
    others = [component for component in summary.components if not component.is_scale]
    tables = []
    if summary.coefficients:
        tables.append(_fixed_table(summary, digits))
    if summary.smooths:
        tables.append(_smooth_table(summary))
    if scales:
        tables.append(_scale_table(scales, summary.scales_are_variances, digits))
    for matrix in summary.visit_matrices:
        tables.append(_visit_table(matrix, summary.scales_are_variances, digits))
    if others:
        rows = [_cells(component, digits) for component in others]
        tables.append(Table(["Other parameters", "Estimate", "SE"], [Section("", rows)]))
    title = summary.description.title
    return Report(title, summary.warnings, _facts(summary), tables, summary.notes)
