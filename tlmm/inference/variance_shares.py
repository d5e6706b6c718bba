"""How the variance of a response divides among the fixed effects, the random terms and the errors."""

import numpy as np

from tlmm.covariance.structure import clock_of
from tlmm.errors import ModelError
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array


def inflation(problem: Problem, shape: Array) -> Array:
    """nu / (nu - 2), which turns a scale into a variance: infinite where there is none."""
    if not problem.tails.is_student:
        raise ModelError(
            "Variances are known for the t and the normal only. Use the scales of your own family."
        )
    return np.divide(1, 1 - 2 * shape, np.full(len(shape), np.inf), where=shape < 0.5)


def row_variances(problem: Problem, point: Point, scales: bool) -> Array:
    """Each value's variance, in the user's units, from each term and, in the last line, from its error."""
    errors, old = problem.errors, problem.occasions
    stationary = errors.correlation is None or clock_of(errors.correlation) == "grid"
    own = errors.matrices(point.errors, old.cell[:, None], old.time[:, None] * (not stationary))[
        :, 0, 0
    ]
    parts = [
        (term.times(scale.factor).flat() ** 2).sum(axis=0)
        for term, scale in zip(problem.terms, point.scales, strict=True)
    ]
    variances = np.array([*parts, own]) / problem.multiplier**2
    if scales:
        return variances
    factor = inflation(problem, point.shape)
    if np.isinf(factor).any():
        raise ModelError(
            "A t with nu of 2 or less has no variance. Pass scales=True to use the scales instead."
        )
    if problem.tails.by_row:
        return variances * np.append(np.full(len(parts), factor[1]), factor[0])[:, None]
    return variances * problem.subjects.broadcast(factor[problem.tails.codes(problem.n_subjects)])
