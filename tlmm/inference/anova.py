"""The hypotheses of an analysis of variance, which do not depend on how the factors were coded.

Each term comes as its columns with every factor coded to sum to zero. X is orthonormal, and each
hypothesis is returned as lines of combinations of its coefficients.
"""

from collections.abc import Sequence

import numpy as np

from tlmm.errors import ModelError
from tlmm.linalg.arrays import Array


def _normalised(term: Array) -> Array:
    return term / (np.abs(term).max(initial=0) or 1)


def type_three(terms: Sequence[Array]) -> list[Array]:
    """Each term's own coefficients. `terms` are in X's coordinates: (columns, fixed effects)."""
    columns = np.vstack([_normalised(term) for term in terms])
    if len(columns) != columns.shape[1]:
        raise ModelError(
            "Type 3 tests are not defined when columns are aliased, as with empty cells. "
            "Use anova(type=2)."
        )
    return np.split(np.linalg.inv(columns).T, np.cumsum([len(term) for term in terms])[:-1])


def _basis(columns: Array) -> Array:
    length = np.linalg.norm(columns, axis=1)
    _, values, vectors = np.linalg.svd(
        columns[length > 0] / length[length > 0, None], full_matrices=False
    )
    return vectors[values > 1e-10]


def type_two(terms: Sequence[Array], contains: Array) -> list[Array]:
    """Each term after those that do not contain it. contains[j, k] is whether j contains k."""
    hypotheses = []
    for k, term in enumerate(terms):
        others = [other for j, other in enumerate(terms) if j != k and not contains[j, k]]
        basis, own = _basis(np.vstack([term[:0], *others])), _normalised(term)
        _, values, lines = np.linalg.svd(own - own @ basis.T @ basis, full_matrices=False)
        kept = values > 1e-10
        hypotheses.append(lines[kept] / values[kept, None])
    return hypotheses
