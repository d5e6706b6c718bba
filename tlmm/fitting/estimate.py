"""A fitted model on arrays, which every method of inference starts from.

Nothing is computed until it is asked for.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from tlmm.algorithms import driver
from tlmm.algorithms.algorithm import Run
from tlmm.algorithms.newton import Newton
from tlmm.algorithms.search import maximise
from tlmm.errors import Caution, Concern
from tlmm.families.named_families import NORMAL, NORMAL_ROWS
from tlmm.fitting import pseudo_likelihood
from tlmm.fitting.covariance_methods import Expected
from tlmm.fitting.undetermined import Undetermined, undetermined
from tlmm.likelihood import conditional_draws
from tlmm.likelihood.guard import bounds
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Accuracy, Likelihood, Posterior
from tlmm.likelihood.user_scale import parameters
from tlmm.linalg.arrays import Array, invert_positive
from tlmm.linalg.threads import on_one_thread
from tlmm.option_types import DfMethod
from tlmm.standard_errors import information
from tlmm.standard_errors.linearised import RIVAL, Linearised
from tlmm.standard_errors.rivals import rivals
from tlmm.standard_errors.robust import Robust


class Estimate:
    """All is in the problem's standardised units but `llf` and `cov_components`."""

    default_df_method: DfMethod = "satterthwaite"
    history_climbs = True  # the run's history is the objective, and not a noisy trace

    def __init__(self, run: Run, method: type[Expected] = Expected) -> None:
        self.run = run
        self.method = method

    @property
    def objective(self) -> Objective:
        return self.run.objective

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    @property
    def likelihood(self) -> Likelihood:
        return self.objective.likelihood

    @property
    def point(self) -> Point:
        return self.run.point

    @cached_property
    def _accurate(self) -> Objective:
        """A search that failed may have left a rough integral."""
        return self.objective.refined(self.point)

    @cached_property
    def llf(self) -> float:
        """The objective, but for a posterior mode the plain log-likelihood there."""
        if self.objective.prior:
            return self.likelihood.value(self.point)
        return self._accurate.value(self.point)

    @cached_property
    def full_llf(self) -> float:
        """`llf` without REML's adjustment, at the same estimates."""
        is_adjusted = self.objective.reml and not self.objective.prior
        if is_adjusted and np.isfinite(self.llf):
            return self._accurate.likelihood.value(self.point)
        return self.llf

    @property
    def llf_error(self) -> float:
        """The Monte Carlo standard error of `llf`."""
        return 0.0

    @property
    def monte_carlo_error(self) -> Array:
        """The Monte Carlo standard error of each of `user_scale.parameters`."""
        return np.zeros_like(parameters(self.problem, self.point))

    @property
    def notes(self) -> list[str]:
        """What a reader should know about the estimates."""
        return self.likelihood.notes(self.point)

    @cached_property
    def accuracy(self) -> Accuracy:
        """Of `llf`."""
        return self.likelihood.accuracy(self.point)

    @cached_property
    def cautions(self) -> list[Caution]:
        """Reasons to doubt the fit, whether or not it converged."""
        problem, point, run = self.problem, self.point, self.run
        cautions = bounds.cautions_of_family(problem.tails, point.shape)
        if run.algorithm:
            cautions += bounds.cautions(problem, point, self.objective.reml, run.converged)
        if run.algorithm and run.converged:
            cautions += self.likelihood.cautions(point)
        variance = problem.errors.variance
        coefficients = variance.coefficients(point.errors[problem.errors.level_part])
        if abs(variance.log_at_centre(coefficients)) > 50:
            text = (
                "error_scale is the scale where the terms of variance= are zero, which is too far "
                "from the data to mean anything. Put center() around them."
            )
            cautions.append(Caution(Concern.FAR_ORIGIN, text))
        if self.accuracy.unresolved:
            text = (
                "Some subjects' effects have modes too far apart for the finest quadrature grid, "
                f"and the log-likelihood may be off by {self.accuracy.unresolved:.2g}. Look for "
                "gross errors in diagnostics(), or fix a larger nu in the family."
            )
            cautions.append(Caution(Concern.ROUGH_INTEGRAL, text))
        return cautions

    @cached_property
    def undetermined(self) -> Undetermined | None:
        return undetermined(self)

    @cached_property
    def posterior(self) -> Posterior:
        return self.likelihood.posterior(self.point)

    @property
    def effects(self) -> list[Array]:
        return self.posterior.effects

    @cached_property
    def residuals(self) -> Array:
        """What the fixed and the random effects leave."""
        return self.problem.residuals(self.point.beta, self.effects)

    def draw(self, rng: np.random.Generator) -> conditional_draws.Draw:
        """Of the effects and the censored values, given the data."""
        return conditional_draws.draw(self.problem, self.point, self.posterior, rng)

    @cached_property
    def off_exact_fit(self) -> Array | None:
        """Which values have errors, if the search failed because most have none."""
        if self.run.converged or not self.run.trouble:
            return None
        return bounds.off_exact_fit(self.problem, self.point, lambda: self.residuals)

    @cached_property
    @on_one_thread
    def observed(self) -> information.Observed:
        return information.observed(
            self.objective, self.point, self.covariance.needs_whole_observed
        )

    @cached_property
    @on_one_thread
    def expected(self) -> information.Inverse:
        """Or, for a likelihood that has none, the observed in the same coordinates."""
        if not self.likelihood.has_expected_information:
            return self.observed.in_layout()
        return information.expected(self.objective, self.point)

    @cached_property
    def linearised(self) -> Linearised:
        return Linearised(self.likelihood, self.point, self.posterior)

    @cached_property
    def rivals(self) -> list[Array]:
        """Changes in the fixed effects that fit as well, where rows disagree."""
        if not self.run.converged or self.problem.tails.is_normal_at(self.point.shape):
            return []
        if self.likelihood.most_leverage(self.point) <= RIVAL:
            return []
        return rivals(self.likelihood, self.point, self.posterior, self.linearised)

    @cached_property
    @on_one_thread
    def robust(self) -> Robust:
        return Robust(self.objective, self.point, self.posterior, self.linearised, self.rivals)

    @cached_property
    def covariance(self) -> Expected:
        return self.method(self)

    @cached_property
    @on_one_thread
    def cov_fixed(self) -> Array:
        return self.covariance.cov_fixed()

    @property
    def cov_fixed_by_expected(self) -> Array:
        """From the working model's information, which does not depend on the response."""
        return invert_positive(self.objective.fixed_information(self.point))

    @cached_property
    def cov_components(self) -> Array:
        """Of `user_scale.components`. It is 0 for one that is fixed, on a bound or unidentified."""
        if self.covariance.needs_whole_observed:
            return self.observed.cov_components
        return information.of_components(self.problem, self.point, self.expected)

    @property
    def cov_fixed_with_components(self) -> Array:
        """Zero, unless the standard errors come from the whole observed information."""
        if self.covariance.needs_whole_observed:
            return self.observed.cov_fixed_with_components
        return np.zeros((len(self.point.beta), len(self.cov_components)))

    def at(self, problem: Problem, point: Point) -> "Estimate":
        """Another model at given values, by the same criterion."""
        objective = self.objective.on(problem).refined(point)
        return Estimate(replace(self.run, objective=objective, point=point))

    @cached_property
    def symmetric(self) -> "Estimate":
        """An estimate with symmetric effects that gives every distance the same law."""
        twin = self.likelihood.symmetric_twin(self.point)
        return self.at(*twin) if twin else self

    @cached_property
    def normal(self) -> "Estimate | None":
        """The fit of the same model with normal tails, or None if that fails."""
        tails = NORMAL if self.problem.censored is None else NORMAL_ROWS
        normal = self.refit(self.problem.but(tails=tails, fitted_covariates=None), fresh=True)
        return normal if normal.run.converged else None

    def start_for(self, problem: Problem) -> Point:
        """This estimate, with whatever another problem's family fixes."""
        return self.point.but(shape=problem.tails.nearest(self.point.shape))

    def refit(self, problem: Problem, fresh: bool = False) -> "Estimate":
        """The same criterion's fit to other data in these units, from this one unless `fresh`.

        A skewness cannot be relied on to cross zero, so it is always searched for afresh.
        """
        if fresh or problem.n_skews:
            first = Estimate(maximise(self.objective.on(problem)), self.method)
        else:
            first = self._refit_from(problem, self.start_for(problem))
        return pseudo_likelihood.settle(first, self._refit_from)

    def _refit_from(self, problem: Problem, start: Point) -> "Estimate":
        return Estimate(driver.run(Newton(), self.objective.on(problem), start), self.method)
