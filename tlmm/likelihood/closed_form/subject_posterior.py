"""The effects and weights given the data, where each subject has one weight.

Given its weight tau, a subject is normal. Its effects then have the normal model's mean, and the
normal model's covariance divided by tau.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from tlmm.errors import ModelError
from tlmm.families.rows.density import RowDensity
from tlmm.families.rows.student_rows import student_rows
from tlmm.families.subject_tails import SubjectTails
from tlmm.likelihood.closed_form.general_kernel import Conditional
from tlmm.likelihood.normal_effects import NormalEffects
from tlmm.likelihood.protocol import Distances, SymmetricPosterior, Uncertainty, inflation
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Term
from tlmm.numerics.differences import derivative

_STEP = 1e-4  # in the log of Psi


class SubjectPosterior(SymmetricPosterior):
    """A `Posterior`.

    Attributes
    ----------
    distance, sizes : array
        What the law of each subject's weight depends on.
    distance_parts : array
        Each subject's squared distance in its errors, and in its effects.
    """

    def __init__(self, state: Conditional, tails: SubjectTails) -> None:
        self.state, self.tails = state, tails
        self.problem, self.shape = state.problem, state.point.shape
        self.factors = state.factors
        self.distance = state.distance
        self.sizes = self.problem.sizes
        self.distance_parts = state.distance_parts
        self._normal = NormalEffects(state, state.solver)

    @cached_property
    def effects(self) -> list[Array]:
        pairs = zip(self.factors, self.state.response.effects, strict=True)
        return [factor @ u[0] for factor, u in pairs]

    @property
    def sensitivity(self) -> list[Array]:
        return self._normal.sensitivity

    def effect_scale(self, terms: Sequence[Term]) -> Array:
        return self._normal.effect_scale(terms)

    def joint_scale(self) -> Array:
        return self._normal.joint_scale()

    def _each(self, method: Callable[..., Array], *columns: Array) -> Array:
        return self.tails.each(method, self.shape, self.tails.group, *columns)

    def subject_weights(self) -> Array:
        return self.tails.slopes(self.distance, self.sizes, self.shape).weight

    def subject_variances(self) -> Array:
        """As for a gamma weight, which the t's is. Where that has no such mean, it is cut short."""
        slopes = self.tails.slopes(self.distance, self.sizes, self.shape)
        squared_variation = np.minimum(4 * slopes.curvature / slopes.weight**2, 0.5)
        return 1 / (self.subject_weights() * (1 - squared_variation))

    def row_weights(self) -> None:
        return None

    def score_inflation(self) -> float:
        """The weighted distances sum to the number of values at an ML fit, and to less by REML."""
        if self.tails.is_normal_at(self.shape):
            return 1.0
        distance, sizes = self.distance, self.sizes
        slopes = self.tails.slopes(distance, sizes, self.shape)
        residual_share = slopes.weight @ distance / sizes.sum()
        variance = slopes.weight**2 @ distance / residual_share
        return inflation(variance, slopes.weight @ sizes - 4 * slopes.curvature @ distance)

    def effect_weights(self) -> list[Array]:
        """All the effects of one subject share its weight."""
        of_values = self.problem.subjects.broadcast(self.subject_weights())
        weights = []
        for term in self.problem.terms:
            weights.append(np.ones((term.width, term.n_levels)))
            if term.grouping is not None:
                weights[-1][:, term.grouping.codes] = of_values
        return weights

    def subject_information(self, subjects: slice) -> Array:
        weights = self.subject_weights()[subjects]
        return self._normal.subject_information(subjects) * weights[:, None, None]

    def beyond_limits(self, strict: bool = False) -> Array:
        return np.zeros(self.problem.n_values)

    def _part_pvalues(self) -> Array:
        """For the errors' and the effects' distances, each matched in two moments to a distance.

        With H the matrix that takes whitened values to their fitted effects, each part is a sum of
        squares weighted by the eigenvalues of I - H or of H. tr H(I - H) is the slope of tr H in
        log Psi.
        """
        problem = self.problem

        def traces(log_stretch: float) -> Array:
            return problem.subjects.sum(self._normal.leverages(np.exp(log_stretch)))

        trace, mixed = traces(0), derivative(traces, _STEP)
        pvalues = np.full((2, problem.n_subjects), np.nan)
        parts = zip(pvalues, self.distance_parts, (problem.sizes - trace, trace), strict=True)
        for vector, distance, mean in parts:
            present = mean > 1e-8
            squares = np.where(present, np.maximum(mean - mixed, mean**2 / problem.sizes), 1)
            mean = np.where(present, mean, 1)
            tail = self._each(self.tails.law.tail, distance * mean / squares, mean**2 / squares)
            vector[present] = tail[present]
        return pvalues

    def distances(self) -> Distances:
        """With no independent subjects the model is normal, and its residuals are studentised."""
        problem, state = self.problem, self.state
        if not problem.nested:
            left = np.maximum(1 - self._normal.leverages(), 1e-12)
            return row_distances(state.response.residuals[0] / np.sqrt(left), student_rows(0.0))
        pvalue = self._each(self.tails.law.tail, self.distance_parts.sum(axis=0), problem.sizes)
        return Distances(True, problem.sizes, self.distance_parts, pvalue, self._part_pvalues())

    def weights(self, alpha: float) -> Array:
        problem = self.problem
        if not problem.nested:
            return np.ones((3, problem.n_values))
        quantile, data = self.tails.law.weight_quantile, (self.distance, self.sizes)
        limits = [
            self._each(quantile, np.full(problem.n_subjects, probability), *data)
            for probability in (alpha / 2, 1 - alpha / 2)
        ]
        return np.array([self.subject_weights(), *limits])

    def _given_subject(
        self, method: Callable[..., Array], uncertainty: Uncertainty, *first: Array
    ) -> Array:
        """A method of the law, given the data of each new value's subject."""
        subject, seen = uncertainty.subject, uncertainty.subject >= 0
        fitted_group = self.tails.codes(self.problem.n_subjects)[subject]
        group = np.where(seen, fitted_group, uncertainty.group)
        distance = seen * self.distance[subject]
        size = seen * self.sizes[subject]
        return self.tails.each(method, self.shape, group, *first, distance, size)

    def predictive(self, uncertainty: Uncertainty, probability: Array) -> tuple[Array, Array]:
        """For the t: nu + n degrees of freedom, and the scale times (nu + d) / (nu + n)."""
        weight = self._given_subject(self.tails.law.mean_weight, uncertainty)
        root = np.sqrt(uncertainty.residual / weight + uncertainty.estimates)
        return root, root * self._given_subject(self.tails.law.quantile, uncertainty, probability)

    def draw_shared(
        self, uncertainty: Uncertainty, uniform: Callable[[], Array]
    ) -> tuple[Array | float, Array]:
        weights = self._given_subject(self.tails.law.weight_quantile, uncertainty, uniform())
        if np.isnan(weights).any():
            raise ModelError(
                f"The family {self.tails.law.name!r} cannot be drawn from given the data. Give it "
                "a method weight_quantile(probability, distance, size, shape)."
            )
        return 0.0, weights


def row_distances(errors: Array, density: RowDensity) -> Distances:
    """For values that are judged one by one."""
    size = np.ones(len(errors), int)
    pvalue = density.pvalues(errors)
    parts = np.array([errors**2, np.zeros(len(size))])
    return Distances(False, size, parts, pvalue, np.array([pvalue, np.full(len(size), np.nan)]))
