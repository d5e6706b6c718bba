"""`bootstrap`, and the simulated p-value of `lrt`. Each replicate has a seed of its own."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from tlmm.covariance.absorption import is_saturated
from tlmm.covariance.whitening import Whitening
from tlmm.errors import (
    ConvergenceWarning,
    DataError,
    ModelError,
    Seed,
    check_alpha,
    check_choice,
    check_count,
    plain_seed,
    warn,
)
from tlmm.fitting.estimate import Estimate
from tlmm.inference.fit import Fit
from tlmm.inference.labels import by_parameter
from tlmm.inference.spans import likelihood_ratio
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.separation import endless_direction
from tlmm.likelihood.simulation import simulate
from tlmm.likelihood.support import Feature
from tlmm.likelihood.user_scale import parameters
from tlmm.linalg.arrays import Array
from tlmm.numerics.parallel import in_parallel

_STAGES = [0, 20, 40, 80, 140, 199]  # replicates, after which a sequential test may stop
_ENOUGH = 10  # of them at least as large
SAME_STATISTIC = 1e-7  # statistics this close are equal


def _determines_the_variance_formula(problem: Problem) -> bool:
    if problem.occasions.covariates is None:
        return True
    slopes = problem.variance_design
    centred = slopes - slopes.mean(axis=1, keepdims=True)
    return bool(np.linalg.matrix_rank(centred, tol=1e-8) == len(slopes))


def refit_parameters(estimate: Estimate, problem: Problem) -> Array:
    """`user_scale.parameters` of a refit, or NaN if it failed or the data cannot tell them all."""
    levels = np.bincount(
        problem.occasions.cell // problem.errors.n_responses, minlength=problem.errors.n_levels
    )
    if (
        levels.all()
        and endless_direction(problem) is None
        and _determines_the_variance_formula(problem)
        and np.linalg.eigvalsh(problem.X @ problem.X.T).min(initial=np.inf)
        > 1e-9 * problem.n_values
    ):
        with suppress(DataError):  # a function of fitted() may be undefined
            refit = estimate.refit(problem)
            if refit.run.converged:
                return parameters(problem, refit.point)
    return parameters(problem, estimate.point) * np.nan


def need_subjects(problem: Problem, what: str, instead: str) -> None:
    if problem.n_subjects < 3:
        raise ModelError(
            f"{what} needs independent subjects, and crossed or smooth terms, or one spatial "
            f"field, leave none. Use {instead}."
        )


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


def _replicates(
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
    return np.array(
        in_parallel(partial(_replicate, estimate, whitening), seeds, n_jobs, progress, "bootstrap")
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


def simulated_pvalue(
    statistic: float,
    smaller: Estimate,
    larger: Estimate,
    positions: Array,
    count: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | str,
) -> tuple[float, str]:
    """Of a likelihood ratio, from data simulated from the smaller fit, and its description.

    It is (1 + the replicates at least as large) / (1 + the replicates). With a `count` of 0 it is
    sequential (Besag and Clifford, 1991): h / n, if the h-th that large is the n-th replicate.
    `positions` finds the larger's values among the smaller's.
    """
    smaller.problem.support.require(Feature.PARAMETRIC_BOOTSTRAP, way_out="Leave out bootstrap=.")
    stages = [0, count] if count else _STAGES
    seeds = np.random.SeedSequence(plain_seed(seed)).spawn(stages[-1])
    replicate, null = partial(_null_statistic, smaller, larger, positions), np.zeros(0)
    for first, last in pairwise(stages):
        null = np.append(null, in_parallel(replicate, seeds[first:last], n_jobs, progress, "lrt"))
        n_replicates = int(np.isfinite(null).sum())
        as_large = np.flatnonzero(null[np.isfinite(null)] >= statistic - SAME_STATISTIC)
        pvalue = (1 + len(as_large)) / (1 + n_replicates)
        if not count and len(as_large) >= _ENOUGH:
            pvalue = _ENOUGH / (1 + int(as_large[_ENOUGH - 1]))
            break
    n_failed = len(null) - n_replicates
    return pvalue, f"parametric bootstrap: {n_replicates} replicates, {n_failed} failed"


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """The refits of `Results.bootstrap`.

    Attributes
    ----------
    samples : DataFrame
        A row of estimates for each refit that succeeded.
    n_failed : int
        The number of the others.
    """

    samples: pd.DataFrame
    n_failed: int

    @property
    def se(self) -> pd.Series:
        """Each parameter's standard deviation over the refits: infinite for a nu that ever was."""
        infinite = np.isinf(self.samples).any()
        return self.samples.replace(np.inf, np.nan).std().mask(infinite, np.inf)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> list(fit.bootstrap(5).conf_int(alpha=0.5))
        ['lower', 'upper']
        """
        check_alpha(alpha)
        # A quantile cannot interpolate towards infinity, so a huge number stands in for it.
        finite = np.minimum(self.samples.to_numpy(), 1e300)
        limits = np.quantile(finite, [alpha / 2, 1 - alpha / 2], axis=0).T
        limits[limits > 1e280] = np.inf
        return pd.DataFrame(limits, self.samples.columns, ["lower", "upper"])

    def __repr__(self) -> str:
        table = pd.concat([self.se.rename("se"), self.conf_int()], axis=1)
        return f"Bootstrap: {len(self.samples)} refits, {self.n_failed} failed\n{table}"


def bootstrap(
    fit: Fit,
    n: int = 1000,
    kind: str = "auto",
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> Bootstrap:
    samples = _replicates(fit.estimate, n, kind, seed, n_jobs, progress)
    failed = np.isnan(samples).any(axis=1)
    if failed.all():
        raise ModelError(f"All {n} refits failed. Simplify the model.")
    if failed.mean() > 0.01:
        message = f"{failed.sum()} of {n} refits failed, and are left out."
        if kind == "subject":
            message += " A resample fails if it lacks a rare level; kind='parametric' keeps all."
        warn(message, ConvergenceWarning)
    return Bootstrap(by_parameter(fit, samples).loc[~failed], int(failed.sum()))
