"""The scale parameters, the correlation parameters and nu."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from tlmm.design.parameter_names import serial_names, skew_names
from tlmm.inference.fit import Fit
from tlmm.linalg.arrays import Array


def family_params(fit: Fit) -> pd.Series:
    tails = fit.problem.tails
    values = np.append(tails.reported(fit.point.shape)[tails.shown], fit.values.skew)
    return pd.Series(values, [*compress(tails.labels, tails.shown), *skew_names(fit.design)])


def _named(fit: Fit, name: str) -> Array:
    tails = fit.problem.tails
    return tails.reported(fit.point.shape)[tails.entries(name)]


def nu(fit: Fit) -> float | pd.Series:
    values, levels = _named(fit, "nu"), fit.design.nu_levels
    if levels is not None:
        return pd.Series(values, levels.labels, name="nu")
    return float(values[0]) if len(values) else np.nan


def nu_random(fit: Fit) -> float | pd.Series:
    values = _named(fit, "nu_random")
    return float(values[0]) if len(values) else nu(fit)


def random_scale(fit: Fit) -> dict[str, pd.DataFrame]:
    return {
        term.name: pd.DataFrame(psi.copy(), term.columns, term.columns)
        for term, psi in zip(fit.design.terms, fit.values.psi, strict=True)
    }


def error_scale(fit: Fit) -> float | pd.Series | pd.DataFrame:
    levels = fit.design.levels
    names = fit.design.responses
    scales = np.vstack([multiplier * fit.values.sigma for multiplier in fit.values.multipliers])
    if len(names) > 1:
        index = names if levels is None else pd.MultiIndex.from_product([levels.labels, names])
        return pd.DataFrame(scales, index, names)
    if levels is None:
        return float(scales[0, 0])
    return pd.Series(scales[:, 0], levels.labels, name="error_scale")


def correlation_params(fit: Fit) -> pd.Series:
    return pd.Series(fit.values.serial, serial_names(fit.design), float, copy=True)


def variance_params(fit: Fit) -> pd.Series:
    return pd.Series(fit.values.coefficients, fit.design.variance_names, float, copy=True)


def shown(fit: Fit) -> Array:
    """Which components are reported."""
    is_shown = np.ones(len(fit.kinds), bool)
    is_shown[fit.shapes] = fit.problem.tails.shown
    return is_shown


def statuses(fit: Fit) -> Array:
    """Why each component has no standard error: "" if it has one."""
    is_determined = np.diag(fit.estimate.cov_components) > 0
    status = np.where(is_determined, "", "not determined").astype(object)
    if fit.estimate.undetermined is not None:
        is_serial = np.array([kind.kind == "serial" for kind in fit.kinds])
        status[fit.estimate.undetermined.on_boundary & is_serial] = "boundary"
    singular = fit.singular_terms
    for k, kind in enumerate(fit.kinds):
        in_singular_term = kind.kind == "psi" and singular[kind.term]
        if in_singular_term and (fit.components[k] == 0 or not is_determined[k]):
            status[k] = "boundary"
    if fit.estimate.undetermined is not None:
        status[fit.estimate.undetermined.arbitrary] = "not determined"
    of_shapes = status[fit.shapes]
    lower, upper = fit.problem.tails.bounds
    of_shapes[(fit.point.shape <= lower) | (fit.point.shape >= upper)] = "boundary"
    of_shapes[~fit.problem.tails.free] = "fixed"
    return status


def usable_se(fit: Fit) -> Array:
    """The components' standard errors, with NaN for those that have a status."""
    return np.where(statuses(fit) == "", fit.component_se, np.nan)


def errors_vanish(fit: Fit) -> bool:
    """Whether an error scale is negligible beside its own standard error."""
    is_error_scale = [kind.kind != "psi" and kind.is_variance for kind in fit.kinds]
    return bool((fit.components < 1e-4 * fit.component_se)[is_error_scale].any())


def _correlations(fit: Fit) -> Array:
    """For each component off the diagonal of a scale matrix, its correlation. Otherwise NaN."""
    value_of = dict(zip(fit.kinds, fit.components, strict=True))
    correlations = np.full(len(fit.kinds), np.nan)
    for k, kind in enumerate(fit.kinds):
        if kind.kind in ("psi", "sigma") and not kind.is_variance:
            row_scale = value_of[kind._replace(column=kind.row)]
            column_scale = value_of[kind._replace(row=kind.column)]
            if row_scale * column_scale:
                correlations[k] = value_of[kind] / np.sqrt(row_scale * column_scale)
    return np.clip(correlations, -1, 1)


def component_columns(fit: Fit) -> dict[str, Array]:
    """The columns of `variance_components`, for every component, reported or not."""
    se = usable_se(fit)
    se[fit.shapes] *= fit.problem.tails.reported_slopes(fit.point.shape)
    is_variance = [kind.is_variance for kind in fit.kinds]
    return {
        "estimate": fit.reported(fit.components),
        "se": se,
        "root": np.sqrt(np.where(is_variance, fit.components, np.nan)),
        "correlation": _correlations(fit),
        "status": statuses(fit),
    }


def variance_components(fit: Fit) -> pd.DataFrame:
    return pd.DataFrame(component_columns(fit), fit.component_names)[shown(fit)]


def as_start(fit: Fit, fixed_names: Sequence[str]) -> dict[str, Any]:
    """The values, as a model with these fixed effects might take them."""
    start = {
        "random_scale": random_scale(fit),
        "variance_params": variance_params(fit),
        "error_scale": error_scale(fit),
        "correlation_params": correlation_params(fit),
    }
    if set(fit.design.fixed_names) <= set(fixed_names):
        start["params"] = fit.params.reindex(fixed_names, fill_value=0.0)
    if not fit.problem.tails.is_normal:
        start |= {"nu": nu(fit), "nu_random": nu_random(fit), "family_params": family_params(fit)}
    return start
