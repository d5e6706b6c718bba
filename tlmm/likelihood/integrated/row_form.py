"""What the variational and the quadrature likelihood share."""

from abc import abstractmethod
from copy import copy
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from tlmm.families.named_families import NORMAL
from tlmm.families.tails import Tails
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.closed_form.subject_sum import ClosedForm
from tlmm.likelihood.integrated.approximation import Approximation, parts_of
from tlmm.likelihood.integrated.average_information import average_information
from tlmm.likelihood.integrated.row_model import Moments, RowModel
from tlmm.likelihood.integrated.sites import starting_at
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Likelihood
from tlmm.likelihood.working_model import WorkingModel
from tlmm.linalg.arrays import Array
from tlmm.numerics.cache import Cache


class Integrated(Protocol):
    """The effects, integrated out at one point."""

    q: Approximation

    @property
    def value(self) -> float: ...

    @property
    def moments(self) -> Moments: ...

    def further_out(self, distances: Array) -> Array: ...


State = TypeVar("State", bound=Integrated)


class _Hint(NamedTuple):
    """The sites found at a point, and the response that they are for."""

    y: Array
    sites: Array


class RowForm(Likelihood, Generic[State]):
    """The part of a `Likelihood` that follows from the moments of the effects given the data."""

    has_expected_information = False
    resolution = 1e-8
    noise = 0.0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._working = WorkingModel(problem)
        self._states: Cache[State] = Cache()
        self._refined_at: Point | None = None

    def on(self, problem: Problem) -> Self:
        """The same form and grids, for a problem with the same rows."""
        changed = copy(self)
        changed.problem = problem
        changed._working = WorkingModel(problem)
        changed._states = Cache()
        return changed

    def with_tails(self, tails: Tails) -> Self:
        return self.on(self.problem.but(tails=tails))

    @abstractmethod
    def _integrate(self, model: RowModel) -> State: ...

    def _starting(self, model: RowModel, n_nodes: int) -> Approximation:
        """From the sites of the point that this one was reached from, if it had the same data."""
        hint = model.point.hints.get("sites")
        count = parts_of(model)[-1].positions.stop
        if hint is None or hint.y is not self.problem.y or hint.sites.shape[1] != count:
            return starting_at(model, None, n_nodes)
        return starting_at(model, hint.sites, n_nodes)

    def suggest(self, point: Point, sites: Array) -> None:
        """Begin from these sites at this point, and at those that are reached from it."""
        point.hints["sites"] = _Hint(self.problem.y, sites)

    def _with_hint(self, point: Point, state: State) -> State:
        self.suggest(point, state.q.sites)
        return state

    def at(self, point: Point) -> State:
        def integrate() -> State:
            return self._with_hint(point, self._integrate(RowModel(self.problem, point)))

        return self._states.get(point, integrate)

    @abstractmethod
    def _choose_nodes(self, state: State, importance: Array | float) -> State:
        """Give this new copy the nodes that are accurate at a state's point, and use them."""

    def _is_near_refined(self, point: Point) -> bool:
        return self._refined_at is not None and self.problem.are_near(point, self._refined_at)

    def refined(self, point: Point, importance: Array | float = 1.0) -> Self:
        """`importance` multiplies each subject's error."""
        if self._is_near_refined(point):
            return self
        finer = copy(self)
        finer._refined_at, finer._states = point, Cache()
        state = finer._choose_nodes(self.at(point), importance)
        finer._states.put(point, finer._with_hint(point, state))
        return finer

    def value(self, point: Point) -> float:
        return self.at(point).value

    def fixed_information(self, point: Point) -> Array:
        return self._working.information(point)

    def information_slopes(self, point: Point) -> Array | None:
        return self._working.information_slopes(point)

    def score(self, point: Point, restriction: Array | None, with_fixed: bool = True) -> Array:
        state = self.at(point)
        of_reml = self._working.adjustment_score(point, restriction)
        return state.q.model.score(state.moments) + of_reml

    def mean_scores(self, point: Point) -> Array:
        state = self.at(point)
        return state.q.model.whitening.apply(state.moments.influence, transpose=True)

    def further_out(self, point: Point, distances: Array) -> Array:
        return self.at(point).further_out(distances)

    def expected_information(self, point: Point) -> Array:
        """There is none in closed form. The average information is as good in large samples."""
        return average_information(self.at(point).q)

    @abstractmethod
    def _has_true_hessian(self) -> bool: ...

    @abstractmethod
    def _true_derivatives(self, chart: Chart) -> tuple[Array, Array]:
        """The gradient and the Hessian at a chart's centre, without REML's term."""

    def newton(self, chart: Chart, restriction: Array | None) -> tuple[Array, Array]:
        if not self._has_true_hessian():
            information = self.expected_information(chart.centre)  # whose pass serves the score too
            return chart.at_centre(self.score(chart.centre, restriction), -information)
        gradient, hessian = self._true_derivatives(chart)
        if restriction is None:
            return gradient, hessian
        in_gradient, in_hessian = self._working.adjustment_derivatives(chart, restriction)
        return gradient + in_gradient, hessian + in_hessian

    def approximate_hessian(self, restricted: bool) -> Array:
        return np.full(self.problem.layout.size, not self._has_true_hessian())

    def exact_hessian(self, chart: Chart, restriction: Array | None, cheap: Array) -> Array | None:
        """Where the family is normal and nothing is censored, it is the normal model's."""
        problem, point = self.problem, chart.centre
        if problem.censored is not None or not problem.tails.is_normal_at(point.shape):
            return None
        normal = ClosedForm(problem.but(tails=NORMAL))
        if not normal.kernels[0].exact:
            return None
        _, of_normal = normal.newton(
            Chart(normal.problem, point.but(shape=NORMAL.values)), restriction
        )
        hessian = cheap.copy()
        hessian[: len(of_normal), : len(of_normal)] = of_normal
        return hessian

    def difference_steps(self, curvatures: Array) -> Array:
        """A hundredth of a standard error, as the score is only as exact as the sites are."""
        return 0.01 / np.sqrt(np.abs(curvatures) + 1)

    def subject_scores(self, point: Point, with_scales: bool) -> Array:
        state = self.at(point)
        return state.q.model.subject_scores(state.moments, with_scales)
