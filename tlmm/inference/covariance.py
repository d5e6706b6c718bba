"""Covariances of the estimates: from the expected or the observed information, or the sandwich."""

from typing import NamedTuple

import numpy as np

from tlmm.likelihood.chart import Chart
from tlmm.likelihood.information import expected_information
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.rowwise import Conditional
from tlmm.linalg.arrays import Array, invert_positive, scaled_eigen

_FLAT = 1e-7  # an eigenvalue of the scaled information that is zero but for rounding


class Inverse(NamedTuple):
    """The inverse of an information matrix, and the directions in which the information is nil."""

    matrix: Array
    flat: Array

    def of(self, slopes: Array) -> Array:
        """The covariance of functions with these slopes. It is zero for one that moves along a flat direction."""
        covariance = slopes.T @ self.matrix @ slopes
        known = (np.abs(self.flat.T @ slopes) <= 1e-4 * np.sqrt(np.abs(np.diag(covariance)))).all(
            axis=0
        )
        return covariance * known * known[:, None]


def invert(information: Array, moving: Array) -> Inverse:
    """Parameters that are not `moving` count as known."""
    values, vectors, unit = scaled_eigen(information[np.ix_(moving, moving)])
    axes = np.zeros((len(moving), len(values)))
    axes[moving] = vectors / unit[:, None]
    known = values > _FLAT
    return Inverse(axes[:, known] / values[known] @ axes[:, known].T, axes[:, ~known])


def _scale_parameters(chart: Chart) -> Array:
    return chart.interior() & (np.arange(chart.size) >= chart.layout.fixed.stop)


def expected(objective: Objective, point: Point) -> Inverse:
    """For all but the fixed effects, with Psi in its entries."""
    information, chart = expected_information(objective, point), objective.chart(point)
    # Information that is only rounding, beside what a parameter's own units would give, is none.
    for entries, scale in zip(chart.layout.terms, point.scales, strict=True):
        unit = np.hypot(scale.roots, objective.problem.errors.smallest_root(point.errors))
        nil = (
            np.diag(information)[entries.part] * (unit[entries.rows] * unit[entries.columns]) ** 2
            < 1e-12
        )
        information[entries.part][nil] = information[:, entries.part][:, nil] = 0
    return invert(information, _scale_parameters(chart))


class Observed(NamedTuple):
    """For all but the fixed effects, which are profiled out, in the coordinates of `chart`."""

    chart: Chart
    inverse: Inverse


def observed(objective: Objective, point: Point) -> Observed:
    chart, fixed = objective.chart(point), objective.problem.layout.fixed
    information = -objective.hessian(chart, *objective.newton(chart))
    information = information - information[:, fixed] @ np.linalg.solve(
        information[fixed, fixed], information[fixed]
    )
    return Observed(chart, invert(information, _scale_parameters(chart)))


def observed_fixed(objective: Objective, point: Point, rest: Observed) -> Array:
    """The fixed effects' block of the inverse of the whole observed information."""
    information, fixed = -objective.newton(rest.chart)[1], objective.problem.layout.fixed
    alone = invert_positive(information[fixed, fixed])
    pull = alone @ information[fixed]
    return alone + pull @ rest.inverse.matrix @ pull.T


def subject_scores(objective: Objective, state: Conditional) -> Array:
    """Each subject's score for the fixed effects."""
    problem = objective.problem
    return (
        state.fixed_scores()
        * problem.tails.slopes(state.distance, problem.sizes, state.point.shape).weight
    )


def sandwich(objective: Objective, state: Conditional) -> Array:
    """By subject, with no small-sample correction (CR0), and with the scale parameters held fixed."""
    fixed = objective.problem.layout.fixed
    bread = -objective.newton(objective.chart(state.point))[1][fixed, fixed]
    influence = np.linalg.solve(bread, subject_scores(objective, state))
    return influence @ influence.T
