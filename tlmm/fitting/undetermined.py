"""Directions in the scale parameters along which the objective is flat.

A chart's coordinates are logs and the like, so a standard error of 10 there means that the data
leave a parameter open. If the model changes along such a direction, the estimate is arbitrary: a
range that runs off to infinity, the correlation of visits that no subject has together, or the
variance of a factor that is also fixed. If it does not, the parameter has run to a boundary, as
the correlation of CAR1 does at zero, and the fit is as good as any other.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from tlmm.likelihood.chart import Chart
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.user_scale import component_slopes
from tlmm.linalg.arrays import Array
from tlmm.numerics.differences import gradient_and_hessian

if TYPE_CHECKING:
    from tlmm.fitting.estimate import Estimate

STEP = 1e-3  # to the neighbouring estimate, in a chart's coordinates
_FLAT = 0.01  # an information, which gives a standard error of 10
_FAR_OUT = 5  # an unconstrained correlation parameter, such as the log of a range of 150 gaps
_STRONG = 100  # an error's scale over its scale given the errors before it
_FEW = 12  # scale parameters, up to which further differences cost little
_NEGLIGIBLE_SCALE = 1e-3  # in the response's own spread, squared
_MATERIAL = 0.05  # a relative change for each unit of a coordinate


@dataclass(frozen=True, eq=False)
class Undetermined:
    """What the data leave open.

    Attributes
    ----------
    arbitrary, on_boundary
        Masks of `user_scale.components`.
    neighbour
        A point `STEP` away that fits as well, if any component is arbitrary.
    """

    arbitrary: Array
    on_boundary: Array
    neighbour: Point | None = None


def _rounding(estimate: Estimate, curvature: Array) -> Array:
    """For each coordinate, the information that the errors of differences may make up."""
    share = 2e-4 if estimate.likelihood.has_expected_information else 1e-2
    return _FLAT + share * np.abs(np.diag(curvature))


def _may_be_flat(estimate: Estimate) -> bool:
    """From the Hessian that ended the search, so that most fits need no further work."""
    problem, point = estimate.problem, estimate.point
    hessian = estimate.run.hessian
    if hessian is None or (np.abs(point.errors[problem.errors.serial_part]) > _FAR_OUT).any():
        return True
    curvature = -hessian[problem.layout.scales, problem.layout.scales]
    return bool(np.linalg.eigvalsh(curvature - 2 * np.diag(_rounding(estimate, curvature)))[0] < 0)


def _by_long_differences(estimate: Estimate, moving: Array, length: float) -> Array:
    """The observed information about some coordinates, from steps of this length."""
    objective, chart = estimate.objective, estimate.observed.chart
    steps = length * np.isin(np.arange(chart.size), moving)
    _, hessian = gradient_and_hessian(lambda at: objective.value(chart.move(at)), 0 * steps, steps)
    return -hessian[np.ix_(moving, moving)]


def _observed_among(estimate: Estimate, moving: Array) -> Array:
    """The observed information about some scale parameters.

    Where errors are almost perfectly correlated, the usual short differences give only noise. Long
    ones are then extrapolated, by Richardson's rule.
    """
    problem, observed = estimate.problem, estimate.observed
    if len(moving) <= _FEW and problem.errors_are_singular(estimate.point.errors, _STRONG):
        short, long = (_by_long_differences(estimate, moving, length) for length in (0.05, 0.1))
        if np.isfinite(short + long).all():
            return (4 * short - long) / 3
    return observed.profiled[np.ix_(moving, moving)]


def _idle_zeros(estimate: Estimate) -> Array:
    """A row for each variance that is zero only because its value makes no difference."""
    objective, chart = estimate.objective, estimate.observed.chart
    is_zero = np.zeros(chart.size, bool)
    for entries, scale in zip(chart.layout.terms, estimate.point.scales, strict=True):
        is_zero[entries.part] = (entries.copies == 1) & (scale.roots[entries.rows] == 0)
    rows = np.eye(chart.size)[is_zero]
    top = objective.value(estimate.point)
    falls = np.array([top - objective.value(chart.move(2 * row)) for row in rows])
    return rows[np.abs(falls) < _FLAT]


def _flat_axes(estimate: Estimate) -> tuple[Array, Array]:
    """Orthonormal lines in a chart's coordinates, and the information along each.

    The observed information shows where a search ran off, and what REML cannot see. It comes from
    differences, whose error can hide an exact flatness that the expected information shows.
    """
    chart = estimate.observed.chart
    slopes, scales = chart.slopes(), chart.layout.scales
    moving = np.arange(chart.size)[scales][slopes[scales] > 0]
    among = np.ix_(moving, moving)
    observed = _observed_among(estimate, moving)
    expected = estimate.likelihood.expected_information(estimate.point) * slopes * slopes[:, None]

    values, vectors = np.linalg.eigh(expected[among])
    exact = vectors.T[
        np.abs(values) < 1e-9 * values[-1]
    ]  # an average information may be indefinite
    noise = exact**2 @ _rounding(estimate, observed)
    exact = exact[np.abs(np.einsum("ki,ij,kj->k", exact, observed, exact)) < noise]
    others = np.linalg.svd(exact)[2][len(exact) :] if len(exact) else np.eye(len(moving))
    values, vectors = np.linalg.eigh(others @ observed @ others.T)
    is_flat = np.abs(values) < _FLAT

    axes = np.zeros((len(exact) + is_flat.sum(), chart.size))
    axes[:, moving] = np.vstack([exact, vectors.T[is_flat] @ others])
    return axes, np.append(np.zeros(len(exact)), np.abs(values[is_flat]))


def _error_model(problem: Problem, theta: Array) -> Array:
    """The errors' log scales and correlations, which all stand still near a boundary."""
    errors = problem.errors
    scales = errors.matrices(theta, problem.occasions.in_sets(1)).ravel()
    sigma = errors.sigma(theta)
    roots = np.sqrt(np.diag(sigma))
    serial = np.array(list(errors.serial_values(theta).values()))
    is_correlation = [link != "log" for link in errors.serial_links]
    across = (sigma / roots / roots[:, None]).ravel()
    return np.concatenate([np.log(scales + _NEGLIGIBLE_SCALE), across, serial[is_correlation]])


def _change_in_model(chart: Chart, axis: Array) -> float:
    """The largest relative change in a scale or a correlation, for a unit step along an axis."""
    theta, in_theta = chart.centre.errors, STEP * axis[chart.layout.errors]
    ahead, here = (_error_model(chart.problem, at) for at in (theta + in_theta, theta))
    of_effects = (axis * chart.relative_slopes())[chart.layout.random]
    return float(np.abs(np.append((ahead - here) / STEP, of_effects)).max())


def _involved(slopes: Array, axes: Array) -> Array:
    """Which components move along some axes, given their `slopes` in every coordinate."""
    return np.linalg.norm(axes @ slopes, axis=0) > _MATERIAL * np.linalg.norm(slopes, axis=0)


def undetermined(estimate: Estimate) -> Undetermined | None:
    """None if the data determine every parameter, or if the search did not reach a maximum."""
    if not estimate.run.converged or not estimate.run.algorithm or not _may_be_flat(estimate):
        return None
    axes, information = _flat_axes(estimate)
    zeros = _idle_zeros(estimate)
    if not len(axes) + len(zeros):
        return None
    chart, slopes = estimate.observed.chart, estimate.observed.component_slopes
    changes = np.array([_change_in_model(chart, axis) for axis in axes])
    matters = (changes > _MATERIAL) & (information < _FLAT * changes**2)
    arbitrary = _involved(slopes, axes[matters])
    arbitrary |= _involved(component_slopes(estimate.problem, estimate.point), zeros)
    at_limit = _involved(slopes, axes[changes <= _MATERIAL]) | ~slopes.any(axis=0)
    found = Undetermined(arbitrary, at_limit & ~arbitrary)
    if not arbitrary.any():
        return found
    # Unequal shares keep the axes' effects on a result from cancelling. At zero, a variance is the
    # square of its coordinate.
    step = STEP * np.linspace(1, 0.6, matters.sum()) @ axes[matters]
    return replace(found, neighbour=chart.move(step + np.sqrt(STEP) * zeros.sum(axis=0)))
