"""Finds a response with so many tied values that a t would take all the others for outliers.

The ties may lie at a floor or a ceiling, or fill a level of a predictor, as a change from baseline
is zero at baseline. A mode in the middle of a scale is only rounding, unless it holds most of the
rows. benchmarks/heaps.py has the study behind the shares.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tlmm.design.design import Design
from tlmm.linalg.arrays import Array

_AT_AN_END = 0.25  # of the rows
_IN_A_LEVEL = 0.15
_ANYWHERE = 0.5
_STRAYS = 0.02  # of the rows, which may lie beyond a floor or a ceiling, as codes such as 99 do
_FEWEST = 4  # rows that are not tied by chance
_SAMPLE = 2000


class Heap(NamedTuple):
    """`place` is empty for a mode in the middle, and otherwise such as "its floor"."""

    response: str
    value: float
    share: float
    place: str

    def __str__(self) -> str:
        value = f"at {self.place} of {self.value:g}" if self.place else f"{self.value:g}"
        return f"{self.response!r} is {value} in {self.share:.0%} of the rows"


def _fills_a_level(design: Design, is_tied: Array, is_other: Array) -> bool:
    """Whether most of the tied rows are at values of a predictor that no other row has."""
    for name in design.blueprint.fixed.variables:
        predictor = design.frame[name]
        alone = predictor[is_tied][~predictor[is_tied].isin(predictor[is_other])].value_counts()
        if 2 * alone[alone >= _FEWEST].sum() > is_tied.sum():
            return True
    return False


def _has_no_common_value(y: Array) -> bool:
    """As a sample shows, which spares sorting a long response."""
    if len(y) <= _SAMPLE:
        return False
    sample = np.random.default_rng(0).choice(y, _SAMPLE)
    counts = np.unique(sample[~np.isnan(sample)], return_counts=True)[1]
    return bool(counts.max(initial=0) < _IN_A_LEVEL / 2 * counts.sum())


def _heaps(design: Design, response: str, y: Array) -> Iterator[Heap]:
    if _has_no_common_value(y):
        return
    is_observed = ~np.isnan(y)
    values, counts = np.unique(y[is_observed], return_counts=True)
    if len(values) < 2:  # a placeholder, or an error that the fit will name
        return
    shares = counts / counts.sum()
    below = shares.cumsum() - shares
    above = 1 - below - shares
    for k in np.flatnonzero((shares >= _IN_A_LEVEL) & (counts >= _FEWEST)):
        is_tied = y == values[k]
        if shares[k] >= _AT_AN_END and min(below[k], above[k]) <= _STRAYS:
            end = "its floor" if below[k] < above[k] else "its ceiling"
            yield Heap(response, values[k], shares[k], end)
        elif shares[k] > _ANYWHERE or _fills_a_level(design, is_tied, is_observed & ~is_tied):
            yield Heap(response, values[k], shares[k], "")


def find(design: Design) -> Heap | None:
    """The largest heap of any response. With censored=, the ties are part of the model."""
    if design.options.censored is not None:
        return None
    responses = zip(design.responses, design.y, strict=True)
    heaps = [heap for name, y in responses for heap in _heaps(design, name, y)]
    return max(heaps, key=lambda heap: heap.share, default=None)
