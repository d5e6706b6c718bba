"""Keeps a t on every row off the spike, where the error scale goes to zero.

As the root s of the error scale shrinks, a row that the fixed effects match exactly multiplies the
likelihood by 1/s, and a row that nothing matches by s^nu. So with k rows of the first kind and m of
the second, there is no upper bound for nu below k / m (Fernandez and Steel, 1999). Rows that the
random effects take up count for neither. An estimated nu is kept at three times that or more.
Tied responses add to k, and show themselves only when a search falls in.
"""

from dataclasses import replace

import numpy as np

from tlmm.families.student import SMALLEST_NU
from tlmm.likelihood.normal_effects import row_variances
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.rowwise import make_solver, split

MARGIN = 3
_COLLAPSED = 1e-4  # the root of an error scale, as a share of the spread of the residuals
_HIGHEST_LEAST_NU = 30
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
    most_effects = sum(term.width * term.n_levels for term in problem.terms)
    if not most_effects or MARGIN * p <= SMALLEST_NU * (n - p - most_effects):
        return critical
    rank, matched = _ranks(problem)
    unmatched = n - rank - matched
    return max(critical, matched / unmatched) if unmatched > 0 else critical


def with_least_nu(problem: Problem, least: float) -> Problem:
    """The problem in which the errors' nu, if it is estimated, is at least `least`."""
    tails = problem.tails
    nu, *others = tails.parameters
    least = float(f"{least:.3g}")
    if not tails.free[0] or least <= nu.lower:
        return problem
    values = np.append(min(tails.values[0], 0.5 / least), tails.values[1:])
    parameters = (replace(nu, lower=least), *others)
    return problem.but(tails=replace(tails, parameters=parameters, values=values))


def _has_collapsed(problem: Problem, point: Point) -> bool:
    """Whether a search that failed did so with an error scale that had all but vanished."""
    spread = np.quantile(np.abs(problem.y - point.beta @ problem.X), 0.9)
    root = problem.errors.smallest_root(point.errors)
    return bool(point.shape[0]) and root < max(_COLLAPSED * spread, 1e-10)


def after_failure(problem: Problem, point: Point) -> Problem:
    """The problem with a higher least nu if the search fell into the spike, and else itself."""
    if not _has_collapsed(problem, point):
        return problem
    return with_least_nu(problem, min(max(MARGIN / point.shape[0], 1), _HIGHEST_LEAST_NU))


def caution(problem: Problem, point: Point, converged: bool) -> str | None:
    """If the estimate is on a bound that guards the spike, or a fixed nu does not guard it."""
    tails = problem.tails
    nu = tails.parameters[0]
    if not point.shape[0]:
        return None
    if tails.at_extreme(point.shape)[0] and nu.lower > SMALLEST_NU:
        return (
            f"nu is held at its lower bound of {nu.lower:g}. The model can match so many rows "
            "exactly that heavier tails lead to a spike in the likelihood, at an error scale of "
            f"zero. Fix nu at {np.ceil(max(4, 2 * nu.lower)):g} or more in the family, use fewer "
            "fixed effects, or use tlmm.Normal()."
        )
    if nu.fixed is None:
        return None
    critical = critical_nu(problem)
    if nu.fixed > critical and (converged or not _has_collapsed(problem, point)):
        return None
    return (
        f"With nu fixed at {nu.fixed:g}, the model can match so many rows exactly that the "
        "likelihood has a spike, at an error scale of zero. Fix nu at "
        f"{np.ceil(max(4, 2 * critical, 2 * nu.fixed)):g} or more, or leave it to be estimated."
    )
