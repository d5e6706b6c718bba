"""Where the link B of a large crossed design (see `crossed`) is not zero.

That depends on the groupings alone, so it is worked out once. An entry is a level of the largest
factor with a column of K that one of its observations touches. B'B and B S^-1 at those entries
need only the pairs of entries that share a level.
"""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from tlmm.linalg.arrays import Array, ranges, sum_runs
from tlmm.linalg.terms import Grouping

_MOST_PAIRS = 4_000_000  # each is kept in 8 bytes
_PAIR_COST = 12  # a pair takes about as long as this many multiplications by a dense matrix


class Pattern:
    """B's `values` have shape (width of the largest factor, entries), sorted by level."""

    def __init__(self, grouping: Grouping, places: Array, size: int) -> None:
        self.places = places
        self.size = size
        cells, slots = np.unique(
            grouping.codes.astype(np.int64) * size + places, return_inverse=True
        )
        self.slots = slots.reshape(places.shape)  # the entry that each value of K adds to
        self._levels, self._columns = np.divmod(cells, size)
        self._edges = np.searchsorted(self._levels, np.arange(grouping.count + 1))
        # An entry is paired with itself and with the later ones of its level.
        self._n_partners = self._edges[self._levels + 1] - np.arange(len(cells))

    @property
    def pays(self) -> bool:
        """Whether the pairs fit in memory, and cost less than the whole of B S^-1."""
        n_pairs = self._n_partners.sum()
        whole = len(self._columns) * self.size
        return bool(n_pairs <= _MOST_PAIRS and n_pairs * _PAIR_COST <= whole)

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array]:
        """Where each entry's pairs begin, each pair's second entry, and its place in S."""
        starts = np.concatenate([[0], np.cumsum(self._n_partners)])
        partners = ranges(np.arange(len(self._columns)), self._n_partners)
        cells = np.repeat(self._columns * self.size, self._n_partners) + self._columns[partners]
        return starts.astype(np.int32), partners.astype(np.int32), cells.astype(np.int32)

    def __getstate__(self) -> dict[str, object]:
        """The pairs are large and quick to list again, so they are not pickled."""
        return {name: value for name, value in vars(self).items() if name != "_pairs"}

    def values(self, left: Array, right: Array) -> Array:
        """B, from each observation's values in WH and in K."""
        slots = self.slots.ravel()
        return np.array([np.bincount(slots, (line * right).ravel()) for line in left])

    def matrix(self, values: Array) -> sparse.csr_array:
        """B, with the effects of each level on adjacent lines."""
        width = len(values)
        lines = self._levels * width + np.arange(width)[:, None]
        shape = (width * (len(self._edges) - 1), self.size)
        columns = np.tile(self._columns, width)
        return sparse.csr_array((values.ravel(), (lines.ravel(), columns)), shape=shape)

    def upper_gram(self, values: Array) -> Array:
        """The upper triangle of B'B."""
        starts, partners, cells = self._pairs
        shape = (self.size**2, len(self._columns))
        total = np.zeros(self.size**2)
        for line in values:
            total += sparse.csc_array((line[partners], cells, starts), shape=shape) @ line
        return total.reshape(self.size, self.size)

    def times(self, values: Array, symmetric: Array) -> Array:
        """B times a symmetric matrix, at the entries of B."""
        starts, partners, cells = self._pairs
        halves = symmetric.ravel()[cells]
        halves[starts[:-1]] /= 2  # both triangles hold the diagonal
        upper = sparse.csr_array((halves, partners, starts), shape=(len(self._columns),) * 2)
        return np.array([upper @ line + upper.T @ line for line in values])

    def sum_levels(self, values: Array) -> Array:
        """Sum the last axis over each level's entries. A level with no rows gets zero."""
        sums = np.zeros((*values.shape[:-1], len(self._edges) - 1))
        present = np.flatnonzero(np.diff(self._edges))
        sums[..., present] = sum_runs(values, self._edges[present])
        return sums


# A pattern is freed with its grouping, but is not pickled with it.
_PATTERNS: WeakKeyDictionary[Grouping, Pattern] = WeakKeyDictionary()


def pattern_of(grouping: Grouping, places: Array, size: int) -> Pattern:
    """The pattern for the largest factor's grouping, and K's columns for each observation."""
    pattern = _PATTERNS.get(grouping)
    if pattern is None or pattern.size != size or not np.array_equal(pattern.places, places):
        pattern = Pattern(grouping, places, size)
        _PATTERNS[grouping] = pattern
    return pattern
