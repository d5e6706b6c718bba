"""Turns design matrices into a frame and a formula, so that they take the same path as any other data."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from tlmm.errors import DataError


def _table(name: str, values: Any, rows: int | None) -> pd.DataFrame:
    """With the names that pandas, patsy or formulaic gave the columns, or else x0, x1, ..."""
    info = getattr(values, "design_info", None) or getattr(values, "model_spec", None)
    names = info.column_names if info is not None else getattr(values, "columns", None)
    if names is None and isinstance(getattr(values, "name", None), str):
        names = [values.name]
    values = getattr(values, "__wrapped__", values)
    values = values.toarray() if hasattr(values, "toarray") else values
    if isinstance(values, pd.DataFrame | pd.Series):
        table = pd.DataFrame(values).reset_index(drop=True)
    elif np.ndim(values) in (1, 2):
        table = pd.DataFrame(np.asarray(values))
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


def as_formula(
    y: Any, X: Any, Z: Any, extras: dict[str, Any], data: Any
) -> tuple[str, pd.DataFrame, dict[str, Hashable]]:
    """Also returns, for each of `extras` (an array, or a name in `data`), its column in the frame."""
    responses = _table("y", y, None)
    frame = (
        pd.DataFrame(index=responses.index)
        if data is None
        else _table("data", pd.DataFrame(data), len(responses))
    )

    def place(table: pd.DataFrame) -> list[str]:
        names = []
        for name, column in table.items():
            while name in frame and not frame[name].equals(column):
                name = f"{name}_"
            frame[name] = column
            names.append(name)
        return names

    def terms(table: pd.DataFrame) -> str:
        table = table.astype(
            dict.fromkeys(table.select_dtypes(["bool", "boolean"]), float)
        )  # dummies, not factors
        intercept = list(table.columns[:1]) == ["Intercept"] and bool(
            (table["Intercept"] == 1).all()
        )
        return " + ".join(
            [str(int(intercept)), *(f"`{name}`" for name in place(table.iloc[:, int(intercept) :]))]
        )

    formula = (
        " + ".join(f"`{name}`" for name in place(responses))
        + f" ~ {terms(_table('X', X, len(frame)))}"
    )
    named: dict[str, Hashable] = {}
    for option, values in extras.items():
        if values is not None:
            named[option] = (
                values if isinstance(values, str) else place(_table(option, values, len(frame)))[0]
            )
            if np.ndim(values) > 1 and np.shape(values)[1] > 1:
                raise DataError(
                    f"{option} must be a single column. For several grouping factors use a formula."
                )
    if Z is not None:
        if "groups" not in named:
            raise DataError("Z needs groups, the subject of each row.")
        formula += f" + ({terms(_table('Z', Z, len(frame)))} | `{named.pop('groups')}`)"
    return (
        formula,
        frame.set_axis(y.index) if isinstance(y, pd.Series | pd.DataFrame) else frame,
        named,
    )
