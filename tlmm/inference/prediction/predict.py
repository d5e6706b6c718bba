"""The law of new values given the data, in standardised units.

A new error is K e plus an innovation, where e are the observed errors that it is correlated with.
A new value is then (x - K X) beta + (z - K Z) b + K y plus that innovation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tlmm.fitting.estimate import Estimate
from tlmm.inference.prediction.kriging import kriging
from tlmm.inference.prediction.targets import Targets
from tlmm.likelihood.protocol import Uncertainty
from tlmm.likelihood.skewed.skewed_posterior import SkewedPosterior
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Term
from tlmm.numerics.distributions import t_quantile


def _expand(terms: Sequence[Term], effects: Sequence[Array]) -> Any:
    return sum(term.expand(b) for term, b in zip(terms, effects, strict=True))


@dataclass(frozen=True, eq=False)
class Prediction:
    """The mean of some targets. What is uncertain about them is worked out when asked for.

    Attributes
    ----------
    X, terms
        x - K X and z - K Z.
    innovations : array
        The scale of each error's innovation.
    """

    estimate: Estimate
    targets: Targets
    mean: Array
    X: Array
    terms: list[Term]
    innovations: Array

    @cached_property
    def contrast(self) -> Array:
        """The mean's slope in the fixed effects, with the random effects following."""
        if not self.terms:
            return self.X
        return self.X - _expand(self.terms, self.estimate.posterior.sensitivity)

    def _new_effects(self) -> Array:
        """The scale that each standardised effect of an unseen level adds."""
        scales = [np.zeros((0, len(self.mean)))]
        for k, unseen in enumerate(self.targets.unseen_terms):
            if unseen is not None:
                scales.append(unseen.times(self.estimate.posterior.factors[k]).Z ** 2)
        return np.vstack(scales)

    def _error_loadings(self) -> Array:
        """A row's responses share its standardised errors, as the Cholesky factor of Sigma says."""
        errors = self.estimate.problem.errors
        factor = np.linalg.cholesky(errors.sigma(self.estimate.point.errors))
        response = self.targets.occasions.cell % errors.n_responses
        return (factor.T / np.linalg.norm(factor, axis=1))[:, response] * np.sqrt(self.innovations)

    def _skew_loadings(self) -> Array | float:
        posterior = self.estimate.posterior
        if not isinstance(posterior, SkewedPosterior):
            return 0.0
        unseen = self.targets.unseen_terms[-1]
        return posterior.loading(self.terms) + (0 if unseen is None else posterior.skew @ unseen.Z)

    def uncertainty(self, with_errors: bool) -> Uncertainty:
        estimate, count = self.estimate, len(self.mean)
        loadings = self._error_loadings() if with_errors else np.zeros((0, count))
        return Uncertainty(
            estimates=np.einsum("in,in->n", self.contrast, estimate.cov_fixed @ self.contrast),
            effects=estimate.posterior.effect_scale(self.terms) if self.terms else np.zeros(count),
            new_effects=self._new_effects(),
            errors=loadings**2,
            subject=self.targets.subject,
            group=self.targets.shape_group,
            error_signs=np.sign(loadings),
            skew=self._skew_loadings(),
        )


def predict(estimate: Estimate, targets: Targets, replicates: bool = True) -> Prediction:
    """With `replicates`, a row at an observed time has a fresh error."""
    problem, point = estimate.problem, estimate.point
    targets = targets.settled(estimate.point.beta, estimate.effects)
    K, innovations = kriging(problem, point.errors, targets, replicates)

    def unexplained(new: Array, old: Array) -> Array:
        if not K.nnz:
            return new
        return new - (K @ old.reshape(-1, problem.n_values).T).T.reshape(new.shape)

    X = unexplained(targets.X, problem.X)
    terms = [
        new.with_values(unexplained(new.Z, old.Z))
        for new, old in zip(targets.terms, problem.terms, strict=True)
    ]
    mean = point.beta @ X + _expand(terms, estimate.effects) + K @ problem.y
    return Prediction(estimate, targets, mean, X, terms, innovations)


def limits(estimate: Estimate, uncertainty: Uncertainty, alpha: float) -> Array:
    """The root of each value's scale, and its interval's two limits less its mean."""
    probability = np.full(len(uncertainty.estimates), alpha / 2)
    root, upper = estimate.posterior.predictive(uncertainty, 1 - probability)
    if not estimate.problem.tails.is_skewed:
        return np.array([root, -upper, upper])
    return np.array([root, estimate.posterior.predictive(uncertainty, probability)[1], upper])


def interval(
    estimate: Estimate,
    targets: Targets,
    with_errors: bool,
    alpha: float,
    fixed_df: Callable[[Array], Array],
) -> Array:
    """The mean, and then the rows of `limits`.

    `fixed_df` gives the degrees of freedom of combinations of the fixed effects.
    """
    prediction = predict(estimate, targets)
    uncertainty = prediction.uncertainty(with_errors)
    if uncertainty.residual.any() or np.any(uncertainty.skew):
        return np.vstack([prediction.mean, limits(estimate, uncertainty, alpha)])
    se = np.sqrt(uncertainty.estimates)
    reach = t_quantile(fixed_df(prediction.contrast.T), np.full(len(se), 1 - alpha / 2)) * se
    return np.array([prediction.mean, se, -reach, reach])
