"""Wang and Fan's score test for first-order autocorrelation, from the null fit alone."""

from collections.abc import Hashable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from tlmm.algorithms.algorithm import Run
from tlmm.covariance import AR
from tlmm.covariance.error_model import Occasions
from tlmm.design.design import Design
from tlmm.design.series import named_factor
from tlmm.errors import ModelError, warn
from tlmm.fitting.estimate import Estimate
from tlmm.inference.fit import Fit
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.support import Feature
from tlmm.likelihood.user_scale import to_point


def score_statistic(objective: Objective, point: Point) -> float:
    """The squared score for phi over its information given the rest: their equation (3.3).

    `objective` is that of the model with AR(1) errors, and `point` the null estimate, with phi = 0.
    """
    phi = objective.problem.layout.errors.stop - 1
    null = Estimate(Run.given(objective, point))
    inverse = null.expected
    variance = inverse.of(np.eye(len(inverse.matrix))[:, [phi]]).item()
    return float(null.objective.score(point)[phi] ** 2 * variance) if variance else np.nan


@dataclass(frozen=True, repr=False)
class ScoreTest:
    """A score test, with a chi-square law on `df` degrees of freedom."""

    statistic: float
    df: int
    pvalue: float

    def __repr__(self) -> str:
        return f"Score test: chi-square({self.df}) = {self.statistic:.2f}, p = {self.pvalue:.2g}."


def _with_covariates_of(fit: Fit, design: Design) -> Problem:
    """The problem of another design on the same rows, with fitted() as this fit left it."""
    if fit.problem.fitted_covariates is None:
        return design.problem
    position = np.empty(design.y.shape, int)
    position[fit.design.response, fit.design.value_rows] = np.arange(fit.problem.n_values)
    covariates = fit.problem.occasions.take(position[design.response, design.value_rows]).covariates
    assert covariates is not None
    errors = replace(design.problem.errors, covariate_units=fit.problem.errors.covariate_units)
    return design.problem.but(errors=errors, fitted_covariates=None).with_covariates(covariates)


def _warn_of_few_neighbours(occasions: Occasions, time: Any) -> None:
    """At phi = 0 the score comes only from rows that are one step apart."""
    gaps = np.diff(occasions.time)[np.diff(occasions.block) == 0]
    share = np.mean(gaps[gaps > 0] == 1)
    if share < 0.5:
        warn(
            f"Only {share:.0%} of successive rows are one step of {time!r} apart. The score test "
            f"sees no others, and may miss a strong correlation. Use check(time={time!r})."
        )


def autocorrelation_test(
    fit: Fit, time: Any, step: float | None, groups: Hashable | None
) -> ScoreTest:
    fit.need_fit("The score test")
    fit.design.support.require(Feature.AUTOCORRELATION)
    if fit.design.options.correlation is not None or fit.prior is not None:
        raise ModelError(
            "The score test starts from a fit with no correlation and no prior. Use tlmm.lrt()."
        )
    design = copy(fit.design)
    if groups is not None:
        design.options = replace(design.options, groups=tuple(named_factor(design, groups).columns))
    problem = _with_covariates_of(fit, design.with_correlation(AR(1, time=time, step=step)))
    null = to_point(problem, replace(fit.values, serial=np.zeros(1)))
    statistic = score_statistic(Objective(problem, fit.reml), null)
    if np.isnan(statistic):
        raise ModelError(
            f"The data hold no information on the correlation at one lag of {time!r}. Give the "
            "spacing of the visits with step=, use fewer random effects, or use "
            f"check(time={time!r})."
        )
    _warn_of_few_neighbours(problem.occasions, time)
    return ScoreTest(statistic, 1, float(special.chdtrc(1, statistic)))
