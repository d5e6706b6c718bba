"""The errors' scale matrix over the visits."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tlmm.data.factors import Factor, factor_of
from tlmm.design.design import Design
from tlmm.errors import ModelError, listing
from tlmm.inference.fit import Fit
from tlmm.linalg.arrays import Array, is_constant_within

_MOST_VISITS = 200
_MOST_LEVELS = 50


def has_a_scale_for_each_visit(fit: Fit) -> bool:
    """As in an MMRM, whose errors are best read as a matrix."""
    clock = fit.design.clock
    return clock is not None and clock.kind == "levels" and fit.problem.errors.n_responses == 1


def _visits(design: Design) -> Factor:
    """The rows' times or, for a structure that has none, their positions within the subject."""
    if design.clock is None or design.times is None:
        raise ModelError(
            "The errors are uncorrelated, so they have no matrix over visits. See error_scale, or "
            "fit with correlation=."
        )
    time = design.options.time
    if time is not None:
        visits = factor_of(design.rows.columns, [time])
    elif design.clock.kind == "position" and design.problem.occasions.coordinates is None:
        positions = design.times.astype(int)
        visits = Factor(("row",), positions, pd.RangeIndex(1, positions.max() + 2, name="row"))
    else:
        raise ModelError(
            f"{design.problem.errors.description} has no visits that the subjects share. See "
            "error_scale and correlation_params."
        )
    if len(visits) > _MOST_VISITS:
        raise ModelError(
            f"There are {len(visits):,} distinct times, past the limit of {_MOST_VISITS} for a "
            "matrix. See error_scale and correlation_params."
        )
    return visits


def _levels(design: Design, visits: Factor) -> Factor | None:
    """What else the matrix depends on: the errors' columns that differ within a visit."""
    if design.variance is not None and design.variance.uses_fitted:
        raise ModelError(
            "The errors' scale follows each row's fitted value, so there is no one matrix. See "
            "error_scale, variance_params and correlation_params."
        )
    columns = design.rows.columns
    names = [
        name
        for name in design.error_columns
        if not is_constant_within(factor_of(columns, [name]).codes, visits.codes)
    ]
    levels = factor_of(columns, names) if names else None
    if levels is not None and len(levels) > _MOST_LEVELS:
        raise ModelError(
            f"The errors' scale differs with {listing(names)} in {len(levels):,} ways, so there is "
            "no one matrix. See error_scale, variance_params and correlation_params."
        )
    return levels


def _matrix(fit: Fit, visits: Factor, among: Array) -> pd.DataFrame:
    """From one row at each visit, taken as if they were all of one new subject."""
    design, problem = fit.design, fit.problem
    assert design.clock is not None
    candidates = np.flatnonzero(among)
    codes, first = np.unique(visits.codes[candidates], return_index=True)
    rows = candidates[first]
    times = codes.astype(float)
    if design.options.time is not None:
        subject = Factor(("subject",), np.zeros(len(rows), int), pd.Index([0]))
        column = design.rows.columns[design.options.time].take(rows)
        times = design.clock.read(column, subject, np.full(len(rows), -1))

    value_of_row = np.empty(len(design.rows), int)
    value_of_row[design.value_rows] = np.arange(problem.n_values)
    r = len(design.responses)
    response = np.tile(np.arange(r), len(rows))
    sets = problem.occasions.take(np.repeat(value_of_row[rows], r)[None])
    sets = replace(sets, cell=sets.cell // r * r + response, time=np.repeat(times, r)[None])
    units = problem.units.responses[response]
    matrix = problem.errors.matrices(fit.point.errors, sets)[0] * units * units[:, None]

    labels = visits.labels[codes]
    if r > 1:
        labels = pd.MultiIndex.from_product([labels, design.responses])
    return pd.DataFrame(matrix, labels, labels)


def matrices(fit: Fit) -> dict[Hashable, pd.DataFrame]:
    """By level, or under the key None if there is one for all."""
    visits = _visits(fit.design)
    levels = _levels(fit.design, visits)
    if levels is None:
        return {None: _matrix(fit, visits, np.ones(len(visits.codes), bool))}
    return {
        label: _matrix(fit, visits, levels.codes == code)
        for code, label in enumerate(levels.labels)
    }


def rows_of(design: Design, level: Hashable) -> Array:
    """Which rows have the matrix with this key in `matrices`."""
    levels = _levels(design, _visits(design))
    if levels is None:
        return np.ones(len(design.rows), bool)
    return levels.codes == levels.labels.tolist().index(level)


def error_covariance(fit: Fit) -> Any:
    by_level = matrices(fit)
    return by_level.get(None, by_level)


def by_visit(fit: Fit) -> dict[Hashable, pd.DataFrame]:
    """`matrices` for an MMRM that has them, and otherwise none."""
    if not has_a_scale_for_each_visit(fit):
        return {}
    try:
        return matrices(fit)
    except ModelError:
        return {}
