"""Likelihood-ratio tests of random effects, on the same subjects and with the same errors."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from tlmm.families.skewed_tails import SkewSubjectTails
from tlmm.fitting.estimate import Estimate
from tlmm.likelihood.point import Scale
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Term
from tlmm.numerics import chi_square_mixture

Item = TypeVar("Item")


class Dropped(NamedTuple):
    """The fit without some effects, and its test against the fit with them."""

    llf: float
    df: int
    statistic: float
    pvalue: float


def _replaced(items: tuple[Item, ...], k: int, item: Item) -> tuple[Item, ...]:
    return (*items[:k], item, *items[k + 1 :])


def _without_columns(problem: Problem, k: int, dropped: Array, keeps_sum: bool) -> Problem:
    """Term k with only some of the user's columns, which are made orthonormal again."""
    term, kept = problem.terms[k], ~dropped
    columns = np.eye(term.width)
    if keeps_sum:
        columns[:, dropped.argmax()] = dropped
        kept[dropped.argmax()] = True
    position = np.cumsum(kept) - 1
    blocks = tuple(position[block[kept[block]]] for block in term.blocks if kept[block].any())
    to_kept = np.linalg.solve(problem.units.random[k], columns[:, kept])
    transform = np.zeros((kept.sum(),) * 2)
    for block in blocks:
        transform[np.ix_(block, block)] = np.linalg.inv(np.linalg.qr(to_kept[:, block])[1])
    smaller = Term(np.tensordot(to_kept @ transform, term.Z, (0, 0)), term.grouping, blocks)
    units = replace(problem.units, random=_replaced(problem.units.random, k, transform))
    return problem.but(terms=_replaced(problem.terms, k, smaller), units=units)


def _without_term(estimate: Estimate, k: int) -> Estimate:
    """The term keeps its place, and so its subjects, but has a design of zeros."""
    problem, point = estimate.problem, estimate.point
    none = Scale(point.scales[k].basis, 0 * point.scales[k].roots)
    point = point.but(scales=_replaced(point.scales, k, none))
    problem = problem.but(terms=_replaced(problem.terms, k, problem.terms[k].map(np.zeros_like)))
    if isinstance(problem.tails, SkewSubjectTails) and k == len(problem.terms) - 1:
        problem, point = problem.but(tails=problem.tails.symmetric), point.but(skew=np.zeros(0))
    return estimate.at(problem, point).refit(problem)


def drop(estimate: Estimate, k: int, dropped: Array, keeps_sum: bool) -> Dropped:
    """Test the effects of term k that `dropped` marks. It is NaN if the refit fails.

    With `keeps_sum`, one effect that they all share takes their place.
    """
    problem = estimate.problem.but(fitted_covariates=None)  # they are held as they were fitted
    estimate = estimate.at(problem, estimate.point)
    if dropped.all() and not keeps_sum:
        refit = _without_term(estimate, k)
        df = len(problem.layout.terms[k].rows) + problem.n_skews - refit.problem.n_skews
    else:
        refit = estimate.refit(_without_columns(problem, k, dropped, keeps_sum), fresh=True)
        df = problem.layout.size - refit.problem.layout.size
    if not refit.run.converged:
        return Dropped(np.nan, df, np.nan, np.nan)
    statistic = 2 * (estimate.llf - refit.llf)
    statistic = statistic if statistic > 1e-6 else 0.0
    n_matrices = sum(dropped[block].any() for block in problem.terms[k].blocks)
    weights = chi_square_mixture.mixture(df, int(n_matrices), joint=False)
    return Dropped(refit.llf, df, statistic, chi_square_mixture.tail(statistic, weights))
