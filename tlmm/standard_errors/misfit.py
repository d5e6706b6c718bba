"""How far the information understates the fixed effects' variance, if the tails have the wrong law.

A few gross errors among normal ones drive nu down until it fits the bulk of the data badly. The
estimates hold, but the score then varies more than the information says. Huber (1973) corrects
a regression by the ratio of the two, pooled over the rows, and these are its analogues. Each is
1 for a normal fit, and near 1 wherever the family is right.
"""

from typing import NamedTuple

import numpy as np

from tlmm.families.rows.row_terms import RowTerms
from tlmm.likelihood.closed_form.subject_posterior import SubjectPosterior
from tlmm.likelihood.integrated.row_posterior import IntegratedPosterior
from tlmm.likelihood.objective import Objective
from tlmm.linalg.arrays import Array, invert_positive

_STEP = 1e-6  # in the standardised error
_MOST = 4  # in large samples, a fifth of the errors a thousand times too large give 2.1


class RowMisfit(NamedTuple):
    ratio: float  # the variance of a row's score, over its observed information
    curvature: float  # the mean of psi'


def _influence_moments(density: RowTerms, errors: Array) -> list[Array]:
    psi = density.influence(errors)
    slope = (density.influence(errors + _STEP) - psi) / _STEP
    return [psi, psi**2, slope, psi * errors]


def of_rows(posterior: IntegratedPosterior) -> RowMisfit:
    """A row's score is E[psi] given the data, and its information is E[psi'] - var(psi).

    The mean of psi times the error is 1 at an ML fit. REML lowers it by the fixed effects' share
    of the degrees of freedom, and the squared scores with it.
    """
    scores, squares, slopes, moments = posterior.row_means(_influence_moments)
    residual_share = moments.mean() / np.mean(posterior.q.model.rows.counted)
    variance = float(scores @ scores)
    information = residual_share * slopes.sum() - (squares.sum() - variance)
    ratio = variance / information if information > variance / _MOST else _MOST
    return RowMisfit(float(ratio), float(slopes.mean()))


def widening(objective: Objective, posterior: IntegratedPosterior) -> Array:
    """What to add to the inverse of the observed information, which is never narrowed.

    That information is like a normal model's whose errors have the variance 1 / psi'. This is what
    the normal model's covariance gains when that variance is multiplied by the ratio. A contrast
    between subjects, which the random effects decide, gains little.
    """
    point, errors = posterior.point, posterior.problem.errors
    ratio, curvature = of_rows(posterior)
    if ratio <= 1 or curvature <= 0:
        return np.zeros((len(point.beta), len(point.beta)))

    def covariance(error_variance: float) -> Array:
        theta = errors.rescaled(point.errors, posterior.density.efficiency * error_variance)
        return invert_positive(objective.fixed_information(point.but(errors=theta)))

    return covariance(ratio / curvature) - covariance(1 / curvature)


def of_subjects(posterior: SubjectPosterior, by_expected: bool) -> float:
    """The fixed effects' variance, over the inverse of the expected or the observed information."""
    tails, distance, sizes = posterior.tails, posterior.distance, posterior.sizes
    slopes = tails.slopes(distance, sizes, posterior.shape)
    residual_share = slopes.weight @ distance / sizes.sum()
    variance = slopes.weight**2 @ distance / residual_share
    observed = slopes.weight @ sizes - 4 * slopes.curvature @ distance
    used = tails.efficiency(sizes, posterior.shape) @ sizes if by_expected else observed
    return float(min(variance * used / observed**2, _MOST))
