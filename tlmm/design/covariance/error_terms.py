"""The errors' side of a design: their model, their times and blocks, and known weights."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from tlmm.covariance.error_model import ErrorModel, Occasions
from tlmm.covariance.stratified import Stratified
from tlmm.covariance.structure import clock_of
from tlmm.data.factors import Factor
from tlmm.design.covariance.coordinates import clock_of_coordinates
from tlmm.design.covariance.strata import check_estimable, read_strata
from tlmm.design.covariance.times import Clock, clock_of_rows, positions, start_clock
from tlmm.design.options import Options
from tlmm.design.row_selection import Rows
from tlmm.design.value_order import ValueOrder
from tlmm.errors import DataError
from tlmm.linalg.arrays import Array, run_codes


def error_model(
    options: Options,
    rows: Rows,
    everything: Rows,
    blocks: Factor | None,
    levels: Factor | None,
    n_responses: int,
) -> tuple[ErrorModel, Clock | None, Array | None]:
    """The errors' model and, if they are correlated, the clock and each row's time.

    `rows` are those fitted, and `everything` all of the caller's. Errors are correlated within
    `blocks`, and each of `levels` has a scale.
    """
    structure = options.correlation
    n_levels = len(levels) if levels else 1
    across_responses = options.response_structure != "diagonal"
    if structure is None or blocks is None:
        return ErrorModel(n_responses, n_levels, across_responses), None, None

    if clock_of(structure) == "rows":
        positions, sizes = _places_as_given(blocks, rows, everything)
        clock, times, axis = clock_of_rows(structure, blocks, positions, sizes)
    elif clock_of(structure) == "space":
        clock, times, axis = clock_of_coordinates(structure, blocks, rows)
    else:
        column = None if options.time is None else rows.columns[options.time]
        clock, times, axis = start_clock(structure, blocks, column)
    clock.strata = read_strata(clock, rows)
    check_estimable(clock, times, axis)
    if clock.strata is not None:
        structure = Stratified(structure, tuple(clock.strata.labels.tolist()))
    return ErrorModel(n_responses, n_levels, across_responses, structure, axis), clock, times


def _places_as_given(blocks: Factor, rows: Rows, everything: Rows) -> tuple[Array, Array]:
    """Each fitted row's rank in its block, and each block's size, before any row was dropped."""
    codes = np.full(len(everything), -1)
    labelled = everything.complete(blocks.columns)
    codes[labelled] = blocks.locate(everything.where(labelled).columns)[0]
    indices = positions(codes)
    if rows.positions is not None:
        indices = indices[rows.positions]
    return indices, np.bincount(codes[codes >= 0])


def occasions_of(
    layout: ValueOrder, blocks: Factor | None, levels: Factor | None, times: Array | None
) -> Occasions:
    """For each value: which scale it has, and its row, block and time."""
    cell = layout.response
    if levels is not None:
        cell = layout.by_value(levels.codes) * layout.n_responses + layout.response
    row = np.arange(layout.n_values) if layout.n_responses == 1 else run_codes(layout.value_rows)
    block = row if blocks is None else run_codes(layout.by_value(blocks.codes))
    time = np.broadcast_to(0.0, layout.n_values) if times is None else layout.by_value(times)
    return Occasions(cell=cell, row=row, block=block, time=time)


def with_structure(occasions: Occasions, layout: ValueOrder, clock: Clock | None) -> Occasions:
    """Adds each value's stratum and coordinates, where the structure has them."""
    if clock is not None and clock.strata is not None:
        occasions = replace(occasions, stratum=layout.by_value(clock.strata.codes))
    if clock is not None and clock.coordinates is not None:
        occasions = replace(occasions, coordinates=clock.coordinates[:, layout.value_rows])
    return occasions


def read_weights(rows: Rows, name: Hashable | None) -> Array | None:
    if name is None:
        return None
    weights = rows.columns[name].finite("a weight").to_numpy()
    invalid = weights <= 0
    if invalid.any():
        first = invalid.argmax()
        raise DataError(
            f"The weights in {name!r} must be positive, but row {rows.index[first]} has "
            f"{weights[first]:g}. To leave a row out, remove it or set its weight to missing."
        )
    return weights
