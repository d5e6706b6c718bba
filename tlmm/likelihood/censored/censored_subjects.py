"""The multivariate t with censored rows, by one more dimension of quadrature: the subject's weight.

Given its weight tau, a subject is normal once its residuals are multiplied by the root of tau. So a
subject with a censored row is copied once for each node of tau, the copies' likelihoods N(tau) are
those of the censored normal model, and they are summed. The nodes are Gauss and Hermite's, carried
to the law that tau would have after m observed rows at a distance d: Gamma((nu + m)/2, (nu + d)/2).
Then, with t_m the density of those rows,

    L = t_m(d) (2 pi)^(m/2) sum_k w_k exp(d tau_k / 2) N(tau_k),

for any d. It is chosen so that this law has the right mean. Other subjects keep their closed form.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tlmm.families.named_families import NORMAL_ROWS
from tlmm.families.subject_tails import SubjectTails
from tlmm.families.tails import Tails
from tlmm.likelihood.censored.censored_posterior import CensoredPosterior, Mixed
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.closed_form.subject_sum import ClosedForm
from tlmm.likelihood.integrated import louis
from tlmm.likelihood.integrated.adaptive_quadrature import Integral, Quadrature
from tlmm.likelihood.integrated.row_form import RowForm
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Accuracy, Likelihood
from tlmm.likelihood.working_model import WorkingModel
from tlmm.linalg.arrays import Array, ranges
from tlmm.numerics.cache import Cache
from tlmm.numerics.differences import derivative
from tlmm.numerics.quadrature import hermite

FEW_NODES, MANY_NODES = 8, 20
_MOST_NODES = 48
_SMALL = 5000  # values, up to which there is room for that many copies
_NODES_TOLERANCE = 3e-5  # in the log-likelihood
_LEAST_INVERSE_NU = 1e-6  # at zero the nodes would all coincide, and show no slope in kappa
_STEP = 0.01  # in log kappa
_MOST_PLACINGS = 12
_WELL_PLACED = 0.5  # how far the nodes' centre may be from tau's mean, in standard deviations


def with_a_censored_row(problem: Problem) -> Array:
    assert problem.censored is not None
    return problem.subjects.sum(np.abs(problem.censored)) > 0


def node_copies(problem: Problem, n_nodes: int) -> Problem:
    """The normal model of each subject with a censored row, repeated for each node."""
    subjects = np.flatnonzero(with_a_censored_row(problem))
    return problem.take(np.repeat(subjects, n_nodes)).but(tails=NORMAL_ROWS)


def _weight_nodes(kappa: Array, n_observed: Array, distance: Array, n_nodes: int) -> Array:
    """(subjects, nodes)."""
    nodes = hermite(n_nodes)[0]
    powers, back = np.unique((1 / kappa + n_observed) / 2, return_inverse=True)
    lower = special.gammaincinv(powers[:, None], special.ndtr(nodes[nodes < 0]))
    upper = special.gammainccinv(powers[:, None], special.ndtr(-nodes[nodes > 0]))
    return 2 * np.hstack([lower, upper])[back] / (1 / kappa + distance)[:, None]


class _Placing(NamedTuple):
    """Each subject's d, which places its nodes, and the copies' sites at a point nearby."""

    distance: Array
    sites: Array | None = None


class _Mixture:
    """The subjects with a censored row at one point.

    Attributes
    ----------
    tau, probabilities : array
        The nodes, and their probabilities given the data: (subjects, nodes).
    normal, state
        The copies' likelihood, and what it finds at this point.
    """

    def __init__(self, form: "CensoredSubjects", point: Point, placing: _Placing) -> None:
        copies, distance = form.copies, placing.distance
        assert isinstance(form.censored.tails, SubjectTails)
        self.tails = form.censored.tails
        self.n_observed = form.n_observed
        self.distance = distance
        self.shape = np.maximum(point.shape, _LEAST_INVERSE_NU)
        self.kappa = self.shape[self.tails.codes(len(distance))]
        self.tau = _weight_nodes(self.kappa, self.n_observed, distance, form.n_nodes)
        self.roots = copies.subjects.broadcast(np.sqrt(self.tau).ravel())
        self.normal = form.normal.on(copies.but(y=copies.y * self.roots, X=copies.X * self.roots))
        self.point = Point(point.beta, point.scales, point.errors, NORMAL_ROWS.values)
        if placing.sites is not None:
            self.normal.suggest(self.point, placing.sites)
        self.state = self.normal.at(self.point)
        self.state.moments  # noqa: B018 - they come in one pass with the logs

        remainder = self.state.remainder if isinstance(self.state, Integral) else 0
        logs = (self.state.logs + remainder).reshape(self.tau.shape)
        logs += distance[:, None] * self.tau / 2
        logs += np.log(hermite(form.n_nodes)[1])
        totals = special.logsumexp(logs, axis=1)
        self.probabilities = np.exp(logs - totals[:, None])
        totals += self.tails.log_density(distance, self.n_observed, self.shape)
        constant = self.n_observed.sum() * np.log(2 * np.pi) / 2
        self.value = float(totals.sum() + constant + self.state.q.model.log_jacobian / form.n_nodes)

    @cached_property
    def _node_distances(self) -> Array:
        """-2 d log N / d tau, which for a subject with no censored row is its distance."""
        model = self.state.q.model
        sums = model.problem.subjects.sum(self.state.moments.influence * model.marginal)
        return sums.reshape(self.tau.shape) / self.tau

    @cached_property
    def matching_distance(self) -> Array:
        """The d for which E[tau] is (nu + m) / (nu + d). It can be negative."""
        weighted = self.probabilities * self.tau
        return (weighted * self._node_distances).sum(axis=1) / weighted.sum(axis=1)

    @property
    def is_well_placed(self) -> bool:
        nu = 1 / self.kappa
        shift = np.log((nu + np.maximum(self.matching_distance, 0)) / (nu + self.distance))
        return not (np.abs(shift) * np.sqrt((nu + self.n_observed) / 2) > _WELL_PLACED).any()

    @property
    def error(self) -> float:
        """Of the sum over the nodes: from the squares of the integrand's last Hermite terms.

        In trials the error was below a thirtieth of those, but 10 kappa^4 times them for a low nu.
        """
        count = self.tau.shape[1]
        degrees = np.array([[count - 2], [count - 1]])
        polynomials = special.eval_hermitenorm(degrees, hermite(count)[0])
        squares = (polynomials @ self.probabilities.T) ** 2 / special.factorial(degrees)
        return float(squares.sum(axis=0) @ np.maximum(10 * self.kappa**4, 1 / 30))

    def _shape_scores(self) -> Array:
        """The derivative of the sum in kappa, with the nodes following it."""

        def nodes(log_ratio: float) -> Array:
            return _weight_nodes(
                self.kappa * np.exp(log_ratio), self.n_observed, self.distance, self.tau.shape[1]
            )

        node_slopes = derivative(nodes, _STEP) / self.kappa[:, None]
        in_tau = (self.distance[:, None] - self._node_distances) / 2
        from_nodes = (self.probabilities * in_tau * node_slopes).sum(axis=1)
        members = self.tails.codes(len(from_nodes)) == np.flatnonzero(self.tails.free)[:, None]
        from_density = self.tails.slopes(self.distance, self.n_observed, self.shape).shape
        return from_density + members * from_nodes

    @cached_property
    def _node_scores(self) -> Array:
        return self.normal.subject_scores(self.point, True).reshape(-1, *self.tau.shape)

    @cached_property
    def scores(self) -> Array:
        """Each subject's, in the order of the layout."""
        return np.vstack(
            [(self._node_scores * self.probabilities).sum(axis=2), self._shape_scores()]
        )

    def effect_scales(self) -> Array:
        """E[tau (u - m)(u - m)'] about m = E[tau u] / E[tau]: (subjects, effects, effects).

        A copy's effects are the subject's, times the root of its tau.
        """
        if not isinstance(self.state, Integral):
            return np.zeros((len(self.tau), 0, 0))
        means, covariances = (
            moment.reshape(*self.tau.shape, *moment.shape[1:])
            for moment in self.state.effect_moments
        )
        roots, masses = np.sqrt(self.tau)[..., None], self.probabilities[..., None]
        centre = (masses * roots * means).sum(axis=1) / (masses * roots**2).sum(axis=1)
        gaps = means - roots * centre[:, None]
        squares = covariances + gaps[..., None] * gaps[..., None, :]
        return (masses[..., None] * squares).sum(axis=1)

    def hessian(self) -> Array:
        """By Louis's identity over the nodes, in a chart's coordinates but for the shape."""
        chart, shares = Chart(self.normal.problem, self.point), self.probabilities.ravel()
        if self.state.hessian is None:
            self.state.gather(shares)
        scores = self._node_scores * chart.slopes()[:, None, None]
        means = (scores * self.probabilities).sum(axis=2)
        centred = (scores - means[..., None]) * np.sqrt(self.probabilities)
        centred = centred.reshape(chart.size, -1)
        return louis.in_chart(chart, means.sum(axis=1), self.state.hessian) + centred @ centred.T

    def fixed_information(self) -> Array:
        """By Louis's identity over the nodes, with each copy's from its normal approximation."""
        q, count = self.state.q, len(self.point.beta)
        row_weights = q.model.problem.subjects.broadcast(self.probabilities.ravel()) * q.weights
        given_tau = q.model.X * row_weights @ q.effects.unexplained.T
        centred = self._node_scores[:count] - self.scores[:count, :, None]
        centred = (centred * np.sqrt(self.probabilities)).reshape(count, self.tau.size)
        return (given_tau + given_tau.T) / 2 - centred @ centred.T


class CensoredSubjects(Likelihood):
    """`form` gives that of `node_copies`.

    REML and Satterthwaite's method rest on the information that uncensored data would hold.
    """

    has_expected_information = False
    resolution = 1e-8

    def __init__(
        self, problem: Problem, form: Callable[[Problem], RowForm[Any]], n_nodes: int = FEW_NODES
    ) -> None:
        self._form = form
        self._is_censored = with_a_censored_row(problem)
        self._set(problem)
        self.n_nodes, self.copies = n_nodes, node_copies(problem, n_nodes)
        self.normal = form(self.copies)
        self.noise = self.normal.noise
        assert problem.censored is not None
        observed = problem.subjects.sum(1.0 * (problem.censored == 0))
        self.n_observed = observed[self._is_censored].astype(int)

    def _set(self, problem: Problem) -> None:
        self.problem = problem
        self.censored = problem.take(np.flatnonzero(self._is_censored))
        self._working = WorkingModel(problem)
        others = np.flatnonzero(~self._is_censored)
        self._others = ClosedForm(problem.take(others)) if len(others) else None
        self._mixtures: Cache[_Mixture] = Cache()

    def with_tails(self, tails: Tails) -> "CensoredSubjects":
        changed = copy(self)
        changed._set(self.problem.but(tails=tails))
        return changed

    def _at(self, point: Point) -> _Mixture:
        return self._mixtures.get(point, lambda: self._well_placed(point))

    def _well_placed(self, point: Point) -> _Mixture:
        y, placing = point.hints.get("placing", (None, None))
        if y is not self.problem.y:
            placing = _Placing(1.0 * self.n_observed)
        for _ in range(_MOST_PLACINGS):
            mixture = _Mixture(self, point, placing)
            placing = _Placing(np.maximum(mixture.matching_distance, 0), mixture.state.q.sites)
            if mixture.is_well_placed:
                break
        point.hints["placing"] = self.problem.y, placing
        return mixture

    def value(self, point: Point) -> float:
        return self._at(point).value + (self._others.value(point) if self._others else 0.0)

    def refined(self, point: Point) -> "CensoredSubjects":
        """First the grids of the effects, and then the nodes of the weight."""
        mixture, finer = self._at(point), self
        importance = np.minimum(0.4 * self.n_nodes * mixture.probabilities.ravel(), 1)
        normal = mixture.normal.refined(mixture.point, importance)
        if normal is not mixture.normal:
            finer = copy(self)
            finer.normal, finer._mixtures = normal, Cache()
            placing = _Placing(mixture.distance, normal.at(mixture.point).q.sites)
            mixture = finer._mixtures.put(point, _Mixture(finer, point, placing))
        most = _MOST_NODES if self.problem.n_values <= _SMALL else MANY_NODES
        if self.n_nodes == most or mixture.error <= max(_NODES_TOLERANCE, self.noise):
            return finer
        count = MANY_NODES if self.n_nodes < MANY_NODES else most
        return CensoredSubjects(self.problem, self._form, count).refined(point)

    def accuracy(self, point: Point) -> Accuracy:
        mixture, last_change = self._at(point), 0.0
        if isinstance(mixture.normal, Quadrature):
            last_change = float(mixture.normal.unresolved @ mixture.probabilities.ravel())
        return Accuracy.of_quadrature(last_change, self.noise)

    def score(self, point: Point, restriction: Array | None, with_fixed: bool = True) -> Array:
        score = self._at(point).scores.sum(axis=1)
        score += self._working.adjustment_score(point, restriction)
        return score + self._others.score(point, None) if self._others else score

    def newton(self, chart: Chart, restriction: Array | None) -> tuple[Array, Array]:
        """The shape's row of the Hessian is what uncensored data would be expected to give."""
        point, layout = chart.centre, chart.layout
        mixture = self._at(point)
        information = ClosedForm(self.censored.but(censored=None)).expected_information(point)
        if not self.problem.terms:
            information[layout.fixed, layout.fixed] = mixture.fixed_information()
        gradient, hessian = chart.at_centre(mixture.scores.sum(axis=1), -information)
        if self.problem.terms:
            hessian[: layout.shapes.start, : layout.shapes.start] = mixture.hessian()
        parts = [(gradient, hessian)]
        if self._others is not None:
            parts.append(self._others.newton(chart, None))
        if restriction is not None:
            parts.append(self._working.adjustment_derivatives(chart, restriction))
        gradients, hessians = zip(*parts, strict=True)
        return np.sum(gradients, axis=0), np.sum(hessians, axis=0)

    def approximate_hessian(self, restricted: bool) -> Array:
        layout = self.problem.layout
        has_closed_form = self._others is None or self._others.kernels[0].exact
        is_true = bool(self.problem.terms) and has_closed_form
        return (np.arange(layout.size) >= layout.shapes.start) | (not is_true)

    def difference_steps(self, curvatures: Array) -> Array:
        return self.normal.difference_steps(curvatures)

    def fixed_information(self, point: Point) -> Array:
        return self._working.information(point)

    def information_slopes(self, point: Point) -> Array | None:
        return self._working.information_slopes(point)

    def expected_information(self, point: Point) -> Array:
        return self._working.expected_information(point)

    def subject_scores(self, point: Point, with_scales: bool) -> Array:
        scores = ClosedForm(self.problem.but(censored=None)).subject_scores(point, with_scales)
        scores[:, self._is_censored] = self._at(point).scores[: len(scores)]
        return scores

    @property
    def _originals(self) -> Array:
        """The problem's value that each of the copies' is a copy of."""
        repeated = np.repeat(np.flatnonzero(self._is_censored), self.n_nodes)
        return ranges(self.problem.starts[repeated], self.problem.sizes[repeated])

    def _mean(self, values: Array, masses: Array) -> Array:
        """Over the nodes, for each of the problem's values. Other subjects' get zero."""
        masses = (masses / masses.sum(axis=1, keepdims=True)).ravel()
        weighted = values * self.copies.subjects.broadcast(masses)
        return np.bincount(self._originals, weighted, self.problem.n_values)

    def mean_scores(self, point: Point) -> Array:
        mixture = self._at(point)
        of_nodes = mixture.normal.mean_scores(mixture.point) * mixture.roots
        return np.where(
            self.problem.subjects.broadcast(self._is_censored),
            self._mean(of_nodes, mixture.probabilities),
            ClosedForm(self.problem.but(censored=None)).mean_scores(point),
        )

    def further_out(self, point: Point, distances: Array) -> Array:
        mixture = self._at(point)
        probability, density = mixture.state.further_out(distances[self._originals] * mixture.roots)
        parts = probability, density * mixture.roots
        return np.array([self._mean(part, mixture.probabilities) for part in parts])

    def posterior(self, point: Point) -> CensoredPosterior:
        problem, mixture = self.problem, self._at(point)
        assert isinstance(problem.tails, SubjectTails)
        beyond = mixture.state.beyond_limits() / mixture.roots
        mixed = Mixed(
            subjects=np.flatnonzero(self._is_censored),
            n_observed=self.n_observed,
            distance=mixture.matching_distance,
            beyond_limits=self._mean(beyond, mixture.probabilities),
            weighted_beyond_limits=self._mean(beyond, mixture.probabilities * mixture.tau),
            curvatures=self._mean(mixture.state.q.curvature, mixture.probabilities),
            effect_scales=mixture.effect_scales(),
        )
        return CensoredPosterior(problem, point, problem.tails, mixed)
