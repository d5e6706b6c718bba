"""Where a t on every row has a spike, at which the error scale goes to zero.

As the root s of the error scale shrinks, a row that the fixed effects match exactly multiplies the
likelihood by 1/s, and a row that nothing matches by s^nu. So with k rows of the first kind and m of
the second, there is no upper bound for nu below k / m (Fernandez and Steel, 1999). Rows that the
random effects take up count for neither. An estimated nu is kept at three times that or more.
Tied responses can all be matched at once, by the intercept or by a level's own.
"""

import numpy as np

from tlmm.families.student import SMALLEST_NU
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.whitened import make_solver, row_variances, split
from tlmm.linalg.arrays import Array, ranges

MARGIN = 3
_ROUNDING = 1e-13  # of the largest value
_SAMPLE = 1000  # subjects, enough to tell what share of the values is tied
_FREE = 1e4  # the root of a scale at which random effects are as free as fixed ones


def _ranks(problem: Problem) -> tuple[int, int]:
    """The rank of the random design, and what the fixed design adds to it."""
    terms = [term.with_values(term.Z * _FREE) for term in problem.terms]
    solver = make_solver(problem, terms)
    rank = round(row_variances(solver, terms, problem.n_values).sum())
    left = split(solver, terms, problem.X).residuals
    return rank, int((np.linalg.eigvalsh(left @ left.T) > 1e-8 * problem.n_values).sum())


def critical_nu(problem: Problem) -> float:
    """k / m from the design alone, with the random effects' scales at zero or not."""
    n, p = problem.n_values, len(problem.X)
    critical = p / (n - p)
    most_effects = problem.n_effects
    if not most_effects or MARGIN * p <= SMALLEST_NU * (n - p - most_effects):
        return critical
    rank, matched = _ranks(problem)
    unmatched = n - rank - matched
    return max(critical, matched / unmatched) if unmatched > 0 else critical


def _most_alike(y: Array, codes: Array) -> Array:
    """In each level, how many values the commonest one accounts for."""
    order = np.lexsort([y, codes])
    is_new = (np.diff(y[order]) > _ROUNDING * np.abs(y).max()) | (np.diff(codes[order]) != 0)
    starts = np.flatnonzero(np.append(True, is_new))
    most = np.zeros(codes.max() + 1, int)
    np.maximum.at(most, codes[order[starts]], np.diff(starts, append=len(y)))
    return most[most > 0]


def critical_nu_of_ties(problem: Problem) -> float:
    """k / m from the ties in the response, in a sample of the subjects if they are many."""
    if problem.censored is not None or problem.errors.n_responses > 1:
        return 0.0
    step = problem.n_subjects // _SAMPLE + 1
    rows = ranges(problem.starts[::step], problem.sizes[::step])
    y = problem.response(rows)
    if not np.ptp(y):
        return 0.0
    critical = []
    groupings = [term.grouping.codes[rows] for term in problem.terms if term.grouping]
    for codes in [np.zeros(len(y), int), *groupings]:
        most = _most_alike(y, codes)
        n_unmatched = len(y) - most.sum()
        critical.append((most - 1).sum() / n_unmatched if n_unmatched else 0.0)
    return float(max(critical))
