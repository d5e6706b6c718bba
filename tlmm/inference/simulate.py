"""Draws new responses from a fitted model, in its standardised units."""

import numpy as np

from tlmm.covariance.whitening import Whitening
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array, lower_root


def simulate(
    problem: Problem, point: Point, whitening: Whitening, rng: np.random.Generator
) -> Array:
    """New weights, random effects and errors, on the same design."""
    tails = problem.tails

    def noise(size: tuple[int, ...], which: int) -> Array:
        values = rng.standard_normal(size)
        if tails.by_row:
            values /= np.sqrt(tails.law.draw_weights(rng, values.size, point.shape[which])).reshape(
                size
            )
        return values

    total = whitening.undo(noise((problem.n_values,), 0))
    for term, scale, transform in zip(
        problem.terms, point.scales, problem.units.random, strict=True
    ):
        # The triangular root in the user's units: t effects depend on the choice, and it is unique.
        factor = np.linalg.solve(transform, lower_root(transform @ scale.factor))
        total += term.expand(factor @ noise((term.width, term.n_levels), 1))
    if not tails.by_row:
        total /= problem.subjects.broadcast(
            np.sqrt(tails.draw_weights(rng, problem.n_subjects, point.shape))
        )
    return point.beta @ problem.X + total
