"""The fit without some rows that lie far out in the covariates.

Such rows draw a fit to themselves, and then do not look like outliers, so no random start escapes
them. This fit is a start that does, and shows what they decide.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from tlmm.errors import TlmmError
from tlmm.fitting import estimation
from tlmm.fitting.estimate import Estimate
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.standardise import Units, independent_columns, standardise, triangle
from tlmm.likelihood.subset import without
from tlmm.likelihood.user_scale import to_point, to_values
from tlmm.linalg.arrays import Array, invert_positive
from tlmm.standard_errors.information import observed_about_fixed


@dataclass(frozen=True, eq=False)
class Trimmed:
    """`beta` and `se` are in the user's units, and `start` in those of the whole problem."""

    beta: Array
    se: Array
    start: Point


def _has_full_rank(columns: Array) -> bool:
    return bool(independent_columns(triangle(columns)).all())


def _can_be_fitted(problem: Problem) -> bool:
    has_every_response = len(np.unique(problem.occasions.cell % problem.errors.n_responses))
    return (
        has_every_response == problem.errors.n_responses
        and problem.n_values > len(problem.X) + 1
        and _has_full_rank(problem.X)
        and all(_has_full_rank(term.Z.reshape(term.width, -1)) for term in problem.terms)
    )


def _standardised_again(problem: Problem) -> Problem:
    """In the old units, what is left of a covariate may be a thousandth of its spread."""
    old, count = problem.units, problem.errors.n_responses
    response = problem.occasions.cell % count
    terms = [term.map(np.ascontiguousarray).map(np.copy) for term in problem.terms]
    y, X, standardised, multiplier, new = standardise(
        problem.y, problem.X.copy(), None, terms, None, response, count
    )
    units = Units(
        origin=old.beta(new.origin),
        fixed=old.fixed @ new.fixed,
        random=tuple(one @ other for one, other in zip(old.random, new.random, strict=True)),
        responses=old.responses * new.responses,
    )
    multiplier = multiplier * problem.multiplier
    return replace(problem, y=y, X=X, terms=standardised, units=units, multiplier=multiplier)


def standard_errors(estimate: Estimate, cov_fixed: Array) -> Array:
    return np.sqrt(np.diag(estimate.problem.units.cov_beta(cov_fixed)))


def fit_without(problem: Problem, left_out: Array, reml: bool) -> Trimmed | None:
    """None if the other values do not determine the model. fitted() keeps its first values."""
    rest = replace(without(problem, left_out), fitted_covariates=None)
    if not _can_be_fitted(rest):
        return None
    with suppress(TlmmError, np.linalg.LinAlgError):
        estimate = estimation.fit(_standardised_again(rest), reml=reml)
        if estimate.run.converged:
            values = to_values(estimate.problem, estimate.point)
            se = standard_errors(estimate, estimate.cov_fixed)
            return Trimmed(values.beta, se, to_point(problem, values))
    return None


def information_share(problem: Problem, values: Array) -> float:
    """The most that some values hold of the sum of squares, along any direction of a design."""
    designs = [problem.X, *(term.Z for term in problem.terms if term.grouping is not None)]
    shares = [np.linalg.norm(design[:, values], 2) ** 2 for design in designs if len(design)]
    return max(shares, default=0.0) / problem.n_values


def expected_information_misleads(estimate: Estimate) -> bool:
    """It counts a far-out row in full, although the fit may have given that row no weight."""
    objective, point = estimate.objective, estimate.point
    if not (estimate.run.converged and estimate.likelihood.has_expected_information):
        return False
    expected, observed = (
        standard_errors(estimate, invert_positive(information))
        for information in (
            objective.fixed_information(point),
            observed_about_fixed(objective, point),
        )
    )
    return bool((observed > 1.15 * expected).any())
