"""Whether a coefficient is a difference between typical values, and clearly not one in means.

Heavy tails describe the bulk of the data. If the errors are symmetric, or are skewed alike in every
row, the two differences are the same. They part where a skewed response spreads as its mean grows.
A few slips part them too, but there the normal fit is the wrong one.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from tlmm.fitting.estimate import Estimate
from tlmm.linalg.arrays import Array

_LEAST_SKEWNESS = 0.1  # of the deciles, which a gamma of shape 20 has
_SKEWNESS_BY_CHANCE = 1.8  # two standard errors, times the root of the number of independent values
_SLIP = 5  # times the range between the outer deciles, beyond them
_MATERIAL = 1.8  # of the coefficient's standard errors
# Levels for all the coefficients together. A symmetric family is known not to give the mean of
# skewed data, whereas a skewed one may be right.
_LEVEL_IF_SYMMETRIC, _LEVEL_IF_SKEWED = 0.5, 0.02


class Gap(NamedTuple):
    """A coefficient, and its estimate by this fit and by the normal one, in the user's units."""

    position: int
    estimate: float
    by_normal: float


def _is_skewed(residuals: Array, n_independent: float) -> bool:
    """By Kelley's measure, which a tenth of the values must be wild to move far."""
    lower, middle, upper = np.quantile(residuals, [0.1, 0.5, 0.9])
    least = _LEAST_SKEWNESS + _SKEWNESS_BY_CHANCE / np.sqrt(n_independent)
    return bool(abs(upper + lower - 2 * middle) > least * (upper - lower))


def _normal_without_slips(estimate: Estimate, marginal: Array) -> Estimate | None:
    lower, upper = np.quantile(marginal, [0.1, 0.9])
    is_slip = np.abs(marginal - np.clip(marginal, lower, upper)) > _SLIP * (upper - lower)
    normal = estimate.normal
    if normal is None or not is_slip.any():
        return normal
    return normal.refit(normal.problem.but(y=normal.problem.y - is_slip * marginal), fresh=True)


def _gaps(estimate: Estimate, normal: Estimate, are_judged: Array) -> Array:
    """Each coefficient's, over the least that is both material and beyond chance."""
    units = estimate.problem.units
    gaps = np.abs(units.fixed @ (estimate.point.beta - normal.point.beta))
    own, of_normal = (
        np.diag(units.cov_beta(covariance))
        for covariance in (estimate.cov_fixed, normal.robust.cov_fixed)
    )
    level = _LEVEL_IF_SKEWED if estimate.problem.tails.is_skewed else _LEVEL_IF_SYMMETRIC
    z = -special.ndtri(level / 2 / are_judged.sum())
    least = np.sqrt(np.maximum(_MATERIAL**2 * own, z**2 * (of_normal - own)))
    return are_judged * gaps / least


def largest_gap(estimate: Estimate, are_judged: Array) -> Gap | None:
    """A skewed family claims the mean, and so is compared whatever its residuals are like."""
    problem, point = estimate.problem, estimate.point
    if problem.tails.is_normal_at(point.shape):
        return None
    if not (estimate.run.converged and are_judged.any()):
        return None
    beyond = estimate.posterior.beyond_limits()
    marginal = problem.y + beyond - point.beta @ problem.X
    fewest = min((term.n_levels for term in problem.terms), default=problem.n_subjects)
    has_skewed_bulk = _is_skewed(estimate.residuals + beyond, problem.n_values)
    has_skewed_bulk |= _is_skewed(marginal, np.sqrt(fewest * problem.n_values))
    if not (problem.tails.is_skewed or has_skewed_bulk):
        return None
    clean = _normal_without_slips(estimate, marginal)
    if clean is None or estimate.normal is None:
        return None
    whole, without_slips = (_gaps(estimate, one, are_judged) for one in (estimate.normal, clean))
    gaps = np.minimum(whole, 2 * without_slips)  # some of a long tail looks like slips
    k = int(gaps.argmax())
    if not gaps[k] > 1:
        return None
    own, by_normal = (problem.units.beta(one.point.beta) for one in (estimate, estimate.normal))
    return Gap(k, own[k], by_normal[k])
