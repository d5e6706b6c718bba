"""Splits the errors into short windows, so that each distinct pattern is factored once.

An error given all earlier ones depends only on those in its window. For most structures the window
is the whole block. For a Markov process of order p it goes back only to the last p complete,
consecutive rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from tlmm.covariance.errors import ErrorModel, Occasions
from tlmm.covariance.structure import memory_of
from tlmm.errors import ModelError
from tlmm.linalg.arrays import Array, ranges, run_lengths, run_starts

LONGEST_WINDOW = 1000
MOST_ENTRIES = 100_000_000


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


def distinct_lines(keys: Array) -> tuple[Array, Array]:
    """One index for each distinct line of a float array, and each line's place among them."""
    bits = (keys + 0.0).view(np.uint64)
    draws = np.random.default_rng(0).integers(0, 2**63, keys.shape[1], np.uint64)
    odd = draws * np.uint64(2) + np.uint64(1)
    hashes = ((bits ^ (bits >> np.uint64(32))) * odd).sum(axis=1)
    _, first, back = np.unique(hashes, return_index=True, return_inverse=True)
    if np.array_equal(keys[first][back], keys):
        return first, back
    return np.arange(len(keys)), np.arange(len(keys))


class Windows:
    """The layout of the banded whitening matrix.

    The patterns' factors are laid end to end in one vector, followed by a zero. Entry [d, j] of
    `entries` is the place in that vector of the whitening matrix's entry [j + d, j].
    """

    def __init__(self, model: ErrorModel, occasions: Occasions) -> None:
        count = len(occasions.row)
        starts, screens = screening_rows(model, occasions)
        block = occasions.block[starts]
        opens_block = np.concatenate([[True], block[1:] != block[:-1]])
        rows = np.flatnonzero(opens_block | np.roll(screens, 1))
        # A window's values from `fresh` on are its own, and those from `first` are context.
        fresh = starts[rows]
        context_rows = np.where(opens_block[rows], 0, memory_of(model.correlation) or 0)
        first = starts[rows - context_rows]
        owned = run_lengths(fresh, count)
        lengths = fresh + owned - first
        padded = padded_lengths(lengths)
        self._check_size(int(lengths.max()), count * int(lengths.max()))

        self.patterns: list[Patterns] = []
        self.size = 0
        offsets = np.empty(len(first), int)
        for length in np.unique(padded):
            members = np.flatnonzero(padded == length)
            real = np.arange(length) < lengths[members, None]
            index = first[members, None] + np.minimum(np.arange(length), lengths[members, None] - 1)
            sets = occasions.take(index)
            if memory_of(model.correlation):
                sets = replace(sets, time=sets.time - sets.time[:, :1])
            keys = np.hstack([sets.keys(), lengths[members, None]], dtype=float)
            kept, back = distinct_lines(keys)
            distinct = replace(occasions.take(index[kept]), time=sets.time[kept])
            self.patterns.append(Patterns(distinct, real[kept]))
            offsets[members] = self.size + back * length**2
            self.size += len(kept) * int(length) ** 2
        self._check_size(int(lengths.max()), self.size * model.size)

        position = ranges(fresh - first, owned)
        self.diagonal = np.repeat(offsets, owned) + position * (np.repeat(padded, owned) + 1)
        self.entries = np.full((lengths.max(), count), self.size)
        for depth in range(lengths.max()):
            reach = position[depth:] >= depth
            self.entries[depth, : count - depth][reach] = self.diagonal[depth:][reach] - depth

    @staticmethod
    def _check_size(longest: int, entries: int) -> None:
        if longest > LONGEST_WINDOW or entries > MOST_ENTRIES:
            raise ModelError(
                f"The correlation structure ties together up to {longest} values of one subject, "
                f"which needs {entries:,} stored numbers. The limits are {LONGEST_WINDOW} values "
                f"and {MOST_ENTRIES:,} numbers. Use AR(1) or CAR1 on complete rows, whose cost is "
                "linear, or a random intercept in place of CompoundSymmetry."
            )
