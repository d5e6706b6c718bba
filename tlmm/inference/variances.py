"""`variances`, and their shares: `icc`, `r_squared` and `principal_components`.

The family's own factor, nu / (nu - 2) for the t, rests on tails beyond the data. It also gives the
effects the errors' tails where the two share a weight. So it is capped by the mean square of the
standardised effects or errors given the data, with gross outliers left out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tlmm.covariance.structure import clock_of
from tlmm.errors import ModelError, check_choice
from tlmm.fitting.estimate import Estimate
from tlmm.inference import error_covariance
from tlmm.inference.anova_random import grouped_terms
from tlmm.inference.fit import Fit
from tlmm.inference.residuals import population_mean
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.user_scale import rounded_components, user_factors, without_skew
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Term

_GROSS = 20  # roots of the scale
_LEAST_WEIGHT = 0.01  # of a subject that is not a gross outlier


class Factors(NamedTuple):
    """For each nu group, along the last axis.

    `of_effects` has an array for each term, with a row for each principal axis of its scale matrix.
    """

    of_effects: list[Array]
    of_errors: Array


def by_family(estimate: Estimate) -> Factors:
    of_effects, of_errors = estimate.problem.tails.variance_factors(estimate.point.shape)
    return Factors([np.tile(of_effects, (t.width, 1)) for t in estimate.problem.terms], of_errors)


def _mean_square(
    estimate: Estimate, means: Array, scales: Array, sensitivity: Array, subject: Array
) -> Array:
    """In each nu group. Under REML it counts the uncertainty in the fixed effects too."""
    problem = estimate.problem
    weight = estimate.posterior.subject_weights()[subject]
    squares = means**2 + scales * estimate.posterior.subject_variances()[subject]
    if estimate.objective.reml:
        squares += np.einsum("in,in->n", sensitivity, estimate.cov_fixed_by_expected @ sensitivity)
    is_kept = (np.abs(means) < _GROSS) & (weight > _LEAST_WEIGHT)
    group = problem.tails.codes(problem.n_subjects)[subject]
    totals, counts = np.bincount(group, squares * is_kept), np.bincount(group, is_kept)
    return np.divide(totals, counts, out=np.ones(len(totals)), where=counts > 0)


def _picking(terms: tuple[Term, ...], k: int, axis: Array) -> list[Term]:
    """A row for each level of one term, which picks out its effect along an axis."""
    term = terms[k]
    rows = np.zeros(term.n_levels, int)
    if term.grouping is not None:
        rows[term.grouping.codes] = np.arange(len(term.grouping.codes))
    picking = [other.take(rows).map(np.zeros_like) for other in terms]
    each = np.eye(term.n_levels) if term.grouping is None else np.ones(term.n_levels)
    picking[k] = picking[k].with_values(np.multiply.outer(axis, each))
    return picking


def _of_effects(estimate: Estimate, point: Point, k: int, caps: Array) -> Array:
    problem, posterior = estimate.problem, estimate.posterior
    basis, roots = point.scales[k]
    factors = np.ones(caps.shape)
    for j in np.flatnonzero(roots > 1e-6 * problem.errors.smallest_root(point.errors)):
        axis = basis[:, j] / roots[j]
        scales = posterior.effect_scale(_picking(problem.terms, k, axis))
        parts = axis @ posterior.effects[k], scales, axis @ posterior.sensitivity[k]
        factors[j] = _mean_square(estimate, *parts, problem.owners[k].codes)
    return np.where(caps == 1, 1, np.minimum(factors, caps))


def _of_errors(estimate: Estimate, caps: Array) -> Array:
    """A censored error is known only by its mean, and counts for at least its scale."""
    problem, posterior = estimate.problem, estimate.posterior
    whitening = problem.whitening(estimate.point.errors)
    means = whitening.apply(estimate.residuals + posterior.beyond_limits())
    scales, sensitivity = np.zeros(problem.n_values), problem.X
    if problem.terms:
        scales = posterior.effect_scale([term.map(whitening.apply) for term in problem.terms])
        pairs = zip(problem.terms, posterior.sensitivity, strict=True)
        sensitivity = problem.X - sum(term.expand(falls) for term, falls in pairs)
    if problem.censored is not None:
        weight = problem.subjects.broadcast(posterior.subject_weights())
        scales = np.where(problem.censored, np.maximum(scales, 1 - weight * means**2), scales)
    parts = means, scales, whitening.apply(sensitivity)
    factors = _mean_square(estimate, *parts, problem.subjects.codes)
    return np.where(caps == 1, 1, np.minimum(factors, caps))


def by_data(estimate: Estimate, point: Point) -> Factors:
    """For the scales of `point`, which is the estimate's own without any skewness.

    A normal law's factor is 1 whatever the data.
    """
    caps = by_family(estimate)
    return Factors(
        [
            of_term if (of_term == 1).all() else _of_effects(estimate, point, k, of_term)
            for k, of_term in enumerate(caps.of_effects)
        ],
        caps.of_errors if (caps.of_errors == 1).all() else _of_errors(estimate, caps.of_errors),
    )


def value_variances(problem: Problem, point: Point, factors: Factors | None) -> Array:
    """Each value's variance in the user's units: a row for each term, and one for its error.

    With no `factors` they are the scales.
    """
    errors, occasions = problem.errors, problem.occasions
    point = without_skew(point, scales=factors is None)
    stationary = errors.correlation is None or clock_of(errors.correlation) == "grid"
    if stationary:
        occasions = replace(occasions, time=0 * occasions.time)
    of_errors = errors.matrices(point.errors, occasions.in_sets(1))[:, 0, 0]
    pairs = zip(problem.terms, point.scales, strict=True)
    by_axis = [term.times(scale.factor).flat() ** 2 for term, scale in pairs]
    if factors is not None:
        if np.isinf(np.concatenate([factors.of_errors, *factors.of_effects], axis=None)).any():
            raise ModelError(
                "Tails as heavy as a t's with nu of 2 or less have no variance. Pass scales=True "
                "to use the scales instead."
            )
        group = problem.subjects.broadcast(problem.tails.codes(problem.n_subjects))
        of_errors = of_errors * factors.of_errors[group]
        by_axis = [one * by[:, group] for one, by in zip(by_axis, factors.of_effects, strict=True)]
    return np.array([*(one.sum(axis=0) for one in by_axis), of_errors]) / problem.multiplier**2


def _nu_groups_of(fit: Fit, is_chosen: Array) -> Array:
    """Which nu groups some values occur in."""
    problem = fit.problem
    group = problem.subjects.broadcast(problem.tails.codes(problem.n_subjects))
    return np.bincount(group, is_chosen) > 0


def _of_levels(fit: Fit) -> dict[str, tuple[float, Array]]:
    """Each error scale by name, with the values that it applies to.

    With several responses and `variance_by`, the first level's keep their components' names.
    """
    levels, count = fit.design.levels, fit.problem.errors.n_responses
    level = fit.problem.occasions.cell // count
    named = list(zip(fit.component_names, fit.kinds, fit.components, strict=True))
    scales = {
        name: (scale, level == (kind.row if kind.kind == "level" else 0))
        for name, kind, scale in named
        if kind.kind in ("level", "sigma")
    }
    if levels is not None and count > 1:
        of_first = list(scales.items())
        for code, label in enumerate(levels.labels):
            for name, (scale, _) in of_first:
                at_level = name.replace("[", f"[{label}, ", 1)
                scales[at_level] = scale * fit.values.multipliers[code], level == code
    return scales


def _mean_multiplier(fit: Fit, applies: Array) -> Array:
    """What `variance=` multiplies a scale by, on average over some values of each nu group."""
    problem = fit.problem
    variance, covariates = problem.errors.variance, problem.occasions.covariates
    group = problem.subjects.broadcast(problem.tails.codes(problem.n_subjects))
    counts = np.bincount(group, applies)
    if covariates is None:
        return np.ones(len(counts))
    coefficients = variance.coefficients(fit.point.errors[problem.errors.level_part])
    logs = variance.log_at_centre(coefficients) + coefficients * variance.units.spread @ covariates
    return np.bincount(group, np.exp(logs) * applies) / np.maximum(counts, 1)


def _of_visits(fit: Fit) -> dict[str, tuple[float, Array]]:
    """The same for each visit of an MMRM."""
    scales = {}
    for level, matrix in error_covariance.by_visit(fit).items():
        at_level = fit.design.by_value(error_covariance.rows_of(fit.design, level))
        for visit, scale in zip(matrix.index, np.diag(matrix), strict=True):
            position = f"{fit.design.options.time}={visit}"
            name = f"error[{position}]" if level is None else f"error[{level}, {position}]"
            scales[name] = scale, at_level
    return scales


def factors_of(fit: Fit, implied: bool = False) -> Factors:
    """At given values there are no data to bear anything out."""
    if implied or not fit.is_fitted:
        return by_family(fit.estimate)
    return by_data(fit.estimate, without_skew(fit.point))


def _components(fit: Fit, of_effects: list[Array], group: int) -> Array:
    """With the effects' variances in one nu group for their scales."""
    point = without_skew(fit.point).but(skew=0 * fit.point.skew)
    factors = [of_term[:, group] for of_term in of_effects]
    if np.isinf(np.concatenate([[0], *factors])).any():
        scales = rounded_components(fit.problem, point)
        return np.where(scales, np.copysign(np.inf, scales), 0)
    pairs = zip(point.scales, factors, strict=True)
    stretched = tuple(Scale(basis, roots * np.sqrt(by)) for (basis, roots), by in pairs)
    return rounded_components(fit.problem, point.but(scales=stretched))


def variances(fit: Fit, implied: bool) -> pd.DataFrame:
    check_choice("implied", implied, (False, True))
    of_effects, of_errors = factors_of(fit, implied)
    by_group = np.transpose([_components(fit, of_effects, k) for k in range(len(of_errors))])
    named = zip(fit.component_names, fit.kinds, by_group, strict=True)
    rows = [(name, row) for name, kind, row in named if kind.kind == "psi"]
    levels, of_visits = fit.design.nu_levels, _of_visits(fit)
    is_at_zero = implied and levels is None
    for name, (scale, applies) in (_of_levels(fit) | of_visits).items():
        by = 1 if is_at_zero or name in of_visits else _mean_multiplier(fit, applies)
        variance = scale * by * of_errors if scale else 0.0
        rows.append((name, np.where(_nu_groups_of(fit, applies), variance, np.nan)))
    columns = ["variance"] if levels is None else levels.labels
    return pd.DataFrame([row for _, row in rows], [name for name, _ in rows], columns)


def _shares(fit: Fit, scales: bool) -> pd.DataFrame:
    """For each response, the variance of the population curve, each factor and the errors."""
    design = fit.design
    factors = None if scales else factors_of(fit)
    *of_terms, of_errors = value_variances(fit.problem, fit.point, factors)
    of_factors = {
        term.name: row for term, row in zip(design.terms, of_terms, strict=True) if term.factor
    }
    of_rows = pd.DataFrame(np.array([*of_factors.values(), of_errors]).T)
    means = of_rows.groupby(design.response).mean()
    of_curve = pd.Series(population_mean(fit)).groupby(design.response).var()
    columns = ["fixed", *of_factors, "errors"]
    return pd.DataFrame(np.column_stack([of_curve, means]), design.responses, columns)


def r_squared(fit: Fit, scales: bool) -> pd.Series | pd.DataFrame:
    """f / (f + r + e) and (f + r) / (f + r + e): Nakagawa and Schielzeth (2013), Johnson (2014)."""
    shares = _shares(fit, scales)
    total = shares.sum(axis=1)
    marginal = shares.iloc[:, 0] / total
    conditional = 1 - shares.iloc[:, -1] / total
    table = pd.DataFrame({"marginal": marginal, "conditional": conditional})
    return table.iloc[0] if len(table) == 1 else table


def icc(fit: Fit, scales: bool) -> pd.Series | pd.DataFrame:
    """Each factor's variance over that of all the factors and the errors."""
    tails = fit.problem.tails
    has_one_factor = tails.is_joint and tails.group is None and not tails.is_skewed
    shares = _shares(fit, scales or (has_one_factor and not fit.is_fitted))
    table = shares.iloc[:, 1:-1].div(shares.iloc[:, 1:].sum(axis=1), axis=0)
    if table.empty:
        raise ModelError(
            "The ICC needs a random term on a grouping factor. Add one, such as (1 | subject)."
        )
    return table.iloc[0] if len(table) == 1 else table


def principal_components(fit: Fit) -> dict[str, pd.DataFrame]:
    factors = user_factors(fit.problem, without_skew(fit.point, scales=True))
    tables = {}
    for k, term in grouped_terms(fit, "principal_components()").items():
        axes, roots, _ = np.linalg.svd(factors[k])
        roots[roots < 1e-12 * roots[0]] = 0
        axes *= np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))])
        shares = roots**2 / (roots @ roots or 1)
        columns = {"root": roots, "share": shares, "cumulative": shares.cumsum()}
        for name, loadings in zip(term.columns, axes, strict=True):
            columns[f"{name} (loading)" if name in columns else name] = loadings
        tables[term.name] = pd.DataFrame(columns, [f"PC{j + 1}" for j in range(len(roots))])
    return tables
