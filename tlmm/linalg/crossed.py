"""Solves for crossed and smooth terms.

The largest factor's part of P + C'WC (see `nested`) is block diagonal and is eliminated first. With
H that factor's design times the inverse of its blocks' Cholesky factors, and K the design of the
rest, B = H'WK links the two, and only S = P + K'WK - B'B is dense.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from tlmm.linalg.arrays import (
    Array,
    add_diagonal,
    add_identity,
    cholesky,
    cross,
    invert_lower,
    log_diagonal,
    product,
)
from tlmm.linalg.nested import cross_products, grouping_of
from tlmm.linalg.terms import Grouping, Term

MOST_DENSE_EFFECTS = 8000
_BATCH = 4_000_000  # entries of B S^-1 held at once


def largest_factor(terms: Sequence[Term]) -> int | None:
    sizes = {k: term.width * term.n_levels for k, term in enumerate(terms) if term.grouping}
    return max(sizes, key=sizes.__getitem__, default=None)


def _rows_matrix(values: Array, places: Array, width: int) -> sparse.csr_array:
    """The matrix whose row n holds values[:, n] at the columns places[:, n]."""
    starts = np.arange(0, values.size + 1, len(values))
    return sparse.csr_array(
        (values.T.ravel(), places.T.ravel(), starts), shape=(values.shape[1], width)
    )


def weighted_products(one: Sequence[Term], other: Sequence[Term], weights: Array) -> Array:
    """C' diag(w) D for each line w of `weights`, with C and D the two lists' designs."""
    left, left_places, rows = _entries(one)
    right, right_places, columns = _entries(other)
    values = left[:, None] * right
    places = left_places[:, None] * columns + right_places
    matrix = _rows_matrix(
        values.reshape(-1, left.shape[1]), places.reshape(-1, left.shape[1]), rows * columns
    )
    return (matrix.T @ weights.T).T.reshape(len(weights), rows, columns)


def _entries(terms: Sequence[Term]) -> tuple[Array, Array, int]:
    """Each observation's values in the terms' design, their columns, and the design's width."""
    places, count = [], 0
    for term in terms:
        size = term.width * term.n_levels
        shape = term.flat().shape
        first = count + np.arange(0, size, size // shape[0])[:, None]
        places.append(np.broadcast_to(first + (term.grouping.codes if term.grouping else 0), shape))
        count += size
    return np.vstack([term.flat() for term in terms]), np.vstack(places), count


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _scale_rows(matrix: Any, weights: Array) -> Any:
    if not sparse.issparse(matrix):
        return matrix * weights[:, None]
    scaled = matrix.copy()
    scaled.data *= np.repeat(weights, np.diff(matrix.indptr))
    return scaled


class _Rest:
    """The terms but the largest factor. Effects that every observation may touch come first."""

    def __init__(self, terms: Sequence[Term], largest: int | None) -> None:
        count = terms[0].Z.shape[-1]
        self.order = sorted(
            set(range(len(terms))) - {largest}, key=lambda k: (bool(terms[k].grouping), k)
        )
        self.edges = np.cumsum([0, *(terms[k].width * terms[k].n_levels for k in self.order)])
        full = [np.empty((0, count))]
        values = [np.empty((0, count))]
        places = [np.empty((0, count), int)]
        for k, at in zip(self.order, self.edges, strict=False):
            term = terms[k]
            if term.grouping is None:
                full.append(term.flat())
            else:
                values.append(term.Z)
                places.append(
                    at + term.n_levels * np.arange(term.width)[:, None] + term.grouping.codes
                )
        self.full, self.values, self.places = map(np.concatenate, (full, values, places))

    def matrix(self) -> Any:
        if not len(self.values):
            return self.full.T
        first = np.broadcast_to(np.arange(len(self.full))[:, None], self.full.shape)
        values = np.vstack([self.full, self.values])
        matrix = _rows_matrix(values, np.vstack([first, self.places]), self.edges[-1])
        return matrix.toarray() if self.edges[-1] <= 8 * len(values) else matrix

    def pick(self, matrix: Array, lines: Array, chosen: Array | slice) -> tuple[Array, Array]:
        """For each chosen observation, its line of `matrix` at the effects that it touches."""
        return matrix[lines, : len(self.full)].T, matrix[lines, self.places[:, chosen]]

    def dot(self, picked: tuple[Array, Array], chosen: Array | slice) -> Array:
        in_full = (picked[0] * self.full[:, chosen]).sum(axis=0)
        in_indexed = (picked[1] * self.values[:, chosen]).sum(axis=0)
        return in_full + in_indexed


class CrossedSolver:
    """Raises LinAlgError if the matrix is not positive definite."""

    def __init__(
        self,
        terms: Sequence[Term],
        weights: Array | None = None,
        priors: Sequence[Array] | None = None,
    ) -> None:
        self.terms = terms
        self._largest = largest_factor(terms)
        self._rest = _Rest(terms, self._largest)
        self._K = self._rest.matrix()
        self.logdets = [np.zeros(term.n_levels) for term in terms]
        weighted = self._K if weights is None else _scale_rows(self._K, weights)
        schur = _dense(self._K.T @ weighted)
        if self._largest is not None:
            prior = None if priors is None else priors[self._largest]
            self.logdets[self._largest] = self._factor_largest(terms[self._largest], weights, prior)
            self._B = self._H @ weighted
            schur -= _dense(self._B.T @ self._B)
        diagonal = np.diag_indices_from(schur)
        if priors is None:
            schur[diagonal] += 1
        else:
            schur[diagonal] += np.concatenate([priors[k] for k in self._rest.order], axis=None)
        self._lower = linalg.cholesky(schur.T, lower=True, overwrite_a=True, check_finite=False)
        self.logdets[self._rest.order[0]][0] = 2 * np.log(np.diag(self._lower)).sum()

    def _factor_largest(self, term: Term, weights: Array | None, prior: Array | None) -> Array:
        """Forms H, and returns the log-determinant of each level's block."""
        grouping = grouping_of(term)
        blocks = add_diagonal(cross_products(term.Z, grouping, weights), prior)
        with np.errstate(invalid="ignore", divide="ignore"):
            lower = cholesky(blocks)
        if np.isnan(lower[-1, -1]).any():
            raise np.linalg.LinAlgError("the precision of the effects is not positive definite")
        self._inverse = invert_lower(lower)
        places = grouping.codes * term.width + np.arange(term.width)[:, None]
        n_effects = term.width * term.n_levels
        self._H = _rows_matrix(self._half_solved(term), places, n_effects).T.tocsr()
        return 2 * log_diagonal(lower)

    def _half_solved(self, term: Term) -> Array:
        return np.einsum("jkn,kn->jn", grouping_of(term).broadcast(self._inverse), term.Z)

    def solve(self, columns: Array) -> list[Array]:
        own = None if self._largest is None else self._H @ columns.T
        return self._solve(own, self._K.T @ columns.T)

    def solve_effects(self, right: Sequence[Array]) -> list[Array]:
        own = None
        if self._largest is not None:
            own = np.concatenate(np.einsum("jkl,ckl->ljc", self._inverse, right[self._largest]))
        sums = np.concatenate(
            [np.concatenate(right[k].transpose(1, 2, 0)) for k in self._rest.order]
        )
        return self._solve(own, sums)

    def _solve(self, own: Array | None, sums: Array) -> list[Array]:
        """From the largest factor's half-solved right-hand sides, and the rest's plain ones."""
        n_columns = sums.shape[1]
        if own is not None:
            sums = sums - self._B.T @ own
        rest = linalg.cho_solve((self._lower, True), sums, check_finite=False)
        effects = {}
        for k, part in zip(self._rest.order, np.split(rest, self._rest.edges[1:-1]), strict=True):
            effects[k] = part.T.reshape(n_columns, self.terms[k].width, self.terms[k].n_levels)
        if self._largest is not None:
            term = self.terms[self._largest]
            remainder = (own - self._B @ rest).reshape(term.n_levels, term.width, n_columns)
            effects[self._largest] = np.einsum("jkl,ljc->ckl", self._inverse, remainder)
        return [effects[k] for k in range(len(self.terms))]

    def effect_variances(self) -> list[Array]:
        variances = {}
        for k, first in zip(self._rest.order, self._rest.edges, strict=False):
            term = self.terms[k]
            places = first + np.arange(term.width * term.n_levels).reshape(term.width, -1)
            variances[k] = self._omega[places[:, None], places]
        if self._largest is not None:
            variances[self._largest] = self._variances_of_largest(self.terms[self._largest])
        return [variances[k] for k in range(len(self.terms))]

    def _variances_of_largest(self, term: Term) -> Array:
        """L^-T (I + B S^-1 B') L^-1 for each level, with L its block's Cholesky factor."""
        q = term.width
        step = self._levels_in_a_batch(term)
        middle = np.empty((q, q, term.n_levels))
        for first in range(0, term.n_levels, step):
            link = self._B[first * q : (first + step) * q]
            solved = link @ self._omega
            for j, k in np.ndindex(q, q):
                middle[j, k, first : first + step] = (link[k::q] * solved[j::q]).sum(axis=1)
        return cross(self._inverse, product(add_identity(middle), self._inverse))

    def _levels_in_a_batch(self, term: Term) -> int:
        return max(1, _BATCH // (term.width * len(self._omega)))

    @cached_property
    def _omega(self) -> Array:
        """S^-1, which is Omega among the rest."""
        half, _ = linalg.lapack.dpotri(self._lower, lower=True)
        whole = np.add(half, half.T, order="C")
        whole[np.diag_indices_from(whole)] /= 2
        return whole

    def covariances(self, terms: Sequence[Term]) -> list[Array]:
        rest = _Rest(terms, self._largest)
        omega = self._omega
        everything = slice(None)
        full = omega[: len(rest.full), : len(rest.full)] @ rest.full
        indexed = np.empty_like(rest.values)
        for slot, (places, values) in enumerate(zip(rest.places, rest.values, strict=True)):
            picked = rest.pick(omega, places, everything)
            full += picked[0] * values
            indexed[slot] = rest.dot(picked, everything)
        result = {}
        if self._largest is not None:
            result[self._largest] = self._covariances_of_largest(
                terms[self._largest], rest, full, indexed
            )
        lines = np.vstack([full, indexed])
        for k in rest.order:
            count = len(terms[k].flat())
            result[k], lines = lines[:count].reshape(terms[k].Z.shape), lines[count:]
        return [result[k] for k in range(len(terms))]

    def _covariances_of_largest(
        self, term: Term, rest: _Rest, full: Array, indexed: Array
    ) -> Array:
        """The largest factor's `covariances`. Its share is taken off `full` and `indexed`."""
        q = term.width
        codes = grouping_of(term).codes
        half = self._half_solved(term)
        own = half.copy()
        step = self._levels_in_a_batch(term)
        for first in range(0, term.n_levels, step):
            chosen = np.flatnonzero((codes >= first) & (codes < first + step))
            link = self._B[first * q : (first + step) * q]
            solved = link @ self._omega
            level = Grouping(codes[chosen] - first, step)
            for j in range(q):
                picked = rest.pick(solved, level.codes * q + j, chosen)
                full[:, chosen] -= picked[0] * half[j, chosen]
                indexed[:, chosen] -= picked[1] * half[j, chosen]
                own[j, chosen] -= rest.dot(picked, chosen)
                for k in range(q):
                    own[j, chosen] += (
                        level.broadcast((link[k::q] * solved[j::q]).sum(axis=1)) * half[k, chosen]
                    )
        return np.einsum("jkn,jn->kn", grouping_of(term).broadcast(self._inverse), own)
