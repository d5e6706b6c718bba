"""Whether one model's tails are a special case of another's, and on which boundaries."""

from collections.abc import Iterable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from tlmm.families.law import Law
from tlmm.families.row_tails import RowTails, SkewRowTails
from tlmm.families.rows.density import RowLaw
from tlmm.families.rows.student_rows import STUDENT_ROWS
from tlmm.families.tails import Tails
from tlmm.linalg.arrays import Array


class TailNesting(NamedTuple):
    within: bool
    boundaries: list[str]  # the larger's parameters that the smaller sets to their normal value
    lost: list[str]  # those that then make no difference


def _is_same_law(one: Law | RowLaw, other: Law | RowLaw) -> bool:
    """Judged by their densities, so that a user's copy counts as the original."""
    own, others = ([parameter.normal for parameter in law.parameters] for law in (one, other))
    if own != others:
        return False
    start = np.squeeze([parameter.working(parameter.start) for parameter in one.parameters])[()]
    probe = np.array([0.5, 3.0, 40.0]), np.array([1, 4, 7])
    return np.allclose(one.log_density(*probe, start), other.log_density(*probe, start))


def _holds(small: Tails, large: Tails, pairs: list[Any]) -> bool:
    """Whether each of the larger's entries can take the value of the smaller's that it meets."""
    for j, k in pairs:
        if not large.free[k] and (small.free[j] or small.values[j] != large.values[k]):
            return False
    for (i, k), (j, m) in combinations(pairs, 2):
        if k == m and (small.free[i] or small.free[j] or small.values[i] != small.values[j]):
            return False
    return True


def _pinned_by_normal(large: Tails, which: int) -> list[int]:
    """The free entries that one of the distributions needs at their normal values to be normal."""
    known = [
        k for k in large.distributions[which] if large.free[k] and not np.isnan(large.normal[k])
    ]
    shape = large.nearest(large.values + 0.01)
    shape[known[:1]] = large.normal[known[:1]]
    return known[:1] if large.are_normal(shape)[which] else known


def _normal_within(large: Tails, normal: Iterable[int]) -> tuple[list[str], list[str]]:
    """The boundaries and the lost parameters, where some of the distributions are normal."""
    boundaries, lost = [], []
    for which in normal:
        pinned = _pinned_by_normal(large, which)
        shape = large.values.copy()
        shape[pinned] = large.normal[pinned]
        coordinates = large.coordinates(shape)
        on_bound = (coordinates.of(shape) == coordinates.bounds).any(axis=0)
        boundaries += [large.labels[k] for k in pinned if on_bound[k]]
        if len(pinned) == 1:
            others = [k for k in large.distributions[which] if large.free[k] and k not in pinned]
            lost += [large.labels[k] for k in others]
    return boundaries, lost


def _is_special_law(small: Tails, large: Tails) -> bool:
    """The same law, or the t within its skewed form."""
    if isinstance(small, RowTails) != isinstance(large, RowTails):
        return False
    if small.is_skewed and not large.is_skewed:
        return False
    if isinstance(large, SkewRowTails) and not small.is_skewed:
        return _is_same_law(small.law, STUDENT_ROWS)
    return _is_same_law(small.law, large.law)


def tail_nesting(small: Tails, large: Tails, groups: Array | None) -> TailNesting:
    """`groups` lists the pairs of the two models' groups that share a subject.

    It is None if the models' subjects differ.
    """
    if small.is_normal:
        can_move = large.free & ~np.isnan(large.normal)
        within = all(large.are_normal(np.where(can_move, large.normal, large.values)))
        return TailNesting(within, *_normal_within(large, range(len(large.distributions))))
    if isinstance(small, RowTails):
        groups = np.repeat(np.arange(len(large.distributions))[:, None], 2, axis=1)
    if groups is None or not _is_special_law(small, large):
        return TailNesting(False, [], [])
    # The t's one nu meets both of the skew t's.
    pairs = [
        pair
        for j, k in groups
        for pair in np.broadcast(small.distributions[j], large.distributions[k])
    ]
    is_normal = np.array(small.are_normal(small.values))[groups[:, 0]]
    normal = np.unique(groups[is_normal, 1])
    return TailNesting(_holds(small, large, pairs), *_normal_within(large, normal))
