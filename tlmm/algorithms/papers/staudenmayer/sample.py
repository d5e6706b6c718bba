"""What the draws of a Monte Carlo run say about the effects, the weights and the likelihood."""

from collections.abc import Sequence
from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy import special

from tlmm.algorithms.papers.staudenmayer import importance
from tlmm.algorithms.papers.staudenmayer.latent import Latent
from tlmm.algorithms.papers.staudenmayer.mcecm import MonteCarloRun
from tlmm.errors import ModelError
from tlmm.likelihood.integrated.row_posterior import RowPosterior
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Term

_BATCH = 2_000_000  # rows times draws held at once


class Sample(RowPosterior):
    """A `Posterior` from the Gibbs draws at the end of a run: the paper's section 3.3, step 6."""

    def __init__(self, fitted: MonteCarloRun) -> None:
        self.problem = fitted.model.problem
        self.point = fitted.point
        self.fitted = fitted
        self._draws = fitted.posterior.draws
        self._latent = Latent(fitted.model, fitted.posterior.vector)

    @cached_property
    def log_likelihood(self) -> importance.LogLikelihood:
        rng = np.random.default_rng(self.fitted.seed)
        return importance.log_likelihood(self._latent, self.fitted.posterior, rng)

    @property
    def factors(self) -> list[Array]:
        return self._latent.factors

    @property
    def means(self) -> list[Array]:
        return self.fitted.posterior.means

    @cached_property
    def sensitivity(self) -> list[Array]:
        pairs = zip(self.factors, self.fitted.posterior.sensitivity, strict=True)
        return [factor @ falls for factor, falls in pairs]

    def effect_scale(self, terms: Sequence[Term]) -> Array:
        scaled = [term.times(factor) for term, factor in zip(terms, self.factors, strict=True)]
        total, n_draws = np.zeros(terms[0].Z.shape[-1]), len(self._draws[0])
        step = max(1, _BATCH // len(total))
        for first in range(0, n_draws, step):
            parts = zip(scaled, self._draws, self.means, strict=True)
            deviations = [term.expand(u[first : first + step] - mean) for term, u, mean in parts]
            total += (np.sum(deviations, axis=0) ** 2).sum(axis=0)
        return total / n_draws

    def joint_scale(self) -> Array:
        return np.atleast_2d(np.cov(np.hstack([u.reshape(len(u), -1) for u in self._draws]).T))

    def effect_weights(self) -> list[Array]:
        return [self._latent.effect_density.weights(u).mean(axis=0) for u in self._draws]

    def subject_information(self, subjects: slice) -> NoReturn:
        raise ModelError("The draws give no information by subject. Use method='exact'.")

    def score_inflation(self) -> NoReturn:
        raise ModelError("The draws give no robust standard errors. Leave out algorithm=.")

    def weights(self, alpha: float) -> Array:
        """The limits are quantiles of weights drawn to go with the kept draws of the effects."""
        kappa, count = self._latent.density.inverse_nu, self.problem.n_values
        if not kappa:
            return np.ones((3, count))
        mean = self.fitted.posterior.weights
        half = (1 / kappa + 1) / 2
        probabilities = np.array([alpha / 2, 1 - alpha / 2])
        if not self._draws:
            return np.vstack(
                [mean, special.gammaincinv(half, probabilities[:, None]) / half * mean]
            )
        n_draws = int(np.clip(5 * _BATCH // count, 100, 4000))
        chosen = np.linspace(0, len(self._draws[0]) - 1, n_draws).astype(int)
        tau = self.density.weights(self._latent.residuals([u[chosen] for u in self._draws]))
        tau *= np.random.default_rng(0).standard_gamma(half, tau.shape) / half
        return np.vstack([mean, np.quantile(tau, probabilities, axis=0)])
