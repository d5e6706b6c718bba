"""A problem without some of its values."""

from dataclasses import replace

import numpy as np

from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array, run_codes
from tlmm.linalg.terms import Grouping, Term


def _compact(codes: Array, count: int) -> tuple[Grouping, Array]:
    """The grouping by the levels that occur, in their old order, and those levels' old codes."""
    occurs = np.bincount(codes, minlength=count) > 0
    new_codes = np.cumsum(occurs) - 1
    return Grouping(new_codes[codes], int(occurs.sum())), np.flatnonzero(occurs)


def _term_at(term: Term, kept: Array) -> Term:
    Z = term.Z[..., kept]
    if term.grouping is None:
        reaches_a_value = Z.any(axis=(0, 2))
        return term.with_values(Z[:, reaches_a_value])
    grouping, _ = _compact(term.grouping.codes[kept], term.n_levels)
    return Term(Z, grouping, term.blocks)


def without(problem: Problem, left_out: Array) -> Problem:
    """The problem less the values where `left_out` is true, in the same units.

    Levels and subjects that lose all their values go too. The other values keep their times, and a
    smooth keeps its basis, so every parameter means what it did.
    """
    kept = np.flatnonzero(~left_out)
    subjects, kept_subjects = _compact(problem.subjects.codes[kept], problem.n_subjects)
    occasions = problem.occasions.take(kept)
    return replace(
        problem,
        y=problem.y[kept],
        X=problem.X[:, kept],
        terms=tuple(_term_at(term, kept) for term in problem.terms),
        subjects=subjects,
        occasions=replace(
            occasions, row=run_codes(occasions.row), block=run_codes(occasions.block)
        ),
        tails=problem.tails.take(kept_subjects),
        multiplier=problem.multiplier[kept],
        fitted_covariates=problem.fitted_covariates and problem.fitted_covariates.take(kept),
        censored=problem.censored_at(kept),
    )
