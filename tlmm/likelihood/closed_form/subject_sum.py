"""The likelihood where each subject has one weight: the sum of g(d, n) - log|V| / 2.

A kernel supplies each subject's distance d and log|V| with their derivatives, and the family g.
"""

from collections.abc import Sequence
from copy import copy
from typing import cast

import numpy as np

from tlmm.families.subject_tails import SubjectTails
from tlmm.families.tails import Tails
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.closed_form import dense_kernel, qr_kernel
from tlmm.likelihood.closed_form.general_kernel import Conditional, RowKernel
from tlmm.likelihood.closed_form.kernel import Adjustment, Exact, Factored, Kernel
from tlmm.likelihood.closed_form.pattern_kernel import (
    FactoredPatterns,
    PatternKernel,
    pattern_kernel,
)
from tlmm.likelihood.closed_form.subject_posterior import SubjectPosterior
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Likelihood
from tlmm.linalg.arrays import Array
from tlmm.numerics.cache import Cache


def _same_scale_and_mean(one: Point, other: Point) -> bool:
    return one.beta is other.beta and one.scales is other.scales and one.errors is other.errors


class ClosedForm(Likelihood):
    """With `keep_rows` it takes the general kernel, whose state is EM's E-step."""

    has_expected_information = True
    resolution = 1e-13

    def __init__(self, problem: Problem, keep_rows: bool = False) -> None:
        self.problem = problem
        self.kernels: Sequence[Kernel] = [RowKernel(problem)]
        if qr_kernel.applies(problem) and not keep_rows:
            self.kernels = qr_kernel.reduced_kernels(problem)
        elif dense_kernel.applies(problem) and not keep_rows:
            self.kernels = [dense_kernel.DenseKernel(problem)]
        elif not keep_rows:
            self.kernels = [pattern_kernel(problem) or self.kernels[0]]
        self._factored: Cache[list[Factored]] = Cache(_same_scale_and_mean)
        self._conditionals: Cache[Conditional] = Cache()

    @property
    def tails(self) -> SubjectTails:
        assert isinstance(self.problem.tails, SubjectTails)
        return self.problem.tails

    def with_tails(self, tails: Tails) -> "ClosedForm":
        changed = copy(self)
        changed.problem = self.problem.but(tails=tails)
        return changed

    def parts(self, point: Point) -> list[tuple[Kernel, Factored]]:
        """Each batch of subjects, and its factorisation at this point."""
        factored = self._factored.get(point, lambda: [kernel.at(point) for kernel in self.kernels])
        return list(zip(self.kernels, factored, strict=True))

    def conditional(self, point: Point) -> Conditional:
        """The general kernel's state at this point."""
        if isinstance(self.kernels[0], RowKernel):
            state = self.parts(point)[0][1]
        else:
            state = self._conditionals.get(point, lambda: Conditional(self.problem, point))
        assert isinstance(state, Conditional)
        if state.point is not point or state.problem is not self.problem:
            state = copy(state)  # it was made for another shape
            state.point, state.problem = point, self.problem
        return state

    def distances(self, point: Point) -> Array:
        return np.concatenate([part.distance for _, part in self.parts(point)])

    def value(self, point: Point) -> float:
        total = self.problem.log_jacobian
        for kernel, part in self.parts(point):
            logs = self.tails.log_density(part.distance, kernel.sizes, point.shape, kernel.subjects)
            total += logs.sum() - part.logdet / 2
        return float(total)

    def _efficiency(self, kernel: Kernel, point: Point) -> Array:
        return self.tails.efficiency(kernel.sizes, point.shape, kernel.subjects)

    def fixed_information(self, point: Point) -> Array:
        """The sum of X' V^-1 X times the family's efficiency: (nu + n) / (nu + n + 2) for the t."""
        shares = [
            part.fixed_information(self._efficiency(kernel, point))
            for kernel, part in self.parts(point)
        ]
        return np.sum(shares, axis=0)

    def most_leverage(self, point: Point) -> float:
        parts = self.parts(point)
        efficiencies = [self._efficiency(kernel, point) for kernel, _ in parts]
        information = np.zeros((len(point.beta),) * 2)
        for (kernel, part), efficiency in zip(parts, efficiencies, strict=True):
            family = self.tails.slopes(part.distance, kernel.sizes, point.shape, kernel.subjects)
            information += part.fixed_information(efficiency * family.weight)
        root = np.linalg.inv(np.linalg.cholesky(information)).T
        pairs = zip(parts, efficiencies, strict=True)
        return max(float((part.leverage(root) * each).max()) for (_, part), each in pairs)

    def _derivatives(
        self, point: Point, restriction: Array | None, second: bool, with_fixed: bool = True
    ) -> tuple[Array, Array]:
        """By the chain rule, from the kernel's with each weight held and from the family's."""
        layout, tails = self.problem.layout, self.tails
        in_kernel, shapes = slice(0, layout.shapes.start), layout.shapes
        gradient = np.zeros(layout.size)
        hessian = np.zeros((layout.size, layout.size))
        for kernel, part in self.parts(point):
            family = tails.slopes(part.distance, kernel.sizes, point.shape, kernel.subjects)
            adjustment = None
            if restriction is not None:
                adjustment = Adjustment(self._efficiency(kernel, point), restriction)
            held = part.derivatives(family.weight, adjustment, second, with_fixed)
            gradient[in_kernel] += held.gradient
            gradient[shapes] += family.shape.sum(axis=1)
            if restriction is not None:
                gradient[shapes] += self._adjustment_in_shape(kernel, part, point, restriction)
            if held.hessian is None or held.distance_slopes is None:
                continue
            hessian[in_kernel, in_kernel] += held.hessian
            if not tails.is_normal:
                curved = held.distance_slopes * family.curvature
                hessian[in_kernel, in_kernel] += held.distance_slopes @ curved.T
                hessian[in_kernel, shapes] += held.distance_slopes @ family.cross.T
                hessian[shapes, shapes] += family.shape_hessian
        hessian[shapes, in_kernel] = hessian[in_kernel, shapes].T
        return gradient, hessian

    def _adjustment_in_shape(
        self, kernel: Kernel, part: Factored, point: Point, restriction: Array
    ) -> Array:
        slopes = self.tails.efficiency_slopes(kernel.sizes, point.shape, kernel.subjects)
        return slopes @ part.leverage(restriction) / -2 if len(slopes) else np.zeros(0)

    def adjustment_score(self, point: Point, restriction: Array) -> Array:
        """The gradient of REML's term alone."""
        kernel, part = self.parts(point)[0]
        if isinstance(part, Conditional):
            adjustment = Adjustment(self._efficiency(kernel, point), restriction)
            in_shape = self._adjustment_in_shape(kernel, part, point, restriction)
            return np.append(part.adjustment_gradient(adjustment), in_shape)
        if self.has_patterns:
            return self.score(point, restriction) - self.score(point, None)
        slopes = cast(Array, self.information_slopes(point))
        score = np.einsum("aij,ij->a", slopes, restriction @ restriction.T) / -2
        return np.append(0 * point.beta, score)

    def score(self, point: Point, restriction: Array | None, with_fixed: bool = True) -> Array:
        return self._derivatives(point, restriction, False, with_fixed)[0]

    def newton(self, chart: Chart, restriction: Array | None) -> tuple[Array, Array]:
        gradient, hessian = self._derivatives(chart.centre, restriction, True)
        if restriction is not None and self.kernels[0].exact:
            scales = self.problem.layout.scales
            hessian[scales, scales] += self.adjustment_hessian(chart.centre, restriction)
        return chart.at_centre(gradient, hessian)

    def adjustment_hessian(self, point: Point, restriction: Array) -> Array:
        """Of -log|J| / 2 in the scales: (tr(J^-1 J_a J^-1 J_b) - tr(J^-1 J_ab)) / 2."""
        slopes, curvature = np.zeros((2, 1))
        for kernel, part in self.parts(point):
            exact = cast(Exact, part)
            adjustment = Adjustment(self._efficiency(kernel, point), restriction)
            of_batch = exact.information_slopes(adjustment.weights)
            slopes = slopes + restriction.T @ of_batch @ restriction
            curvature = curvature + exact.information_curvature(adjustment)
        return (np.tensordot(slopes, slopes, ((1, 2), (1, 2))) - curvature) / 2

    def approximate_hessian(self, restricted: bool) -> Array:
        layout = self.problem.layout
        is_approximate = np.zeros(layout.size, bool)
        is_approximate[layout.scales] = not self.kernels[0].exact
        is_approximate[layout.shapes] = restricted or not self.kernels[0].exact
        return is_approximate

    @property
    def has_patterns(self) -> bool:
        return isinstance(self.kernels[0], PatternKernel)

    def exact_hessian(self, chart: Chart, restriction: Array | None, cheap: Array) -> Array | None:
        """With patterns there is no random term, so the scales are the error parameters."""
        if not self.has_patterns:
            return None
        point = chart.centre
        ((kernel, part),) = self.parts(point)
        assert isinstance(part, FactoredPatterns)
        family = self.tails.slopes(part.distance, kernel.sizes, point.shape, kernel.subjects)
        adjustment = None
        if restriction is not None:
            adjustment = Adjustment(self._efficiency(kernel, point), restriction)
        hessian, errors = cheap.copy(), chart.layout.errors
        hessian[errors, errors] = part.error_hessian(family.weight, adjustment)
        if not self.tails.is_normal:
            slopes = part.derivatives(family.weight, None, second=True).distance_slopes
            assert slopes is not None
            hessian[errors, errors] += (slopes[errors] * family.curvature) @ slopes[errors].T
        return hessian

    def information_slopes(self, point: Point) -> Array | None:
        if not (self.kernels[0].exact or self.has_patterns):
            return None
        shares = []
        for kernel, part in self.parts(point):
            in_scales = cast(Exact, part).information_slopes(self._efficiency(kernel, point))
            slopes = self.tails.efficiency_slopes(kernel.sizes, point.shape, kernel.subjects)
            shares.append([*in_scales, *map(part.fixed_information, slopes)])
        return np.sum(shares, axis=0)

    def expected_information(self, point: Point) -> Array:
        """Lange, Little and Taylor (1989), appendix B. Beta is orthogonal to the rest.

        With A_a = V^-1 dV/da and the family's multiplier b, a subject adds
        b tr(A_a A_b) / 2 + (b - 1) tr(A_a) tr(A_b) / 4 between two scale parameters.
        """
        layout = self.problem.layout
        scales, shapes = layout.scales, layout.shapes
        information = np.zeros((layout.size, layout.size))
        information[layout.fixed, layout.fixed] = self.fixed_information(point)
        for kernel, part in self.parts(point):
            family = self.tails.information(kernel.sizes, point.shape, kernel.subjects)
            traces, products = part.traces(family.scale)
            information[scales, scales] += products / 2
            information[scales, scales] += traces @ (traces * (family.scale - 1)).T / 4
            information[scales, shapes] += traces @ family.cross.T
            information[shapes, shapes] += family.shape
        information[shapes, scales] = information[scales, shapes].T
        return information

    def subject_scores(self, point: Point, with_scales: bool) -> Array:
        layout, state = self.problem.layout, self.conditional(point)
        family = self.tails.slopes(state.distance, self.problem.sizes, point.shape)
        if not with_scales:
            return state.fixed_scores() * family.weight
        distance_slopes = state.derivatives(family.weight, None, True).distance_slopes
        assert distance_slopes is not None
        scores = np.vstack([-distance_slopes * family.weight / 2, family.shape])
        scores[layout.scales] -= state.subject_traces() / 2
        return scores

    def mean_scores(self, point: Point) -> Array:
        state = self.conditional(point)
        weights = self.tails.slopes(state.distance, self.problem.sizes, point.shape).weight
        weighted = self.problem.subjects.broadcast(weights) * state.response.residuals[0]
        return state.whitening.apply(weighted, transpose=True)

    def posterior(self, point: Point) -> SubjectPosterior:
        return SubjectPosterior(self.conditional(point), self.tails)
