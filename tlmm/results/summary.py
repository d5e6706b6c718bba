"""The summary of one fit: its facts, a table for each kind of parameter, and notes."""

from collections.abc import Hashable, Iterable
from itertools import compress

import numpy as np
import pandas as pd

from tlmm.errors import check_count
from tlmm.inference import error_covariance, scales, wald
from tlmm.inference.fit import Fit
from tlmm.inference.smooths import curve_test, whole_curves
from tlmm.linalg.arrays import Array
from tlmm.linalg.threads import on_one_thread
from tlmm.report.content import Section, Table
from tlmm.report.document import Report
from tlmm.report.formats.escaping import Parameter
from tlmm.report.numbers import fixed, number, percent, pvalue
from tlmm.results import wording


def _table(columns: dict[str, Iterable[str]]) -> Table:
    rows = zip(*columns.values(), strict=True)
    return Table(list(columns), [Section("", list(map(list, rows)))])


def _numbers(values: Array, digits: int) -> list[str]:
    return [number(value, digits) for value in values.tolist()]


def _decimals(values: Iterable[float], count: int) -> list[str]:
    return [fixed(value, count) for value in values]


def _fixed_table(fit: Fit, alpha: float, digits: int) -> Table:
    tests, has_df = wald.tidy_columns(fit, alpha), fit.df_method != "normal"
    return _table(
        {
            "Fixed effects": fit.design.fixed_names,
            "Estimate": _numbers(tests["estimate"], digits),
            "SE": _numbers(tests["se"], digits),
            **({"df": _decimals(tests["df"], 1)} if has_df else {}),
            "t" if has_df else "z": _decimals(tests["statistic"], 2),
            "p": map(pvalue, tests["pvalue"]),
            f"{percent(1 - alpha)} lower": _numbers(tests["lower"], digits),
            "upper": _numbers(tests["upper"], digits),
        }
    )


def _smooth_table(fit: Fit) -> Table:
    curves = whole_curves(fit.design)
    tests = [curve_test(fit, curve) for curve in curves]
    columns: dict[str, Iterable[str]] = {
        "Smooths": [curve.name for curve in curves],
        "Effective df": [fixed(test.edf, 2) for test in tests],
        "Test df": [fixed(test.df_num, 2) for test in tests],
        "Den. df": [fixed(test.df_den, 1) for test in tests],
        "F": [fixed(test.statistic, 2) for test in tests],
        "p": [pvalue(test.pvalue) for test in tests],
    }
    if fit.df_method == "normal":
        del columns["Den. df"]
    return _table(columns)


def _visit_table(fit: Fit, level: Hashable, matrix: pd.DataFrame, digits: int) -> Table:
    """The last columns hold each visit's correlations with the earlier ones."""
    title = f"Errors by {fit.design.options.time}" + ("" if level is None else f", {level}")
    of_scale = ["Variance", "SD"] if fit.scales_are_variances else ["Scale", "Root"]
    visits, roots = list(map(str, matrix.index)), np.sqrt(np.diag(matrix))
    is_earlier = np.tri(len(visits), k=-1, dtype=bool)
    correlations = np.where(is_earlier, matrix / roots / roots[:, None], np.nan)
    rows = [
        [visit, *_numbers(np.array([root**2, root]), digits), *_decimals(row[:-1], 2)]
        for visit, root, row in zip(visits, roots, correlations, strict=True)
    ]
    return Table([title, *of_scale, f"Cor. with {visits[0]}", *visits[1:-1]], [Section("", rows)])


def _component_tables(fit: Fit, digits: int) -> list[Table]:
    """The scales, any matrices over the visits, and the other parameters."""
    values, names = scales.component_columns(fit), fit.labels[fit.n_fixed :]
    matrices = error_covariance.by_visit(fit)
    of_visits = [_visit_table(fit, *one, digits) for one in matrices.items() if len(one[1]) > 1]
    shown, is_scale = scales.shown(fit), np.array([kind.is_scale for kind in fit.kinds])
    if of_visits:  # they show these already, but for a status
        is_in_matrix = np.array([kind.kind in ("level", "serial") for kind in fit.kinds])
        shown = shown & ~(is_in_matrix & (values["status"] == ""))

    def estimates(rows: Array) -> dict[str, Iterable[str]]:
        pairs = zip(values["status"][rows], _numbers(values["se"][rows], digits), strict=True)
        return {
            "Estimate": _numbers(values["estimate"][rows], digits),
            "SE": [str(status) or se for status, se in pairs],
        }

    title, root = ("Variances", "SD") if fit.scales_are_variances else ("Scales", "Root")
    rows, others = shown & is_scale, shown & ~is_scale
    of_scales = {title: compress(names, rows), **estimates(rows)}
    of_scales[root] = _numbers(values["root"][rows], digits)
    if not np.isnan(values["correlation"][rows]).all():
        of_scales["Correlation"] = _decimals(values["correlation"][rows], 3)
    of_others = {"Other parameters": map(Parameter, compress(names, others)), **estimates(others)}
    return [_table(of_scales), *of_visits, _table(of_others)]


@on_one_thread
def summary(fit: Fit, alpha: float, digits: int) -> Report:
    check_count("digits", digits, least=0)
    try:
        tables = [_fixed_table(fit, alpha, digits), _smooth_table(fit)]
        tables += _component_tables(fit, digits)
        notes = wording.notes(fit)
    except np.linalg.LinAlgError:
        if fit.converged:
            raise
        tables = []
        notes = [
            "The information matrix is singular here, so there are no standard errors to show."
        ]
    filled = [table for table in tables if table.sections[0].rows]
    return Report(wording.title(fit), fit.warnings, wording.facts(fit), filled, notes)
