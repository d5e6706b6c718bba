"""How a response's variance divides among the fixed effects, the random terms and the errors."""

from dataclasses import replace

import numpy as np

from tlmm.covariance.structure import clock_of
from tlmm.errors import ModelError
from tlmm.families.skew_t import share_in_variance
from tlmm.inference.parameters.borne_out import Factors
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array


def without_skew(point: Point, scales: bool = False) -> Point:
    """The symmetric model with the same variances, or with `scales` the same at a weight of 1."""
    if not len(point.skew):
        return point
    return point.unskewed(share_in_variance(0 if scales else point.shape[0]))


def value_variances(problem: Problem, point: Point, factors: Factors | None) -> Array:
    """Each value's variance in the user's units: a row for each term, and one for its error.

    With no `factors` they are the scales.
    """
    errors, occasions = problem.errors, problem.occasions
    point = without_skew(point, scales=factors is None)
    stationary = errors.correlation is None or clock_of(errors.correlation) == "grid"
    if stationary:
        occasions = replace(occasions, time=0 * occasions.time)
    of_errors = errors.matrices(point.errors, occasions.in_sets(1))[:, 0, 0]
    pairs = zip(problem.terms, point.scales, strict=True)
    by_axis = [term.times(scale.factor).flat() ** 2 for term, scale in pairs]
    if factors is not None:
        if np.isinf(np.concatenate([factors.of_errors, *factors.of_effects], axis=None)).any():
            raise ModelError(
                "Tails as heavy as a t's with nu of 2 or less have no variance. Pass scales=True "
                "to use the scales instead."
            )
        group = problem.subjects.broadcast(problem.tails.codes(problem.n_subjects))
        of_errors = of_errors * factors.of_errors[group]
        by_axis = [one * by[:, group] for one, by in zip(by_axis, factors.of_effects, strict=True)]
    return np.array([*(one.sum(axis=0) for one in by_axis), of_errors]) / problem.multiplier**2
