"""Finds data that the model fits exactly, for which the likelihood has no single maximum."""

from collections.abc import Sequence

import numpy as np

from tlmm.design.design import Design
from tlmm.errors import DataError
from tlmm.likelihood.whitened import make_solver, split
from tlmm.linalg.arrays import Array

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
        of_response = slice(None) if len(design.y) == 1 else design.response == k
        residuals = problem.y[of_response] / problem.multiplier[of_response]
        largest_residual = max(residuals.max(), -residuals.min())
        if largest_residual <= _ROUNDING * max(-low, high):
            raise DataError(
                f"The fixed effects fit {name!r} perfectly, so no error is left to model. Remove "
                "the term that copies the response, or use fewer terms."
            )


def check_random_fit(design: Design) -> None:
    """Whether nothing is left when the random effects are as free as fixed ones."""
    problem = design.problem
    n_effects = problem.n_effects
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


def _can_mimic_errors(Z: Array, codes: Array, blocks: Sequence[Array]) -> bool:
    """Whether Z_i Psi Z_i' = I at every level i, for some Psi with these blocks.

    It is least squares in Psi, whose normal equations are sum A_i Psi A_i = sum A_i, with
    A_i = Z_i' Z_i.
    """
    width = len(Z)
    in_block = np.zeros((width, width), bool)
    for block in blocks:
        in_block[np.ix_(block, block)] = True
    free = in_block.ravel()
    products = np.array([np.bincount(codes, one * other) for one in Z for other in Z])
    moments = (products @ products.T).reshape(width, width, width, width)
    normal_matrix = moments.transpose(0, 2, 1, 3).reshape(width**2, width**2)[np.ix_(free, free)]
    totals = products.sum(axis=1)[free]
    explained = totals @ np.linalg.lstsq(normal_matrix, totals, rcond=1e-12)[0]
    return bool(explained > len(codes) * (1 - 1e-9))


def saturating_terms(design: Design) -> list[str]:
    """The random terms whose scale matrix can take over that of the errors."""
    problem = design.problem
    if not (problem.tails.is_joint or problem.tails.is_normal):
        return []  # the tails then tell effects from errors
    names = []
    for label, term in zip(design.terms, problem.terms, strict=True):
        if term.grouping is None or term.width * term.n_levels < problem.n_values:
            continue
        if problem.errors.correlation is not None and len(term.blocks) > 1:
            continue
        if _can_mimic_errors(term.Z, term.grouping.codes, term.blocks):
            names.append(label.name)
    return names
