"""Matches the labels of new rows to those that the fit has seen."""

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from tlmm.data.columns import Column
from tlmm.data.factors import Factor, like_labels
from tlmm.design.row_selection import Rows
from tlmm.errors import DataError, listing
from tlmm.linalg.arrays import Array


def unseen_level(name: Hashable, labels: Any, known: pd.Index) -> DataError:
    return DataError(
        f"{name!r} has the level {listing(labels)}, which the fit has not seen. Use one of "
        f"{listing(known, 12)}."
    )


def like_fitted(column: Column, fitted: pd.Series) -> pd.Series:
    if fitted.dtype == bool:
        other = set(column.plain()) - {False, True}
        if other:
            raise unseen_level(column.name, other, pd.Index([False, True]))
        return column.plain().astype(bool)
    if isinstance(fitted.dtype, pd.DatetimeTZDtype):
        if not isinstance(column.values.dtype, pd.DatetimeTZDtype):
            raise DataError(
                f"{column.name!r} had a time zone in the fitted data. Give it one with "
                ".dt.tz_localize."
            )
        return column.values.dt.tz_convert(fitted.dt.tz)
    if fitted.dtype.kind == "f":
        return column.finite("a covariate")
    if fitted.dtype != "category":
        return column.plain().astype(int) if column.kind == "bool" else column.plain()
    known = fitted.cat.categories
    values = like_labels(column, known).plain().astype(object)
    codes = known.get_indexer(values)
    if codes.min() < 0:
        raise unseen_level(column.name, values[codes < 0].unique(), known)
    return pd.Series(pd.Categorical.from_codes(codes, dtype=fitted.dtype))


def _as_text(labels: pd.Index) -> pd.Index:
    texts = [
        labels.get_level_values(k)
        .astype(str)
        .str.strip()
        .str.lower()
        .str.replace(r"^0*(\d+?)(\.0*)?$", r"\1", regex=True)
        for k in range(labels.nlevels)
    ]
    return pd.MultiIndex.from_arrays(texts)


def fitted_codes(factor: Factor, rows: Rows, allow_new: bool) -> tuple[Array, Factor]:
    """The rows' codes in a fitted factor, with -1 for a new label, and the rows' own factor."""
    codes, new_levels = factor.locate(rows.columns)
    unseen = new_levels.labels[np.unique(new_levels.codes[codes < 0])]
    if not len(unseen):
        return codes, new_levels
    alike = _as_text(unseen).isin(_as_text(factor.labels))
    if alike.any():
        raise DataError(
            f"{factor.name} {listing(unseen[alike])} differs from a fitted label only in its type, "
            "case, spaces or leading zeros. Write it as in the fitted data."
        )
    if not allow_new:
        raise DataError(
            f"{factor.name} {listing(unseen)} is not in the fitted data. Pass "
            "new_subjects=True to give it the population's prediction, or use level='population'."
        )
    return codes, new_levels


def known_codes(factor: Factor | None, rows: Rows) -> Array:
    if factor is None or factor.columns[0] not in rows.columns:
        return np.zeros(len(rows), int)
    codes, new_levels = factor.locate(rows.columns)
    if codes.min() < 0:
        raise unseen_level(
            factor.name, new_levels.labels[np.unique(new_levels.codes[codes < 0])], factor.labels
        )
    return codes


def check_nesting(factors: Sequence[tuple[Factor, Array]]) -> None:
    innermost_first = sorted(factors, key=lambda pair: -len(pair[0]))
    for (inner, codes), (outer, outer_codes) in combinations(innermost_first, 2):
        if not inner.is_within(outer):
            continue
        parent = np.empty(len(inner), int)
        parent[inner.codes] = outer.codes
        moved = (codes >= 0) & (parent[codes] != outer_codes)
        if moved.any():
            raise DataError(
                f"{inner.name} {inner.label(codes[moved.argmax()])!r} belonged to another "
                f"{outer.name} in the fitted data. Correct the new data, or give it a new label."
            )
