"""The normal model that holds as much information about the fixed effects as the row-level one.

A t variable of scale s tells as much about its location as a normal of variance s / a, where
a = (nu + 1) / (nu + 3). Dividing the errors' scale and Psi by their own a gives the information J
on which REML and Satterthwaite's method rest. As nu grows it is the normal model's own.
"""

import numpy as np

from tlmm.families.options import NORMAL
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.closed_form import ClosedForm
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array

_STEP = 1e-5


class WorkingModel:
    def __init__(self, problem: Problem) -> None:
        # J does not depend on the response. Without one, no outlier can cost it digits.
        self._normal = ClosedForm(problem.but(y=np.zeros(problem.n_values), tails=NORMAL))
        self._last: tuple[Point, Point] | None = None

    def _equivalent(self, point: Point) -> Point:
        if self._last is None or self._last[0] is not point:
            of_errors, of_effects = (1 + 3 * point.shape) / (1 + point.shape)
            scales = tuple(Scale(basis, roots * of_effects**0.5) for basis, roots in point.scales)
            errors = self._normal.problem.errors.rescaled(point.errors, of_errors)
            self._last = point, Point(0 * point.beta, scales, errors, NORMAL.values)
        return self._last[1]

    def information(self, point: Point) -> Array:
        return self._normal.fixed_information(self._equivalent(point))

    def adjustment_score(self, point: Point, free: Array, restriction: Array) -> Array:
        """The gradient of -log|J| / 2, in the layout of a model with these `free` shapes."""
        problem, equivalent = self._normal.problem, self._equivalent(point)
        layout = problem.layout
        score = self._normal.score(equivalent, restriction, with_fixed=False)
        score -= self._normal.score(equivalent, None, with_fixed=False)
        in_log_errors = score[layout.errors][: problem.errors.n_responses].sum()
        in_log_psi = sum(
            np.diag(entries.to_matrix(score)) @ scale.roots**2
            for entries, scale in zip(layout.terms, equivalent.scales, strict=True)
        )
        kappa = point.shape
        score[layout.random] *= (1 + 3 * kappa[1]) / (1 + kappa[1])
        in_kappa = np.array([in_log_errors, in_log_psi]) * 2 / ((1 + 3 * kappa) * (1 + kappa))
        return np.append(score, in_kappa[free])

    def adjustment_hessian(self, chart: Chart, gradient: Array) -> Array:
        """By differences from its `gradient` at the chart's centre."""
        hessian = np.zeros((chart.size, chart.size))
        for k in range(chart.layout.fixed.stop, chart.size):
            step = np.zeros(chart.size)
            step[k] = _STEP
            point = chart.move(step) if chart.upper[k] > _STEP else chart.centre
            restriction = np.linalg.inv(np.linalg.cholesky(self.information(point))).T
            score = self.adjustment_score(point, chart.problem.tails.free, restriction)
            hessian[k] = (chart.gradient(step, point, score) - gradient) / _STEP
        return (hessian + hessian.T) / 2
