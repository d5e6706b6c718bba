"""Reads which side of its limit each censored row lies on, and refuses what cannot be fitted."""

from collections.abc import Hashable
from itertools import combinations

import numpy as np
import pandas as pd

from tlmm.data.columns import Column
from tlmm.data.factors import Factor, factor_of
from tlmm.design.options import Censored
from tlmm.design.row_selection import Rows
from tlmm.errors import DataError, ModelError, listing, warn
from tlmm.formula.blueprint import Blueprint
from tlmm.formula.expressions import Expression
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.separation import endless_direction
from tlmm.linalg.arrays import Array

_MOST_LEVELS = 200  # of a column that a message names a level of
_YES = ("yes", "y", "true", "t", "censored")
_SIDE_WORDS = {
    "below": (*_YES, "left", "below", "<", "bql", "blq", "<lod", "<lloq"),
    "above": (*_YES, "right", "above", ">", "aql", "alq", ">uloq"),
}


def _flag_advice(column: Column, side: str) -> str:
    """Code that makes a flag of other codes. The data alone cannot say which code is censored."""
    codes = column.values.dropna().unique().tolist()
    meant = [code for code in codes if str(code).strip().lower() in _SIDE_WORDS[side]]
    if len(meant) == 1:
        return f"data[{side!r}] = data[{column.name!r}] == {meant[0]!r}"
    return (
        f"data[{side!r}] = data[{column.name!r}] == code, where code is whichever of "
        f"{listing(codes)} means that the value lies {side} its limit"
    )


def _flags(column: Column, index: pd.Index, side: str) -> Array:
    values = column.plain()
    is_valid = values.isin([0, 1, False, True]).to_numpy(bool)
    if not is_valid.all():
        row = int(is_valid.argmin())
        raise DataError(
            f"The flags in {column.name!r} must be true or false, or 1 or 0, but row {index[row]} "
            f"has {values.tolist()[row]!r}. Make a flag, and pass tlmm.Censored({side}={side!r}):"
            f"\n    {_flag_advice(column, side)}"
        )
    return values.to_numpy(float)


def warn_of_lost_rows(everything: Rows, unanswered: Rows, censored: Censored) -> None:
    """Of rows that are dropped for what is likely the way that censoring was recorded."""
    for name in censored.columns:
        flags = everything.columns[name]
        is_flagged = flags.values.isin([1, True]).to_numpy(bool)
        lost = unanswered.index[is_flagged[unanswered.positions]]
        if len(lost):
            warn(
                f"{len(lost):,} rows flagged in {name!r} have no response, such as row "
                f"{lost[0]}. They are dropped, which biases the fit. A "
                "flagged row's response must hold its limit: fill it in."
            )
        is_empty = flags.missing()
        if is_empty.any() and (is_empty | is_flagged).all():
            warn(
                f"{name!r} is empty, and never false, in {is_empty.sum():,} rows, "
                "which are dropped. If empty means not censored, fill it in:\n"
                f"    data[{name!r}] = data[{name!r}].notna()"
            )


def _check_increasing(response: Expression, rows: Rows, is_censored: Array) -> None:
    """The column that holds the limits is the one whose flagged values repeat the most."""
    if response.code in response.variables:
        return
    named = response.scope.columns
    frame = pd.DataFrame(
        {name: rows.columns[named[name]].finite("the response") for name in response.variables}
    )
    variety = frame[is_censored].nunique() / frame.nunique().clip(upper=is_censored.sum())
    name = variety.idxmin()
    nudge = 1e-6 * np.where(frame[name], frame[name].abs(), frame[name].std()) * is_censored
    change = response.build(frame.assign(**{name: frame[name] + nudge})) - response.build(frame)
    if (change[is_censored] < 0).any():
        raise ModelError(
            f"The response {response.name!r} falls as {named[name]!r} rises, so a value below a "
            f"limit of {named[name]!r} lies above it in the response. Use a transform that rises, "
            "such as the negative of this one. Or compute the response as a column, and swap "
            "below= and above=."
        )


def read_censoring(rows: Rows, censored: Censored | None, response: Expression) -> Array | None:
    """For each row 1 if it lies below its limit, -1 if above, and else 0. None if all are 0."""
    if censored is None:
        return None
    below, above = (
        np.zeros(len(rows)) if name is None else _flags(rows.columns[name], rows.index, side)
        for side, name in (("below", censored.below), ("above", censored.above))
    )
    if (below * above).any():
        raise DataError(
            f"Row {rows.index[(below * above).argmax()]} is flagged in both {censored.below!r} and "
            f"{censored.above!r}. A value lies on one side of its limit: clear one of the flags."
        )
    censoring = below - above
    if censoring.all():
        raise DataError(
            f"Every row is flagged in {listing(censored.columns)}, so no value shows the errors' "
            "scale. Check that true means censored, and not observed."
        )
    if not censoring.any():
        return None
    _check_increasing(response, rows, censoring != 0)
    return censoring


def _level_without_values(factor: Factor, censoring: Array, among: Array) -> tuple[int, str]:
    """Of the levels that are wholly censored on one side, that with most rows `among` these.

    It gives their number, which is 0 if there is no such level, and its name.
    """
    is_one_sided = np.abs(np.bincount(factor.codes, censoring)) == np.bincount(factor.codes)
    counts = is_one_sided * np.bincount(factor.codes, among)
    return int(counts.max()), f"{factor.name} = {factor.label(counts.argmax())!r}"


def check_estimable(
    problem: Problem, blueprint: Blueprint, rows: Rows, value_rows: Array, levels: Factor | None
) -> None:
    """`levels` are those of `variance_by`."""
    if problem.censored is None:
        return
    by_row = np.argsort(value_rows)
    censoring = problem.censored[by_row]
    every = np.ones(len(censoring))
    count, level = _level_without_values(levels, censoring, every) if levels else (0, "")
    if count:
        raise DataError(
            f"Every row with {level} is censored on one side, so its error scale has no estimate. "
            "Merge that level with another, or leave out variance_by."
        )
    direction = endless_direction(problem)
    if direction is None:
        return
    is_moved = np.abs(direction @ problem.X)[by_row] > 1e-6
    columns: list[Hashable] = [blueprint.scope.columns[name] for name in blueprint.fixed.variables]
    few = [name for name in dict.fromkeys(columns) if _has_few_levels(rows.columns[name])]
    few.sort(key=lambda name: rows.columns[name].values.nunique())
    cells = (factor_of(rows.columns, names) for k in (1, 2) for names in combinations(few, k))
    found = (_level_without_values(cell, censoring, is_moved) for cell in cells)
    count, level = max(found, key=lambda pair: pair[0], default=(0, ""))
    where = f"Rows {listing(rows.index[is_moved])} are"
    if count >= min(2, is_moved.sum()):  # any covariate has a value that only one row takes
        where = f"Every row with {level} is"
    change = np.abs(problem.units.fixed @ direction)
    names = np.array(blueprint.fixed.names)[change > 1e-6 * change.max()].tolist()
    raise DataError(
        f"{where} censored on one side, and no observed row says how far out they lie. So "
        f"{listing(names)} has no finite estimate. Merge that level with another, drop the term, "
        "or leave those rows out."
    )


def _has_few_levels(column: Column) -> bool:
    return column.values.nunique() <= _MOST_LEVELS
