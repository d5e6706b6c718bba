"""From a problem to its estimate: the one place where a likelihood and an algorithm are joined."""

from typing import Any

from tlmm.algorithms import driver, names, search
from tlmm.algorithms.algorithm import Algorithm, Run
from tlmm.algorithms.papers.staudenmayer.mcecm import MonteCarloRun
from tlmm.errors import ModelError
from tlmm.fitting import pseudo_likelihood
from tlmm.fitting.estimate import Estimate
from tlmm.fitting.sampled_estimate import SampledEstimate
from tlmm.likelihood.guard import bounds
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.priors import BoundPrior
from tlmm.likelihood.problem import Problem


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
    """The maximum or, where the error scale follows the fitted values, the fixed point."""
    chosen = names.find(algorithm)
    if cov_type not in getattr(chosen, "cov_types", [cov_type]):
        raise ModelError(
            f"The algorithm {chosen.name!r} does not give cov_type={cov_type!r}, or any sandwich. "
            "Leave out algorithm=."
        )

    def fit_from(problem: Problem, start: Point | None) -> Estimate:
        return _fit_off_the_spike(problem, chosen, reml, prior, cov_type, start, settings)

    return pseudo_likelihood.highest(fit_from(problem, start), fit_from)


def _fit_off_the_spike(
    problem: Problem,
    chosen: Algorithm,
    reml: bool,
    prior: BoundPrior | None,
    cov_type: str,
    start: Point | None,
    settings: driver.Settings,
) -> Estimate:
    """If the search falls into the likelihood's spike, it is run again with a higher least nu."""
    problem = bounds.guarded(problem, reml)
    while True:
        objective = Objective(problem, reml, prior, keep_rows=getattr(chosen, "uses_rows", False))
        names.check_covers(chosen, objective)
        allowed = start and start.but(shape=problem.tails.nearest(start.shape))
        run = search.maximise(objective, chosen, allowed, settings)
        if not run.converged and Estimate(run, cov_type).off_exact_fit is None:
            problem = bounds.after_failure(problem, run.point)
        if problem is objective.problem:
            break
    if isinstance(run, MonteCarloRun):
        return SampledEstimate(run)
    return Estimate(run, cov_type)


def at_given_values(problem: Problem, point: Point, prior: BoundPrior | None) -> Estimate:
    def at(problem: Problem, point: Point) -> Estimate:
        run = Run.given(Objective(problem, prior=prior), point)
        return Estimate(run, "expected" if problem.censored is None else "observed")

    return pseudo_likelihood.settle(at(problem, point), at, is_given=True)
