"""The terms of the fixed effects that the errors' scale could follow, for `variance=`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tlmm.design.design import Design
from tlmm.design.errors.variance_formula import log_scale_slopes
from tlmm.formula.matrices import Matrix
from tlmm.likelihood.standardise import independent_columns, triangle
from tlmm.linalg.arrays import Array

_ROWS_TO_A_LEVEL = 12
_MOST_COLUMNS = 20


class SpreadTerm(NamedTuple):
    """`columns` are an orthonormal basis of what it adds to the model's log scale."""

    text: str
    columns: Array


def has_own_scales(design: Design) -> bool:
    """Whether the correlation structure gives each visit a scale, as `Unstructured` does."""
    errors = design.problem.errors
    if errors.correlation is None:
        return False
    return len(log_scale_slopes(design.problem)) > errors.n_responses + errors.variance.size


def _basis(columns: Array) -> tuple[Array, Array]:
    """An orthonormal basis, and which of the columns gave it a direction."""
    upper = triangle(columns)
    is_new = independent_columns(upper)
    if not is_new.all():
        upper = triangle(columns[is_new])
    return np.linalg.inv(upper).T @ columns[is_new], is_new


def _is_constant_somewhere(design: Design, columns: Array) -> bool:
    """At such a level or value, the best scale would be zero."""
    cell = np.unique(np.vstack([columns, design.response]), axis=1, return_inverse=True)[1].ravel()
    y = design.layout.observed(design.y)
    any_of_cell = np.empty(cell.max() + 1)
    any_of_cell[cell] = y
    is_constant = np.bincount(cell, y != any_of_cell[cell]) == 0
    return bool((is_constant & (np.bincount(cell) >= _ROWS_TO_A_LEVEL / 2)).any())


def can_have_a_scale(design: Design, term: SpreadTerm) -> bool:
    return not _is_constant_somewhere(design, term.columns.round(12))


def spread_terms(design: Design) -> Iterator[SpreadTerm]:
    """Each factor and covariate that has enough rows at every level, or at its extremes."""
    problem = design.problem
    occasions, count = problem.occasions, problem.errors.n_responses
    of_variance = problem.errors.variance.log_slopes(occasions.cell // count, occasions.covariates)
    held = np.vstack([np.eye(count)[:, design.response], of_variance])
    found: dict[str, Array] = {}
    for matrix in design.blueprint.fixed.builders:
        assert isinstance(matrix, Matrix)
        found |= matrix.expressions(design.frame, _MOST_COLUMNS)
    for text, of_rows in found.items():
        columns = of_rows if design.row is None else of_rows[:, design.row]
        basis, is_new = _basis(np.vstack([held, columns]))
        own = basis[is_new[: len(held)].sum() :]
        leverage = 1 / problem.n_values + (own**2).sum(axis=0).max(initial=0)
        if len(own) and leverage * _ROWS_TO_A_LEVEL <= 1 + 1e-9:
            is_far_from_zero = len(columns) == 1 and not columns.min() <= 0 <= columns.max()
            # The summary gives the error scale where the terms are zero.
            yield SpreadTerm(f"center({text})" if is_far_from_zero else text, own)
