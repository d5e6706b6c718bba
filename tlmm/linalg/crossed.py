"""Solves for crossed and smooth terms.

The largest factor's part of P + C'WC (see `nested`) is block diagonal and is eliminated first. With
H that factor's design times the inverse of its blocks' Cholesky factors, and K the design of the
rest, B = H'WK links the two, and only S = P + K'WK - B'B is dense.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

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
from tlmm.linalg.dense import Cholesky
from tlmm.linalg.nested import cross_products, grouping_of
from tlmm.linalg.pattern import Pattern, pattern_of
from tlmm.linalg.rest import Rest, rows_matrix, scatter
from tlmm.linalg.terms import Grouping, Term

MOST_DENSE_EFFECTS = 8000
_BATCH = 4_000_000  # entries of B S^-1 held at once
_SMALL = 20_000_000  # multiplications in K'K and B'B up to which dense arrays beat sparse ones


def largest_factor(terms: Sequence[Term]) -> int | None:
    sizes = {k: term.width * term.n_levels for k, term in enumerate(terms) if term.grouping}
    return max(sizes, key=sizes.__getitem__, default=None)


def weighted_products(one: Sequence[Term], other: Sequence[Term], weights: Array) -> Array:
    """C' diag(w) D for each line w of `weights`, with C and D the two lists' designs."""
    left, left_places, rows = _entries(one)
    right, right_places, columns = _entries(other)
    values = left[:, None] * right
    places = left_places[:, None] * columns + right_places
    matrix = rows_matrix(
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


def _row_products(link: Any, solved: Array) -> Array:
    """The inner product of each pair of rows. Only the entries that `link` holds are read."""
    if not sparse.issparse(link):
        return np.einsum("ij,ij->i", link, solved)
    rows = np.repeat(np.arange(len(solved)), np.diff(link.indptr))
    return np.bincount(rows, link.data * solved[rows, link.indices], len(solved))


def _scale_rows(matrix: Any, weights: Array | None) -> Any:
    if weights is None:
        return matrix
    if not sparse.issparse(matrix):
        return matrix * weights[:, None]
    scaled = matrix.copy()
    scaled.data *= np.repeat(weights, np.diff(matrix.indptr))
    return scaled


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
        self._rest = Rest(terms, self._largest)
        size = int(self._rest.edges[-1])
        n_eliminated = 0
        if self._largest is not None:
            n_eliminated = terms[self._largest].width * terms[self._largest].n_levels
        self._pattern: Pattern | None = None
        self._small = (terms[0].Z.shape[-1] + n_eliminated) * size**2 <= _SMALL
        self.logdets = [np.zeros(term.n_levels) for term in terms]
        if len(self._rest.full):
            schur = _dense(self._K.T @ _scale_rows(self._K, weights))
        else:
            schur = self._rest.gram(weights)
        if self._largest is not None:
            prior = None if priors is None else priors[self._largest]
            self.logdets[self._largest] = self._factor_largest(terms[self._largest], weights, prior)
            schur -= self._link(terms[self._largest], weights)  # the upper triangle is enough
        diagonal = np.diag_indices_from(schur)
        if priors is None:
            schur[diagonal] += 1
        else:
            schur[diagonal] += np.concatenate([priors[k] for k in self._rest.order], axis=None)
        self._schur = Cholesky(schur)
        self.logdets[self._rest.order[0]][0] = self._schur.logdet

    def _factor_largest(self, term: Term, weights: Array | None, prior: Array | None) -> Array:
        """Forms H, and returns the log-determinant of each level's block."""
        grouping = grouping_of(term)
        blocks = add_diagonal(cross_products(term.Z, grouping, weights), prior)
        with np.errstate(invalid="ignore", divide="ignore"):
            lower = cholesky(blocks)
        if np.isnan(lower[-1, -1]).any():
            raise np.linalg.LinAlgError("the precision of the effects is not positive definite")
        self._inverse = invert_lower(lower)
        self._H = term.with_values(self._half_solved(term))
        return 2 * log_diagonal(lower)

    @cached_property
    def _K(self) -> Any:
        return self._rest.matrix(self._small)

    def _link(self, term: Term, weights: Array | None) -> Array:
        """Forms B, with each level's effects on adjacent lines. Returns B'B's upper triangle."""
        lines = grouping_of(term).codes * term.width + np.arange(term.width)[:, None]
        n_effects = term.width * term.n_levels
        weighted = self._H.Z if weights is None else self._H.Z * weights
        size = int(self._rest.edges[-1])
        self._B: Any
        if self._small:
            values, places = self._rest.entries
            products = weighted[:, None] * values
            self._B = scatter(products, lines[:, None], places, (n_effects, size))
            return self._B.T @ self._B
        if not len(self._rest.full):
            pattern = pattern_of(grouping_of(term), self._rest.places, size)
            if pattern.pays:
                self._pattern = pattern
                self._B_values = pattern.values(weighted, self._rest.values)
                self._B = pattern.matrix(self._B_values)
                return pattern.upper_gram(self._B_values)
        self._B = rows_matrix(weighted, lines, n_effects).T.tocsr() @ self._K
        return _dense(self._B.T @ self._B)

    def _half_solved(self, term: Term) -> Array:
        return np.einsum("jkn,kn->jn", grouping_of(term).broadcast(self._inverse), term.Z)

    def solve(self, columns: Array) -> list[Array]:
        own = None
        if self._largest is not None:
            n_effects = self._H.width * self._H.n_levels
            own = self._H.collect(columns).T.reshape(n_effects, len(columns))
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
        rest = self._schur.solve(sums)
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
                middle[j, k, first : first + step] = _row_products(link[k::q], solved[j::q])
        return cross(self._inverse, product(add_identity(middle), self._inverse))

    def _levels_in_a_batch(self, term: Term) -> int:
        return max(1, _BATCH // (term.width * len(self._omega)))

    @cached_property
    def _omega(self) -> Array:
        """S^-1, which is Omega among the rest."""
        return self._schur.inverse()

    def covariances(self, terms: Sequence[Term]) -> list[Array]:
        rest = self._rest if terms is self.terms else Rest(terms, self._largest)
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

    def _covariances_of_largest(self, term: Term, rest: Rest, full: Array, indexed: Array) -> Array:
        """The largest factor's `covariances`. Its share is taken off `full` and `indexed`."""
        q = term.width
        codes = grouping_of(term).codes
        half = self._H.Z if rest is self._rest else self._half_solved(term)
        if self._pattern is not None and rest is self._rest:
            return self._covariances_by_pattern(self._pattern, indexed)
        own = half.copy()
        step = self._levels_in_a_batch(term)
        for first in range(0, term.n_levels, step):
            chosen: Array | slice = slice(None)
            if step < term.n_levels:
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
                        level.broadcast(_row_products(link[k::q], solved[j::q])) * half[k, chosen]
                    )
        return np.einsum("jkn,jn->kn", grouping_of(term).broadcast(self._inverse), own)

    def _covariances_by_pattern(self, pattern: Pattern, indexed: Array) -> Array:
        """The same for the solver's own rows, which need B S^-1 only where B is not zero."""
        grouping = grouping_of(self._H)
        half = self._H.Z
        solved = pattern.times(self._B_values, self._omega)
        middle = add_identity(pattern.sum_levels(solved[:, None] * self._B_values))
        picked = solved.take(pattern.slots, axis=1)
        indexed -= np.einsum("jsn,jn->sn", picked, half)
        own = np.einsum("jkn,kn->jn", grouping.broadcast(middle), half)
        own -= np.einsum("jsn,sn->jn", picked, self._rest.values)
        return np.einsum("jkn,jn->kn", grouping.broadcast(self._inverse), own)
