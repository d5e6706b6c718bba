"""A random term's design: effects of shape (columns, levels), and the rows that they reach."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tlmm.linalg.arrays import Array


class Grouping:
    """Each observation's level, shared by every transformation of a term."""

    def __init__(self, codes: Array, count: int) -> None:
        self.codes, self.count = codes, count

    @cached_property
    def _indicator(self) -> sparse.csr_array:
        size = len(self.codes)
        by_observation = np.ones(size), self.codes.astype(np.int32), np.arange(size + 1, dtype="i4")
        return sparse.csc_array(by_observation, shape=(self.count, size)).tocsr()

    @cached_property
    def starts(self) -> Array | None:
        """Where each level begins, if they come in order and none is empty."""
        steps = np.diff(self.codes, prepend=-1)
        in_order = steps.min() >= 0 and steps.max() <= 1 and self.codes[-1] == self.count - 1
        return np.flatnonzero(steps) if in_order else None

    def sum(self, values: Array) -> Array:
        if self.count == len(self.codes) and self.starts is not None:
            return values
        if self.count < 500 and self.starts is not None:
            return np.add.reduceat(values, self.starts, axis=-1)
        vectors = values.reshape(-1, values.shape[-1])
        if 0 < len(vectors) < 20:
            sums = np.array([self._indicator @ vector for vector in vectors])
        else:
            sums = (self._indicator @ vectors.T).T
        return sums.reshape(*values.shape[:-1], self.count)

    def broadcast(self, values: Array) -> Array:
        return values.take(self.codes, axis=-1, mode="wrap")  # this mode skips a copy


@dataclass(frozen=True, eq=False)
class Term:
    """One grouping factor or one smooth.

    With a `grouping`, each observation touches one level and Z has shape (columns, observations).
    Without, it may touch every level, as with a spline's basis: Z is (columns, levels,
    observations). `blocks` splits the columns into sets whose effects are correlated.
    """

    Z: Array
    grouping: Grouping | None
    blocks: tuple[Array, ...]

    @property
    def width(self) -> int:
        return len(self.Z)

    @property
    def n_levels(self) -> int:
        return self.Z.shape[1] if self.grouping is None else self.grouping.count

    def with_values(self, Z: Array) -> "Term":
        return Term(Z, self.grouping, self.blocks)

    def map(self, function: Callable[[Array], Array]) -> "Term":
        return self.with_values(function(self.Z))

    def times(self, matrix: Array) -> "Term":
        """The term whose design is Z @ matrix."""
        return self.with_values((matrix.T @ self.Z.reshape(self.width, -1)).reshape(self.Z.shape))

    def column(self, j: int, effects: Array) -> Array:
        """What column j adds to each observation, for effects of shape (..., levels)."""
        if self.grouping is None:
            return effects @ self.Z[j]
        return self.Z[j] * self.grouping.broadcast(effects)

    def expand(self, effects: Array) -> Array:
        """Z b, for effects of shape (..., columns, levels)."""
        total = self.column(0, effects[..., 0, :])
        for j in range(1, self.width):
            total += self.column(j, effects[..., j, :])
        return total

    def collect(self, values: Array) -> Array:
        """Z' values, of shape (..., columns, levels)."""
        if self.grouping is None:
            return np.stack([values @ column.T for column in self.Z], axis=-2)
        return np.stack([self.grouping.sum(values * column) for column in self.Z], axis=-2)

    def flat(self) -> Array:
        return self.Z.reshape(-1, self.Z.shape[-1])

    @cached_property
    def matrix(self) -> Array:
        """The design with a column for each effect: (observations, columns times levels)."""
        return self.spelled_out().flat().T

    def spelled_out(self) -> "Term":
        """The same term with a column of the design for every level."""
        if self.grouping is None:
            return self
        member = self.grouping.codes == np.arange(self.n_levels)[:, None]
        return replace(self, Z=self.Z[:, None, :] * member, grouping=None)

    def take(self, index: Array | slice) -> "Term":
        grouping = self.grouping and Grouping(self.grouping.codes[index], self.grouping.count)
        return Term(self.Z[..., index], grouping, self.blocks)


def added_by_groups(terms: Sequence[Term], effects: Sequence[Array]) -> Array:
    """Z b over the terms that are not smooths."""
    pairs = zip(terms, effects, strict=True)
    return np.sum([term.expand(of_term) for term, of_term in pairs if term.grouping], axis=0)
