"""Draws new responses from a fitted model, in its standardised units."""

import numpy as np

from tlmm.covariance.whitening import Whitening
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.values import triangular_factors
from tlmm.linalg.arrays import Array


def simulate(
    problem: Problem, point: Point, whitening: Whitening, rng: np.random.Generator
) -> Array:
    """New weights, random effects and errors, on the same design."""
    tails, shape = problem.tails, point.shape
    noise = whitening.undo(tails.draw(rng, shape, (problem.n_values,), of_effects=False))
    for term, factor in zip(problem.terms, triangular_factors(problem, point), strict=True):
        standardised = tails.draw(rng, shape, (term.width, term.n_levels), of_effects=True)
        noise += term.expand(factor @ standardised)
    weights = tails.draw_weights(rng, problem.n_subjects, shape)
    return point.beta @ problem.X + noise / problem.subjects.broadcast(np.sqrt(weights))
