"""The whitened model at one point, and the score that any law of its effects implies."""

from typing import NamedTuple

import numpy as np

from tlmm.covariance.whitening import Whitening
from tlmm.families.row_tails import RowTails
from tlmm.families.rows.censored_rows import CensoredRows
from tlmm.families.rows.row_terms import RowTerms
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.whitened import WhitenedModel
from tlmm.linalg.arrays import Array

# The score in Psi comes from dividing by its roots. This share of the errors' stands in for a zero.
_NEARLY_ZERO = 1e-7


class Moments(NamedTuple):
    """What the score needs of the law of u given the data. psi is a row's influence function."""

    means: list[Array]  # of u
    influence: Array  # E[psi] of each row
    covariances: list[Array]  # of each row's psi with the effects that it touches, shaped as Z
    shape_scores: Array  # each subject's, in each entry of the shape


def _rotation_to_triangle(factor: Array) -> Array:
    """The orthogonal Q for which `factor` @ Q is lower triangular, with a positive diagonal."""
    rotation, upper = np.linalg.qr(factor.T)
    return rotation * np.where(np.diag(upper) < 0, -1.0, 1.0)


class RowModel(WhitenedModel):
    """The whitened model, with a density for each row.

    F is B diag(s) Q, from Psi = B diag(s)^2 B'. The rotation Q is the identity for normal effects.
    Independent t effects depend on the factor, and Q then makes it triangular in the user's units.
    """

    def __init__(self, problem: Problem, point: Point) -> None:
        assert isinstance(problem.tails, RowTails)
        self.point = point
        self.density = problem.tails.errors(point.shape)
        self.effect_density = problem.tails.effects(point.shape)
        self.rows: RowTerms = self.density
        if problem.censored is not None:
            self.rows = CensoredRows(self.density, problem.censored)
        self.has_t_effects = problem.tails.has_t_effects
        least = _NEARLY_ZERO * problem.errors.smallest_root(point.errors)
        self.roots = [np.maximum(scale.roots, least) for scale in point.scales]
        self.rotations, factors = [], []
        for scale, roots, units in zip(point.scales, self.roots, problem.units.random, strict=True):
            factor = scale.basis * roots
            rotation = (
                _rotation_to_triangle(units @ factor) if self.has_t_effects else np.eye(len(roots))
            )
            self.rotations.append(rotation)
            factors.append(factor @ rotation)
        super().__init__(problem, point.beta, point.errors, factors)

    @property
    def log_jacobian(self) -> float:
        """What turns a density of the whitened errors into one of the user's values."""
        logs = self.whitening.log_diagonal + np.log(self.problem.multiplier)
        return float((logs * self.rows.counted).sum())

    def _in_psi(self, k: int, products: Array) -> Array:
        """From F' dl/dF to the score in the entries of Psi, in the point's basis.

        F^-1 dF is the lower half of F^-1 dPsi F^-T. For normal effects `products` is symmetric.
        """
        lower = np.tril(products)
        symmetric = lower + np.tril(lower, -1).swapaxes(-1, -2)
        rotation, roots = self.rotations[k], self.roots[k]
        matrix = rotation @ symmetric @ rotation.T / (2 * roots * roots[:, None])
        entries = self.problem.layout.terms[k]
        return matrix[..., entries.rows, entries.columns] * entries.copies

    def effect_products(self, k: int, moments: Moments, whitening: Whitening) -> Array:
        """F' dl/dF for term k: the sum over rows of c E[psi u]'."""
        term = self.terms[k]
        if whitening is not self.whitening:
            term = self.raw_terms[k].map(whitening.apply)
        covariances = moments.covariances[k].reshape(term.width, -1)
        from_means = term.collect(moments.influence) @ moments.means[k].T
        return from_means + term.Z.reshape(term.width, -1) @ covariances.T

    def error_score(self, moments: Moments, whitening: Whitening) -> Array:
        """The derivative of sum(log W_ii) - E[psi' W r], for the raw errors r."""
        count = self.problem.n_values
        pairs = [(moments.influence[None], self.residuals(moments.means, raw=True)[None])]
        for covariance, term in zip(moments.covariances, self.raw_terms, strict=True):
            pairs.append((-covariance.reshape(-1, count), term.flat()))
        return whitening.gradient(self.rows.counted, *pairs)

    def score(self, moments: Moments) -> Array:
        """By Fisher's identity, the mean over the effects of the score that they would give."""
        layout = self.problem.layout
        score = np.empty(layout.size)
        score[layout.fixed] = self.X @ moments.influence
        for k, entries in enumerate(layout.terms):
            score[entries.part] = self._in_psi(k, self.effect_products(k, moments, self.whitening))
        score[layout.errors] = self.error_score(moments, self.whitening)
        score[layout.shapes] = moments.shape_scores.sum(axis=1)[self.problem.tails.free]
        return score

    def subject_scores(self, moments: Moments, with_scales: bool) -> Array:
        """Each independent subject's share of `score`."""
        problem, subjects = self.problem, self.problem.subjects
        vectors = [subjects.sum(self.X * moments.influence)]
        if not with_scales:
            return vectors[0]
        for k, term in enumerate(self.terms):
            assert term.grouping is not None
            with_effects = term.grouping.broadcast(moments.means[k]) * moments.influence
            products = subjects.sum(term.Z[:, None] * (with_effects + moments.covariances[k]))
            vectors.append(self._in_psi(k, products.transpose(2, 0, 1)).T)
        raw = self.residuals(moments.means, raw=True)
        for a, diagonal in enumerate(self.whitening.diagonal_slopes):
            shares = diagonal * self.rows.counted
            shares = shares - moments.influence * self.whitening.slope(a, raw)
            for covariance, term in zip(moments.covariances, self.raw_terms, strict=True):
                shares += (covariance * self.whitening.slope(a, term.Z)).sum(axis=0)
            vectors.append(subjects.sum(shares)[None])
        return np.vstack([*vectors, moments.shape_scores[problem.tails.free]])
