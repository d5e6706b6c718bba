"""Covariances of the estimates: from the expected or the observed information, or the sandwich."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tlmm.likelihood.chart import Chart
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.user_scale import component_slopes, components
from tlmm.linalg.arrays import Array, invert_positive, scaled_eigen

_FLAT = 1e-7  # an eigenvalue of the scaled information that is zero but for rounding
_ROUGH = 0.02  # information along a unit step, whose sign may come from the error of differences
_IDLE = 1e-6  # information that gives an unconstrained parameter a standard error of 1,000


class Inverse(NamedTuple):
    """The inverse of an information matrix, and the directions in which the information is nil."""

    matrix: Array
    flat: Array

    def of(self, slopes: Array) -> Array:
        """The covariance of functions with these slopes, by the delta method.

        It is zero for one that moves along a flat direction.
        """
        covariance = slopes.T @ self.matrix @ slopes
        standard_errors = np.sqrt(np.abs(np.diag(covariance)))
        determined = (np.abs(self.flat.T @ slopes) <= 0.02 * standard_errors).all(axis=0)
        return covariance * determined * determined[:, None]


def invert(information: Array, moving: Array) -> Inverse:
    """Parameters that are not `moving` count as known."""
    values, vectors, unit = scaled_eigen(information[np.ix_(moving, moving)])
    axes = np.zeros((len(moving), len(values)))
    axes[moving] = vectors / unit[:, None]
    values = np.where(values > -_ROUGH * (axes**2).sum(axis=0), np.abs(values), values)
    informed = values > _FLAT
    return Inverse(axes[:, informed] / values[informed] @ axes[:, informed].T, axes[:, ~informed])


def _scale_parameters(chart: Chart) -> Array:
    """All but the fixed effects and the family's parameters that are on a bound, or idle there."""
    tails, shape = chart.problem.tails, chart.centre.shape
    in_normal_law = np.repeat(tails.are_normal(shape), list(map(len, tails.distributions)))
    moving = chart.interior()
    moving[chart.layout.shapes] &= ~in_normal_law[tails.free]
    moving[chart.layout.fixed] = False
    return moving


def _without_idle_correlations(information: Array, problem: Problem) -> Array:
    """A correlation parameter that has run off to a boundary leaves only rounding in its row."""
    serial = np.arange(len(information))[problem.layout.errors][problem.errors.serial_part]
    idle = serial[np.abs(np.diag(information))[serial] < _IDLE]
    information = information.copy()
    information[idle] = information[:, idle] = 0
    return information


def expected(objective: Objective, point: Point) -> Inverse:
    """For all but the fixed effects, with Psi in its entries."""
    information = objective.likelihood.expected_information(point)
    information = _without_idle_correlations(information, objective.problem)
    chart = objective.chart(point)
    error_root = objective.problem.errors.smallest_root(point.errors)
    # Information that is only rounding, beside what a parameter's own units would give, is none.
    for entries, scale in zip(chart.layout.terms, point.scales, strict=True):
        root = np.hypot(scale.roots, error_root)
        unit = root[entries.rows] * root[entries.columns]
        nil = np.diag(information)[entries.part] * unit**2 < 1e-12
        information[entries.part][nil] = information[:, entries.part][:, nil] = 0
    return invert(information, _scale_parameters(chart))


def of_components(problem: Problem, point: Point, inverse: Inverse) -> Array:
    """The covariance of `user_scale.components`, from `expected`."""
    return inverse.of(component_slopes(problem, point))


@dataclass(frozen=True, eq=False)
class Observed:
    """The observed information, in the coordinates of `chart`."""

    chart: Chart
    information: Array

    @cached_property
    def _regression(self) -> Array:
        """How far the best fixed effects fall for a unit of each coordinate."""
        fixed = self.chart.layout.fixed
        return np.linalg.solve(self.information[fixed, fixed], self.information[fixed])

    @property
    def profiled(self) -> Array:
        """The information with the fixed effects profiled out."""
        return self.information - self.information[:, self.chart.layout.fixed] @ self._regression

    @cached_property
    def inverse(self) -> Inverse:
        """For all but the fixed effects."""
        information = _without_idle_correlations(self.profiled, self.chart.problem)
        return invert(information, _scale_parameters(self.chart))

    def in_layout(self) -> Inverse:
        """`inverse`, with Psi in its entries."""
        slopes = self.chart.slopes()[:, None]
        return Inverse(self.inverse.matrix * slopes * slopes.T, self.inverse.flat * slopes)

    @property
    def cov_fixed(self) -> Array:
        """The fixed effects' block of the inverse of the whole information."""
        fixed = self.chart.layout.fixed
        at_known_scales = invert_positive(self.information[fixed, fixed])
        return at_known_scales + self.cov_fixed_from_scales

    @property
    def cov_fixed_from_scales(self) -> Array:
        """The part of `cov_fixed` that comes from estimating the other parameters."""
        return self._regression @ self.inverse.matrix @ self._regression.T

    @cached_property
    def component_slopes(self) -> Array:
        """The derivatives of `user_scale.components` in each coordinate."""
        chart = self.chart
        return chart.differences(
            lambda step: components(chart.problem, chart.move(step)), np.zeros(chart.size)
        )

    @property
    def cov_fixed_with_components(self) -> Array:
        return -self._regression @ self.inverse.matrix @ self.component_slopes

    @property
    def cov_components(self) -> Array:
        return self.inverse.of(self.component_slopes)


def observed(objective: Objective, point: Point, exact_among_fixed: bool) -> Observed:
    """Without `exact_among_fixed`, an approximation may serve among the many fixed effects.

    A kink's infinite curvature says nothing of precision, so the expected takes its place.
    """
    chart = objective.chart(point)
    wanted = chart.interior()  # a parameter on a bound counts as known
    wanted[chart.layout.fixed] = exact_among_fixed
    information = -objective.hessian(chart, *objective.newton(chart), wanted)
    for k in np.flatnonzero(objective.peaks_at_kink(chart)):
        information[k, k] = objective.likelihood.expected_information(point)[k, k]
    return Observed(chart, information)


def observed_about_fixed(objective: Objective, point: Point) -> Array:
    """The observed information about the fixed effects, with the other parameters held.

    The search's approximate Hessian is close enough among them, unless the effects are t.
    """
    chart, tails = objective.chart(point), objective.problem.tails
    fixed = chart.layout.fixed
    gradient, hessian = objective.newton(chart)
    if tails.has_t_effects:
        hessian = objective.hessian(chart, gradient, hessian, np.arange(chart.size) < fixed.stop)
    return -hessian[fixed, fixed]


def sandwich(objective: Objective, point: Point) -> Array:
    """H^-1 (sum of s s') H^-1, over the subjects' scores s, with H their observed information.

    It has no small-sample correction (CR0), and holds the scale parameters fixed.
    """
    information = observed_about_fixed(objective, point)
    scores = objective.likelihood.subject_scores(point, with_scales=False)
    influence = np.linalg.solve(information, scores)
    return influence @ influence.T
