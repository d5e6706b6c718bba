"""Reads a structure's `by`, and checks that the rows can estimate each set of its parameters."""

import numpy as np

from tlmm.covariance.structure import TimeAxis, by_of, memory_of
from tlmm.data.factors import Factor, factor_of
from tlmm.design.checks.size_limits import check_levels
from tlmm.design.covariance.times import Clock
from tlmm.design.family_choice import check_constant_within
from tlmm.design.row_selection import Rows
from tlmm.errors import DataError, ModelError, listing
from tlmm.linalg.arrays import Array

_DEPTH = 60  # rows further apart than this show no lag that a structure needs


def read_strata(clock: Clock, rows: Rows) -> Factor | None:
    by = by_of(clock.structure)
    if by is None:
        return None
    strata = factor_of(rows.columns, [by])
    check_levels("by", strata)
    if not clock.blocks.columns and len(strata) > 1:
        raise ModelError(
            f"All rows are one field, which has one set of parameters. Pass groups={by!r} to make "
            "each level a field of its own, or leave out by=."
        )
    check_constant_within(strata, clock.blocks, "set of correlation parameters")
    return strata


def _lags_seen(blocks: Array, times: Array) -> Array:
    order = np.lexsort([times, blocks])
    blocks = blocks[order]
    times = times[order]
    lags = [
        np.unique((times[depth:] - times[:-depth])[blocks[depth:] == blocks[:-depth]])
        for depth in range(1, min(np.bincount(blocks).max(), _DEPTH))
    ]
    return np.unique(np.concatenate(lags))


def check_estimable(clock: Clock, times: Array, axis: TimeAxis) -> None:
    structure = clock.structure
    strata = clock.strata
    check_lags = getattr(structure, "check_lags", None)
    if strata is None:
        if check_lags:
            check_lags(_lags_seen(clock.blocks.codes, times), axis, "the data")
        return
    for stratum in range(len(strata)):
        in_stratum = strata.codes == stratum
        blocks = clock.blocks.codes[in_stratum]
        rows = f"the rows with {strata.name} {strata.label(stratum)!r}"
        advice = "Merge that level with another, or leave out by=."
        if np.bincount(blocks).max() < 2:
            raise DataError(f"Among {rows}, every {clock.blocks.name} has one row. {advice}")
        if clock.kind == "levels":
            absent = np.setdiff1d(np.arange(len(axis.labels)), times[in_stratum]).tolist()
            if absent:
                visits = listing([axis.labels[k] for k in absent])
                raise DataError(f"None of {rows} is at {structure.time} {visits}. {advice}")
        order = memory_of(structure) or 1
        if clock.kind == "grid" and times[in_stratum].max() < order:
            raise DataError(f"Among {rows}, no subject spans {order} lags. {advice}")
        if check_lags:
            check_lags(_lags_seen(blocks, times[in_stratum]), axis, rows)
