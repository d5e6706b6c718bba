"""Draws new responses from a fitted model, in its standardised units."""

import numpy as np

from tlmm.covariance.whitening import Whitening
from tlmm.errors import DataError
from tlmm.families.skew_t import mean_of_half_t
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.user_scale import triangular_factors
from tlmm.linalg.arrays import Array


def simulate(
    problem: Problem,
    point: Point,
    whitening: Whitening,
    rng: np.random.Generator,
    omitted_mean: Array | float = 0.0,
) -> Array:
    """New weights, random effects and errors, on the same design.

    Where the error scale follows fitted(), it follows the mean with the new effects, and with
    `omitted_mean`, the part of the mean that the caller has taken out of `point`.
    """
    tails, shape = problem.tails, point.shape
    innovations = tails.draw(rng, shape, (problem.n_values,), of_effects=False)
    of_effects = np.zeros(problem.n_values)
    for term, factor in zip(problem.terms, triangular_factors(problem, point), strict=True):
        standardised = tails.draw(rng, shape, (term.width, term.n_levels), of_effects=True)
        of_effects += term.expand(factor @ standardised)
    weights = tails.draw_weights(rng, problem.n_subjects, shape)
    root_weights = problem.subjects.broadcast(np.sqrt(weights))
    means = point.beta @ problem.X + of_effects / root_weights
    if problem.n_skews:
        half_t = np.abs(rng.standard_normal(problem.n_subjects)) / np.sqrt(weights)
        centred = problem.subjects.broadcast(half_t) - mean_of_half_t(shape[0])
        means = means + centred * (point.skew @ problem.terms[-1].Z)
    if problem.fitted_covariates is not None:
        try:
            covariates = problem.fitted_covariates.at(
                means + omitted_mean, of_effects / root_weights
            )
        except DataError as error:
            raise DataError(f"The simulated effects give a mean with no scale. {error}") from None
        whitening = problem.with_covariates(covariates).whitening(point.errors)
    return means + whitening.undo(innovations) / root_weights
