"""The exact likelihood of one grouping factor with few effects, by adaptive quadrature.

Each subject's grid is centred and scaled on its normal approximation, and is refined until that
subject's likelihood stops changing.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from tlmm.families.row_tails import RowTails
from tlmm.families.rows.row_terms import RowFunctions
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.integrated import louis, sites
from tlmm.likelihood.integrated.nodes import MOST_EFFECTS, Nodes, Placement, finest_level
from tlmm.likelihood.integrated.row_form import RowForm
from tlmm.likelihood.integrated.row_model import Moments, RowModel
from tlmm.likelihood.integrated.row_posterior import IntegratedPosterior
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Accuracy
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Term

_HERMITE_NODES = 8  # for the normal approximation, which only places the grid
_PLACING_TOLERANCE = 0.01
_PLACING_STEPS = 10
_CHEAP = {1: 20_000, 2: 1000}  # rows, by the number of effects
_LONG_SUBJECT = 200  # rows, from which the bound is as good as a grid and far cheaper


def applies(problem: Problem) -> bool:
    if not problem.nested or len(problem.terms) != 1:
        return False
    (term,) = problem.terms
    if term.width > 1 and np.median(problem.sizes) >= _LONG_SUBJECT:
        return False
    return term.n_levels == problem.n_subjects and term.width <= MOST_EFFECTS


class Integral(IntegratedPosterior):
    """The likelihood at one point, and the law of the effects on the grids as a `Posterior`.

    `remainder` is what the next finer grid added to each subject's share when it was last tried.
    """

    def __init__(self, placement: Placement, levels: Array, remainder: Array) -> None:
        super().__init__(placement.q)
        self.placement = placement
        self.levels = levels
        self.remainder = remainder
        self.hessian: Array | None = None

    def log_integrals(self, levels: Array, subjects: Array | None = None) -> Array:
        """For all subjects, or NaN for all but some."""
        logs = np.full(self.problem.n_subjects, np.nan)

        def of_batch(nodes: Nodes) -> None:
            logs[nodes.subjects] = nodes.log_integrals

        self.placement.each_batch(of_batch, levels, subjects)
        return logs

    @cached_property
    def logs(self) -> Array:
        return self.log_integrals(self.levels)

    @property
    def value(self) -> float:
        return float((self.logs + self.remainder).sum()) + self.q.model.log_jacobian

    def gather(self, shares: Array | None = None) -> None:
        """One pass over the nodes, for the moments and, given the subjects' shares, the Hessian."""
        problem, width = self.problem, self.placement.term.width
        rows = np.empty((problem.n_values, 1 + width))  # E[psi (1, z)]
        effects = np.empty((problem.n_subjects, width, 1 + width))  # the same for u's own psi
        self._basis = np.empty((problem.n_subjects, 1 + width, 1 + width))
        shape_scores = np.zeros((len(self.point.shape), problem.n_subjects))
        of_errors, of_effects = np.split(shape_scores, [len(problem.tails.law.parameters)])
        second = None if shares is None else louis.Louis(self.placement, shares)
        logs = np.empty(problem.n_subjects)

        def of_batch(nodes: Nodes) -> Array | float:
            logs[nodes.subjects] = nodes.log_integrals
            rows[nodes.rows] = nodes.with_basis(nodes.influence)
            effects[nodes.subjects] = nodes.with_basis(nodes.effect_influence)
            self._basis[nodes.subjects] = nodes.basis_moments
            of_errors[:, nodes.subjects] = np.einsum(
                "kmn,mn->km", nodes.shape_totals, nodes.probabilities
            )
            if self.q.model.has_t_effects:
                of_effects[:, nodes.subjects] = nodes.mean(nodes.effect_shape_scores()).sum(axis=-1)
            return 0.0 if second is None else second.of_batch(nodes)

        of_batches = sum(self.placement.each_batch(of_batch, self.levels))
        self.logs = logs
        following = self._following(rows.T, effects)
        roots = problem.subjects.broadcast(self.placement.effects[..., 1:].transpose(1, 2, 0))
        covariances = np.einsum("jkn,kn->jn", roots, following[1:])
        self._moments = Moments(self.q.means, following[0], [covariances], shape_scores)
        if second is not None:
            self.hessian = second.hessian(of_batches, following.T, self._basis, self._moments)

    def _following(self, rows: Array, effects: Array) -> Array:
        """The rows' moments that give the derivatives of a sum whose nodes follow the parameters.

        Integrating by parts, E[(C'psi - psi_u)(1, z)] + [0, S^-T] is zero. What the grid leaves of
        it is taken off the rows' moments, as a shift and a stretch of the nodes would.
        """
        q, subjects, design = self.q, self.problem.subjects, self.placement.term.Z
        root = self.placement.effects[..., 1:]
        defect = subjects.sum(design[:, None] * rows).transpose(2, 0, 1) - effects
        defect[..., 1:] += np.linalg.inv(root).swapaxes(1, 2)
        by_row = subjects.broadcast(defect.transpose(1, 2, 0))
        return rows - q.weights * np.einsum("jn,jkn->kn", q.row_covariances[0], by_row)

    @property
    def moments(self) -> Moments:
        if not hasattr(self, "_moments"):
            self.gather()
        return self._moments

    @cached_property
    def effect_moments(self) -> tuple[Array, Array]:
        """The mean and the covariance of each subject's u."""
        centres, placed = self.moments.means[0].T, self.placement.effects
        root, mean_z = placed[..., 1:], self._basis[:, 1:, :1]
        covariance_z = self._basis[:, 1:, 1:] - mean_z * mean_z.swapaxes(1, 2)
        return centres + (root @ mean_z)[..., 0], root @ covariance_z @ root.swapaxes(1, 2)

    @property
    def means(self) -> list[Array]:
        return [self.effect_moments[0].T]

    @cached_property
    def sensitivity(self) -> list[Array]:
        """Minus the covariance of the effects with the score of the fixed effects."""
        moments, subjects = self.moments, self.problem.subjects
        shift = subjects.broadcast(self.means[0] - moments.means[0])
        covariances = moments.covariances[0] - shift * moments.influence
        return [-self.factors[0] @ subjects.sum(self.q.model.X[:, None] * covariances)]

    def effect_scale(self, terms: Sequence[Term]) -> Array:
        term = terms[0].times(self.factors[0])
        assert term.grouping is not None
        covariances = self.effect_moments[1][term.grouping.codes]
        return np.einsum("jn,njk,kn->n", term.Z, covariances, term.Z)

    def joint_scale(self) -> Array:
        covariances = self.effect_moments[1].transpose(1, 2, 0)
        return sparse.bmat(
            [[sparse.diags(vector) for vector in row] for row in covariances]
        ).toarray()

    @cached_property
    def weight_moments(self) -> Array:
        problem = self.problem
        of_rows = np.empty((2, problem.n_values))
        of_effects = np.empty((2, problem.n_subjects, self.placement.term.width))

        def of_batch(nodes: Nodes) -> None:
            of_rows[:, nodes.rows], of_effects[:, nodes.subjects] = nodes.weight_moments()

        self.placement.each_batch(of_batch, self.levels)
        return np.hstack([of_rows, of_effects.swapaxes(1, 2).reshape(2, -1)])

    def row_means(self, functions: RowFunctions, *columns: Array) -> Array:
        def of_batch(nodes: Nodes) -> tuple[Array, Array]:
            further = (column[nodes.rows.ravel(), None] for column in columns)
            vectors = functions(nodes.density, nodes.errors, *further)
            means = np.array([nodes.mean(vector) for vector in vectors])
            return nodes.rows[nodes.real], means[:, nodes.real]

        rows, means = zip(*self.placement.each_batch(of_batch, self.levels), strict=True)
        return np.hstack(means)[:, np.argsort(np.concatenate(rows))]


class Quadrature(RowForm[Integral]):
    """A `Likelihood`. Its grids start coarse, and are chosen afresh wherever it is refined."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._width = problem.terms[0].width
        self._is_cheap = problem.n_values <= _CHEAP.get(self._width, 0)
        self._first_level = 4 if self._width == 1 else 1  # that may be trusted on its own
        self._coarsest = np.full(problem.n_subjects, self._first_level if self._is_cheap else 0)
        self._levels = self._coarsest
        self._remainder = np.zeros(problem.n_subjects)
        self._held_sites: tuple[Array | None, Array | None] = None, None  # and their response
        # Each subject's last change, if it reached the finest grid.
        self.unresolved = np.zeros(problem.n_subjects)
        # The change in one subject's log-likelihood that is taken as none.
        self._tolerance = np.clip(3e-8 * problem.n_subjects, 3e-6, 3e-4)
        self.noise = 0.02 * self._tolerance * np.sqrt(problem.n_subjects)

    def _integrate(self, model: RowModel) -> Integral:
        """Near where the grids were chosen they keep their sites, so that the value is smooth."""
        y, held = self._held_sites
        if y is self.problem.y and self._is_near_refined(model.point):
            q = sites.starting_at(model, held, _HERMITE_NODES)
        else:
            start = self._starting(model, _HERMITE_NODES)
            q = sites.improved(start, _PLACING_TOLERANCE, _PLACING_STEPS)
        return Integral(Placement(q), self._levels, self._remainder)

    def _on_best_modes(self, state: Integral) -> Integral:
        """A grid may sit on a minor mode where it takes half of a subject's rows for outliers."""
        problem = self.problem
        if (2 * problem.subjects.sum(1.0 * (state.q.curvature < 0)) < problem.sizes).all():
            return state
        q = sites.retried(state.q, _PLACING_TOLERANCE, _PLACING_STEPS, margin=0.5)
        return state if q is state.q else Integral(Placement(q), self._coarsest, self._remainder)

    def _choose_nodes(self, state: Integral, importance: Array | float) -> Integral:
        """A subject keeps the first grid that the next finer one agrees with.

        Two grids can agree by chance, so where it costs little the one after that must agree too.
        Elsewhere a subject goes back to Gauss and Hermite's few nodes if they agree by a wide
        margin, since their error changes more from point to point.
        """
        state, levels = self._on_best_modes(state), np.full(len(self._levels), self._first_level)
        is_rough = state.levels is self._coarsest
        rough = state.logs if is_rough else state.log_integrals(self._coarsest)
        logs = rough.copy() if self._is_cheap else state.log_integrals(levels)
        changes = np.zeros(len(levels))
        finest = finest_level(self._width)
        for ahead in (1, 2) if self._is_cheap else (1,):
            subjects = np.flatnonzero(levels + ahead <= finest)
            while len(subjects):
                changes[subjects] = (state.log_integrals(levels + ahead, subjects) - logs)[subjects]
                subjects = subjects[np.abs(changes * importance)[subjects] > self._tolerance]
                levels[subjects] += ahead
                logs[subjects] += changes[subjects]
                changes[subjects] *= levels[subjects] == finest
                subjects = subjects[levels[subjects] + ahead <= finest]
        if not self._is_cheap:
            from_rough = logs + changes - rough
            back = np.abs(from_rough * importance) <= self._tolerance / 30
            back &= levels == self._first_level
            levels[back], logs[back], changes[back] = 0, rough[back], from_rough[back]
        self._levels, self._held_sites = levels, (self.problem.y, state.q.sites)
        self._remainder = changes * (levels < finest)
        self.unresolved = np.abs(changes) * (levels == finest)
        refined = Integral(state.placement, levels, self._remainder)
        refined.logs = logs
        return refined

    def _has_true_hessian(self) -> bool:
        tails = self.problem.tails
        return isinstance(tails, RowTails) and not tails.has_t_effects

    def _true_derivatives(self, chart: Chart) -> tuple[Array, Array]:
        point, state = chart.centre, self.at(chart.centre)
        if state.hessian is None:
            state.gather(np.ones(self.problem.n_subjects))
        assert state.hessian is not None
        gradient = chart.gradient(np.zeros(chart.size), point, self.score(point, None))
        return gradient, louis.in_chart(chart, gradient, state.hessian)

    def accuracy(self, point: Point) -> Accuracy:
        return Accuracy.of_quadrature(float(self.unresolved.sum()), self.noise)

    def posterior(self, point: Point) -> Integral:
        return self.at(point)
