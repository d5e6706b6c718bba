"""The bootstrap, parametric or by subject. Each replicate has its own random stream."""

from functools import partial

import numpy as np

from tlmm.covariance.absorption import is_saturated
from tlmm.covariance.whitening import Whitening
from tlmm.errors import DataError, Seed, check_choice, check_count, plain_seed
from tlmm.fitting.estimate import Estimate
from tlmm.inference.intervals.resampling import in_parallel, need_subjects, refit_parameters
from tlmm.inference.prediction.simulate import simulate
from tlmm.inference.tests.nested_models import likelihood_ratio
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.support import Feature
from tlmm.likelihood.user_scale import parameters
from tlmm.linalg.arrays import Array


def _coverage(problem: Problem) -> Array:
    """Counts of what has parameters of its own: nu groups, random effects and pairs of visits."""
    counts = [np.linalg.matrix_rank(term.Z @ term.Z.T) for term in problem.terms]
    if problem.tails.free.any():
        counts.append(len(np.unique(problem.tails.codes(problem.n_subjects))))
    if is_saturated(problem.errors):
        block = problem.occasions.block
        visit = problem.occasions.time.astype(int)
        attended = np.zeros((block.max() + 1, visit.max() + 1))
        attended[block, visit] = 1
        counts.append(np.count_nonzero(attended.T @ attended))
    return np.array(counts)


def _replicate(
    estimate: Estimate, whitening: Whitening | None, seed: np.random.SeedSequence
) -> Array:
    rng = np.random.default_rng(seed)
    problem = estimate.problem
    if whitening is None:
        problem = problem.take(rng.integers(problem.n_subjects, size=problem.n_subjects))
        if (_coverage(problem) < _coverage(estimate.problem)).any():
            return parameters(estimate.problem, estimate.point) * np.nan
    else:
        try:
            problem = problem.but(y=simulate(problem, estimate.point, whitening, rng))
        except DataError:  # a function of fitted() is undefined
            return parameters(problem, estimate.point) * np.nan
    return refit_parameters(estimate, problem)


def bootstrap(
    estimate: Estimate,
    count: int,
    kind: str,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | str,
) -> Array:
    """A row of `user_scale.parameters` for each replicate, NaN where the refit failed."""
    check_count("n", count, least=2)
    check_choice("kind", kind, ("auto", "parametric", "subject"))
    support = estimate.problem.support
    can_simulate = support.offers(Feature.PARAMETRIC_BOOTSTRAP)
    if kind == "auto":
        kind = "parametric" if can_simulate else "subject"
    profile = "conf_int(method='profile')"
    if kind == "subject":
        instead = "kind='parametric'" if can_simulate else profile
        need_subjects(estimate.problem, "The bootstrap by subject", instead)
    else:
        instead = "kind='subject'" if estimate.problem.nested else profile
        support.require(Feature.PARAMETRIC_BOOTSTRAP, way_out=f"Use {instead}.")
    whitening = estimate.problem.whitening(estimate.point.errors) if kind == "parametric" else None
    seeds = np.random.SeedSequence(plain_seed(seed)).spawn(count)
    return in_parallel(
        partial(_replicate, estimate, whitening), seeds, n_jobs, progress, "bootstrap"
    )


def _null_statistic(
    smaller: Estimate, larger: Estimate, positions: Array, seed: np.random.SeedSequence
) -> float:
    rng = np.random.default_rng(seed)
    null, full = smaller.problem, larger.problem
    try:
        y = simulate(null, smaller.point, null.whitening(smaller.point.errors), rng)
        same = full.y + ((y - null.y) / null.multiplier)[positions] * full.multiplier
        fits = smaller.refit(null.but(y=y)), larger.refit(full.but(y=same), fresh=True)
    except DataError:  # a function of fitted() is undefined
        return np.nan
    return (
        max(likelihood_ratio(fits[0], fits[1]), 0.0)
        if fits[0].run.converged and fits[1].run.converged
        else np.nan
    )


def null_statistics(
    smaller: Estimate,
    larger: Estimate,
    positions: Array,
    count: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | str,
) -> Array:
    """Likelihood-ratio statistics of data simulated from the smaller fit.

    `positions` finds the larger's values among the smaller's.
    """
    smaller.problem.support.require(Feature.PARAMETRIC_BOOTSTRAP, way_out="Leave out bootstrap=.")
    seeds = np.random.SeedSequence(plain_seed(seed)).spawn(count)
    return in_parallel(
        partial(_null_statistic, smaller, larger, positions), seeds, n_jobs, progress, "bootstrap"
    )
