"""The function that is maximised: a likelihood, REML's adjustment of it, or a posterior."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from tlmm.likelihood import reduced
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.kernel import Adjustment, Factored, Kernel
from tlmm.likelihood.point import Point
from tlmm.likelihood.priors import BoundPrior
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.rowwise import RowKernel
from tlmm.linalg.arrays import Array, invert_positive, jacobian


class _Evaluated(NamedTuple):
    point: Point
    parts: list[Factored]


def fastest_kernels(problem: Problem) -> Sequence[Kernel]:
    return reduced.reduced_kernels(problem) if reduced.applies(problem) else [RowKernel(problem)]


class Objective:
    """The log-likelihood l, or with `reml` l - log|J|/2 + p log(2 pi)/2, plus any log prior and penalty.

    J is the expected information about the p fixed effects.
    """

    def __init__(
        self,
        problem: Problem,
        reml: bool = False,
        prior: BoundPrior | None = None,
        kernels: Sequence[Kernel] | None = None,
    ) -> None:
        self.problem, self.reml, self.prior = problem, reml or prior is not None, prior
        self.kernels = fastest_kernels(problem) if kernels is None else kernels
        self.penalty: Callable[[Point], float] | None = None
        self._last: _Evaluated | None = None
        self._value: tuple[Point, float] | None = None

    def but(self, **changes: Any) -> "Objective":
        """A copy that shares the reduced data. A new problem may differ only in its tails."""
        changed = copy(self)
        vars(changed).update(changes, _value=None)
        return changed

    def on(self, problem: Problem) -> "Objective":
        """The same criterion for other data."""
        return Objective(problem, self.reml, self.prior)

    @property
    def exact(self) -> bool:
        """Whether `newton` gives the true Hessian."""
        return self.kernels[0].exact and not self.reml and self.penalty is None

    def chart(self, point: Point) -> Chart:
        """Unconstrained coordinates around a point. Its ``move(step)`` gives another point."""
        return Chart(self.problem, point)

    def parts(self, point: Point) -> list[tuple[Kernel, Factored]]:
        last = self._last
        if last is None or not (
            last.point.beta is point.beta
            and last.point.scales is point.scales
            and last.point.errors is point.errors
        ):
            self._last = None  # frees its arrays for the next
            last = self._last = _Evaluated(point, [kernel.at(point) for kernel in self.kernels])
        return list(zip(self.kernels, last.parts, strict=True))

    def distances(self, point: Point) -> Array:
        return np.concatenate([part.distance for _, part in self.parts(point)])

    def log_likelihood(self, point: Point) -> float:
        tails, total = self.problem.tails, self.problem.log_jacobian
        for kernel, part in self.parts(point):
            total += tails.log_density(
                part.distance, kernel.sizes, point.shape, kernel.subjects
            ).sum()
            total -= part.logdet / 2
        return float(total)

    def _efficiency(self, kernel: Kernel, shape: Array) -> Array:
        if self.problem.tails.is_normal:
            return np.ones(len(kernel.sizes))
        return self.problem.tails.information(kernel.sizes, shape, kernel.subjects).location

    def fixed_information(self, point: Point) -> Array:
        """J, with a prior's precision included."""
        shares = [
            part.fixed_information(self._efficiency(kernel, point.shape))
            for kernel, part in self.parts(point)
        ]
        return np.sum(shares, axis=0) + (self.prior.fixed_precision(point) if self.prior else 0)

    def value(self, point: Point) -> float:
        """The objective at a point, or minus infinity where it cannot be computed."""
        if self._value is None or self._value[0] is not point:
            try:
                with np.errstate(all="ignore"):
                    value = self.log_likelihood(point) + self._extra(point)
                    if self.reml:
                        value += (
                            self.problem.units.log_determinant
                            + len(point.beta) * np.log(2 * np.pi) / 2
                        )
                        value -= np.log(
                            np.diag(np.linalg.cholesky(self.fixed_information(point)))
                        ).sum()
            except np.linalg.LinAlgError:
                value = -np.inf
            self._value = point, float(value) if math.isfinite(value) else -np.inf
        return self._value[1]

    def _extra(self, point: Point) -> float:
        return (self.prior.log_density(point) if self.prior else 0.0) - (
            self.penalty(point) if self.penalty else 0.0
        )

    def derivatives(self, point: Point, second: bool, fixed: bool = True) -> tuple[Array, Array]:
        """The gradient, and a Hessian if asked, in the order of the layout. Priors are left out.

        Without `fixed`, a kernel may leave zeros for the fixed effects.
        """
        layout, tails = self.problem.layout, self.problem.tails
        gradient, hessian = np.zeros(layout.size), np.zeros((layout.size, layout.size))
        own, shapes, free = slice(0, layout.shapes.start), layout.shapes, tails.free.nonzero()[0]
        root = (
            np.linalg.inv(np.linalg.cholesky(self.fixed_information(point))).T
            if self.reml
            else None
        )
        for kernel, part in self.parts(point):
            slopes = tails.slopes(part.distance, kernel.sizes, point.shape, kernel.subjects)
            adjustment = (
                None if root is None else Adjustment(self._efficiency(kernel, point.shape), root)
            )
            found = part.derivatives(slopes.weight, adjustment, second, fixed)
            gradient[own] += found.gradient
            if found.hessian is not None and found.distance_slopes is not None:
                hessian[own, own] += found.hessian
                if not tails.is_normal:
                    hessian[own, own] += (
                        found.distance_slopes @ (found.distance_slopes * slopes.bend).T
                    )
            if not len(free):
                continue
            member = 1.0 * (tails.codes(len(kernel.sizes), kernel.subjects) == free[:, None])
            gradient[shapes] += member @ slopes.shape
            if adjustment is not None:
                gradient[shapes] -= (
                    member
                    @ (self._efficiency_slope(kernel, point) * part.leverage(adjustment.root))
                    / 2
                )
            if found.distance_slopes is not None:
                hessian[own, shapes] += found.distance_slopes @ (member * slopes.cross).T
                hessian[shapes, shapes] += np.diag(member @ slopes.shape_bend)
        hessian[shapes, own] = hessian[own, shapes].T
        return gradient, hessian

    def _efficiency_slope(self, kernel: Kernel, point: Point) -> Array:
        tails = self.problem.tails
        if tails.is_student:
            kappa = point.shape[tails.codes(len(kernel.sizes), kernel.subjects)]
            return -2 / (1 + (kernel.sizes + 2) * kappa) ** 2
        below, above = (
            np.clip(point.shape + h, tails.bounds.lower, tails.bounds.upper) for h in (-1e-3, 1e-3)
        )
        return (self._efficiency(kernel, above) - self._efficiency(kernel, below)) / (
            above - below
        )[0]

    def _extra_function(self, chart: Chart, point: Point) -> Callable[[Array], float] | None:
        """The terms that cost nothing to compute, whose derivatives are taken by differences."""
        if (prior := self.prior) is None:
            return self.penalty and (lambda step: self._extra(chart.move(step)))
        covariance = invert_positive(self.fixed_information(point))

        def extra(step: Array) -> float:
            moved = chart.move(step)
            return self._extra(moved) - (covariance * prior.fixed_precision(moved)).sum() / 2

        return extra

    def gradient(self, chart: Chart, step: Array | None = None, fixed: bool = True) -> Array:
        """The gradient in a chart's coordinates, at its centre or at `step`."""
        point = chart.centre if step is None else chart.move(step)
        step = np.zeros(chart.size) if step is None else step
        gradient = chart.gradient(step, point, self.derivatives(point, False, fixed)[0])
        if extra := self._extra_function(chart, point):
            gradient += chart.differences(extra, step)
        return gradient

    def newton(self, chart: Chart) -> tuple[Array, Array]:
        """The gradient at a chart's centre, and the Hessian or a cheap stand-in for it."""
        gradient, hessian = chart.at_centre(*self.derivatives(chart.centre, True))
        if extra := self._extra_function(chart, chart.centre):
            origin = np.zeros(chart.size)
            gradient += chart.differences(extra, origin)
            bend = jacobian(lambda step: chart.differences(extra, step), origin, 1e-4)
            hessian += (bend + bend.T) / 2
        return gradient, hessian

    def hessian(
        self, chart: Chart, gradient: Array, cheap: Array, columns: Array | None = None
    ) -> Array:
        """The true Hessian, from what `newton` gave, by differences of the gradient.

        The cheap one is already right in the fixed effects. `columns` limits which others are mended.
        """
        if self.exact:
            return cheap
        first, hessian = self.problem.layout.fixed.stop, cheap.copy()
        columns = np.arange(first, chart.size) if columns is None else columns
        for k in columns:
            step = np.zeros(chart.size)
            step[k] = 2e-5 if chart.upper[k] > 2e-5 else -2e-5
            hessian[first:, k] = (self.gradient(chart, step, fixed=False) - gradient)[
                first:
            ] / step[k]
        mended = hessian[:, columns]
        hessian[columns] = mended.T
        hessian[columns[:, None], columns] = (mended[columns] + mended[columns].T) / 2
        return hessian
