"""Finds data that the model fits exactly, for which the likelihood has no maximum."""

import numpy as np

from tlmm.design.design import Design
from tlmm.errors import DataError
from tlmm.likelihood.rowwise import make_solver, split

_ROUNDING = 1e-13  # of the response's largest value


def check_fixed_fit(design: Design) -> None:
    problem = design.problem
    for k, (name, values) in enumerate(zip(design.responses, design.y, strict=True)):
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if low == high:
            raise DataError(
                f"The response {name!r} is constant: every value is {low:g}. Use a response that "
                "varies."
            )
        own = slice(None) if len(design.y) == 1 else design.response == k
        residuals = problem.y[own] / problem.multiplier[own]
        largest_residual = max(residuals.max(), -residuals.min())
        if largest_residual <= _ROUNDING * max(-low, high):
            raise DataError(
                f"The fixed effects fit {name!r} perfectly, so no error is left to model. Remove "
                "the term that copies the response, or use fewer terms."
            )


def check_random_fit(design: Design) -> None:
    """Whether nothing is left when the random effects are as free as fixed ones."""
    problem = design.problem
    n_effects = sum(term.width * term.n_levels for term in problem.terms)
    if not problem.terms or n_effects >= problem.n_values:
        return
    terms = [term.with_values(term.Z * 1e4) for term in problem.terms]
    solver = make_solver(problem, terms)
    columns = np.vstack([problem.X, problem.y])
    for _ in range(4):  # each pass takes off what the slight shrinkage left
        columns = split(solver, terms, columns).residuals
    X, y = columns[:-1], columns[-1]
    X = X[np.abs(X).max(axis=1) > 1e-9]  # the columns that the random effects do not absorb
    beta = np.linalg.lstsq(X.T, y, rcond=1e-9)[0]
    residuals = (y - beta @ X) / problem.multiplier
    for k, name in enumerate(design.responses):
        largest_residual = np.abs(residuals[design.response == k]).max()
        if largest_residual <= 10 * _ROUNDING * np.nanmax(np.abs(design.y[k])):
            raise DataError(
                f"The fixed and random effects fit {name!r} perfectly, as when it is constant "
                f"within each {design.terms[0].name}. Use one row for each subject and no random "
                "term, or another response."
            )
