"""Solves for crossed and smooth terms.

The largest factor's part of I + C'C is block diagonal and is eliminated first. With H that factor's
design times the inverse of its blocks' Cholesky factors, and K the design of the rest, B = H'K links the
two, and only S = I + K'K - B'B is dense.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from tlmm.linalg.arrays import Array, add_identity, cholesky, invert_lower, log_diagonal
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
    """C' diag(w) D for each line w of `weights`, where C and D are the designs of two lists of terms."""
    (left, left_places, rows), (right, right_places, columns) = _entries(one), _entries(other)
    values, places = left[:, None] * right, left_places[:, None] * columns + right_places
    matrix = _rows_matrix(
        values.reshape(-1, left.shape[1]), places.reshape(-1, left.shape[1]), rows * columns
    )
    return (matrix.T @ weights.T).T.reshape(len(weights), rows, columns)


def _entries(terms: Sequence[Term]) -> tuple[Array, Array, int]:
    """The values that each observation has in the terms' design, their columns, and the number of columns."""
    places, count = [], 0
    for term in terms:
        size, shape = term.width * term.n_levels, term.flat().shape
        first = count + np.arange(0, size, size // shape[0])[:, None]
        places.append(np.broadcast_to(first + (term.grouping.codes if term.grouping else 0), shape))
        count += size
    return np.vstack([term.flat() for term in terms]), np.vstack(places), count


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


class _Rest:
    """The terms but the largest factor. Effects that every observation may touch come first."""

    def __init__(self, terms: Sequence[Term], largest: int | None) -> None:
        count = terms[0].Z.shape[-1]
        self.order = sorted(
            set(range(len(terms))) - {largest}, key=lambda k: (bool(terms[k].grouping), k)
        )
        self.edges = np.cumsum([0, *(terms[k].width * terms[k].n_levels for k in self.order)])
        full, values, places = (
            [np.empty((0, count))],
            [np.empty((0, count))],
            [np.empty((0, count), int)],
        )
        for k, at in zip(self.order, self.edges, strict=False):
            if (term := terms[k]).grouping is None:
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
        return (picked[0] * self.full[:, chosen]).sum(axis=0) + (
            picked[1] * self.values[:, chosen]
        ).sum(axis=0)


class CrossedSolver:
    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms, self._largest = terms, largest_factor(terms)
        self._rest = _Rest(terms, self._largest)
        self._K = self._rest.matrix()
        self.logdets = [np.zeros(term.n_levels) for term in terms]
        schur = _dense(self._K.T @ self._K)
        if self._largest is not None:
            term = terms[self._largest]
            lower = cholesky(add_identity(cross_products(term.Z, grouping_of(term))))
            self.logdets[self._largest], self._inverse = (
                2 * log_diagonal(lower),
                invert_lower(lower),
            )
            places = grouping_of(term).codes * term.width + np.arange(term.width)[:, None]
            self._H = _rows_matrix(
                self._half_solved(term), places, term.width * term.n_levels
            ).T.tocsr()
            self._B = self._H @ self._K
            schur -= _dense(self._B.T @ self._B)
        schur[np.diag_indices_from(schur)] += 1
        self._lower = linalg.cholesky(schur.T, lower=True, overwrite_a=True, check_finite=False)
        self.logdets[self._rest.order[0]][0] = 2 * np.log(np.diag(self._lower)).sum()

    def _half_solved(self, term: Term) -> Array:
        return np.einsum("jkn,kn->jn", grouping_of(term).broadcast(self._inverse), term.Z)

    def solve(self, columns: Array) -> list[Array]:
        effects, sums = {}, self._K.T @ columns.T
        if self._largest is not None:
            own = self._H @ columns.T
            sums -= self._B.T @ own
        rest = linalg.cho_solve((self._lower, True), sums, check_finite=False)
        for k, part in zip(self._rest.order, np.split(rest, self._rest.edges[1:-1]), strict=True):
            effects[k] = part.T.reshape(len(columns), self.terms[k].width, self.terms[k].n_levels)
        if self._largest is not None:
            term = self.terms[self._largest]
            own = (own - self._B @ rest).reshape(term.n_levels, term.width, len(columns))
            effects[self._largest] = np.einsum("jkl,ljc->ckl", self._inverse, own)
        return [effects[k] for k in range(len(self.terms))]

    @cached_property
    def _omega(self) -> Array:
        """S^-1, which is Omega among the rest."""
        half, _ = linalg.lapack.dpotri(self._lower, lower=True)
        whole = np.add(half, half.T, order="C")
        whole[np.diag_indices_from(whole)] /= 2
        return whole

    def covariances(self, terms: Sequence[Term]) -> list[Array]:
        rest, omega, everything = _Rest(terms, self._largest), self._omega, slice(None)
        full, indexed = (
            omega[: len(rest.full), : len(rest.full)] @ rest.full,
            np.empty_like(rest.values),
        )
        for slot, (places, values) in enumerate(zip(rest.places, rest.values, strict=True)):
            picked = rest.pick(omega, places, everything)
            full += picked[0] * values
            indexed[slot] = rest.dot(picked, everything)
        result = {}
        if self._largest is not None:
            result[self._largest] = self._spread_largest(terms[self._largest], rest, full, indexed)
        lines = np.vstack([full, indexed])
        for k in rest.order:
            count = len(terms[k].flat())
            result[k], lines = lines[:count].reshape(terms[k].Z.shape), lines[count:]
        return [result[k] for k in range(len(terms))]

    def _spread_largest(self, term: Term, rest: _Rest, full: Array, indexed: Array) -> Array:
        """The largest factor's part of `spread`. Its pull on the rest is taken off `full` and `indexed`."""
        q, codes, half = term.width, grouping_of(term).codes, self._half_solved(term)
        own, step = half.copy(), max(1, _BATCH // (q * len(self._omega)))
        for first in range(0, term.n_levels, step):
            chosen = np.flatnonzero((codes >= first) & (codes < first + step))
            link = self._B[first * q : (first + step) * q]
            pulled, level = link @ self._omega, Grouping(codes[chosen] - first, step)
            for j in range(q):
                picked = rest.pick(pulled, level.codes * q + j, chosen)
                full[:, chosen] -= picked[0] * half[j, chosen]
                indexed[:, chosen] -= picked[1] * half[j, chosen]
                own[j, chosen] -= rest.dot(picked, chosen)
                for k in range(q):
                    own[j, chosen] += (
                        level.broadcast((link[k::q] * pulled[j::q]).sum(axis=1)) * half[k, chosen]
                    )
        return np.einsum("jkn,jn->kn", grouping_of(term).broadcast(self._inverse), own)
