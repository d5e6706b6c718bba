"""Measures of skewness, heavy tails, a changing scale and serial correlation.

`values` has a row for each data set. A measure that is a sum is divided by the root of the sum of
its squared terms, taken by independent `units`, so its spread does not rest on the model.
"""

import numpy as np
from scipy import special

from tlmm.diagnostics.residual_tests import Residuals
from tlmm.likelihood.whitened import Solved
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Grouping

_TINY = 1e-100


def _size(values: Array) -> Array:
    """The mean absolute value, with wild ones pulled in."""
    sizes = np.abs(values)
    limit = 4 * np.quantile(sizes, 0.75, axis=1, keepdims=True)
    return np.minimum(sizes, limit).mean(axis=1, keepdims=True) + _TINY


def _bounded(values: Array) -> Array:
    return np.tanh(values / (2 * _size(values)))


def _centred(values: Array) -> Array:
    return values - values.mean(axis=1, keepdims=True)


def _about_centre(values: Array) -> Array:
    """Less a location that is near the mean, but that no wild value can move."""
    values = values - np.median(values, axis=1, keepdims=True)
    limit = 4 * _size(values)
    return values - np.clip(values, -limit, limit).mean(axis=1, keepdims=True)


def _studentised_sum(terms: Array, units: Grouping | None) -> Array:
    terms = terms if units is None else units.sum(terms)
    return terms.sum(axis=1) / np.sqrt((terms**2).sum(axis=1) + _TINY)


def skewness(values: Array, units: Grouping | None = None) -> Array:
    """The third moment of a bounded transform, less the part that a shift would change."""
    u = _bounded(_about_centre(values))
    slopes = 1 - u**2
    of_shift = 3 * np.average(u**2, axis=1, weights=slopes + _TINY, keepdims=True)
    return _studentised_sum(u**3 - of_shift * u, units)


def bend_of_quantiles(values: Array) -> Array:
    """The curvature of a normal Q-Q plot over its slope: a keener skewness, for few values."""
    values = _about_centre(values)
    ordered = np.sort(np.tanh(values / (3 * _size(values))), axis=1)
    scores = special.ndtri((np.arange(values.shape[1]) + 0.5) / values.shape[1])
    return ordered @ (scores**2 - np.mean(scores**2)) / (ordered @ scores + _TINY)


def kurtosis(values: Array) -> Array:
    """Geary's: the log of the root mean square over the mean absolute value."""
    values = _about_centre(values)
    return np.log(np.sqrt((values**2).mean(axis=1)) / (np.abs(values).mean(axis=1) + _TINY) + _TINY)


def trend_in_scale(errors: Array, fitted: Array, units: Grouping | None) -> Array:
    """The covariance of the errors' sizes with the fitted values, both bounded."""
    sizes, means = np.abs(_bounded(errors)), _bounded(_about_centre(fitted))
    return _studentised_sum(_centred(sizes) * _centred(means), units)


def lag_one(errors: Array, pairs: Array) -> Array:
    """The correlation of successive errors, once they are bounded."""
    earlier, later = _bounded(errors)[:, pairs].swapaxes(0, 1)
    return 2 * (earlier * later).sum(axis=1) / ((earlier**2 + later**2).sum(axis=1) + _TINY)


def spread_of_distances(residuals: Residuals) -> Array:
    """Bartlett's statistic for equal scales among the subjects. Its cube root is nearly normal."""
    distances, sizes = residuals.distances, residuals.problem.sizes
    relative = distances / sizes / (distances.sum(axis=1, keepdims=True) / sizes.sum() + _TINY)
    return np.cbrt(-(sizes * np.log(relative + 0.01)).sum(axis=1) + 0.01 * sizes.sum())


def rows_within_subjects(residuals: Residuals) -> Array:
    """How unevenly a subject's distance is shared among its rows. Its weight plays no part."""
    subjects = residuals.problem.subjects
    squares = residuals.conditional.residuals**2 / residuals.projection.conditional_room
    typical = subjects.broadcast(residuals.distances / residuals.problem.sizes)
    shares = squares / (typical + _TINY)
    return np.log(shares.mean(axis=1) + _TINY) / 2 - np.log(np.sqrt(shares).mean(axis=1) + _TINY)


def shared_weights(residuals: Residuals) -> Array:
    """Whether the subjects differ in scale, even with wild rows capped, and their rows do not.

    The two parts are weighted to have like spreads.
    """
    problem, (errors, effects) = residuals.problem, residuals.conditional
    cap = 2 * _size(errors)
    capped = Solved(cap * np.tanh(errors / cap), effects)
    scales = np.sum(residuals.projection.state.pair(capped, capped), axis=0) / problem.sizes + _TINY
    mean, mean_log = np.average([scales, np.log(scales)], axis=-1, weights=problem.sizes)
    bartlett = np.log(mean) - mean_log
    return np.log(bartlett + _TINY) / 16 - rows_within_subjects(residuals)
