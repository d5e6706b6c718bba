"""Settles what a column holds, whatever its dtype: numbers, truth values, dates, text or levels."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from tlmm.data.columns import Column

_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal")


def _text(values: pd.Series) -> pd.Series:
    """As a categorical with sorted labels. Blank text is missing."""
    codes, originals = values.array.factorize()
    texts = map(str, np.asarray(originals))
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
    if isinstance(dtype, pd.CategoricalDtype):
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
    if inferred in ("integer", "boolean"):
        return classify(
            name, values.convert_dtypes() if values.notna().any() else values.astype(float)
        )
    if inferred in (*_NUMERIC, "empty"):
        return classify(name, values.astype(float))
    if inferred in ("date", "datetime", "datetime64"):
        return Column(name, "date", pd.to_datetime(values))
    if inferred.startswith("timedelta"):
        return Column(name, "date", pd.to_timedelta(values))
    if inferred in ("period", "interval"):
        return Column(name, "category", values.astype("category"))
    if inferred == "mixed":
        values = values.map(str, na_action="ignore")
    return Column(name, "text", _text(values))
