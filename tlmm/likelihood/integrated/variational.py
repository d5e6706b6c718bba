"""The Gaussian variational bound on the likelihood, for any design (Ormerod and Wand, 2012).

Since q is at its maximum, the bound's gradient in the parameters needs no derivative of q.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from tlmm.families.rows.row_terms import RowFunctions, RowTerms
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.integrated import bound_hessian, sites
from tlmm.likelihood.integrated.approximation import Approximation, shape_scores
from tlmm.likelihood.integrated.row_form import RowForm
from tlmm.likelihood.integrated.row_model import Moments, RowModel
from tlmm.likelihood.integrated.row_posterior import IntegratedPosterior
from tlmm.likelihood.point import Point
from tlmm.likelihood.protocol import Accuracy
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Term

# What the sites may leave of a subject's bound, or of the gain that a new point first showed.
_TOLERANCE, _REDUCTION = 1e-11, 1e-7
_ROUGH_TOLERANCE, _ROUGH_REDUCTION = 1e-5, 1e-4  # until the bound is refined
_MOST_STEPS = 100
_MOST_NODES = 128
_NODES_TOLERANCE = 1e-4  # the change in the bound at which there are enough nodes
_FEW_ROWS = 3  # for each effect of a level


def _weight_moments(density: RowTerms, values: Array) -> Array:
    return density.weight_moments(values)


class Bound(IntegratedPosterior):
    """The bound at one point, and its q as a `Posterior`."""

    @property
    def logs(self) -> Array:
        """Each subject's share of the bound, but for the Jacobian."""
        return self.q.bounds

    @cached_property
    def value(self) -> float:
        return float(self.logs.sum()) + self.q.model.log_jacobian

    @property
    def means(self) -> list[Array]:
        return self.q.means

    @cached_property
    def moments(self) -> Moments:
        q, count = self.q, self.problem.n_values
        of_errors = self.problem.subjects.sum(q.shape_scores)
        of_effects = np.zeros(self.problem.n_subjects)
        if q.model.has_t_effects:
            of_effects = q.by_subject(np.append(np.zeros(count), q.expect(shape_scores, True)))
        # By Stein's identity, a row's psi has the covariance -W Omega c with the effects.
        covariances = [-q.curvature[:count] * covariance for covariance in q.row_covariances]
        in_shape = np.vstack([of_errors, of_effects])
        return Moments(q.means, q.influence[:count], covariances, in_shape)

    @property
    def sensitivity(self) -> list[Array]:
        return self.q.effects.sensitivity

    def effect_scale(self, terms: Sequence[Term]) -> Array:
        return self.q.effects.effect_scale(terms)

    def joint_scale(self) -> Array:
        return self.q.effects.joint_scale()

    @cached_property
    def weight_moments(self) -> Array:
        kinds = (False, True) if self.q.model.has_t_effects else (False,)
        return np.hstack([self.q.expect(_weight_moments, of_effects) for of_effects in kinds])

    def row_means(self, functions: RowFunctions, *columns: Array) -> Array:
        return self.q.expect(functions, columns=columns)


class Variational(RowForm[Bound]):
    """A `Likelihood`."""

    _n_nodes = 12

    def _integrate(self, model: RowModel) -> Bound:
        start = self._starting(model, self._n_nodes)
        if self._refined_at is None:
            return Bound(sites.improved(start, _ROUGH_TOLERANCE, _MOST_STEPS, _ROUGH_REDUCTION))
        return Bound(sites.improved(start, _TOLERANCE, _MOST_STEPS, _REDUCTION))

    def _has_true_hessian(self) -> bool:
        return bound_hessian.applies(self.problem)

    def _true_derivatives(self, chart: Chart) -> tuple[Array, Array]:
        hessian = bound_hessian.bound_hessian(self.at(chart.centre).q)
        return chart.at_centre(self.score(chart.centre, None), hessian)

    def _choose_nodes(self, state: Bound, importance: Array | float) -> Bound:
        """Double the nodes until the bound stops changing, and try the sites afresh."""
        q, model = state.q, state.q.model
        while 2 * self._n_nodes <= _MOST_NODES:
            finer = Approximation(model, q.sites, 2 * self._n_nodes)
            if abs(finer.bounds.sum() - q.bounds.sum()) < _NODES_TOLERANCE:
                break
            q, self._n_nodes = finer, finer.n_nodes
        if model.terms and not self.problem.tails.is_normal_at(model.point.shape):
            q = sites.retried(q, 1e-3, _MOST_STEPS)
        q = sites.improved(q, _TOLERANCE, _MOST_STEPS)
        return state if q is state.q else Bound(q)

    def accuracy(self, point: Point) -> Accuracy:
        model = self.at(point).q.model
        present = [bool(scale.roots.any()) for scale in point.scales]
        rows_are_normal = model.density.is_normal and np.all(model.rows.counted)
        if model.effect_density.is_normal and (rows_are_normal or not any(present)):
            return Accuracy("exact")
        thin = [
            k
            for k, term in enumerate(self.problem.terms)
            if present[k] and term.grouping is not None
            if np.median(np.bincount(term.grouping.codes)) < _FEW_ROWS * term.width
        ]
        return Accuracy("a variational lower bound", is_bound=True, thin_terms=tuple(thin))

    def posterior(self, point: Point) -> Bound:
        return self.at(point)
