"""What any account of the effects gives where each row has its own weight."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from itertools import compress

import numpy as np
from scipy import special

from tlmm.families.row_tails import RowTails
from tlmm.families.rows.density import RowDensity
from tlmm.families.rows.row_terms import RowFunctions, RowTerms
from tlmm.families.rows.tail_areas import TailArea
from tlmm.likelihood.closed_form.subject_posterior import row_distances
from tlmm.likelihood.integrated.approximation import Approximation
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Distances, SymmetricPosterior, Uncertainty, inflation
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Term
from tlmm.numerics.roots import newton

_NODES = 256  # for the weight of one t variable
_POINTS = 4096  # for those of several
_STEP = 1e-6  # in the standardised error
_BATCH = 1_000_000  # new values times nodes


@cache
def _unit_cube(dimensions: int) -> tuple[Array, Array]:
    """Points and masses for a mean over uniform variables, crowded near 0 by a cube."""
    if dimensions == 1:
        nodes, masses = np.polynomial.legendre.leggauss(_NODES)
        points, masses = (nodes[None] + 1) / 2, masses / 2
        return points**3, masses * 3 * points[0] ** 2
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, seed=0).random(_POINTS).T
    return points, np.full(_POINTS, 1 / _POINTS)


def _mixture_quantile(means: Array, roots: Array, masses: Array, probability: Array) -> Array:
    """Each row of `means` and `roots` is a mixture of normals."""

    def excess(at: Array) -> tuple[Array, Array]:
        z = (at[:, None] - means) / roots
        density = np.exp(-(z**2) / 2) / roots @ masses / np.sqrt(2 * np.pi)
        return special.ndtr(z) @ masses - probability, density

    return newton(excess, np.zeros(len(probability)), rtol=1e-6)


def sum_quantile(
    normal: Array, loadings: Array, densities: Sequence[RowDensity], probability: Array
) -> Array:
    """The quantile of a normal plus multiples of independent variables with these densities.

    The normal's variance and the squared `loadings` sum to 1. Each variable is a mixture of
    normals, and so the sum is one too.
    """
    points, masses = _unit_cube(len(loadings))
    pairs = zip(densities, points, strict=True)
    means, variances = np.swapaxes([one.as_normal_mixture(at) for one, at in pairs], 0, 1)
    quantiles = np.empty(len(normal))
    step = max(_BATCH // len(masses), 1)
    for first in range(0, len(normal), step):
        batch = slice(first, first + step)
        variance = np.maximum(normal[batch, None] + loadings[:, batch].T ** 2 @ variances, 1e-8)
        mean = loadings[:, batch].T @ means
        quantiles[batch] = _mixture_quantile(mean, np.sqrt(variance), masses, probability[batch])
    return quantiles


class RowPosterior(SymmetricPosterior, ABC):
    """The part of a `Posterior` that does not depend on how the effects were integrated out."""

    problem: Problem
    point: Point

    @property
    def _tails(self) -> RowTails:
        assert isinstance(self.problem.tails, RowTails)
        return self.problem.tails

    @cached_property
    def density(self) -> RowDensity:
        return self._tails.errors(self.point.shape)

    @property
    @abstractmethod
    def factors(self) -> list[Array]: ...

    @property
    @abstractmethod
    def means(self) -> list[Array]:
        """Of the standardised effects."""

    @abstractmethod
    def effect_scale(self, terms: Sequence[Term]) -> Array: ...

    @cached_property
    def effects(self) -> list[Array]:
        return [factor @ u for factor, u in zip(self.factors, self.means, strict=True)]

    def subject_weights(self) -> Array:
        return np.ones(self.problem.n_subjects)

    def subject_variances(self) -> Array:
        return np.ones(self.problem.n_subjects)

    def draw_shared(
        self, uncertainty: Uncertainty, uniform: Callable[[], Array]
    ) -> tuple[Array | float, Array]:
        return 0.0, np.ones(len(uncertainty.subject))

    def row_weights(self) -> Array | None:
        return None if self.density.is_normal else self.density.weights(self._whitened_residuals())

    def _whitened_residuals(self) -> Array:
        """Of the recorded values, which for a censored row is its limit."""
        residuals = self.problem.residuals(self.point.beta, self.effects)
        return self.problem.whitening(self.point.errors).apply(residuals)

    def distances(self) -> Distances:
        return row_distances(self._whitened_residuals(), self.density)

    def beyond_limits(self, strict: bool = False) -> Array:
        return np.zeros(self.problem.n_values)

    def predictive(self, uncertainty: Uncertainty, probability: Array) -> tuple[Array, Array]:
        """What the data leave open about the effects of a known level is taken as normal."""
        scale = uncertainty.residual + uncertainty.estimates
        of_errors = np.sqrt(uncertainty.errors) * uncertainty.error_signs
        vectors = np.vstack([of_errors, np.sqrt(uncertainty.new_effects)])
        densities = [self.density] * len(uncertainty.errors)
        densities += [self._tails.effects(self.point.shape)] * len(uncertainty.new_effects)
        heavy = vectors.any(axis=1) & ~np.array([density.is_normal for density in densities], bool)
        root = np.sqrt(scale)
        if not heavy.any():
            return root, root * special.ndtri(probability)
        # Values whose parts stand in the same ratios, to four digits, share one computation.
        ratios = (vectors[heavy] / np.where(root > 0, root, 1)).round(4)
        level = special.ndtri(probability).round(4)
        distinct, back = np.unique(np.vstack([ratios, level]), axis=1, return_inverse=True)
        loadings = distinct[:-1]
        normal = np.maximum(1 - (loadings**2).sum(axis=0), 0)
        quantiles = sum_quantile(
            normal, loadings, list(compress(densities, heavy)), special.ndtr(distinct[-1])
        )
        return root, root * quantiles[back.ravel()]


def _weight_and_error(density: RowTerms, values: Array) -> list[Array]:
    return [density.weight_moments(values)[0], *density.error_moments(values)]


def _influence_moments(density: RowTerms, errors: Array) -> list[Array]:
    psi = density.influence(errors)
    slope = (density.influence(errors + _STEP) - psi) / _STEP
    return [psi, psi**2, slope, psi * errors]


class IntegratedPosterior(RowPosterior):
    """What the variational and the quadrature posterior share. `q` is the normal approximation."""

    def __init__(self, q: Approximation) -> None:
        self.q = q
        self.problem = q.model.problem
        self.point = q.model.point

    @property
    def factors(self) -> list[Array]:
        return self.q.model.factors

    @property
    @abstractmethod
    def weight_moments(self) -> Array:
        """The mean of tau and of its square, for the rows and then for any t effects."""

    @abstractmethod
    def row_means(self, functions: RowFunctions, *columns: Array) -> Array:
        """The mean given the data of some functions of each row's error: (functions, rows).

        `columns` have a value for each row, and are the functions' further arguments.
        """

    @cached_property
    def _error_moments(self) -> Array:
        """Of each row's error e and weight tau: E[e], E[tau e] / E[tau] and E[tau e^2] / E[tau]."""
        weight, mean, weighted, weighted_square = self.row_means(_weight_and_error)
        return np.array([mean, weighted / weight, weighted_square / weight])

    def distances(self) -> Distances:
        """A censored row's is the distance that implies its expected weight."""
        if self.problem.censored is None:
            return super().distances()
        _, mean, square = self._error_moments
        typical = np.copysign(np.sqrt(square), mean)
        errors = np.where(self.problem.censored, typical, self._whitened_residuals())
        return row_distances(errors, self.density)

    def beyond_limits(self, strict: bool = False) -> Array:
        if self.problem.censored is None:
            return super().beyond_limits()
        mean, weighted_mean, _ = self._error_moments
        errors = mean if strict else np.where(np.isnan(mean), weighted_mean, mean)
        beyond = np.where(self.problem.censored, errors - self._whitened_residuals(), 0)
        return self.q.model.whitening.undo(beyond)

    def further_out(self, distances: Array) -> Array:
        """The probability that a censored value lies further past its limit, and its density."""
        per_unit = self.q.model.whitening.apply(np.ones(len(distances)))

        def beyond(_: RowTerms, limits: Array, side: Array, reach: Array) -> list[Array]:
            outer = TailArea(self.density.tails, limits - side * reach, side)
            share = np.exp(outer.log - TailArea(self.density.tails, limits, side).log)
            return [share, share * outer.hazard]

        assert self.problem.censored is not None
        sides = np.where(self.problem.censored < 0, -1, 1)
        probability, density = self.row_means(beyond, sides, distances * per_unit)
        return np.array([probability, density * per_unit])

    def score_inflation(self) -> float:
        """A row's score is E[psi] given the data, and its information is E[psi'] - var(psi).

        The mean of psi times the error is 1 at an ML fit. REML lowers it by the fixed effects'
        share of the degrees of freedom, and the squared scores with it.
        """
        if self.density.is_normal:
            return 1.0
        scores, squares, slopes, moments = self.row_means(_influence_moments)
        residual_share = moments.mean() / np.mean(self.q.model.rows.counted)
        variance = float(scores @ scores)
        return inflation(variance, residual_share * slopes.sum() - (squares.sum() - variance))

    def effect_weights(self) -> list[Array]:
        if not self.q.model.has_t_effects:
            return [np.ones(mean.shape) for mean in self.q.means]
        return self.q.by_term(self.weight_moments[0])

    def subject_information(self, subjects: slice) -> Array:
        return self.q.effects.subject_information(subjects)

    def weights(self, alpha: float) -> Array:
        """The limits are those of the gamma law with the weight's mean and variance."""
        if self.density.is_normal:
            return np.ones((3, self.problem.n_values))
        mean, square = self.weight_moments[:, : self.problem.n_values]
        power = 1 / np.maximum(square / mean**2 - 1, 1e-12)
        limits = special.gammaincinv(power, np.array([[alpha / 2], [1 - alpha / 2]]))
        return np.vstack([mean, limits * mean / power])
