"""Tests of the fixed effects."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import pandas as pd

from tlmm.design.curves import WholeCurve, whole_curves
from tlmm.design.term_hypotheses import term_hypotheses
from tlmm.errors import ModelError, check_alpha, check_choice, suggestion, warn
from tlmm.formula.reading.linear_hypotheses import read_hypotheses
from tlmm.inference import combinations
from tlmm.inference.tests import smooths, wald
from tlmm.linalg.arrays import Array
from tlmm.numerics.distributions import two_sided
from tlmm.report.label_record import mentioned
from tlmm.results.fit import Fit
from tlmm.results.frame_notes import described, term_labels


@dataclass(frozen=True, repr=False)
class WaldTest:
    """An F test. With an infinite `df_den`, ``statistic * df_num`` is the usual chi-square."""

    statistic: float
    df_num: int
    df_den: float
    pvalue: float

    def __repr__(self) -> str:
        df = f"{self.df_num}, {self.df_den:.1f}"
        return f"Wald test: F({df}) = {self.statistic:.2f}, p = {self.pvalue:.2g}."


def _read_matrix(matrix: Any, value: Any, names: list[str]) -> tuple[Array, Array, list[Any]]:
    is_pair = isinstance(matrix, tuple) and len(matrix) == 2 and np.ndim(matrix[0]) > 0
    if is_pair and value is None:
        matrix, value = matrix
    if isinstance(matrix, pd.Series | Mapping):
        matrix = pd.DataFrame([dict(matrix)])
    if isinstance(matrix, pd.DataFrame):
        for name in matrix:
            if name not in names:
                raise ModelError(f"There is no coefficient {name!r}. {suggestion(name, names)}")
        matrix = matrix.reindex(columns=names, fill_value=0)
    try:
        rows = np.atleast_2d(np.asarray(matrix, float))
        null = np.broadcast_to(np.asarray(0 if value is None else value, float), len(rows))
    except (TypeError, ValueError):
        rows = null = np.empty(0)
    if rows.shape[1:] != (len(names),) or not np.isfinite(rows).all():
        raise ModelError(
            f"A hypothesis is text, or a matrix of {len(names)} columns with a value for each row."
        )
    labels = matrix.index if isinstance(matrix, pd.DataFrame) else range(len(rows))
    return rows, null, list(labels)


def _read(hypotheses: Any, value: Any, names: list[str]) -> tuple[Array, Array, list[Any]]:
    """The L and the null values of L beta = null, and a label for each line."""
    texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        if value is not None:
            raise ModelError(
                "Write the value into the text, as in 'age = 0.5', and leave out value=."
            )
        rows, null, labels = read_hypotheses(texts, names)
    else:
        rows, null, labels = _read_matrix(hypotheses, value, names)
    for label, row in zip(labels, rows, strict=True):
        if not row.any():
            raise ModelError(f"The hypothesis {label!r} holds no coefficient. Name one.")
    return rows, null, labels


def t_test(fit: Fit, hypotheses: Any, value: Any, alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    rows, null, labels = _read(hypotheses, value, fit.design.fixed_names)
    tested = combinations.of_rows(fit.estimate, rows)
    se = tested.se(fit.estimate)
    tests = wald.t_tests(tested.values, se, fit.df(tested.contrasts), alpha, null)
    return described(pd.DataFrame(tests, labels), fit, "t_test", alpha)


def _joint_test(fit: Fit, tested: combinations.Combinations) -> WaldTest:
    """That all the combinations are zero."""
    count = len(tested.values)
    if count == 0:
        return WaldTest(np.nan, 0, np.nan, np.nan)
    reference = fit.f_reference(tested.contrasts)
    if not reference.exists:
        warn(
            f"The data are too few for a small-sample F test of {count} hypotheses at once, so it "
            "is NaN. Test fewer at a time, or compare models with lrt(..., bootstrap=1000)."
        )
        return WaldTest(np.nan, count, np.nan, np.nan)
    covariance = tested.covariance(fit.estimate)
    statistic, pvalue = wald.f_test(tested.values, covariance, reference.df, reference.scale)
    return WaldTest(statistic, count, reference.df, pvalue)


def _single_row_tests(
    fit: Fit, hypotheses: Mapping[str, combinations.Combinations]
) -> dict[str, WaldTest]:
    """The tests of the hypotheses that have one line, all at once: each F is the square of a t."""
    singles = {
        name: tested
        for name, tested in hypotheses.items()
        if len(tested.values) == 1 and tested.given_fixed is None
    }
    if not singles or fit.estimate.small_sample:  # a correction has an F test of its own
        return {}
    together = combinations.Combinations(
        np.vstack([tested.contrasts for tested in singles.values()]),
        np.concatenate([tested.values for tested in singles.values()]),
    )
    t = together.values / together.se(fit.estimate)
    df = fit.df(together.contrasts)
    pvalues = two_sided(t, df)
    return {
        name: WaldTest(float(t[k] ** 2), 1, float(df[k]), float(pvalues[k]))
        for k, name in enumerate(singles)
        if df[k] > 0
    }


def wald_test(fit: Fit, hypotheses: Any, value: Any) -> WaldTest:
    rows, null, _ = _read(hypotheses, value, fit.design.fixed_names)
    return _joint_test(fit, combinations.departures(fit.estimate, rows, null))


def curve_test(fit: Fit, curve: WholeCurve) -> smooths.CurveTest:
    return smooths.curve_test(fit.estimate, curve.term, curve.slope, curve.columns, fit.df)


def anova(fit: Fit, type: int, joint: bool = False) -> pd.DataFrame:
    check_choice("joint", joint, (False, True))
    if joint and len(fit.design.responses) < 2:
        raise ModelError("joint=True needs several responses, as in y1 + y2 ~ x. Leave it out.")
    check_choice("type", type, (2, 3))
    curves = whole_curves(fit.design)
    line_terms = {name for curve in curves for name in curve.line_terms}
    hypotheses = term_hypotheses(fit.design, fit.point.beta, type, joint)
    curve_means = [curve.mean for curve in curves if curve.mean]
    hypotheses = {
        name: smooths.about_curve_means(fit.estimate, tested, curve_means)
        for name, tested in hypotheses.items()
        if name not in line_terms
    }
    singles = _single_row_tests(fit, hypotheses)
    tests = {
        name: list(astuple(singles.get(name) or _joint_test(fit, tested)))
        for name, tested in hypotheses.items()
    }
    for curve in curves:
        test = curve_test(fit, curve)
        if np.isnan(test.statistic):
            warn(f"The line of {curve.name} is aliased, so it has no test. Remove the other term.")
        tests[curve.name] = [test.statistic, test.df_num, test.df_den, test.pvalue]
    notes = [f"F tests of type {type}."]
    if joint:
        responses = mentioned(*fit.design.responses, between=" and ")
        notes.append(f"Each term is tested over {responses} together.")
    if curves:
        notes.append("A smooth's test is approximate, and is of its whole curve, line included.")
    if any(curve.is_departure for curve in curves):
        notes.append("Beside a common smooth, a level's curve is its departure from that one.")
    if curve_means:
        notes.append("A factor with a curve for each level is tested on the curves' means.")
    frame = pd.DataFrame.from_dict(tests, "index", columns=["F", "df_num", "df_den", "pvalue"])
    return described(frame, fit, "anova", None, notes, labels=term_labels(fit))
