"""The variances of the effects and the errors, and their shares of the whole."""

import numpy as np
import pandas as pd

from tlmm.errors import ModelError, check_choice
from tlmm.inference.parameters import borne_out
from tlmm.inference.parameters.borne_out import Factors
from tlmm.inference.parameters.singularity import rounded_components
from tlmm.inference.parameters.variance_shares import value_variances, without_skew
from tlmm.likelihood.point import Scale
from tlmm.linalg.arrays import Array
from tlmm.results.fit import Fit
from tlmm.results.parameters import error_covariance
from tlmm.results.prediction import fitted_rows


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


def _factors(fit: Fit, implied: bool = False) -> Factors:
    """At given values there are no data to bear anything out."""
    if implied or not fit.is_fitted:
        return borne_out.by_family(fit.estimate)
    return borne_out.by_data(fit.estimate, without_skew(fit.point))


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
    of_effects, of_errors = _factors(fit, implied)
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
    factors = None if scales else _factors(fit)
    *of_terms, of_errors = value_variances(fit.problem, fit.point, factors)
    of_factors = {
        term.name: row for term, row in zip(design.terms, of_terms, strict=True) if term.factor
    }
    of_rows = pd.DataFrame(np.array([*of_factors.values(), of_errors]).T)
    means = of_rows.groupby(design.response).mean()
    of_curve = pd.Series(fitted_rows.population_mean(fit)).groupby(design.response).var()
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
