"""All the random effects as one design matrix, and the Cholesky factor of one dense matrix."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from tlmm.linalg.arrays import Array
from tlmm.linalg.schur_design import rows_matrix
from tlmm.linalg.terms import Term
from tlmm.linalg.threads import threads_for

# NumPy and SciPy each bring a BLAS. Where tlmm has not limited their threads, going from one to the
# other costs more than SciPy's triangular routines save, up to this order.
_SMALL = 200
_TINY = 60  # up to which neither uses threads


def entries_of(terms: Sequence[Term]) -> tuple[Array, Array, int]:
    """Each observation's values in the terms' design, their columns, and the design's width."""
    positions, count = [], 0
    for term in terms:
        size = term.width * term.n_levels
        shape = term.flat().shape
        first = count + np.arange(0, size, size // shape[0])[:, None]
        positions.append(
            np.broadcast_to(first + (term.grouping.codes if term.grouping else 0), shape)
        )
        count += size
    return np.vstack([term.flat() for term in terms]), np.vstack(positions), count


def design_matrix(terms: Sequence[Term], dense: bool) -> Any:
    """(observations, effects). It is dense too if it has few zeros."""
    values, positions, count = entries_of(terms)
    if not dense and count > 8 * len(values):
        return rows_matrix(values, positions, count)
    matrix = np.zeros((values.shape[1], count))
    matrix.ravel()[positions + count * np.arange(len(matrix))] = values
    return matrix


def side_by_side(terms: Sequence[Term]) -> Array:
    """The dense `design_matrix` of a few small terms, from the part that each keeps."""
    return np.concatenate([term.matrix for term in terms], axis=1)


class Cholesky:
    """Of a positive definite matrix, whose upper triangle is read and may be overwritten."""

    def __init__(self, matrix: Array) -> None:
        self._is_small = len(matrix) <= _SMALL
        if self._is_small:
            self._lower = np.linalg.cholesky(matrix.T)
        else:
            with threads_for(len(matrix)):
                self._lower = linalg.cholesky(matrix.T, True, overwrite_a=True, check_finite=False)
        self.logdet = 2 * np.log(np.diag(self._lower)).sum()

    @cached_property
    def _inverse_upper(self) -> Array:
        if len(self._lower) <= _TINY:
            return linalg.lapack.dtrtri(self._lower.T)[0]
        return np.linalg.inv(self._lower.T)

    def solve(self, right: Array) -> Array:
        if self._is_small:
            return self._inverse_upper @ (self._inverse_upper.T @ right)
        return linalg.cho_solve((self._lower, True), right, check_finite=False)

    @cached_property
    def stored_inverse(self) -> Array:
        """The inverse, of which only the upper triangle may be read."""
        if self._is_small:
            return self._inverse_upper @ self._inverse_upper.T
        with threads_for(len(self._lower)):
            return linalg.lapack.dpotri(self._lower, lower=True)[0].T

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        return self.stored_inverse[np.minimum(rows, columns), np.maximum(rows, columns)]

    def inverse(self) -> Array:
        """The whole inverse, made by filling in the stored one."""
        whole = self.stored_inverse
        if not self._is_small:
            np.copyto(whole, whole.T, where=np.tri(len(whole), k=-1, dtype=bool))
        return whole


class DenseSolver:
    """A `Solver` for a few effects and rows. It raises LinAlgError if any subject is improper."""

    def __init__(
        self, terms: Sequence[Term], weights: Array | None, priors: Sequence[Array] | None
    ) -> None:
        self.terms = terms
        self._C = side_by_side(terms)
        precision = self._C.T @ (self._C if weights is None else self._C * weights[:, None])
        diagonal = 1 if priors is None else np.concatenate(priors, axis=None)
        precision.ravel()[:: len(precision) + 1] += diagonal
        lower = np.linalg.cholesky(precision)
        self._inverse = linalg.lapack.dtrtri(lower, lower=True)[0]
        self.logdets = [2 * logs.sum(axis=0) for logs in self._by_term(np.log(lower.diagonal()))]

    def _by_term(self, effects: Array) -> list[Array]:
        parts, first = [], 0
        for term in self.terms:
            last = first + term.width * term.n_levels
            parts.append(
                effects[..., first:last].reshape(*effects.shape[:-1], term.width, term.n_levels)
            )
            first = last
        return parts

    def _solved(self, right: Array) -> Array:
        return right @ self._inverse.T @ self._inverse

    def solve(self, columns: Array) -> list[Array]:
        return self._by_term(self._solved(columns @ self._C))

    def solve_effects(self, right: Sequence[Array]) -> list[Array]:
        return self._by_term(self._solved(np.hstack([one.reshape(len(one), -1) for one in right])))

    def effect_variances(self) -> list[Array]:
        return [np.einsum("ijl,ikl->jkl", part, part) for part in self._by_term(self._inverse)]

    def covariances(self, terms: Sequence[Term]) -> list[Array]:
        C = self._C if terms is self.terms else side_by_side(terms)
        rows = np.arange(len(C))
        return [
            part.transpose(1, 2, 0)
            if term.grouping is None
            else part[rows, :, term.grouping.codes].T
            for term, part in zip(terms, self._by_term(self._solved(C)), strict=True)
        ]
