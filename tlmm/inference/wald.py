"""`tidy`, `t_test` and `wald_test`: Wald inference on combinations of the fixed effects."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tlmm.design.newdata.targets import Targets
from tlmm.errors import ModelError, check_alpha, suggestion, warn
from tlmm.fitting.estimate import Estimate
from tlmm.formula.reading.linear_hypotheses import read_hypotheses
from tlmm.inference.fit import Fit
from tlmm.inference.labels import described, term_labels
from tlmm.inference.new_values import prediction_of
from tlmm.likelihood.standardise import independent_columns, triangle
from tlmm.linalg.arrays import Array
from tlmm.numerics.distributions import t_quantile, two_sided


@dataclass(frozen=True, eq=False)
class Combinations:
    """`contrasts` has a row for each of `values`, in the standardised fixed effects.

    `given_fixed` is the covariance that smooths' effects would leave, were the fixed effects known.
    """

    contrasts: Array
    values: Array
    given_fixed: Array | None = None

    def se(self, estimate: Estimate) -> Array:
        """The root of the diagonal of L Cov(beta) L'."""
        variances = (self.contrasts @ estimate.cov_fixed * self.contrasts).sum(axis=1)
        return np.sqrt(variances + (0 if self.given_fixed is None else np.diag(self.given_fixed)))

    def covariance(self, estimate: Estimate) -> Array:
        """L Cov(beta) L'."""
        covariance = self.contrasts @ estimate.cov_fixed @ self.contrasts.T
        return covariance if self.given_fixed is None else covariance + self.given_fixed


def of_rows(estimate: Estimate, rows: Array) -> Combinations:
    """L beta, for an L in the user's units."""
    units = estimate.problem.units
    return Combinations(rows @ units.fixed, rows @ units.beta(estimate.point.beta))


def departures(estimate: Estimate, rows: Array, null: Array) -> Combinations:
    """L beta - null, without the hypotheses that follow from the others."""
    every = of_rows(estimate, rows)
    kept = independent_columns(triangle(every.contrasts))
    kept_with_null = independent_columns(triangle(np.column_stack([rows, null])))
    if (kept_with_null & ~kept).any():
        raise ModelError("The hypotheses contradict each other. Remove one.")
    return Combinations(every.contrasts[kept], (every.values - null)[kept])


def of_targets(estimate: Estimate, targets: Targets) -> tuple[Combinations, Array]:
    """Standardised predictions, and standard errors that count the smooths' effects too."""
    prediction = prediction_of(estimate, targets)
    uncertainty = prediction.uncertainty(with_errors=False)
    se = np.sqrt(uncertainty.estimates + uncertainty.effects)
    return Combinations(prediction.contrast.T, prediction.mean), se


def t_tests(
    estimate: Array, se: Array, df: Array, alpha: float, null: Array | float = 0.0
) -> dict[str, Array]:
    with np.errstate(invalid="ignore", divide="ignore"):
        statistic, reach = (estimate - null) / se, t_quantile(df, 1 - alpha / 2) * se
    return {
        "estimate": estimate,
        "se": se,
        "df": df,
        "statistic": statistic,
        "pvalue": two_sided(statistic, df),
        "lower": estimate - reach,
        "upper": estimate + reach,
    }


def f_test(gap: Array, covariance: Array, df: float, scale: float = 1.0) -> tuple[float, float]:
    """The F statistic for gap = 0, times `scale`, and its p-value."""
    count, unit = len(gap), np.sqrt(np.diag(covariance))
    statistic = (
        float(gap / unit @ np.linalg.solve(covariance / unit / unit[:, None], gap / unit)) / count
    )
    statistic *= scale
    return statistic, float(
        special.chdtrc(count, statistic * count)
        if df > 1e9
        else special.fdtrc(count, df, statistic)
    )


def tidy_columns(fit: Fit, alpha: float) -> dict[str, Array]:
    check_alpha(alpha)
    se = np.sqrt(np.diag(fit.cov_beta))
    return t_tests(fit.values.beta, se, fit.df(fit.problem.units.fixed), alpha)


def tidy(fit: Fit, alpha: float) -> pd.DataFrame:
    frame = pd.DataFrame(tidy_columns(fit, alpha), fit.design.fixed_names, copy=True)
    return described(frame, fit, "tidy", alpha, labels=term_labels(fit))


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
    tested = of_rows(fit.estimate, rows)
    se = tested.se(fit.estimate)
    tests = t_tests(tested.values, se, fit.df(tested.contrasts), alpha, null)
    return described(pd.DataFrame(tests, labels), fit, "t_test", alpha)


def joint_test(fit: Fit, tested: Combinations) -> WaldTest:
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
    statistic, pvalue = f_test(tested.values, covariance, reference.df, reference.scale)
    return WaldTest(statistic, count, reference.df, pvalue)


def wald_test(fit: Fit, hypotheses: Any, value: Any) -> WaldTest:
    rows, null, _ = _read(hypotheses, value, fit.design.fixed_names)
    return joint_test(fit, departures(fit.estimate, rows, null))
