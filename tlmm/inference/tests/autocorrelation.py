"""Wang and Fan's score test for first-order autocorrelation, from the null fit alone."""

import numpy as np

from tlmm.algorithms.algorithm import Run
from tlmm.fitting.estimate import Estimate
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point


def score_statistic(objective: Objective, point: Point) -> float:
    """The squared score for phi over its information given the rest: their equation (3.3).

    `objective` is that of the model with AR(1) errors, and `point` the null estimate, with phi = 0.
    """
    phi = objective.problem.layout.errors.stop - 1
    null = Estimate(Run.given(objective, point))
    inverse = null.expected
    variance = inverse.of(np.eye(len(inverse.matrix))[:, [phi]]).item()
    return float(null.objective.score(point)[phi] ** 2 * variance) if variance else np.nan
