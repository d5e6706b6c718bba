"""Turns design matrices into a frame and a formula, to take the same path as any other data."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from tlmm.data.source import Source, exact
from tlmm.errors import DataError
from tlmm.formula.formulaic_internals import unwrapped


def _array_table(values: Any) -> pd.DataFrame:
    """Masked values are missing, and a single column keeps its type."""
    if np.ndim(values) == 1:
        is_column = type(values).__module__.startswith(("polars", "pyarrow", "pandas"))
        if is_column or isinstance(values, list | tuple | np.ma.MaskedArray):
            return Source({0: values}).to_pandas()
    return pd.DataFrame(np.asarray(exact(values) if np.ma.isMA(values) else values))


def _table(name: str, values: Any, rows: int | None) -> pd.DataFrame:
    """With the names that pandas, patsy or formulaic gave the columns, or else x0, x1, ..."""
    info = getattr(values, "design_info", None) or getattr(values, "model_spec", None)
    names = info.column_names if info is not None else getattr(values, "columns", None)
    if names is None and isinstance(getattr(values, "name", None), str):
        names = [values.name]
    values = unwrapped(values)
    values = values.toarray() if hasattr(values, "toarray") else values
    if isinstance(values, pd.DataFrame | pd.Series):
        table = pd.DataFrame(values).reset_index(drop=True)
    elif np.ndim(values) in (1, 2):
        table = _array_table(values)
    else:
        raise DataError(f"{name} must have one or two dimensions, with a row for each observation.")
    if rows is not None and len(table) != rows:
        raise DataError(f"{name} has {len(table)} rows, but y has {rows}. Give them the same rows.")
    if names is None or not all(isinstance(label, str) for label in names):
        single = table.shape[1] == 1 and name not in ("X", "Z")
        names = [name if single else f"{name.lower()}{k}" for k in range(table.shape[1])]
    if len(set(names)) < len(names):
        raise DataError(f"{name} has repeated column names. Give each column its own.")
    return table.set_axis([label.replace("`", "'") for label in names], axis=1)


def _place(frame: pd.DataFrame, table: pd.DataFrame) -> list[str]:
    """Add the table's columns to the frame, renaming those that clash. Returns their names."""
    names = []
    for name, column in table.items():
        while name in frame and not frame[name].equals(column):
            name = f"{name}_"
        frame[name] = column
        names.append(name)
    return names


def _terms(frame: pd.DataFrame, table: pd.DataFrame) -> str:
    """Add a design's columns to the frame. Returns the piece of a formula that gives them back."""
    dummies = table.select_dtypes(["bool", "boolean"])  # which would be read as factors
    table = table.astype(dict.fromkeys(dummies, float))
    has_intercept = list(table.columns[:1]) == ["Intercept"] and (table["Intercept"] == 1).all()
    if has_intercept:
        table = table.iloc[:, 1:]
    names = [f"`{name}`" for name in _place(frame, table)]
    return " + ".join(["1" if has_intercept else "0", *names])


def as_formula(
    y: Any, X: Any, Z: Any, extras: dict[str, Any], data: Any
) -> tuple[str, pd.DataFrame, dict[str, Hashable]]:
    """The formula, the frame, and the column for each of `extras`: arrays, or names in `data`."""
    responses = _table("y", y, None)
    n_rows = len(responses)
    if data is None:
        frame = pd.DataFrame(index=responses.index)
    else:
        source = Source(data)
        if len(source.index) != n_rows:
            raise DataError(
                f"data has {len(source.index)} rows, but y has {n_rows}. Give them the same rows."
            )
        source.read(name for name in extras.values() if isinstance(name, str))
        frame = source.to_pandas()
    left = " + ".join(f"`{name}`" for name in _place(frame, responses))
    fixed = _terms(frame, _table("X", X, n_rows))
    formula = f"{left} ~ {fixed}"

    named: dict[str, Hashable] = {}
    for option, values in extras.items():
        if isinstance(values, str):
            named[option] = values
        elif values is not None:
            named[option] = _place(frame, _table(option, values, n_rows))[0]
            if np.ndim(values) > 1 and np.shape(values)[1] > 1:
                raise DataError(
                    f"{option} must be a single column. For several grouping factors use a formula."
                )
    if Z is not None:
        if "groups" not in named:
            raise DataError("Z needs groups, the subject of each row.")
        effects = _terms(frame, _table("Z", Z, n_rows))
        formula += f" + ({effects} | `{named.pop('groups')}`)"
    if isinstance(y, pd.Series | pd.DataFrame):
        frame = frame.set_axis(y.index)
    return formula, frame, named
