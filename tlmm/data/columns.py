"""Reads the columns of any data frame, and settles what each one holds. The caller's data are not touched."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from tlmm.errors import DataError, listing, suggestion, warn
from tlmm.linalg.arrays import Array

_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal")
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_FEW_LEVELS = 12  # whole numbers held as text may well be the labels of a factor, up to this many
_MISSING_MARKS = ("n/a", "na", "nan", "null", "none", ".", "-", "?", "#n/a", "<na>")


@dataclass(frozen=True, eq=False)
class Column:
    """`kind` is "number", "bool", "date", "text" or "category". The last two have a categorical dtype."""

    name: Hashable
    kind: str
    values: pd.Series

    def take(self, rows: Array | None) -> "Column":
        return (
            self
            if rows is None
            else replace(self, values=self.values.iloc[rows].reset_index(drop=True))
        )

    def missing(self) -> Array:
        return np.asarray(self.values.array.isna())

    @cached_property
    def used_levels(self) -> pd.Categorical:
        values = self.values.array
        used = np.bincount(values.codes.astype(np.intp) + 1, minlength=len(values.categories) + 1)[
            1:
        ]
        return values if used.all() else values.remove_unused_categories()

    def numbers(self, role: str) -> Array:
        """As floats, with NaN where missing."""
        if self.kind == "date":
            raise DataError(
                f"{self.name!r} holds dates or durations, but {role} must be numeric. Convert it, for instance "
                "to days since the first visit."
            )
        if self.kind in ("number", "bool"):
            plain = isinstance(self.values.dtype, np.dtype)
            return (
                self.values.to_numpy(float)
                if plain
                else self.values.to_numpy(float, na_value=np.nan)
            )
        values = self.used_levels
        parsed = _parse(values.categories)
        if np.isnan(parsed).any():
            self._refuse_stray_text(values, parsed)
            raise DataError(
                f"{self.name!r} holds text, such as {values.categories[np.isnan(parsed).argmax()]!r}, but "
                f"{role} must be numeric. Convert it to numbers, or use another column."
            )
        return np.append(parsed, np.nan)[values.codes]

    def _refuse_stray_text(self, values: pd.Categorical, parsed: Array) -> None:
        """Raise if this looks like numbers that were read as text."""
        if not any(
            re.match(r"\s*[-+.\u2212]?\d", str(label)) for label in values.categories[:1000]
        ):
            return
        labels = values.categories.astype(str)
        if (
            len(labels) > _FEW_LEVELS
            and labels.str.match(r"\s*\d{1,4}[-/.]\d\d?[-/.]\d{1,4}\b").all()
        ):
            raise DataError(
                f"{self.name!r} holds dates as text, such as {labels[0]!r}. Convert it with pandas.to_datetime, and "
                f"then to days since a start. If it really is a factor, write C({self.name})."
            )
        commas = np.asarray(
            labels.str.fullmatch(r"\s*[-+\u2212]?\d[\d.\s]*,[\d.,]+([eE][-+]?\d+)?\s*"), bool
        )
        numeric, marks = (
            ~np.isnan(parsed) | commas,
            labels.str.strip().str.lower().isin(_MISSING_MARKS),
        )
        if not numeric.any() or numeric[~marks].mean() <= 0.5:
            return
        way_out = f"If it really is a factor, write C({self.name})."
        if commas.any():
            raise DataError(
                f"{self.name!r} holds numbers written with commas, such as {labels[commas.argmax()]!r}. Read the "
                f"file again with decimal=',' (or thousands=','). {way_out}"
            )
        stray = list(labels[~numeric])
        raise DataError(
            f"{self.name!r} holds numbers that were read as text because of {listing(stray)}. Read the file again "
            f"with na_values={stray[:6]}, or use pandas.to_numeric(..., errors='coerce'). {way_out}"
        )

    def predictor(self, as_factor: bool) -> pd.Series:
        """As formulaic should see it: floats, or a categorical with no unused level."""
        if self.kind == "text" and not as_factor:
            values = self.used_levels
            parsed = _parse(values.categories)
            if np.isnan(parsed).any():
                self._refuse_stray_text(values, parsed)
            elif len(parsed) > _FEW_LEVELS or (parsed % 1).any():
                return self.finite("a covariate")
            else:
                warn(
                    f"{self.name!r} holds the numbers {listing(values.categories)} as text, so it is used as a "
                    f"factor. Write C({self.name}) if that is meant, or convert it with pandas.to_numeric."
                )
        if self.kind in ("text", "category"):
            self.warn_of_twins()
            return pd.Series(self.used_levels, copy=False)
        return self.plain() if as_factor or self.kind == "bool" else self.finite("a covariate")

    def finite(self, role: str) -> pd.Series:
        values = self.numbers(role)
        if np.isinf(values).any():
            raise DataError(
                f"{self.name!r} has infinite values. Remove those rows, or set them to missing."
            )
        return pd.Series(values, copy=False)

    def plain(self) -> pd.Series:
        """With no missing value left, in a NumPy dtype. Whole numbers are integers whatever they came as."""
        if self.kind == "bool":
            return self.values.astype(bool)
        if self.kind != "number":
            return self.values
        if self.values.dtype.kind in "iu":
            return self.values.astype(getattr(self.values.dtype, "numpy_dtype", self.values.dtype))
        values = self.finite("a label")
        return (
            values.astype(np.int64)
            if (values % 1 == 0).all() and values.abs().max() < 2**53
            else values
        )

    def warn_of_twins(self) -> None:
        labels = self.used_levels.categories.tolist()
        keys = [
            normalize("NFKC", label).strip().lower() if isinstance(label, str) else label
            for label in labels
        ]
        if len(set(keys)) < len(keys):
            counts = Counter(keys)
            shown = [
                label
                for key, label in sorted(
                    pair for pair in zip(keys, labels, strict=True) if counts[pair[0]] > 1
                )
            ]
            warn(
                f"{self.name!r} has labels that differ only in case, encoding or outer spaces: {listing(shown)}. "
                "They count as different. If they are the same, clean the column with .str.strip().str.upper()."
            )


def _parse(labels: pd.Index) -> Array:
    return pd.to_numeric(
        np.array([str(label).strip() for label in labels], object), errors="coerce"
    ).astype(float)


def _text(values: pd.Series) -> pd.Series:
    """As a categorical with sorted labels. Blank text is missing."""
    codes, found = values.array.factorize()
    labels = np.array(
        [text if (text := str(label)).strip() else None for label in np.asarray(found)], object
    )
    order, distinct = pd.factorize(labels, sort=True)
    coded = pd.Categorical.from_codes(
        np.append(order, -1)[codes], pd.Index(distinct, dtype=object), validate=False
    )
    return pd.Series(coded, copy=False)


def _classify(name: Hashable, values: pd.Series) -> Column:
    values, dtype = values.reset_index(drop=True), values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return _classify(name, values.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype):
        return Column(name, "category", values)
    if dtype.kind in "iub":
        return Column(name, "bool" if dtype.kind == "b" else "number", values)
    if dtype.kind == "f":
        return Column(
            name,
            "number",
            values if dtype == "float64" else pd.Series(values.to_numpy(float, na_value=np.nan)),
        )
    if dtype.kind in "Mm" and not isinstance(dtype, pd.ArrowDtype):
        return Column(name, "date", values)
    if isinstance(dtype, pd.StringDtype):
        return Column(name, "text", _text(values))
    values = values.astype(object).where(values.notna(), None)
    inferred = pd.api.types.infer_dtype(values)
    if inferred in ("integer", "boolean"):
        return _classify(
            name, values.convert_dtypes() if values.notna().any() else values.astype(float)
        )
    if inferred in (*_NUMERIC, "empty"):
        return _classify(name, values.astype(float))
    if inferred in ("date", "datetime", "datetime64"):
        return Column(name, "date", pd.to_datetime(values))
    if inferred.startswith("timedelta"):
        return Column(name, "date", pd.to_timedelta(values))
    if inferred in ("period", "interval"):
        return Column(name, "category", values.astype("category"))
    return Column(
        name, "text", _text(values.map(str, na_action="ignore") if inferred == "mixed" else values)
    )


class Source:
    """A pandas, polars or Arrow frame, or a dict of columns, safe from the caller's later edits."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
            try:
                data = pd.DataFrame(data)
            except ValueError as error:
                raise DataError(
                    f"The data are not a table ({error}). Give columns of one length."
                ) from error
        if isinstance(data, pd.DataFrame):
            self._frame, self.index = data.copy(deep=not _COPY_ON_WRITE), data.index
            levels = [name for name in data.index.names if name is not None]
            self.names = list(dict.fromkeys([*data.columns, *levels]))
            return
        import narwhals

        try:
            frame = narwhals.from_native(data)
        except TypeError as error:
            raise DataError(
                f"The data must be a pandas, polars or Arrow frame, not {type(data).__name__}."
            ) from error
        frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
        self._frame, self.index, self.names = (
            frame.clone(),
            pd.RangeIndex(len(frame)),
            frame.columns,
        )

    def __getstate__(self) -> dict[str, Any]:
        """Columns of arbitrary objects may not pickle, and no model can use them."""
        kept = {}
        for name in self.names:
            with suppress(DataError, TypeError):
                column = self.read([name])[name]
                kept[name] = (
                    column.values.astype(object) if column.kind == "text" else column.values
                )
        return {"_frame": pd.DataFrame(kept), "index": self.index, "names": list(kept)}

    def _series(self, name: Hashable) -> pd.Series:
        if isinstance(self._frame, pd.DataFrame):
            found = (
                self._frame[name]
                if name in self._frame
                else pd.Series(self.index.get_level_values(name))
            )
            if isinstance(found, pd.DataFrame):
                raise DataError(
                    f"The data have several columns named {name!r}. Rename or drop all but one."
                )
            return found
        column = self._frame[name]
        if type(column.dtype).__name__ == "Enum":
            return pd.Series(
                pd.Categorical(column.to_list(), list(column.dtype.categories), ordered=True)
            )
        direct = column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count())
        return pd.Series(column.to_numpy()) if direct else pd.Series(column.to_list(), dtype=object)

    def read(self, names: Iterable[Hashable]) -> dict[Hashable, Column]:
        columns = {}
        for name in names:
            if not isinstance(name, Hashable):
                raise DataError(
                    f"Give the name of a column, not a {type(name).__name__}. Put the values in the data."
                )
            if name not in self.names:
                raise unknown_column(name, self.names)
            if name not in columns:
                columns[name] = _classify(name, self._series(name))
        return columns


def unknown_column(name: Hashable, names: list[Hashable]) -> DataError:
    if len(names) == 1 and any(mark in str(names[0]) for mark in ";\t,"):
        return DataError(
            f"There is no column {name!r}: the data have the single column {names[0]!r}. "
            "Read the file again with the right sep=."
        )
    hint = suggestion(name, names)
    if hint.startswith("Did") and not hint.split("'")[1].isidentifier():
        hint += " In a formula, put such a name in backticks."
    return DataError(f"There is no column {name!r}. {hint}")
