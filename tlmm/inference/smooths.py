"""A smooth's whole curve: its values, its degrees of freedom, and the test that it is flat."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tlmm.design.design import Design
from tlmm.design.newdata.reference_grid import reference_grid
from tlmm.errors import ModelError, suggestion
from tlmm.fitting.estimate import Estimate
from tlmm.formula.blueprint import Curve, Smooth
from tlmm.formula.matrices import Matrix, TermColumns
from tlmm.inference import wald
from tlmm.inference.fit import Fit
from tlmm.inference.predict import predict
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
    estimate: Estimate, tested: wald.Combinations, curves: Sequence[CurveMean]
) -> wald.Combinations:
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
        line = wald.of_rows(estimate, curve.fixed[None])
        basis = curve.basis * problem.units.random[curve.term].item()
        sensitivity = estimate.posterior.sensitivity[curve.term][:, 0] @ basis
        contrasts = contrasts + np.outer(shares, line.contrasts[0] - sensitivity)
        values = values + shares * (line.values[0] + estimate.effects[curve.term][0] @ basis)
        loadings[curve.term] = np.outer(basis, shares)
    if not loadings:
        return tested
    return wald.Combinations(contrasts, values, _scale_given_fixed(estimate, loadings))


def _degrees_of_freedom(estimate: Estimate, k: int, scale: Array) -> tuple[float, float]:
    """tr(F) and tr(2F - F^2), with 1 for the line, where F = I - Var(b | y) / Var(b)."""
    prior_scale = estimate.posterior.factors[k].item() ** 2
    if prior_scale == 0:
        return 1.0, 1.0
    sensitivity = estimate.posterior.sensitivity[k][:, 0]
    posterior_scale = scale + sensitivity.T @ estimate.cov_fixed_by_expected @ sensitivity
    kept = np.clip(1 - np.linalg.eigvalsh(posterior_scale / prior_scale), 0, 1)
    return 1 + float(kept.sum()), 1 + float((2 * kept - kept**2).sum())


def _curve_test(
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
    line = wald.of_rows(estimate, slope[None])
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


@dataclass(frozen=True, eq=False)
class WholeCurve:
    """One curve of a smooth.

    Attributes
    ----------
    name, term
        Its label, and its position among the random terms.
    line_terms
        The names of the fixed terms that hold its straight line.
    slope
        That line's slope as a combination of the fixed effects, or NaN if it is aliased. As in a
        test of type 3, other factors are averaged over and other covariates are at zero.
    columns
        The covariate and then the penalised basis, at the curve's rows.
    mean
        For the curve of one level, its mean over all the rows.
    is_departure
        Whether a smooth without `by` holds what the levels share. The slope is then the level's
        less the levels' mean.
    """

    name: str
    term: int
    line_terms: list[str]
    slope: Array
    columns: Array
    mean: CurveMean | None
    is_departure: bool


def _is_line(term: TermColumns, smooth: Smooth, x: Array, levels: Array) -> bool:
    """Whether each of a term's columns is a multiple of x within each level of `by`."""
    most_factors = 1 if smooth.by is None else 2
    if len(term.numeric) != 1 or len(term.factors) > most_factors:
        return False
    squares = np.maximum(np.bincount(levels, x * x), np.finfo(float).tiny)
    for column in term.balanced:
        multiples = np.bincount(levels, column * x) / squares
        if np.abs(column - multiples[levels] * x).max() > 1e-9 * np.abs(column).max():
            return False
    return True


def whole_curves(design: Design) -> list[WholeCurve]:
    if not design.blueprint.smooths:
        return []
    frame = design.frame
    stack = design.blueprint.fixed
    matrix = stack.builders[0]
    assert isinstance(matrix, Matrix)
    terms = matrix.terms(frame)
    fitted = matrix.build(frame)
    if stack.kept is not None:
        fitted = fitted[stack.kept]
    balanced = np.vstack([term.balanced for term in terms])
    balanced = balanced / np.maximum(np.linalg.norm(balanced, axis=1, keepdims=True), 1e-300)
    to_balanced = np.linalg.pinv(balanced.T, 1e-12)
    widths = [len(term.balanced) for term in terms]
    shared = [smooth.x.build(frame) for smooth in design.blueprint.smooths if smooth.by is None]

    curves = []
    for k, label in enumerate(design.terms):
        curve = label.stack.builders[0]
        if not isinstance(curve, Curve):
            continue
        smooth = curve.smooth
        x = smooth.x.build(frame)
        levels = np.zeros(len(x), int)
        rows = np.ones(len(x), bool)
        if smooth.by is not None:
            levels = pd.factorize(smooth.by_values(frame))[0]
            rows = (smooth.by_values(frame) == curve.level).to_numpy()
        is_line = [_is_line(term, smooth, x, levels) for term in terms]
        is_departure = smooth.by is not None and any(np.array_equal(x, one) for one in shared)
        if is_departure:
            is_line = [
                line and len(term.factors) > 1 for line, term in zip(is_line, terms, strict=True)
            ]
        multiples = balanced[:, rows] @ x[rows] / max(x[rows] @ x[rows], 1e-300)
        multiples *= np.repeat(is_line, widths)
        row_weights = multiples @ to_balanced
        slope = fitted @ row_weights
        lost = np.abs(balanced @ row_weights - multiples).max()
        if lost >= 1e-4 * np.abs(multiples).max():
            slope = np.full(len(slope), np.nan)
        names = [term.name for term, is_straight in zip(terms, is_line, strict=True) if is_straight]
        columns = np.vstack([x[rows], curve.basis(x[rows])])
        mean = None
        if smooth.by is not None:
            line = np.nan_to_num(slope) * x.mean()
            mean = CurveMean(k, line, curve.basis(x).mean(axis=1), design.by_value(rows))
        curves.append(WholeCurve(label.name, k, names, slope, columns, mean, is_departure))
    return curves


def curve_test(fit: Fit, curve: WholeCurve) -> CurveTest:
    return _curve_test(fit.estimate, curve.term, curve.slope, curve.columns, fit.df)


def smooth(
    fit: Fit, variable: str, at: Mapping[Hashable, Any] | Sequence[float] | None, alpha: float
) -> pd.DataFrame:
    design = fit.design
    column_of = design.blueprint.scope.columns
    smooths = {
        column_of[name]: (name, term)
        for term in design.blueprint.smooths
        for name in term.x.variables
    }
    if variable not in smooths:
        hint = suggestion(variable, smooths) if smooths else f"Add s({variable}) to the formula."
        raise ModelError(f"The model has no smooth of {variable!r}. {hint}")
    name, term = smooths[variable]

    given: dict[Hashable, Any] = {}
    if isinstance(at, Mapping):
        given.update(at)
    elif at is not None:
        given[variable] = at
    given.setdefault(variable, np.linspace(design.frame[name].min(), design.frame[name].max(), 101))
    varying = [column_of[variable] for variable in term.variables[::-1]] + list(given)
    grid = reference_grid(design, design.blueprint.population_variables, given, varying)
    curve = predict(fit, grid, "population", "confidence", alpha, new_subjects=False)
    table = pd.concat([grid, curve], axis=1)
    table.attrs = curve.attrs
    return table
