"""Finds the few values of a column that lie far beyond all the others.

Take each value's distance from the median, and the ratio of each distance to the next smaller one.
In a tail of index g, the log of the top ratio is about g times an exponential variable. So a gap
is measured in units of Hill's (1975) estimate of g from the values inside it, and the long tail of
a skewed covariate is no surprise. No tail explains a code such as 9999, or a negative value among
positive ones. A tail that ends on a value that several subjects share, such as the last visit,
counts as half as long.
"""

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tlmm.data.factors import Factor
from tlmm.design.checks import heaps
from tlmm.design.design import Design
from tlmm.linalg.arrays import Array

CLEAR = 4  # a surprise that an honest tail rarely gives
_LEAST_RATIO = 2.2
_LEAST_INDEX = 0.2  # for a tail that ends abruptly
_LARGEST_INDEX = 0.75
_LEAST_SURPRISE = 3
_LEAST_SHARE = 0.02  # of the covariate's sum of squares
_TAIL = 30  # the most distinct values that the index is estimated from
_SAMPLE = 2000


@dataclass(frozen=True, eq=False)
class FarValues:
    """Values of one column that a gap separates from the others.

    Attributes
    ----------
    column, values
        Its name, and its value in every fitted row.
    is_far
        Which rows lie beyond the gap.
    factor
        A grouping factor of which those rows are a few whole levels, or None.
    ratio
        The distance of the nearest of them from the median, over that of the furthest other row.
    surprise
        The log of `ratio` over the tail index. By chance it exceeds s once in exp(s) times or less.
    is_response
        Whether the column is a response, and not a covariate.
    """

    column: Hashable
    values: Array
    is_far: Array
    factor: Factor | None
    ratio: float
    surprise: float
    is_response: bool = False


def _thinned(values: Array) -> Array:
    """A sample and all that lies outside its range. Any gap in the whole is a gap in this."""
    if len(values) <= _SAMPLE:
        return values
    sample = values[np.random.default_rng(0).integers(len(values), size=_SAMPLE)]
    return np.append(sample, values[(values < sample.min()) | (values > sample.max())])


def _has_a_gap(values: Array) -> bool:
    ordered = np.sort(_thinned(values))
    outer = np.sort(np.abs(ordered - ordered[len(ordered) // 2]))[2 * len(ordered) // 3 - 1 :]
    return bool(((outer[1:] > 0.9 * _LEAST_RATIO * outer[:-1]) & (outer[:-1] > 0)).any())


def _tail_index(distances: Array, counts: Array) -> float:
    """From the distinct distances in the outer fifth of the rows. They come in descending order."""
    n_outer = int((counts.cumsum() <= counts.sum() / 5).sum())
    count = min(n_outer, _TAIL, int((distances > 0).sum()) - 1)
    if count < 1:
        return _LEAST_INDEX
    hill = np.log(distances[:count] / distances[count]).mean()
    return float(np.clip(hill, _LEAST_INDEX, _LARGEST_INDEX))


def _is_shared(rows: Array, factors: Sequence[Factor]) -> bool:
    """Whether these are several rows, and not all of one level of any factor."""
    return rows.sum() > 1 and all(np.ptp(factor.codes[rows]) for factor in factors)


def _are_few(count: int, total: int, handful: int) -> bool:
    return count <= max(min(handful, total / 6), total / 40)


def _factor_of_few_levels(is_far: Array, factors: Sequence[Factor]) -> Factor | None:
    for factor in sorted(factors, key=len):
        has_far_row = np.bincount(factor.codes, is_far) > 0
        are_whole_levels = np.array_equal(has_far_row[factor.codes], is_far)
        if are_whole_levels and _are_few(has_far_row.sum(), len(factor), handful=3):
            return factor
    return None


def _is_code(values: Array) -> bool:
    """Whether these are all nines, as a code for "unknown" is, and may be in many rows."""
    return all(re.fullmatch(r"-?99+", f"{value:.15g}") for value in np.unique(values)[:5])


def _beyond_gaps(column: Hashable, values: Array, factors: Sequence[Factor]) -> Iterator[FarValues]:
    """One for each gap that cuts off a few rows, from the outermost inwards."""
    distance = np.abs(values - np.sort(values)[len(values) // 2])
    distinct, counts = (descending[::-1] for descending in np.unique(distance, return_counts=True))
    is_gap = (distinct[:-1] > _LEAST_RATIO * distinct[1:]) & (distinct[1:] > 1e-9 * distinct[:-1])
    for k in np.flatnonzero(is_gap & (counts.cumsum()[:-1] <= len(values) / 3)):
        is_far, ratio = distance >= distinct[k], distinct[k] / distinct[k + 1]
        is_code = _is_code(values[is_far])
        is_out_of_range = values[is_far].max() < 0 <= values[~is_far].min()
        index = _tail_index(distinct[k + 1 :], counts[k + 1 :])
        if is_code or is_out_of_range:
            index = _LEAST_INDEX
        elif _is_shared(distance == distinct[k + 1], factors):
            index = max(index / 2, _LEAST_INDEX)
        surprise = np.log(ratio) / index
        squares = (distance / distinct[0]) ** 2
        if surprise < _LEAST_SURPRISE or squares[is_far].sum() < _LEAST_SHARE * squares.sum():
            continue
        factor = _factor_of_few_levels(is_far, factors)
        n_far = int(is_far.sum())
        if factor or _are_few(n_far, len(values), handful=5) or is_code:
            yield FarValues(column, values, is_far, factor, ratio, surprise)


def _innermost_gap(design: Design, column: Hashable, values: Array) -> list[FarValues]:
    """The values beyond the innermost clear gap, if there is any gap."""
    if not _has_a_gap(values):
        return []
    factors = [term.factor for term in design.terms] + [design.hierarchy.subject]
    gaps = list(_beyond_gaps(column, values, list(filter(None, factors))))
    clear = [gap for gap in gaps if gap.surprise > CLEAR]
    return (clear or gaps)[-1:]


def find(design: Design) -> list[FarValues]:
    """In each numeric predictor, and in a heaped response, which no heavy tail can defend."""
    scope = design.blueprint.scope
    found = []
    for name in design.blueprint.variables:
        if (
            name not in scope.as_factor
            and design.rows.columns[scope.columns[name]].kind == "number"
        ):
            found += _innermost_gap(design, scope.columns[name], design.frame[name].to_numpy())
    if design.problem.tails.is_normal and heaps.find(design):
        for name, y in zip(design.responses, design.y, strict=True):
            gaps = _innermost_gap(design, name, np.nan_to_num(y, nan=np.nanmedian(y)))
            found += [replace(gap, is_response=True) for gap in gaps]
    return found
