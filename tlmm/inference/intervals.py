"""`conf_int`: by Wald's method, by profiling and by the bootstrap.

Both give a row for each of `Fit.names`, with 1/nu for nu. Only the `chosen` rows need be set.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tlmm.algorithms import driver
from tlmm.algorithms.newton import Newton
from tlmm.errors import ModelError, check_alpha, check_choice, check_keywords, keywords, suggestion
from tlmm.inference import profile, scales, wald
from tlmm.inference.bootstrap import bootstrap
from tlmm.inference.fit import Fit
from tlmm.inference.labels import described, term_labels
from tlmm.likelihood.user_scale import Component
from tlmm.linalg.arrays import Array
from tlmm.numerics.differences import jacobian
from tlmm.numerics.parallel import tracked


def scale_intervals(estimate: Array, se: Array, links: Array, alpha: float) -> Array:
    """Wald intervals on the scale in `links`, "log", "atanh" or "identity": (count, 2)."""
    reach, value = special.ndtri(1 - alpha / 2) * se[:, None] * [-1, 1], estimate[:, None]
    with np.errstate(all="ignore"):
        logged, from_atanh = (
            value * np.exp(reach / value),
            np.tanh(np.arctanh(value) + reach / (1 - value**2)),
        )
    return np.select(
        [links[:, None] == "log", links[:, None] == "atanh"], [logged, from_atanh], value + reach
    )


def _link(fit: Fit, kind: Component) -> str:
    """The scale on which a component's Wald interval is symmetric."""
    if kind.kind == "serial":
        return fit.problem.errors.serial_links[kind.row]
    return "log" if kind.is_variance else "identity"


def _lone_serial(fit: Fit) -> int | None:
    """The position of a structure's only parameter, whose limits are found unconstrained."""
    if len(fit.values.serial) != 1:
        return None
    return len(fit.names) - len(fit.values.shape) - 1


def _constrained(fit: Fit, limits: Array) -> Array:
    """Unconstrained values of the lone parameter as it is reported, the lowest first."""
    others = fit.point.errors[:-1]
    values = [
        fit.problem.errors.serial_values(np.append(others, limit)).popitem()[1]
        for limit in np.clip(limits, -40, 40)
    ]
    return np.sort(values)


def _unconstrained_se(fit: Fit, se: float) -> float:
    """The lone parameter's standard error on its unconstrained scale, by the delta method."""
    theta = fit.point.errors[-1:]
    slope = abs(jacobian(partial(_constrained, fit), theta).item())
    return se / slope if slope else np.nan


def wald_limits(fit: Fit, chosen: Array, alpha: float) -> Array:
    p = fit.n_fixed
    limits = np.full((len(fit.names), 2), np.nan)
    if (chosen < p).any():
        limits[:p] = wald.tidy(fit, alpha)[["lower", "upper"]]
    if (chosen >= p).any():
        links = np.array([_link(fit, kind) for kind in fit.kinds])
        se = scales.usable_se(fit)
        limits[p:] = scale_intervals(fit.components, se, links, alpha)
        lone = _lone_serial(fit)
        if lone is not None:
            half_width = special.ndtri(1 - alpha / 2) * _unconstrained_se(fit, se[lone - p])
            ends = fit.point.errors[-1] + np.array([-half_width, half_width])
            limits[lone] = _constrained(fit, ends)
    return limits


def profile_limits(fit: Fit, chosen: Array, alpha: float, progress: bool | str) -> Array:
    estimate = fit.estimate
    fit.need_fit("Profiling")
    if fit.prior is not None:
        raise ModelError("A posterior mode has no profile likelihood. Use method='wald'.")
    p = fit.n_fixed
    maximum = (estimate.objective, fit.point)
    ml_maximum = maximum
    if fit.reml and (chosen < p).any():
        by_ml = driver.run(Newton(), estimate.objective.but(reml=False), fit.point)
        ml_maximum = (by_ml.objective, by_ml.point)

    se = np.concatenate([fit.bse, fit.component_se])
    limits = np.full((len(fit.names), 2), np.nan)
    for k in tracked(chosen, progress, "profile", len(chosen)):
        name = fit.names[k]
        if k == _lone_serial(fit):
            step = np.nan_to_num(_unconstrained_se(fit, se[k])) or 1.0
            ends = profile.interval(*maximum, k, 2 * step, alpha, name, True)
            limits[k] = _constrained(fit, np.asarray(ends))
        elif k < p:
            limits[k] = profile.interval(*ml_maximum, k, 2 * se[k], alpha, name)
        else:
            value = fit.components[k - p]
            step = se[k] or 0.1 * (abs(value) or 1)
            limits[k] = profile.interval(*maximum, k, 2 * step, alpha, name)
            if fit.kinds[k - p].is_variance and limits[k, 0] < 1e-4 * value:
                limits[k, 0] = 0
    return limits


def places(fit: Fit, parameters: str | Sequence[str]) -> Array:
    """Where the parameters asked for are in `fit.names`."""
    is_fixed = np.arange(len(fit.names)) < fit.n_fixed
    sets = {"fixed": is_fixed, "scale": fit.free & ~is_fixed, "all": fit.free}
    if isinstance(parameters, str) and parameters in sets:
        return np.flatnonzero(sets[parameters])
    # Backwards, so that the first of two with one name wins.
    position_of = {fit.names[k]: k for k in np.flatnonzero(fit.free)[::-1]}
    names = [parameters] if isinstance(parameters, str) else parameters
    for name in names:
        if name not in position_of:
            hint = suggestion(name, [*sets, "icc", *position_of])
            if name in (*sets, "icc"):
                hint = f"That word stands alone, as in conf_int(parameters={name!r})."
            raise ModelError(f"There is no estimated parameter {name!r}. {hint}")
    return np.array([position_of[name] for name in names], int)


def conf_int(
    fit: Fit, alpha: float, method: str, parameters: str | Sequence[str], **options: Any
) -> pd.DataFrame:
    check_alpha(alpha)
    check_choice("method", method, ("auto", "wald", "profile", "bootstrap"))
    check_keywords("conf_int", options, ["alpha", "method", "parameters", *keywords(bootstrap)])
    chosen = places(fit, parameters)
    if method == "bootstrap":
        position_among_free = np.cumsum(fit.free) - 1
        frame = bootstrap(fit, **options).conf_int(alpha).iloc[position_among_free[chosen]]
        return _described(frame, fit, alpha, method)
    progress = options.pop("progress", "auto") if method == "profile" else False
    if options:
        raise ModelError(
            f"{next(iter(options))}= applies only to method='bootstrap'. Leave it out."
        )
    if method == "wald":
        limits = wald_limits(fit, chosen, alpha)
    else:
        limits = profile_limits(fit, chosen, alpha, progress)
    tails = fit.problem.tails
    of_shapes = tails.reported(np.clip(limits[fit.shapes].T, *tails.bounds))
    limits[fit.shapes] = np.where(tails.reciprocals, of_shapes[::-1], of_shapes).T
    frame = pd.DataFrame(limits[chosen], fit.names[chosen], ["lower", "upper"])
    return _described(frame, fit, alpha, method)


def _described(frame: pd.DataFrame, fit: Fit, alpha: float, method: str) -> pd.DataFrame:
    notes = [f"{method.capitalize()} intervals."]
    return described(
        frame, fit, "conf_int", alpha, notes, labels=term_labels(fit), is_wald=method == "wald"
    )
