"""Solves for nested random effects, one level at a time, at a cost linear in the groups.

A solver takes terms C that are whitened and scaled, so that y = C u + e with u and e standard normal.
It factors I + C'C, whose inverse Omega is the scale of u given y.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from tlmm.linalg.arrays import (
    Array,
    add_identity,
    cholesky,
    cross,
    invert_lower,
    log_diagonal,
    product,
)
from tlmm.linalg.terms import Grouping, Term


class Solver(Protocol):
    logdets: list[Array]  # for each term, each level's share of log|I + C'C|

    def solve(self, columns: Array) -> list[Array]:
        """Omega C' columns: for each term, an array of shape (columns, the term's width, levels)."""

    def covariances(self, terms: Sequence[Term]) -> list[Array]:
        """For each observation c of `terms`, the entries of Omega c at the effects that it touches."""


def grouping_of(term: Term) -> Grouping:
    assert term.grouping is not None
    return term.grouping


def cross_products(values: Array, grouping: Grouping) -> Array:
    """Each level's cross-products of the lines of `values`."""
    result = np.empty((len(values), len(values), *values.shape[1:-1], grouping.count))
    for j, line in enumerate(values):
        result[j, : j + 1] = result[: j + 1, j] = grouping.sum(values[: j + 1] * line)
    return result


class NestedSolver:
    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms, self.logdets = terms, []
        self._inverses: list[Array] = []  # of each level's Cholesky factor
        self._links: list[Array] = []  # from a level's effects to those of the levels around it
        self._parents: list[Grouping] = []
        if not terms:
            return
        for inner, outer in pairwise(map(grouping_of, terms)):
            self._parents.append(Grouping(outer.codes[inner.starts], outer.count))
        self._values = np.concatenate([term.Z for term in terms])
        gram = cross_products(self._values, grouping_of(terms[0]))
        for level, term in enumerate(terms):
            q = term.width
            lower = cholesky(add_identity(gram[:q, :q]))
            self.logdets.append(2 * log_diagonal(lower))
            self._inverses.append(invert_lower(lower))
            if level < len(self._parents):
                self._links.append(link := product(self._inverses[-1], gram[:q, q:]))
                gram = self._parents[level].sum(gram[q:, q:] - cross(link, link))

    def solve(self, columns: Array) -> list[Array]:
        if not self.terms:
            return []
        sums = np.array([grouping_of(self.terms[0]).sum(columns * line) for line in self._values])
        forward = []
        for level, term in enumerate(self.terms):
            forward.append(product(self._inverses[level], sums[: term.width]))
            if level < len(self._parents):
                sums = self._parents[level].sum(
                    sums[term.width :] - cross(self._links[level], forward[-1])
                )
        path = cross(self._inverses[-1], forward[-1])
        effects = [path]
        for level in reversed(range(len(self._parents))):
            outer = self._parents[level].broadcast(path)
            effects.append(
                cross(self._inverses[level], forward[level] - product(self._links[level], outer))
            )
            path = np.concatenate([effects[-1], outer])
        return [effect.transpose(1, 0, 2) for effect in reversed(effects)]

    @cached_property
    def omegas(self) -> list[Array]:
        """For each term, Omega among the effects of each level and of the levels around it."""
        omegas = [cross(self._inverses[-1], self._inverses[-1])]
        for level in reversed(range(len(self._parents))):
            inverse, outer = self._inverses[level], self._parents[level].broadcast(omegas[-1])
            pull = cross(inverse, self._links[level])
            between = -product(pull, outer)
            own = cross(inverse, inverse) - product(between, pull.transpose(1, 0, 2))
            top, bottom = np.hstack([own, between]), np.hstack([between.transpose(1, 0, 2), outer])
            omegas.append(np.vstack([top, bottom]))
        return omegas[::-1]

    def covariances(self, terms: Sequence[Term]) -> list[Array]:
        if not terms:
            return []
        values = np.concatenate([term.Z for term in terms])
        result, edges = np.zeros_like(values), np.cumsum([0, *(term.width for term in terms)])
        for term, omega, at, outer in zip(terms, self.omegas, edges, edges[1:], strict=False):
            for j in range(term.width):
                line = grouping_of(term).broadcast(omega[j])
                result[at + j] += np.einsum("kn,kn->n", line, values[at:])
                result[outer:] += line[term.width :] * values[at + j]
        return np.split(result, edges[1:-1])
