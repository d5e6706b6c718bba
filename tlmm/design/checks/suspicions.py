"""Warns of data and options that can be fitted, but are unlikely to be what was meant."""

import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from tlmm.data.columns import Column
from tlmm.design.row_selection import Rows
from tlmm.errors import listing, warn
from tlmm.linalg.arrays import Array

_SUMMARY = re.compile(
    r"\W*((grand|overall|sub)\W?)?(totals?|sum|average|avg|mean|median|st\.?\W?dev)\W*"
    r"|.*\W(sub)?total\W*|(sub)?total\W.*",
    re.IGNORECASE,
)
_FEWEST_SUMMED = 8  # rows, below which one value may well be the sum of the others by chance
_MANY_LEVELS = 8  # as of an id, among whose labels "Total" is no level of its own
_MOST_LABELS = 5000  # of a column, up to which every label is read


def warn_of_response_in_scale(
    responses: Sequence[Hashable], uses: Mapping[str, Sequence[Hashable]]
) -> None:
    """`responses` are the columns that alone make a response. `uses` has each option's columns."""
    for option, columns in uses.items():
        for name in set(columns).intersection(responses):
            warn(
                f"{option}= uses the response {name!r}. A scale that depends on the observed value "
                "gives no likelihood, and biases the estimates. For a scale that follows the "
                "mean, use variance='log(fitted())' in its place."
            )


def _lost_to(column: Column) -> str:
    is_missing = column.missing()
    text = f"{column.name!r} is missing in {is_missing.sum():,}"
    labels = column.values[~is_missing]
    if is_missing[0] or (column.kind == "number" and (labels % 1).any()):
        return f"{text}."
    return (
        f"{text}. If it was in merged cells, or written only where it changes, fill it down:\n"
        f"    data[{column.name!r}] = data[{column.name!r}].ffill()"
    )


def warn_of_lost_rows(everything: Rows, needed: Sequence[Hashable]) -> None:
    """Where a covariate or a label is missing in half the rows or more."""
    for name in dict.fromkeys(needed):
        column = everything.columns[name]
        if 2 * np.count_nonzero(column.missing()) >= len(everything):
            warn(f"Of {len(everything):,} rows, half or more are dropped: {_lost_to(column)}")


def _summing_row(values: Array) -> int | None:
    """The first or the last row, if it holds the sum of all the others."""
    total = values.sum()
    if np.count_nonzero(values) <= _FEWEST_SUMMED or abs(total) < 0.5 * np.abs(values).sum():
        return None
    ends = (len(values) - 1, 0)
    return next((row for row in ends if abs(2 * values[row] - total) < 1e-4 * abs(total)), None)


def _summary_label(column: Column) -> Array:
    """The rows whose label is a word such as "Total", if they are few beside the other levels'."""
    if column.kind not in ("text", "category"):
        return np.zeros(0, int)
    levels = column.used_levels
    counts = np.bincount(levels.codes)
    is_rare = (counts < np.median(counts)) & ((counts == 1) | (len(counts) >= _MANY_LEVELS))
    lone = np.flatnonzero(is_rare)[-_MOST_LABELS:]
    codes = [code for code in lone if _SUMMARY.fullmatch(str(levels.categories[code]))]
    return np.flatnonzero(np.isin(levels.codes, codes)) if codes else np.zeros(0, int)


def warn_of_summary_rows(
    rows: Rows, labels: Sequence[Hashable], responses: Sequence[Hashable]
) -> None:
    """A spreadsheet's totals or means, known by their label or by their value."""
    for name in dict.fromkeys(labels):
        column = rows.columns[name]
        found = _summary_label(column)
        if len(found):
            words = column.values.iloc[found].unique().tolist()
            warn(
                f"{name!r} is {listing(words)} in row {listing(rows.index[found])}, which looks "
                "like a summary of other rows, but is fitted as data. Unless it is data, drop "
                f"it:\n    data = data[~data[{name!r}].isin({words})]"
            )
            return
    for name in responses:
        column = rows.columns[name]
        row = _summing_row(np.nan_to_num(column.numbers("the response")))
        if row is not None:
            warn(
                f"Row {rows.index[row]} holds the sum of all the other values of {name!r}, as a "
                "Total row does, but is fitted as data. Unless it is data, drop it:\n"
                f"    data = data.drop(index={rows.index[[row]].tolist()})"
            )
            return


def warn_of_twin_labels(rows: Rows, labels: Sequence[Hashable]) -> None:
    """Labels that differ only in how they were typed, or that rounding may have merged."""
    for name in dict.fromkeys(labels):
        column = rows.columns[name]
        if column.kind in ("text", "category"):
            column.warn_of_twins()
        elif column.values.dtype.kind == "f" and column.values.abs().max() >= 2**53:
            warn(
                f"{name!r} holds labels as floats too large to be exact, so some may have "
                f"merged. Read the column as text, with dtype={{{name!r}: str}}."
            )
