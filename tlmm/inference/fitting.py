"""From a problem to its estimate: the one place where a likelihood and an algorithm are joined."""

from functools import cached_property
from typing import Any

import numpy as np

from tlmm.algorithms import driver, names
from tlmm.algorithms.algorithm import Run
from tlmm.algorithms.papers.staudenmayer.mcecm import MonteCarloECM
from tlmm.algorithms.papers.staudenmayer.sample import Sample
from tlmm.inference.estimate import Estimate
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.priors import BoundPrior
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Posterior
from tlmm.linalg.arrays import Array


class SampledEstimate(Estimate):
    """A fit by Monte Carlo ECM, whose likelihood, information and posterior come from its draws."""

    default_df_method = "normal"
    history_climbs = False
    cov_source = "the observed information, by Louis's method"

    def __init__(self, objective: Objective, sample: Sample) -> None:
        super().__init__(objective, sample.fitted.run, "observed")
        self.sample = sample

    @cached_property
    def llf(self) -> float:
        return self.sample.log_likelihood.value

    @property
    def llf_error(self) -> float:
        return self.sample.log_likelihood.error

    @property
    def monte_carlo_error(self) -> Array:
        return self.sample.fitted.error

    @property
    def notes(self) -> list[str]:
        error = self.sample.fitted.relative_error
        note = f"The Monte Carlo error of the estimates is at most {error:.2g} standard errors."
        return [note] if self.run.algorithm else []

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

    def refit(self, problem: Problem, seed: int = 0, fresh: bool = False) -> Estimate:
        start = None if fresh else self.start_for(problem)
        return fit(problem, start=start, settings=driver.Settings(seed=seed))


def fit(
    problem: Problem,
    algorithm: Any = "auto",
    *,
    reml: bool = False,
    prior: BoundPrior | None = None,
    cov_type: str = "expected",
    start: Point | None = None,
    settings: driver.Settings = driver.DEFAULTS,
) -> Estimate:
    chosen = names.find(algorithm, problem)
    objective = Objective(problem, reml, prior, keep_rows=getattr(chosen, "uses_rows", False))
    names.check_covers(chosen, objective)
    if isinstance(chosen, MonteCarloECM):
        if reml or cov_type == "sandwich":
            objective.score(start)  # type: ignore[arg-type]  # the likelihood refuses
        return SampledEstimate(objective, Sample.fitting(chosen, problem, start, settings))
    return Estimate(objective, driver.maximise(chosen, objective, start, settings), cov_type)


def at_stated_values(
    problem: Problem, point: Point, prior: BoundPrior | None, seed: int | None
) -> Estimate:
    objective = Objective(problem, prior=prior)
    if isinstance(names.find("auto", problem), MonteCarloECM):
        return SampledEstimate(objective, Sample.at(problem, point, seed))
    return Estimate(objective, Run(point, "", np.array([objective.value(point)])))
