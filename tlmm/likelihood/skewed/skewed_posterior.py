"""The effects and weights given the data under `SkewT`. See `families.skew_t` for the notation.

Given t and tau a subject is normal, and the mean of its effects is linear in t. The slopes are the
effects' *loadings*.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import special

from tlmm.families import skew_t
from tlmm.families.subject_tails import SkewSubjectTails
from tlmm.likelihood.closed_form.general_kernel import Conditional
from tlmm.likelihood.closed_form.subject_posterior import SubjectPosterior
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Distances, Uncertainty
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Term


def symmetric_twin(problem: Problem, point: Point) -> tuple[Problem, Point]:
    """The t model that gives every even function of the residuals, such as a distance, its law."""
    shift = skew_t.mean_of_half_t(point.shape[0]) * point.skew @ problem.terms[-1].Z
    return problem.but(y=problem.y + shift, tails=problem.tails.symmetric), point.unskewed()


class SkewedPosterior(SubjectPosterior):
    """A `Posterior`. Its `factors` and `joint_scale` are of the effects' normal part alone.

    Attributes
    ----------
    spread : array
        The scale of each subject's t, yet to be divided by its weight.
    """

    def __init__(self, problem: Problem, point: Point) -> None:
        assert isinstance(problem.tails, SkewSubjectTails)
        twin, self._twin_point = symmetric_twin(problem, point)
        state = Conditional(twin, point)
        super().__init__(state, problem.tails.symmetric)
        self.skew = point.skew
        r = state.response
        self._a = a = state.split(state.whitening.apply(point.skew @ problem.terms[-1].Z)[None])
        products = np.sum([state.pair(r, r), state.pair(r, a), state.pair(a, a)], axis=(1, 2))
        density = skew_t.SkewDensity(products, problem.sizes, point.shape[0])
        self.distance, self._half_t = density.distance, density.half_t()
        gradient, _, hessian, _ = density.derivatives(with_kappa=False)
        self._weights, self._weight_variances = -2 * gradient[0], 4 * hessian[0, 0]
        self.spread = np.maximum(-2 * gradient[2] - gradient[1] ** 2 / self._weights, 0)

    @cached_property
    def loadings(self) -> list[Array]:
        """For each term: (columns, levels)."""
        pairs = zip(self.factors, self._a.effects, strict=True)
        loadings = [-factor @ u[0] for factor, u in pairs]
        loadings[-1] += self.skew[:, None]
        return loadings

    def _times_loadings(self, of_subjects: Array) -> list[Array]:
        pairs = zip(self.loadings, self.problem.owners, strict=True)
        return [loading * owner.broadcast(of_subjects)[..., None, :] for loading, owner in pairs]

    @cached_property
    def effects(self) -> list[Array]:
        of_t = self._times_loadings(self._half_t.mean)
        parts = zip(self.factors, self.state.response.effects, of_t, strict=True)
        effects = [factor @ u[0] + part for factor, u, part in parts]
        effects[-1] -= skew_t.mean_of_half_t(self.shape[0]) * self.skew[:, None]
        return effects

    @cached_property
    def _fixed_with_a(self) -> Array:
        """X' S^-1 a for each subject."""
        return np.sum(self.state.pair(self.state.fixed, self._a), axis=0)

    @property
    def sensitivity(self) -> list[Array]:
        of_t = self._times_loadings(self.spread * self._fixed_with_a)
        return [normal + part for normal, part in zip(super().sensitivity, of_t, strict=True)]

    def skew_loading(self, terms: Sequence[Term], unseen: Term | None = None) -> Array:
        pairs = zip(terms, self.loadings, strict=True)
        of_seen = np.sum([term.expand(loading) for term, loading in pairs], axis=0)
        return of_seen if unseen is None else of_seen + self.skew @ unseen.Z

    def skew_scale(self) -> Array:
        roots = np.diag(np.sqrt(self.spread / self._weights))
        parts = zip(self.problem.units.random, self.loadings, self.problem.owners, strict=True)
        slopes = np.hstack(
            [
                owner.broadcast(roots) * of_effect
                for transform, loadings, owner in parts
                for of_effect in transform @ loadings
            ]
        )
        return slopes.T @ slopes

    def effect_scale(self, terms: Sequence[Term]) -> Array:
        assert terms[-1].grouping is not None
        spread = terms[-1].grouping.broadcast(self.problem.owners[-1].broadcast(self.spread))
        return super().effect_scale(terms) + self.skew_loading(terms) ** 2 * spread

    def subject_weights(self) -> Array:
        return self._weights

    def subject_information(self, subjects: slice) -> Array:
        along = (self._fixed_with_a * np.sqrt(self.spread * self._weights))[:, subjects].T
        return super().subject_information(subjects) - along[:, :, None] * along[:, None]

    def distances(self) -> Distances:
        return SubjectPosterior(Conditional(self.problem, self._twin_point), self.tails).distances()

    def weights(self, alpha: float) -> Array:
        """The limits are those of the gamma law with the weight's mean and variance."""
        if not self.shape[0]:
            return np.ones((3, len(self._weights)))
        power = self._weights**2 / np.maximum(self._weight_variances, 1e-12 * self._weights**2)
        limits = special.gammaincinv(power, np.array([[alpha / 2], [1 - alpha / 2]]))
        return np.vstack([self._weights, limits * self._weights / power])

    def half_t_of(self, subject: Array) -> skew_t.HalfT:
        """For these subjects, of which -1 is a new one."""
        pairs = zip(self._half_t, skew_t.new_subject(self.shape[0], 1), strict=True)
        return skew_t.HalfT(*(np.append(seen, new)[subject] for seen, new in pairs))

    def predictive(self, uncertainty: Uncertainty, probability: Array) -> tuple[Array, Array]:
        subject, loading = uncertainty.subject, uncertainty.skew + 0 * probability
        of_t = loading**2 * np.append(self.spread, skew_t.HALF_NORMAL_VARIANCE)[subject]
        normal = np.maximum(uncertainty.residual - of_t * (subject >= 0), 0)
        root = np.sqrt(
            (normal + of_t) / np.append(self._weights, 1)[subject] + uncertainty.estimates
        )
        half_t = self.half_t_of(subject)
        return root, skew_t.sum_quantile(
            half_t, loading, normal, uncertainty.estimates, probability
        )

    def draw_shared(
        self, uncertainty: Uncertainty, uniform: Callable[[], Array]
    ) -> tuple[Array | float, Array]:
        centred, weights = self.half_t_of(uncertainty.subject).draw(uniform(), uniform())
        return uncertainty.skew * centred, weights
