"""Reads the columns of any data frame. The caller's data are not touched."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from tlmm.data.columns import Column
from tlmm.data.kinds import classify, from_arrow
from tlmm.errors import DataError, suggestion

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_MOST_TITLE_ROWS = 20


class UnknownColumn(DataError):
    """The data have no column of this name."""

    column: Hashable = None


def exact(values: Any) -> Any:
    """A list or masked array in a form that pandas will not round. Masked values are missing."""
    if isinstance(values, np.ma.MaskedArray):
        objects = values.data.astype(object)
        objects[np.ma.getmaskarray(values)] = None
        return objects
    if isinstance(values, list | tuple):
        return np.fromiter(values, object, len(values))
    return values


def table_of(data: Any) -> pd.DataFrame:
    """A mapping of columns, or a structured array, as a frame."""
    names = data.dtype.names if isinstance(data, np.ndarray) else data
    columns = {}
    for name in names:
        values = data[name]
        library = type(values).__module__.partition(".")[0]
        if library == "polars":
            values = Source(values.to_frame("values"))._from_narwhals("values").array
        elif library == "pyarrow":
            values = pd.arrays.ArrowExtensionArray(values)
        columns[name] = exact(values)
    return pd.DataFrame(columns)


class Source:
    """A pandas, polars or Arrow frame, or a dict of columns, safe from the caller's later edits.

    Attributes
    ----------
    names
        The columns' names, and those of a pandas index.
    index
        The rows' labels.
    """

    names: list[Hashable]
    index: pd.Index
    _added: Mapping[Hashable, pd.Series] = MappingProxyType({})

    def __init__(self, data: Any) -> None:
        if isinstance(data, Source):
            vars(self).update(vars(data))
            return
        if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
            try:
                data = table_of(data)
            except ValueError as error:
                raise DataError(
                    f"The data are not a table ({error}). Give columns of one length."
                ) from error
        if isinstance(data, pd.DataFrame):
            self._frame = data.copy(deep=not _COPY_ON_WRITE)
            self.index = data.index
            levels = [name for name in data.index.names if name is not None]
            self.names = list(dict.fromkeys([*data.columns, *levels]))
            return
        import narwhals

        try:
            if type(data).__module__.startswith("pyarrow"):  # a table, a batch or a stream
                frame: Any = narwhals.from_arrow(data, backend="pyarrow")
            else:
                frame = narwhals.from_native(data)
        except narwhals.exceptions.DuplicateError as error:
            raise DataError(
                f"The data have several columns of one name. Rename or drop all but one. {error}"
            ) from None
        except (TypeError, ValueError) as error:
            raise DataError(
                f"The data must be a pandas, polars or Arrow frame, not {type(data).__name__}."
            ) from error
        if isinstance(frame, narwhals.LazyFrame):
            frame = frame.collect()
        self._frame = frame.clone()
        self.index = pd.RangeIndex(len(frame))
        self.names = frame.columns

    def __getstate__(self) -> dict[str, Any]:
        """Columns of arbitrary objects may not pickle, and no model can use them."""
        kept = {}
        for name in self.names:
            with suppress(DataError, TypeError, ValueError, OverflowError, NotImplementedError):
                column = self.read([name])[name]
                kept[name] = (
                    column.values.astype(object) if column.kind == "text" else column.values
                )
        return {"_frame": pd.DataFrame(kept), "index": self.index, "names": list(kept)}

    def to_pandas(self) -> pd.DataFrame:
        """Every column that can be read."""
        return self.__getstate__()["_frame"]

    def _from_pandas(self, name: Hashable) -> pd.Series:
        if name not in self._frame:
            return pd.Series(self.index.get_level_values(name))
        column = self._frame[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(
                f"The data have several columns named {name!r}. Rename or drop all but one."
            )
        return column

    def _from_narwhals(self, name: Hashable) -> pd.Series:
        column = self._frame[name]
        dtype = column.dtype
        if type(dtype).__name__ == "Enum":
            return pd.Series(pd.Categorical(column.to_list(), list(dtype.categories), ordered=True))
        if type(dtype).__name__ == "Categorical":
            native = column.to_native()
            if hasattr(native, "unify_dictionaries"):
                return from_arrow(native)
            return pd.Series(pd.Categorical(column.to_list()))
        fits_numpy = dtype.is_integer() and "128" not in type(dtype).__name__
        if dtype.is_float() or (fits_numpy and not column.null_count()):
            return pd.Series(column.to_numpy())
        return pd.Series(column.to_list(), dtype=object)

    def _row_that_holds(self, text: Hashable) -> int | None:
        """The first of the first few rows with a cell that is this text."""
        top = self._frame.head(_MOST_TITLE_ROWS)
        rows = top.itertuples(name=None) if isinstance(top, pd.DataFrame) else top.rows()
        for number, row in enumerate(rows):
            cells = [*row[0], *row] if isinstance(row[0], tuple) else row  # with a MultiIndex
            if any(isinstance(cell, str) and cell.strip() == text for cell in cells):
                return number
        return None

    def _has_numbers(self) -> bool:
        """A header that is read as data turns every column that it names into text."""
        if isinstance(self._frame, pd.DataFrame):
            return bool(self._frame.select_dtypes("number").notna().any(axis=None))
        return any(dtype.is_numeric() for dtype in self._frame.schema.values())

    @contextmanager
    def naming_a_title(self) -> Iterator[None]:
        """Where a column is unknown because its name was read as data, say that instead."""
        try:
            yield
        except UnknownColumn as error:
            row = self._row_that_holds(error.column)
            if row is None or self._has_numbers():
                raise
            raise DataError(
                f"There is no column {error.column!r}, but row {row} of the data holds that name. "
                f"If a title stands above the header, read the file again with header={row + 1} "
                f"(in polars, skip_rows={row + 1})."
            ) from None

    def series(self, name: Hashable) -> pd.Series:
        """One of `names`, as it was given."""
        if name in self._added:
            return self._added[name]
        is_pandas = isinstance(self._frame, pd.DataFrame)
        return self._from_pandas(name) if is_pandas else self._from_narwhals(name)

    def with_columns(self, columns: Mapping[Hashable, pd.Series]) -> "Source":
        wider = Source(self)
        wider._added = {**self._added, **columns}
        wider.names = list(dict.fromkeys([*self.names, *columns]))
        return wider

    def read(self, names: Iterable[Hashable]) -> dict[Hashable, Column]:
        columns = {}
        for name in names:
            if not isinstance(name, Hashable):
                raise DataError(
                    f"Give the name of a column, not a {type(name).__name__}. Put the values in "
                    "the data."
                )
            if name not in self.names:
                raise unknown_column(name, self.names)
            if name not in columns:
                try:
                    columns[name] = classify(name, self.series(name))
                except UnicodeDecodeError as error:
                    raise DataError(
                        f"{name!r} holds bytes that are not UTF-8, such as {error.object!r}. Read "
                        "the file with its encoding, as in pd.read_sas(..., encoding='latin-1')."
                    ) from None
        return columns


def unknown_column(name: Hashable, names: list[Hashable]) -> DataError:
    error = UnknownColumn(_lack_of(name, names))
    error.column = name
    return error


def _lack_of(name: Hashable, names: list[Hashable]) -> str:
    if len(names) == 1 and any(mark in str(names[0]) for mark in ";\t,"):
        return (
            f"There is no column {name!r}: the data have the single column {names[0]!r}. "
            "Read the file again with the right sep=."
        )
    hint = suggestion(name, names)
    if hint.startswith("Did") and not hint.split("'")[1].isidentifier():
        hint += " In a formula, put such a name in backticks."
    return f"There is no column {name!r}. {hint}"
