"""Splits the errors into short windows, so that each distinct pattern is factored once.

An error given all earlier ones depends only on those in its window. For most structures the window
is the whole block. For a Markov process of order p it goes back only to the last p complete,
consecutive rows. For a long ARMA series it goes back until the rest of the past has no weight, to
within rounding.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tlmm.covariance.error_model import ErrorModel, Occasions
from tlmm.covariance.structure import fading_of, memory_of
from tlmm.errors import ModelError
from tlmm.linalg.arrays import Array, ranges, run_lengths, run_starts

LONGEST_WINDOW = 1000
MOST_ENTRIES = 100_000_000
_SHORTEST_CONTEXT = 32  # values
_IF_TOO_LARGE = "Use AR(1) or CAR1 on complete rows, whose cost is linear."
_NARROW = 8  # a depth up to which blocks share one band


@dataclass(frozen=True, eq=False)
class Patterns:
    """Distinct windows, padded to one length. `real` is false in the padding."""

    sets: Occasions
    real: Array


def screening_rows(model: ErrorModel, occasions: Occasions) -> tuple[Array, Array]:
    """Each row's first value, and whether it ends a run that screens the past from the future."""
    starts = run_starts(occasions.row)
    memory = memory_of(model.correlation)
    if memory is None:
        return starts, np.zeros(len(starts), bool)
    complete = run_lengths(starts, len(occasions.row)) == model.n_responses
    block, time = occasions.block[starts], occasions.time[starts]
    screens = complete.copy()
    for back in range(1, memory):
        screens[:back] = False
        screens[back:] &= (
            complete[:-back]
            & (block[back:] == block[:-back])
            & (time[back:] - time[:-back] == back)
        )
    return starts, screens


def padded_lengths(lengths: Array) -> Array:
    """Round up to one of a few lengths, so that a few batches serve."""
    steps = np.maximum(1, 2 ** (np.log2(lengths).astype(int) - 1.0)).astype(int)
    return np.minimum(-(-lengths // steps) * steps, lengths.max())


def distinct_rows(keys: Array) -> tuple[Array, Array]:
    """One index for each distinct row of a float array, and each row's position among them."""
    bits = (keys + 0.0).view(np.uint64)
    draws = np.random.default_rng(0).integers(0, 2**63, keys.shape[1], np.uint64)
    odd = draws * np.uint64(2) + np.uint64(1)
    hashes = ((bits ^ (bits >> np.uint64(32))) * odd).sum(axis=1)
    _, first, back = np.unique(hashes, return_index=True, return_inverse=True)
    if np.array_equal(keys[first][back], keys):
        return first, back
    return np.arange(len(keys)), np.arange(len(keys))


class Band(NamedTuple):
    """The part of the whitening matrix for some whole blocks, whose places are `values`.

    Entry [d, j] of `entries` is the place, among the patterns' factors, of its entry [j + d, j].
    """

    values: Array | slice
    entries: Array


def _exact_windows(model: ErrorModel, occasions: Occasions) -> tuple[Array, Array]:
    """The first value of each window, and the first that is its own and not its context."""
    starts, screens = screening_rows(model, occasions)
    block = occasions.block[starts]
    opens_block = np.concatenate([[True], block[1:] != block[:-1]])
    rows = np.flatnonzero(opens_block | np.roll(screens, 1))
    context_rows = np.where(opens_block[rows], 0, memory_of(model.correlation) or 0)
    return starts[rows - context_rows], starts[rows]


def _windows_with_context(occasions: Occasions, context: int) -> tuple[Array, Array]:
    """The same, if each error is taken to depend only on the `context` values before it."""
    sizes = run_lengths(run_starts(occasions.block), len(occasions.block))
    position = ranges(np.zeros_like(sizes), sizes)
    fresh = np.flatnonzero((position % context == 0) & (position != context))
    return fresh - np.minimum(position[fresh], context), fresh


class Windows:
    """The layout of the banded whitening matrix.

    The patterns' factors are laid end to end in one vector of length `size`, followed by a zero.

    Attributes
    ----------
    context
        How many earlier values an error is taken to depend on, or None for all that it does.
    diagonal
        The position in that vector of each entry on the whitening matrix's diagonal.
    depth
        The number of diagonals in the widest band.
    """

    def __init__(self, model: ErrorModel, occasions: Occasions, context: int | None = None) -> None:
        self._model, self._occasions, self.context = model, occasions, context
        self._shortened: dict[int, Windows] = {}
        if context is None:
            first, fresh = _exact_windows(model, occasions)
        else:
            first, fresh = _windows_with_context(occasions, context)
        owned = run_lengths(fresh, len(occasions.row))
        lengths = fresh + owned - first
        padded = padded_lengths(lengths)
        position = ranges(fresh - first, owned)
        self._reach = position if context is None else np.minimum(position, context)
        self.depth = int(self._reach.max()) + 1
        self._check_size(self.depth, int(self._band_depths().sum()))

        self.patterns: list[Patterns] = []
        self.size = 0
        offsets = np.empty(len(first), int)
        for length in np.unique(padded):
            members = np.flatnonzero(padded == length)
            real = np.arange(length) < lengths[members, None]
            index = first[members, None] + np.minimum(np.arange(length), lengths[members, None] - 1)
            sets = occasions.take(index)
            if context or memory_of(model.correlation):
                sets = replace(sets, time=sets.time - sets.time[:, :1])
            keys = np.hstack([sets.keys(), lengths[members, None]], dtype=float)
            kept, back = distinct_rows(keys)
            distinct = replace(occasions.take(index[kept]), time=sets.time[kept])
            self.patterns.append(Patterns(distinct, real[kept]))
            offsets[members] = self.size + back * length**2
            self.size += len(kept) * int(length) ** 2
        if context is None:
            self._check_size(self.depth, self.size * model.size)
        self.diagonal = np.repeat(offsets, owned) + position * (np.repeat(padded, owned) + 1)

    def _band_depths(self) -> Array:
        """For each value. Blocks of like depth share a band, so that a long one widens no other."""
        count = len(self._reach)
        if self.depth > _NARROW:
            starts = run_starts(self._occasions.block)
            depths = np.repeat(
                np.maximum.reduceat(self._reach, starts) + 1, run_lengths(starts, count)
            )
            if self.depth * count > 3 * depths.sum():
                rounded = 2 ** np.ceil(np.log2(np.maximum(depths, _NARROW))).astype(int)
                return np.minimum(rounded, self.depth)
        return np.broadcast_to(self.depth, count)

    def _band(self, values: Array | slice) -> Band:
        reach, diagonal = self._reach[values], self.diagonal[values]
        entries = np.full((reach.max() + 1, len(reach)), self.size)
        for depth, vector in enumerate(entries):
            reaches = reach[depth:] >= depth
            vector[: len(reach) - depth][reaches] = diagonal[depth:][reaches] - depth
        return Band(values, entries)

    @cached_property
    def bands(self) -> list[Band]:
        depths = self._band_depths()
        if depths.min() == self.depth:
            return [self._band(slice(None))]
        return [self._band(np.flatnonzero(depths == depth)) for depth in np.unique(depths)]

    def shortest_first(self) -> Iterator["Windows"]:
        """Windows with ever more context, if the structure's past fades, and at last these."""
        order = fading_of(self._model.correlation)
        context = _SHORTEST_CONTEXT
        while order and 3 * context <= self.depth:
            if context >= 4 * order * self._model.n_responses:
                if context not in self._shortened:
                    self._shortened[context] = Windows(self._model, self._occasions, context)
                yield self._shortened[context]
            context *= 2
        yield self

    def _check_size(self, longest: int, entries: int) -> None:
        if longest > LONGEST_WINDOW or entries > MOST_ENTRIES:
            way_out = getattr(self._model.correlation, "if_too_large", _IF_TOO_LARGE)
            raise ModelError(
                f"The correlation structure ties together up to {longest} values of one subject, "
                f"which needs {entries:,} stored numbers. The limits are {LONGEST_WINDOW} values "
                f"and {MOST_ENTRIES:,} numbers. {way_out}"
            )
