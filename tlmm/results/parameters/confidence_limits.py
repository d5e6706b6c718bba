"""Wald and profile limits, each on the scale that suits its parameter.

Both give a row for each of `Fit.names`, with 1/nu for nu. Only the `chosen` rows need be set.
"""

from functools import partial

import numpy as np
from scipy import special

from tlmm.algorithms import driver
from tlmm.algorithms.newton import Newton
from tlmm.algorithms.progress import tracked
from tlmm.errors import ModelError
from tlmm.inference.intervals import profile
from tlmm.inference.tests import wald
from tlmm.likelihood.user_scale import Component
from tlmm.linalg.arrays import Array
from tlmm.numerics.differences import jacobian
from tlmm.results.fit import Fit
from tlmm.results.parameters import fixed_effects, scales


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
        limits[:p] = fixed_effects.tidy(fit, alpha)[["lower", "upper"]]
    if (chosen >= p).any():
        links = np.array([_link(fit, kind) for kind in fit.kinds])
        se = scales.usable_se(fit)
        limits[p:] = wald.scale_intervals(fit.components, se, links, alpha)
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

    se = np.concatenate([fixed_effects.bse(fit), fit.component_se])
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
