"""Settles which rows are used, by position and before any transform sees the data."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from tlmm.data.columns import Column
from tlmm.data.source import Source
from tlmm.errors import DataError
from tlmm.formula.blueprint import Blueprint
from tlmm.formula.expressions import Expression
from tlmm.linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class Rows:
    """Some of the caller's rows.

    Attributes
    ----------
    columns
        The columns that were read, at these rows.
    index
        The rows' labels in the caller's data.
    positions
        Their positions there, or None for all of them.
    """

    columns: dict[Hashable, Column]
    index: pd.Index
    positions: Array | None = None

    def __len__(self) -> int:
        return len(self.index)

    def where(self, mask: Array) -> "Rows":
        if mask.all():
            return self
        return self.take(np.flatnonzero(mask))

    def take(self, chosen: Array) -> "Rows":
        columns = {}
        if len(chosen):
            columns = {name: column.take(chosen) for name, column in self.columns.items()}
        positions = chosen if self.positions is None else self.positions[chosen]
        return Rows(columns, self.index[chosen], positions)

    def complete(self, names: Iterable[Hashable]) -> Array:
        mask = np.ones(len(self), bool)
        for name in set(names):
            mask &= ~self.columns[name].missing()
        return mask


def settle(
    source: Source, blueprint: Blueprint, extra: list[Hashable], is_plan: bool
) -> tuple[Rows, Rows, Rows, Array]:
    """All rows, those used, those that lack only their responses, and y: (responses, rows used).

    A row is used if it has every predictor, every column in `extra`, and at least one response.
    The responses of a plan are only placeholders.
    """
    named = blueprint.scope.columns
    needed = [*(named[name] for name in blueprint.variables), *extra]
    by_response = [[named[name] for name in response.variables] for response in blueprint.responses]
    everything = Rows(source.read(chain(*by_response, needed)), source.index)
    complete = everything.complete(needed)
    observed = np.array([everything.complete(names) for names in by_response])
    used = complete & observed.any(axis=0)
    if not used.any():
        raise _no_rows_left(everything)

    rows = everything.where(used)
    observed = observed.compress(used, axis=1)
    y = np.full(observed.shape, np.nan)
    for values, response, seen in zip(y, blueprint.responses, observed, strict=True):
        where = slice(None) if seen.all() else seen
        if is_plan:
            values[where] = np.random.default_rng(0).uniform(1, 2, seen.sum())
        else:
            values[where] = response_values(response, rows, seen)
    return everything, rows, everything.where(complete & ~used), y


def _no_rows_left(everything: Rows) -> DataError:
    reason = "the data are empty"
    if len(everything):
        counts = {name: int(column.missing().sum()) for name, column in everything.columns.items()}
        missing = ", ".join(f"{name!r} in {count}" for name, count in counts.items() if count)
        reason = f"of {len(everything)}, values are missing for {missing}"
    return DataError(
        f"No rows are left to fit: {reason}. Fill the gaps, or leave those columns out."
    )


def response_values(response: Expression, rows: Rows, seen: Array) -> Array:
    if not seen.any():
        raise DataError(
            f"The response {response.name!r} has no values in the usable rows. Leave it out."
        )
    named = response.scope.columns
    columns = {named[name]: rows.columns[named[name]] for name in response.variables}
    columns = Rows(columns, rows.index).where(seen).columns
    frame = {name: columns[named[name]].finite("the response") for name in response.variables}
    if response.code in frame:  # a column as it stands
        return np.asarray(frame[response.code], float)
    return response.build(pd.DataFrame(frame, copy=False))


def predictor_frame(rows: Rows, blueprint: Blueprint) -> pd.DataFrame:
    """The predictors as the formula's builders take them, under their identifiers."""
    scope = blueprint.scope
    predictors = {}
    for name in blueprint.variables:
        column = rows.columns[scope.columns[name]]
        if column.kind == "date" and scope.as_time.get(name):
            predictors[name] = column.values
        else:
            predictors[name] = column.predictor(name in scope.as_factor)
    return pd.DataFrame(predictors, index=pd.RangeIndex(len(rows)), copy=False)
