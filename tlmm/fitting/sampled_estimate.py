"""An estimate by Monte Carlo ECM."""

from functools import cached_property

import numpy as np

from tlmm.algorithms.papers.staudenmayer.mcecm import MonteCarloRun
from tlmm.algorithms.papers.staudenmayer.sample import Sample
from tlmm.fitting.covariance_methods import Observed
from tlmm.fitting.estimate import Estimate
from tlmm.likelihood.protocol import Accuracy, Posterior
from tlmm.linalg.arrays import Array


class _Louis(Observed):
    source = "the observed information, by Louis's method"


class SampledEstimate(Estimate):
    """A fit by Monte Carlo ECM, whose likelihood, information and posterior come from its draws."""

    default_df_method = "normal"
    history_climbs = False

    def __init__(self, run: MonteCarloRun) -> None:
        super().__init__(run, _Louis)
        self.sample = Sample(run)

    @cached_property
    def llf(self) -> float:
        """By importance sampling, or where that fails from the likelihood's own form."""
        return self.sample.log_likelihood.value if self._has_sampled_llf else super().llf

    @property
    def _has_sampled_llf(self) -> bool:
        return bool(np.isfinite(self.sample.log_likelihood.value))

    @property
    def llf_error(self) -> float:
        return self.sample.log_likelihood.error if self._has_sampled_llf else 0.0

    @cached_property
    def accuracy(self) -> Accuracy:
        return Accuracy("by importance sampling") if self._has_sampled_llf else super().accuracy

    @property
    def monte_carlo_error(self) -> Array:
        return self.sample.fitted.error

    @property
    def notes(self) -> list[str]:
        error = self.sample.fitted.relative_error
        note = f"The Monte Carlo error of the estimates is at most {error:.2g} standard errors."
        return [note, *super().notes]

    @cached_property
    def posterior(self) -> Posterior:
        return self.sample

    @cached_property
    def cov_fixed(self) -> Array:
        return self.sample.fitted.cov_fixed

    @cached_property
    def cov_components(self) -> Array:
        first = self.problem.layout.fixed.stop
        return self.sample.fitted.covariance[first:, first:]

    @property
    def cov_fixed_with_components(self) -> Array:
        first = self.problem.layout.fixed.stop
        in_user_units = self.sample.fitted.covariance[:first, first:]
        return np.linalg.solve(self.problem.units.fixed, in_user_units)
