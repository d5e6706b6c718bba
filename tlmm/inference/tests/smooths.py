"""A smooth's effective degrees of freedom, and the test that its whole curve is flat."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from tlmm.fitting.estimate import Estimate
from tlmm.inference import combinations
from tlmm.linalg.arrays import Array


@dataclass(frozen=True)
class CurveTest:
    """`edf` counts the straight line and not the intercept. `statistic` is an F."""

    edf: float
    statistic: float
    df_num: float
    df_den: float
    pvalue: float


def _scale_given_fixed(estimate: Estimate, loadings: Mapping[int, Array]) -> Array:
    """The scale matrix, given the data and beta, of some combinations of smooths' effects.

    `loadings` has (effects, combinations) for each term. It follows from the scales of their sums.
    """
    count = next(iter(loadings.values())).shape[1]
    first, second = np.triu_indices(count)
    terms = estimate.problem.terms
    rows = [term.take(np.zeros(len(first), int)).map(np.zeros_like) for term in terms]
    for k, loading in loadings.items():
        rows[k] = rows[k].with_values((loading[:, first] + loading[:, second])[None])
    of_sums = np.empty((count, count))
    of_sums[first, second] = of_sums[second, first] = estimate.posterior.effect_scale(rows)
    variances = np.diag(of_sums) / 4
    return (of_sums - variances - variances[:, None]) / 2


class CurveMean(NamedTuple):
    """The mean over the data of the curve that one level of a factor has.

    Attributes
    ----------
    term
        The random term that is the curve's penalised part.
    fixed, basis
        The mean as a combination of the user's fixed effects, and of that term's effects.
    level
        For each value, whether it has that level.
    """

    term: int
    fixed: Array
    basis: Array
    level: Array


def about_curve_means(
    estimate: Estimate, tested: combinations.Combinations, curves: Sequence[CurveMean]
) -> combinations.Combinations:
    """A hypothesis in which each level's intercept takes in the mean of its curve.

    A line's intercept alone depends on how the curve was split into a line and a penalised part.
    """
    problem = estimate.problem
    contrasts, values, loadings = tested.contrasts, tested.values, {}
    for curve in curves:
        intercept = problem.X @ (problem.multiplier * curve.level) / problem.n_values
        shares = tested.contrasts @ intercept
        sizes = np.linalg.norm(tested.contrasts, axis=1) * np.linalg.norm(intercept)
        if (np.abs(shares) <= 1e-8 * sizes).all():
            continue
        line = combinations.of_rows(estimate, curve.fixed[None])
        basis = curve.basis * problem.units.random[curve.term].item()
        sensitivity = estimate.posterior.sensitivity[curve.term][:, 0] @ basis
        contrasts = contrasts + np.outer(shares, line.contrasts[0] - sensitivity)
        values = values + shares * (line.values[0] + estimate.effects[curve.term][0] @ basis)
        loadings[curve.term] = np.outer(basis, shares)
    if not loadings:
        return tested
    return combinations.Combinations(contrasts, values, _scale_given_fixed(estimate, loadings))


def _degrees_of_freedom(estimate: Estimate, k: int, scale: Array) -> tuple[float, float]:
    """tr(F) and tr(2F - F^2), with 1 for the line, where F = I - Var(b | y) / Var(b)."""
    prior_scale = estimate.posterior.factors[k].item() ** 2
    if prior_scale == 0:
        return 1.0, 1.0
    sensitivity = estimate.posterior.sensitivity[k][:, 0]
    posterior_scale = scale + sensitivity.T @ estimate.cov_fixed_by_expected @ sensitivity
    kept = np.clip(1 - np.linalg.eigvalsh(posterior_scale / prior_scale), 0, 1)
    return 1 + float(kept.sum()), 1 + float((2 * kept - kept**2).sum())


def curve_test(
    estimate: Estimate, k: int, slope: Array, columns: Array, fixed_df: Callable[[Array], Array]
) -> CurveTest:
    """A Wald test of the centred curve f at the data, after Wood (2013, Biometrika 100, 221-228).

    The statistic is f' V^- f / r. V is the curve's covariance given the data, and V^- inverts it
    along its r = tr(2F - F^2) leading axes, the last of which counts by r's fractional part. It is
    referred to F on r and the degrees of freedom of the curve's least-squares slope.

    Parameters
    ----------
    k
        The random term that is the curve's penalised part.
    slope
        The line's slope as a combination of the user's fixed effects: NaN if it is aliased.
    columns
        The covariate and then the penalised basis, at the curve's rows.
    """
    scale = _scale_given_fixed(estimate, {k: np.eye(estimate.problem.terms[k].n_levels)})
    edf, rank = _degrees_of_freedom(estimate, k, scale)
    if np.isnan(slope).any():
        return CurveTest(edf, np.nan, rank, np.nan, np.nan)

    unit = estimate.problem.units.random[k].item()
    line = combinations.of_rows(estimate, slope[None])
    coefficients = np.concatenate([line.values, unit * estimate.effects[k].ravel()])
    contrasts = np.vstack([line.contrasts, -unit * estimate.posterior.sensitivity[k][:, 0].T])
    covariance = contrasts @ estimate.cov_fixed @ contrasts.T
    covariance[1:, 1:] += unit**2 * scale

    root = np.asarray(np.linalg.qr(columns.T - columns.mean(axis=1), mode="r"))
    variances, axes = np.linalg.eigh(root @ covariance @ root.T)
    variances, axes = variances[::-1], axes[:, ::-1]
    shares = np.clip(rank - np.arange(len(variances)), 0, 1)
    used = (shares > 0) & (variances > 1e-12 * variances[0])
    squares = (axes.T @ root @ coefficients)[used] ** 2 / variances[used]
    rank = float(shares[used].sum())
    statistic = float(shares[used] @ squares) / rank
    df = float(fixed_df(root[:1] @ contrasts)[0])
    pvalue = float(special.fdtrc(rank, min(df, 1e9), statistic))
    return CurveTest(edf, statistic, rank, df, pvalue)
