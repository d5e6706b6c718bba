"""What turns the scales into variances that the data bear out.

The family's own factor, nu / (nu - 2) for the t, rests on tails beyond the data. It also gives the
effects the errors' tails where the two share a weight. So it is capped by the mean square of the
standardised effects or errors given the data, with gross outliers left out.
"""

from typing import NamedTuple

import numpy as np

from tlmm.fitting.estimate import Estimate
from tlmm.likelihood.point import Point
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
