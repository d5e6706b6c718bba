"""From a problem to its estimate: the one place where a likelihood and an algorithm are joined."""

from tlmm.algorithms import driver, names, search
from tlmm.algorithms.algorithm import Algorithm, Run
from tlmm.algorithms.newton import Newton
from tlmm.algorithms.papers.staudenmayer.mcecm import MonteCarloRun
from tlmm.fitting import pseudo_likelihood
from tlmm.fitting.covariance_methods import Expected, Observed, Planned
from tlmm.fitting.estimate import Estimate
from tlmm.fitting.sampled_estimate import SampledEstimate
from tlmm.likelihood.guard import bounds
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.priors import BoundPrior
from tlmm.likelihood.problem import Problem


def fit(
    problem: Problem,
    algorithm: Algorithm | None = None,
    *,
    reml: bool = False,
    prior: BoundPrior | None = None,
    method: type[Expected] = Expected,
    start: Point | None = None,
    settings: driver.Settings = driver.DEFAULTS,
) -> Estimate:
    """The maximum or, where the error scale follows the fitted values, the fixed point."""
    chosen = algorithm or Newton()

    def fit_from(problem: Problem, start: Point | None) -> Estimate:
        """If the search falls into the likelihood's spike, it is run with a higher least nu."""
        problem = bounds.guarded(problem, reml)
        while True:
            objective = Objective(problem, reml, prior, getattr(chosen, "uses_rows", False))
            names.check_covers(chosen, objective)
            allowed = start and start.but(shape=problem.tails.nearest(start.shape))
            run = search.maximise(objective, chosen, allowed, settings)
            estimate = (
                SampledEstimate(run) if isinstance(run, MonteCarloRun) else Estimate(run, method)
            )
            if not run.converged and estimate.off_exact_fit is None:
                problem = bounds.after_failure(problem, run.point)
            if problem is objective.problem:
                return estimate

    return pseudo_likelihood.highest(fit_from(problem, start), fit_from)


def at_given_values(problem: Problem, point: Point, prior: BoundPrior | None) -> Estimate:
    def at(problem: Problem, point: Point) -> Estimate:
        run = Run.given(Objective(problem, prior=prior), point)
        return Estimate(run, Planned if problem.censored is None else Observed)

    return pseudo_likelihood.settle(at(problem, point), at, is_given=True)
