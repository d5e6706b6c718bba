"""The function that is maximised: a likelihood, REML's adjustment of it, or a posterior."""

import math
import operator
from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from tlmm.covariance.structure import has_kinks
from tlmm.families.tails import Tails
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.closed_form.subject_sum import ClosedForm
from tlmm.likelihood.forms import likelihood_of
from tlmm.likelihood.point import Point
from tlmm.likelihood.priors import BoundPrior
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Likelihood
from tlmm.linalg.arrays import Array, invert_positive
from tlmm.numerics.cache import Cache
from tlmm.numerics.differences import forward_jacobian, inward

_BESIDE_KINK = 1e-4  # a step over which a curve bends far less than a kink does
_FAR_OUT = 6  # an unconstrained correlation parameter, such as Fisher's z of 0.99999


class Objective:
    """The log-likelihood l, or with `reml` l - log|J|/2 + p log(2 pi)/2, plus any log prior.

    J is the information about the p fixed effects. The adjustment is Cox and Reid's (1987), and for
    the normal model it gives REML.

    Attributes
    ----------
    reml : bool
        Whether the likelihood is adjusted. It is with a prior.
    """

    def __init__(
        self,
        problem: Problem,
        reml: bool = False,
        prior: BoundPrior | None = None,
        keep_rows: bool = False,
    ) -> None:
        self.likelihood: Likelihood = likelihood_of(problem, keep_rows)
        self.reml = reml or prior is not None
        self.prior = prior
        self.penalty: Callable[[Point], float] | None = None  # taken off, to follow a profile
        self._forget()

    def _forget(self) -> None:
        """A search and then the standard errors ask for the same things at the last point."""
        self._values: Cache[float] = Cache()
        self._informations: Cache[Array] = Cache()
        self._newtons: Cache[tuple[Array, Array]] = Cache()
        self._hessians: Cache[Array] = Cache(operator.eq)

    @property
    def problem(self) -> Problem:
        return self.likelihood.problem

    def but(self, **changes: Any) -> "Objective":
        """A copy with some attributes changed, which shares the work done on the data."""
        changed = copy(self)
        vars(changed).update(changes)
        changed._forget()
        return changed

    def with_tails(self, tails: Tails) -> "Objective":
        return self.but(likelihood=self.likelihood.with_tails(tails))

    def on(self, problem: Problem) -> "Objective":
        """The same criterion for other data."""
        return Objective(problem, self.reml, self.prior)

    @property
    def approximate_hessian(self) -> Array:
        """Which coordinates `newton` does not give the true Hessian among."""
        return self.likelihood.approximate_hessian(self.reml)

    def chart(self, point: Point) -> Chart:
        """Unconstrained coordinates around a point. Its ``move(step)`` gives another point."""
        return Chart(self.problem, point)

    def fixed_information(self, point: Point) -> Array:
        """J, with a prior's precision included."""
        information = self._informations.get(
            point, lambda: self.likelihood.fixed_information(point)
        )
        return information + self.prior.fixed_precision(point) if self.prior else information

    def information_slopes(self, chart: Chart, which: Array) -> Array:
        """The derivatives of J in the coordinates listed, at a chart's centre."""
        slopes = None if self.prior else self.likelihood.information_slopes(chart.centre)
        if slopes is not None:
            return slopes[which - chart.layout.fixed.stop] * chart.slopes()[which, None, None]
        return chart.differences(
            lambda step: self.fixed_information(chart.move(step)), np.zeros(chart.size), which, 3e-4
        )

    def _adjustment(self, point: Point) -> float:
        """-log|J|/2 + p log(2 pi)/2, with J in the user's units."""
        lower = np.linalg.cholesky(self.fixed_information(point))
        constant = self.problem.units.log_determinant + len(lower) * np.log(2 * np.pi) / 2
        return float(constant - np.log(np.diag(lower)).sum())

    def _prior_and_penalty(self, point: Point) -> float:
        log_prior = self.prior.log_density(point) if self.prior else 0.0
        return log_prior - self.penalty(point) if self.penalty else log_prior

    def _value(self, point: Point) -> float:
        try:
            with np.errstate(all="ignore"):
                value = self.likelihood.value(point) + self._prior_and_penalty(point)
                if self.reml:
                    value += self._adjustment(point)
        except np.linalg.LinAlgError:
            return -np.inf
        return value if math.isfinite(value) else -np.inf

    def value(self, point: Point) -> float:
        """The objective at a point, or minus infinity where it cannot be computed."""
        return self._values.get(point, lambda: self._value(point))

    def refined(self, point: Point) -> "Objective":
        """With any numerical integration accurate near a point: itself, if it is already."""
        finer = self.likelihood.refined(point)
        return self if finer is self.likelihood else self.but(likelihood=finer)

    def _restriction(self, point: Point) -> Array | None:
        if not self.reml:
            return None
        return np.linalg.inv(np.linalg.cholesky(self.fixed_information(point))).T

    def score(self, point: Point, with_fixed: bool = True) -> Array:
        """The gradient in the order of the layout, without any prior or penalty."""
        return self.likelihood.score(point, self._restriction(point), with_fixed)

    def _cheap_terms(self, chart: Chart, point: Point) -> Callable[[Array], float] | None:
        """The prior and the penalty near a point, whose derivatives are taken by differences."""
        prior = self.prior
        if prior is None and self.penalty is None:
            return None
        if prior is None:
            return lambda step: self._prior_and_penalty(chart.move(step))
        covariance = invert_positive(self.fixed_information(point))

        def terms(step: Array) -> float:
            moved = chart.move(step)
            in_adjustment = (covariance * prior.fixed_precision(moved)).sum() / 2
            return self._prior_and_penalty(moved) - in_adjustment

        return terms

    def gradient(self, chart: Chart, step: Array | None = None, with_fixed: bool = True) -> Array:
        """The gradient in a chart's coordinates, at its centre or at `step`."""
        if step is None:
            return self.gradient_at(chart.centre, chart, np.zeros(chart.size), with_fixed)
        return self.gradient_at(chart.move(step), chart, step, with_fixed)

    def gradient_at(
        self, point: Point, chart: Chart, step: Array, with_fixed: bool = True
    ) -> Array:
        """The same, at a point that `step` has led to."""
        gradient = chart.gradient(step, point, self.score(point, with_fixed))
        if terms := self._cheap_terms(chart, point):
            gradient += chart.differences(terms, step)
        return gradient

    def newton(self, chart: Chart) -> tuple[Array, Array]:
        """The gradient at a chart's centre, and the Hessian or a cheap approximation to it."""
        gradient, hessian = self._newtons.get(chart.centre, lambda: self._newton(chart))
        return gradient.copy(), hessian.copy()

    def _newton(self, chart: Chart) -> tuple[Array, Array]:
        gradient, hessian = self.likelihood.newton(chart, self._restriction(chart.centre))
        if terms := self._cheap_terms(chart, chart.centre):
            origin = np.zeros(chart.size)
            gradient += chart.differences(terms, origin)
            hessian += chart.second_differences(terms)
        return gradient, hessian

    def hessian(
        self, chart: Chart, gradient: Array, cheap: Array, wanted: Array | None = None
    ) -> Array:
        """The true Hessian, from what `newton` gave: in closed form, or by differences.

        `wanted` says which coordinates to make exact, if not all that need it.
        """
        approximate_hessian = self.approximate_hessian
        columns = np.flatnonzero(
            approximate_hessian if wanted is None else approximate_hessian & wanted
        )
        if not len(columns):
            return cheap
        key = chart.centre, columns.tolist()
        return self._hessians.get(
            key, lambda: self._with_exact_rows(chart, gradient, cheap, columns)
        ).copy()

    def peaks_at_kink(self, chart: Chart) -> Array:
        """The correlation parameters from which the objective falls both ways in straight lines."""
        errors, peaks = self.problem.errors, np.zeros(chart.size, bool)
        if not has_kinks(errors.correlation):
            return peaks
        indices, top = np.arange(chart.size), self.value(chart.centre)
        for k in indices[chart.layout.errors][errors.serial_part]:
            steps = _BESIDE_KINK * np.outer([-2, -1, 1, 2], indices == k)
            falls = np.array([top - self.value(chart.move(step)) for step in steps])
            near, far = falls[1] + falls[2], falls[0] + falls[3]
            peaks[k] = (falls > 0).all() and abs(far - 2 * near) < 0.2 * near
        return peaks

    def _with_exact_rows(
        self, chart: Chart, gradient: Array, cheap: Array, columns: Array
    ) -> Array:
        with_fixed = not isinstance(self.likelihood, ClosedForm)  # whose rows for them are exact
        lengths = self.likelihood.difference_steps(np.diag(cheap))
        if (np.abs(chart.centre.errors[self.problem.errors.serial_part]) > _FAR_OUT).any():
            lengths = np.maximum(lengths, 1e-3)  # a nearly singular R costs the gradient digits
        closed = None
        if self.prior is None and self.penalty is None:
            closed = self.likelihood.exact_hessian(chart, self._restriction(chart.centre), cheap)
        hessian = cheap.copy() if closed is None else closed
        differenced = columns if closed is None else columns[columns >= chart.layout.shapes.start]
        slopes = forward_jacobian(
            lambda step: self.gradient(chart, step, with_fixed),
            np.zeros(chart.size),
            gradient,
            inward(lengths, chart.upper),
            differenced,
        )
        rows = with_fixed | (np.arange(chart.size) >= chart.layout.fixed.stop)
        hessian[np.ix_(rows, differenced)] = slopes.T[rows]
        if closed is not None:
            hessian[differenced] = hessian[:, differenced].T
        exact = hessian[:, columns]
        hessian[columns] = exact.T
        hessian[columns[:, None], columns] = (exact[columns] + exact[columns].T) / 2
        return hessian
