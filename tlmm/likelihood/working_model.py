"""The working model: the normal model that holds as much information about the fixed effects.

REML and the small-sample methods were derived for the normal, and serve other families through it.
A variable of scale s tells as much about its location as a normal of variance s / c, where c is its
law's *efficiency*: (nu + n) / (nu + n + 2) for a t of n values (Lange, Little and Taylor, 1989).
With one weight for each subject, the working covariance is the subject's scale matrix over its c.
With a density for each row, the errors' scale and Psi are each divided by their own c. Censored
rows count as if they had been observed. Skewed effects count as symmetric ones, whose scale matrix
includes the variance of their half-normal part.
"""

from functools import cached_property

import numpy as np

from tlmm.families.named_families import NORMAL
from tlmm.families.row_tails import RowTails
from tlmm.families.skew_t import HALF_NORMAL_VARIANCE
from tlmm.families.subject_tails import SkewSubjectTails, SubjectTails
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.closed_form.general_kernel import Conditional
from tlmm.likelihood.closed_form.subject_sum import ClosedForm
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array
from tlmm.numerics.cache import Cache
from tlmm.numerics.differences import forward_jacobian, inward

_STEP = 1e-5


class WorkingModel:
    """J is its information about the fixed effects."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._points: Cache[Point] = Cache()

    @cached_property
    def _closed_form(self) -> ClosedForm:
        """J does not depend on the response. Without one, no outlier can cost it digits."""
        y = np.zeros(self.problem.n_values)
        return ClosedForm(self.problem.but(y=y, tails=self._subject_tails, censored=None))

    @property
    def _subject_tails(self) -> SubjectTails:
        tails = self.problem.tails
        if isinstance(tails, SkewSubjectTails):
            return tails.symmetric
        return tails if isinstance(tails, SubjectTails) else NORMAL

    def _equivalent(self, point: Point) -> Point:
        """The working model's parameters, with no fixed effects."""
        tails = self.problem.tails
        if not isinstance(tails, RowTails):
            return point.unskewed(HALF_NORMAL_VARIANCE).but(beta=0 * point.beta)
        of_effects = tails.effects(point.shape).efficiency
        scales = tuple(Scale(basis, roots / of_effects**0.5) for basis, roots in point.scales)
        errors = self.problem.errors.rescaled(
            point.errors, 1 / tails.errors(point.shape).efficiency
        )
        return Point(0 * point.beta, scales, errors, NORMAL.values)

    def _point(self, point: Point) -> Point:
        return self._points.get(point, lambda: self._equivalent(point))

    def as_normal(self, point: Point) -> tuple[Problem, Point]:
        """The normal model that has this one's scale matrix, before `efficiency` divides it."""
        normal = self._closed_form.problem.but(tails=NORMAL)
        return normal, self._point(point).but(shape=NORMAL.values)

    def state(self, point: Point) -> Conditional:
        """The factorisation of the scale matrix, before it is divided by `efficiency`."""
        return Conditional(self.problem, self._point(point))

    def efficiency(self, point: Point) -> Array:
        """Of each subject."""
        return self._subject_tails.efficiency(self.problem.sizes, self._point(point).shape)

    def efficiency_slopes(self, point: Point) -> Array:
        """The derivatives of `efficiency` in the family's free parameters."""
        tails = self.problem.tails
        if isinstance(tails, SubjectTails):
            return tails.efficiency_slopes(self.problem.sizes, point.shape)
        return np.zeros((np.count_nonzero(tails.free), self.problem.n_subjects))

    def _with_skew(self, point: Point, gradient: Array) -> Array:
        layout, entries = self.problem.layout, self.problem.layout.terms[-1]
        working, own = self._point(point).scales[-1].basis, point.scales[-1].basis
        in_psi = working @ entries.to_matrix(gradient) @ working.T
        result = np.insert(
            gradient, layout.skew.start, 2 * HALF_NORMAL_VARIANCE * in_psi @ point.skew
        )
        result[entries.part] = entries.from_matrix(own.T @ in_psi @ own)
        return result

    def pull_back(self, point: Point, slopes: Array) -> Array:
        """From derivatives in the working model's parameters to those in the problem's.

        The parameters run along the first axis.
        """
        problem, layout = self.problem, self.problem.layout
        if problem.n_skews:
            return self._with_skew(point, slopes)
        if not isinstance(problem.tails, RowTails):
            return slopes
        errors, effects = problem.tails.errors(point.shape), problem.tails.effects(point.shape)
        in_log_errors = slopes[layout.errors][: problem.errors.n_responses].sum(axis=0)
        in_log_psi = 0 * in_log_errors
        for entries, scale in zip(layout.terms, self._point(point).scales, strict=True):
            is_diagonal = entries.rows == entries.columns
            variances = scale.roots[entries.rows[is_diagonal]] ** 2
            in_log_psi = in_log_psi + variances @ slopes[entries.part][is_diagonal]
        in_shape = np.concatenate(
            [
                -np.multiply.outer(density.efficiency_slopes / density.efficiency, in_log_scale)
                for density, in_log_scale in ((errors, in_log_errors), (effects, in_log_psi))
            ]
        )
        result = np.concatenate([slopes[: layout.shapes.start], in_shape[problem.tails.free]])
        result[layout.random] /= effects.efficiency
        return result

    def information(self, point: Point) -> Array:
        return self._closed_form.fixed_information(self._point(point))

    def information_slopes(self, point: Point) -> Array | None:
        slopes = self._closed_form.information_slopes(self._point(point))
        if slopes is None:
            return None
        n_fixed = len(self.problem.X)
        units = np.eye(len(slopes), n_fixed + len(slopes), n_fixed)
        carry = np.transpose([self.pull_back(point, unit)[n_fixed:] for unit in units])
        return np.tensordot(carry, slopes, 1)

    def expected_information(self, point: Point) -> Array:
        """About all the working model's parameters."""
        return self._closed_form.expected_information(self._point(point))

    def adjustment_score(self, point: Point, restriction: Array | None) -> Array:
        """The gradient of REML's term -log|J| / 2, which is zero with no `restriction`."""
        if restriction is None:
            return np.zeros(self.problem.layout.size)
        score = self._closed_form.adjustment_score(self._point(point), restriction)
        return self.pull_back(point, score)

    def _restriction(self, point: Point) -> Array:
        return np.linalg.inv(np.linalg.cholesky(self.information(point))).T

    def adjustment_derivatives(self, chart: Chart, restriction: Array) -> tuple[Array, Array]:
        """Of REML's term at a chart's centre, where the effects are normal or skewed.

        With normal ones, the working model's scales differ from the problem's by a constant, and
        the Hessian among them may have a closed form. The rest is by differences. Those need no
        pass over the data for the density of a row, which only rescales the working model's errors.
        """
        layout, centre = chart.layout, self._point(chart.centre)
        here = self._closed_form.adjustment_score(centre, restriction)
        hessian, first = np.zeros((chart.size, chart.size)), layout.fixed.stop
        if self._closed_form.kernels[0].exact and not self.problem.n_skews:
            among_scales = self._closed_form.adjustment_hessian(centre, restriction)
            hessian[layout.scales, layout.scales], first = among_scales, layout.shapes.start
        only_rescales = first > layout.fixed.stop and isinstance(self.problem.tails, RowTails)

        def gradient_at(step: Array) -> Array:
            point = chart.move(step)
            if only_rescales:
                change = self._point(point).errors - centre.errors
                score = self.pull_back(point, here + hessian[:first, layout.errors] @ change)
            else:
                score = self.adjustment_score(point, self._restriction(point))
            return chart.gradient(step, point, score)

        gradient, in_chart = chart.at_centre(self.pull_back(chart.centre, here), hessian)
        steps, moving = inward(_STEP, chart.upper), np.arange(first, chart.size)
        in_chart[first:] = forward_jacobian(gradient_at, 0 * steps, gradient, steps, moving)
        in_chart[:first, first:] = in_chart[first:, :first].T
        return gradient, (in_chart + in_chart.T) / 2
