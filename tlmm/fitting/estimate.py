"""A fitted model on arrays, which every method of inference starts from.

Nothing is computed until it is asked for.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from tlmm.algorithms import driver
from tlmm.algorithms.algorithm import Run
from tlmm.algorithms.newton import Newton
from tlmm.algorithms.search import maximise
from tlmm.errors import warn
from tlmm.families.least_nu import is_guarded
from tlmm.families.named_families import NORMAL, NORMAL_ROWS
from tlmm.fitting import pseudo_likelihood
from tlmm.likelihood.guard import bounds
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Accuracy, Likelihood, Posterior
from tlmm.likelihood.skewed.skewed_posterior import symmetric_twin
from tlmm.likelihood.support import Feature
from tlmm.likelihood.user_scale import parameters
from tlmm.linalg.arrays import Array, invert_positive
from tlmm.linalg.threads import on_one_thread
from tlmm.option_types import DfMethod
from tlmm.standard_errors import information
from tlmm.standard_errors.cluster_robust import ClusterRobust
from tlmm.standard_errors.kenward_roger import KenwardRoger
from tlmm.standard_errors.linearised import Linearised
from tlmm.standard_errors.rivals import rivals
from tlmm.standard_errors.robust import Robust

_SPIKES = (
    "the likelihood has spikes. Look for gross errors, or rows that the model fits exactly, or fix "
    "{name} in the family."
)
_NO_MEAN = (
    "a tail is so heavy that the mean, which the fixed effects describe, is barely defined. Look "
    "for gross errors, transform the response, or use a symmetric family."
)
_SHARP_EDGE = (
    "The skewed effects end at a sharp edge, and the few subjects on it decide the fit. Profiles, "
    "likelihood-ratio tests and the observed information are then too confident. Compare it with "
    "family=tlmm.StudentT() by lrt(bootstrap=1000)."
)
_MANY_SUBJECTS = 100  # from which enough of them lie on a sharp edge to place it
_SHARP = 2  # the observed information over the working model's, beyond which an edge is sharp


class Estimate:
    """All is in the problem's standardised units but `llf` and `cov_components`.

    `cov_type` is one of `Model.fit`'s but "auto", or "kenward-roger" for the expected information
    with that adjustment.
    """

    default_df_method: DfMethod = "satterthwaite"
    history_climbs = True  # the run's history is the objective, and not a noisy trace

    def __init__(self, run: Run, cov_type: str = "expected") -> None:
        self.run = run
        self.cov_type = cov_type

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
        """What a reader should know about how the estimates were computed."""
        return []

    @cached_property
    def accuracy(self) -> Accuracy:
        """Of `llf`."""
        return self.likelihood.accuracy(self.point)

    @cached_property
    def cautions(self) -> list[str]:
        """Reasons to doubt the fit, whether or not it converged."""
        tails, shape = self.problem.tails, self.point.shape
        cautions = {}
        for k in np.flatnonzero(tails.at_extreme(shape) & ~is_guarded(tails)):
            parameter, value = tails.parameters[k], tails.reported(shape)[k]
            side = "lower" if np.isclose(value, parameter.lower) else "upper"
            danger = _NO_MEAN if tails.is_skewed and parameter.is_reciprocal else _SPIKES
            cautions[parameter.name] = (
                f"{parameter.name} is at its {side} bound of {value:g}, where "
                + danger.format(name=parameter.name)
            )
        of_guard = bounds.caution(self.problem, self.point, self.objective.reml, self.run.converged)
        if of_guard and self.run.algorithm:
            cautions["guard"] = of_guard
        if self.run.algorithm and self.hangs_on_sharp_edge:
            cautions["edge"] = _SHARP_EDGE
        errors = self.problem.errors
        coefficients = errors.variance.coefficients(self.point.errors[errors.level_part])
        if abs(errors.variance.log_at_centre(coefficients)) > 50:
            cautions["variance"] = (
                "error_scale is the scale where the terms of variance= are zero, which is too far "
                "from the data to mean anything. Put center() around them."
            )
        if self.accuracy.unresolved:
            cautions["grid"] = (
                "Some subjects' effects have modes too far apart for the finest quadrature grid, "
                f"and the log-likelihood may be off by {self.accuracy.unresolved:.2g}. Look for "
                "gross errors in diagnostics(), or fix a larger nu in the family."
            )
        return list(cautions.values())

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

    @cached_property
    def off_exact_fit(self) -> Array | None:
        """Which values have errors, if the search failed because most have none."""
        if self.run.converged or not self.run.trouble:
            return None
        return bounds.off_exact_fit(self.problem, self.point, lambda: self.residuals)

    @cached_property
    @on_one_thread
    def observed(self) -> information.Observed:
        return information.observed(self.objective, self.point, self._needs_whole_observed)

    @cached_property
    @on_one_thread
    def expected(self) -> information.Inverse:
        """Or, for a likelihood that has none, the observed in the same coordinates."""
        if not self.likelihood.has_expected_information:
            return self.observed.in_layout()
        return information.expected(self.objective, self.point)

    @cached_property
    @on_one_thread
    def small_sample(self) -> KenwardRoger | ClusterRobust | None:
        """The correction of the covariance, if any. It brings its own degrees of freedom."""
        if self.cov_type == "kenward-roger":
            return KenwardRoger(self.objective, self.point, self.observed)
        if self.cov_type in ("cr2", "cr3"):
            return ClusterRobust(self.objective, self.point, self.cov_type)
        return None

    @cached_property
    def linearised(self) -> Linearised:
        return Linearised(self.likelihood, self.point, self.posterior)

    @cached_property
    def rivals(self) -> list[Array]:
        """Changes in the fixed effects that fit as well, where rows disagree."""
        if not self.run.converged or self.problem.tails.is_normal_at(self.point.shape):
            return []
        return rivals(self.likelihood, self.point, self.posterior, self.linearised)

    @cached_property
    @on_one_thread
    def robust(self) -> Robust:
        return Robust(self.objective, self.point, self.posterior, self.linearised, self.rivals)

    @cached_property
    def is_on_sharp_edge(self) -> bool:
        """Whether skewed effects have no normal part, and the errors hardly blur their edge."""
        if not self.problem.n_skews or self.point.scales[-1].roots.all():
            return False
        if not self.run.converged or not len(self.point.beta):
            return False
        observed = information.observed_about_fixed(self.objective, self.point)
        working = self.objective.fixed_information(self.point)
        return bool(linalg.eigvalsh(observed, working)[-1] > _SHARP)

    @property
    def hangs_on_sharp_edge(self) -> bool:
        return self.problem.n_subjects < _MANY_SUBJECTS and self.is_on_sharp_edge

    @property
    def is_robust(self) -> bool:
        return self.cov_type == "robust" and len(self.point.beta) > 0

    @property
    def is_sandwich(self) -> bool:
        return self.cov_type in information.SANDWICHES

    @property
    def cov_source(self) -> str:
        """Where the fixed effects' standard errors come from, in words."""
        if self.is_sandwich:
            return f"{information.SANDWICHES[self.cov_type]}, by subject"
        if self.cov_type == "kenward-roger":
            return "the expected information, with Kenward and Roger's first-order adjustment"
        return (
            "the information" if self.cov_type == "robust" else f"the {self.cov_type} information"
        )

    @cached_property
    def cov_fixed(self) -> Array:
        if self.is_robust:
            return self.robust.cov_fixed + self._cov_fixed_from_scales
        if isinstance(self.small_sample, ClusterRobust):
            return self.small_sample.cov_fixed
        if self.cov_type == "sandwich":
            return information.sandwich(self.objective, self.point)
        if self.cov_type == "observed":
            return self._cov_fixed_by_observed()
        adjustment = self.small_sample.adjustment if self.small_sample else 0
        return self.cov_fixed_by_expected + adjustment

    @property
    def cov_fixed_by_expected(self) -> Array:
        """From the working model's information, which does not depend on the response."""
        return invert_positive(self.objective.fixed_information(self.point))

    def _cov_fixed_by_observed(self) -> Array:
        with suppress(np.linalg.LinAlgError):
            covariance = self.observed.cov_fixed
            if (np.diag(covariance) >= 0).all():
                return covariance
        warn(
            "The observed information is not positive definite, so the standard errors are from "
            "the expected. Check them with bootstrap()."
        )
        return self.cov_fixed_by_expected

    @property
    def _is_orthogonal(self) -> bool:
        """Whether the estimates of the fixed effects are uncorrelated with the others."""
        return self.problem.support.offers(Feature.ORTHOGONAL_INFERENCE)

    @property
    def _cov_fixed_from_scales(self) -> Array | float:
        return 0.0 if self._is_orthogonal else self.observed.cov_fixed_from_scales

    @property
    def _needs_whole_observed(self) -> bool:
        return self.cov_type == "observed" or (
            self.cov_type == "robust" and not self._is_orthogonal
        )

    @cached_property
    def cov_components(self) -> Array:
        """Of `user_scale.components`. It is 0 for one that is fixed, on a bound or unidentified."""
        if self._needs_whole_observed:
            return self.observed.cov_components
        return information.of_components(self.problem, self.point, self.expected)

    def at(self, problem: Problem, point: Point) -> "Estimate":
        """Another model at given values, by the same criterion."""
        return Estimate(replace(self.run, objective=self.objective.on(problem), point=point))

    @cached_property
    def symmetric(self) -> "Estimate":
        """This estimate or, with skewed effects, that of its `symmetric_twin`."""
        return self.at(*symmetric_twin(self.problem, self.point)) if self.problem.n_skews else self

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
            first = Estimate(maximise(self.objective.on(problem)), self.cov_type)
        else:
            first = self._refit_from(problem, self.start_for(problem))
        return pseudo_likelihood.settle(first, self._refit_from)

    def _refit_from(self, problem: Problem, start: Point) -> "Estimate":
        return Estimate(driver.run(Newton(), self.objective.on(problem), start), self.cov_type)
