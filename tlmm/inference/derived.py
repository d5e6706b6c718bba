"""Quantities derived from the parameters: the delta method, the ICC's interval, heritability."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tlmm.errors import ModelError, check_alpha, check_keywords, listing, suggestion, warn
from tlmm.inference import profile, scales, variances
from tlmm.inference.fit import Fit
from tlmm.inference.intervals import places
from tlmm.inference.labels import described, of_effects
from tlmm.inference.wald import t_tests
from tlmm.likelihood.point import Point
from tlmm.likelihood.working_model import WorkingModel
from tlmm.linalg.arrays import Array
from tlmm.linalg.threads import on_one_thread
from tlmm.numerics.differences import jacobian
from tlmm.numerics.parallel import tracked

_STEP = 1e-4  # in standard errors
_LARGEST_FACTOR = 10  # a variance over its scale, which the ICC's profile approaches as nu falls


def _covariance(fit: Fit) -> tuple[Array, Array]:
    """Of all the parameters as they are reported, and which have none and count as known."""
    estimate, p = fit.estimate, fit.n_fixed
    covariance = np.zeros((len(fit.names),) * 2)
    covariance[:p, :p], covariance[p:, p:] = fit.cov_beta, estimate.cov_components
    covariance[:p, p:] = fit.problem.units.fixed @ estimate.cov_fixed_with_components
    covariance[p:, :p] = covariance[:p, p:].T
    is_known = np.append(np.zeros(p, bool), scales.statuses(fit) != "")
    tails, slopes = fit.problem.tails, np.ones(len(covariance))
    slopes[fit.shapes] = np.where(tails.reciprocals, -1, 1) * tails.reported_slopes(fit.point.shape)
    slopes[is_known] = 0
    return covariance * slopes * slopes[:, None], is_known


def cov_params(fit: Fit, parameters: str | Sequence[str]) -> pd.DataFrame:
    chosen = places(fit, parameters)
    covariance = fit.cov_beta
    if (chosen >= fit.n_fixed).any():
        covariance, is_known = _covariance(fit)
        covariance[is_known] = covariance[:, is_known] = np.nan
    return pd.DataFrame(covariance[np.ix_(chosen, chosen)], fit.names[chosen], fit.names[chosen])


def _numbers(function: Callable[[pd.Series], Any], parameters: pd.Series) -> pd.Series:
    try:
        value = function(parameters)
    except KeyError as error:
        hint = suggestion(error.args[0], parameters.index)
        raise ModelError(f"There is no estimated parameter {error.args[0]!r}. {hint}") from error
    several = isinstance(value, Mapping | pd.Series | list | tuple) or np.ndim(value) == 1
    numbers = pd.Series(value if several else {"function": np.asarray(value)[()]})
    if numbers.empty or numbers.dtype.kind not in "iuf":
        raise ModelError(f"The function returned {value!r}. Return a number, or a dict of numbers.")
    return numbers.astype(float)


def delta_method(fit: Fit, function: Callable[[pd.Series], Any], alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    if not callable(function):
        raise ModelError("Give a function of the parameters, such as lambda p: p['a'] / p['b'].")
    covariance, is_known = _covariance(fit)
    covariance, is_known = covariance[np.ix_(fit.free, fit.free)], is_known[fit.free]
    names, p = fit.names[fit.free], fit.n_fixed
    at = fit.reported(np.append(fit.values.beta, fit.components))[fit.free]

    def values(parameters: Array) -> Array:
        with np.errstate(all="ignore"):
            return _numbers(function, pd.Series(parameters, names, copy=True)).to_numpy()

    centre = _numbers(function, pd.Series(at, names, copy=True))
    slopes, moving = np.zeros((len(at), len(centre))), np.flatnonzero(~is_known)
    steps = _STEP * np.sqrt(np.diag(covariance))
    with np.errstate(invalid="ignore"):  # the changes are differenced, as nu may be infinite
        slopes[moving] = jacobian(lambda by: values(at + by), 0 * steps, steps, which=moving)
    if not (np.isfinite(centre).all() and np.isfinite(slopes).all()):
        raise ModelError("The function is not finite at the estimates, or just beside them.")
    nudged = np.where(
        np.isinf(at), 100, at + 0.01 * np.abs(at) + 1e-3 * at[p:][np.isfinite(at[p:])].max()
    )
    matter = [
        names[k]
        for k in np.flatnonzero(is_known)
        if not np.array_equal(values(np.where(np.arange(len(at)) == k, nudged, at)), centre)
    ]
    if matter:
        warn(
            f"The function depends on {listing(matter)}, with no standard error, so the interval "
            "is too short. Apply the function to bootstrap().samples."
        )
    variance = np.einsum("in,in->n", slopes, covariance @ slopes)
    of_fixed = np.einsum("in,in->n", slopes[:p], fit.cov_beta @ slopes[:p])
    with np.errstate(all="ignore"):
        share = np.minimum(np.nan_to_num(of_fixed / variance), 1)
        df = fit.df(slopes[:p].T @ fit.problem.units.fixed) / share**2
    frame = pd.DataFrame(t_tests(centre.to_numpy(), np.sqrt(variance), df, alpha), centre.index)
    return described(frame, fit, "t_test", alpha, ["Standard errors are by the delta method."])


def _icc_at(fit: Fit, at_estimate: variances.Factors, point: Point) -> Array:
    """For each response and factor. The data's factors change with nu as the family's would."""
    tails = fit.problem.tails
    now, then = (
        1 / np.hypot(1 / tails.variance_factors(shape), 1 / _LARGEST_FACTOR)
        for shape in (point.shape, fit.point.shape)
    )
    of_effects, of_errors = now / then
    factors = variances.Factors(
        [one * of_effects for one in at_estimate.of_effects], at_estimate.of_errors * of_errors
    )
    parts = variances.value_variances(fit.problem, point, factors)
    is_kept = [*(term.factor is not None for term in fit.design.terms), True]
    sums = np.array([np.bincount(fit.design.response, one) for one in parts[is_kept]])
    return (sums[:-1] / sums.sum(axis=0)).T.ravel()


@on_one_thread
def icc_intervals(fit: Fit, alpha: float, method: str, **options: Any) -> pd.DataFrame:
    check_alpha(alpha)
    check_keywords("conf_int", options, ["progress"])
    if method not in ("auto", "profile") or fit.prior is not None:
        raise ModelError(
            "The ICC's interval is from the profile likelihood, so it takes no other method= and "
            "no prior. For Wald's, use delta_method()."
        )
    fit.need_fit("The ICC's interval")
    estimates = variances.icc(fit, scales=False)
    labels = estimates.index if estimates.ndim == 1 else estimates.stack(future_stack=True).index
    at_estimate = variances.factors_of(fit)

    def one_icc(k: int, point: Point) -> float:
        return float(_icc_at(fit, at_estimate, point)[k])

    limits = np.array(
        [
            profile.limits(fit.estimate.objective, fit.point, partial(one_icc, k), 0.1, alpha, name)
            for k, name in enumerate(tracked(labels, options.get("progress", "auto"), "profile"))
        ]
    )
    limits = np.where(limits < 1e-4, 0, np.minimum(limits, 1))
    frame = pd.DataFrame(limits, labels, ["lower", "upper"])
    return described(frame, fit, "conf_int", alpha, ["Profile intervals."], is_wald=False)


def heritability(fit: Fit, factor: str) -> float | pd.Series:
    """Cullis, Smith and Coombes (2006), from the errors' covariance C of m predicted effects.

    The data say nothing of the effects' sum, as the fixed effects hold a mean. So the mean variance
    of a difference is 2 (tr C - psi) / (m - 1), and the heritability is (m - tr C / psi) / (m - 1).
    """
    problem, design = fit.problem, fit.design
    names = [term.name if term.factor else None for term in design.terms]
    if factor is None or factor not in names:
        known = [name for name in names if name]
        hint = suggestion(factor, known) if known else f"Add (1 | {factor}) to the formula."
        raise ModelError(f"The model has no random term for {factor!r}. {hint}")
    k, state = names.index(factor), WorkingModel(problem).state(fit.point)
    root = np.linalg.cholesky(state.fixed_information(np.ones(problem.n_subjects)))
    of_fixed = np.tensordot(np.linalg.inv(root), state.fixed.effects[k], 1)
    total = state.solver.effect_variances()[k].sum(axis=2)
    total = total + np.einsum("ijl,ikl->jk", of_fixed, of_fixed)
    count, values = problem.terms[k].n_levels, {}
    psis = np.diag(fit.values.psi[k])
    for j, effect in enumerate(of_effects(design.terms[k])):
        column = np.linalg.solve(problem.units.random[k], np.eye(len(psis))[j]) @ problem.terms[k].Z
        in_fixed = problem.X @ column
        has_mean = np.isclose(in_fixed @ in_fixed, problem.n_values * column @ column, 1e-8, 0)
        if effect.parts[0].expression == "Intercept" and has_mean:
            loading = problem.units.random[k][j] @ state.factors[k]
            left = loading @ total @ loading / (loading @ loading) if psis[j] else count
            values[effect.response] = max((count - left) / (count - 1), 0.0)
    if not values:
        raise ModelError(
            f"Heritability needs a random intercept, (1 | {factor}), and a fixed one. Add them."
        )
    return float(values[None]) if None in values else pd.Series(values, name=factor)
