"""Settles what a column holds, whatever its dtype: numbers, truth values, dates, text or levels."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from tlmm.data.columns import Column
from tlmm.errors import DataError

_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal")


def _as_text(label: object) -> str:
    """Bytes are text from a SAS file, without the blanks that pad it."""
    return label.decode().rstrip(" \0") if isinstance(label, bytes) else str(label)


def _integers(values: pd.Series) -> pd.Series:
    """Exactly: in 64 bits if they fit, or else as Python's integers."""
    missing = values.isna().to_numpy()
    whole: Any = np.frompyfunc(int, 1, 1)(np.where(missing, 0, values.to_numpy()))
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= whole.min() and whole.max() <= np.iinfo(dtype).max:
            return pd.Series(pd.arrays.IntegerArray(whole.astype(dtype), missing.copy()))
    return pd.Series(np.where(missing, None, whole), dtype=object)


def _numbers(values: pd.Series) -> pd.Series:
    """As floats, unless they are whole numbers that floats would round."""
    floats = values.astype(float)
    are_whole = (floats.dropna() % 1 == 0).all()
    return _integers(values) if are_whole and floats.abs().max() >= 2**53 else floats


def _dates(name: Hashable, values: pd.Series) -> pd.Series:
    """Stamps with different offsets from UTC are put in UTC."""
    zones = {getattr(stamp, "tzinfo", None) for stamp in values.dropna()}
    if None in zones and len(zones) > 1:
        raise DataError(
            f"{name!r} mixes times with and without a time zone. Give a zone to all or to none."
        )
    return pd.to_datetime(values, utc=len(zones) > 1)


def from_arrow(values: Any) -> pd.Series:
    """A chunked Arrow dictionary array as a categorical, with its labels' type and order."""
    combined = values.unify_dictionaries().combine_chunks()
    level_codes, levels = pd.factorize(pd.Index(combined.dictionary.to_pylist()))
    indices = combined.indices.cast("int64").fill_null(-1).to_numpy()
    codes = np.append(level_codes, -1)[indices]
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=values.type.ordered))


def _text(values: pd.Series) -> pd.Series:
    """As a categorical with sorted labels. Blank text is missing."""
    codes, originals = values.array.factorize()
    texts = map(_as_text, np.asarray(originals))
    labels = np.array([text if text.strip() else None for text in texts], object)
    order, distinct = pd.factorize(labels, sort=True)
    sorted_codes = np.append(order, -1)[codes]  # a missing value's -1 picks the -1 at the end
    coded = pd.Categorical.from_codes(
        sorted_codes, pd.Index(distinct, dtype=object), validate=False
    )
    return pd.Series(coded, copy=False)


def classify(name: Hashable, values: pd.Series) -> Column:
    values = values.reset_index(drop=True)
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return classify(name, values.sparse.to_dense())
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        return classify(name, from_arrow(values.array.__arrow_array__()))
    if isinstance(dtype, pd.CategoricalDtype):
        if dtype.categories.inferred_type == "bytes":
            labels = dtype.categories.map(_as_text).unique()
            text = _text(values.astype(object))
            values = text.cat.set_categories(labels[labels != ""], ordered=dtype.ordered)
        return Column(name, "category", values)
    if dtype.kind in "iub":
        return Column(name, "bool" if dtype.kind == "b" else "number", values)
    if dtype.kind == "f":
        if dtype != "float64":
            values = pd.Series(values.to_numpy(float, na_value=np.nan))
        return Column(name, "number", values)
    if dtype.kind in "Mm" and not isinstance(dtype, pd.ArrowDtype):
        return Column(name, "date", values)
    if isinstance(dtype, pd.StringDtype):
        return Column(name, "text", _text(values))
    return _classify_objects(name, values.astype(object).where(values.notna(), None))


def _classify_objects(name: Hashable, values: pd.Series) -> Column:
    """By the values themselves, where the dtype does not tell."""
    inferred = pd.api.types.infer_dtype(values)
    if inferred == "integer" and values.notna().any():
        return Column(name, "number", _integers(values))
    if inferred == "boolean":
        return classify(
            name, values.convert_dtypes() if values.notna().any() else values.astype(float)
        )
    if inferred in (*_NUMERIC, "empty"):
        return Column(name, "number", _numbers(values))
    if inferred in ("date", "datetime", "datetime64"):
        return Column(name, "date", _dates(name, values))
    if inferred.startswith("timedelta"):
        return Column(name, "date", pd.to_timedelta(values))
    if inferred in ("period", "interval"):
        return Column(name, "category", values.astype("category"))
    if inferred == "mixed":
        values = values.map(_as_text, na_action="ignore")
    return Column(name, "text", _text(values))
