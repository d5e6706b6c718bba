"""Settles which rows are used, by position and before any transform sees the data."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tlmm.data.columns import Column, Source
from tlmm.errors import DataError
from tlmm.formula.blueprint import Blueprint
from tlmm.linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class Rows:
    """Some of the caller's rows. `places` are their positions in the data, or None for all of them."""

    columns: dict[Hashable, Column]
    index: pd.Index
    places: Array | None = None

    def __len__(self) -> int:
        return len(self.index)

    def where(self, mask: Array) -> "Rows":
        if mask.all():
            return self
        chosen = np.flatnonzero(mask)
        columns = {
            name: column.take(chosen) for name, column in self.columns.items() if len(chosen)
        }
        return Rows(
            columns, self.index[chosen], chosen if self.places is None else self.places[chosen]
        )

    def complete(self, names: Iterable[Hashable]) -> Array:
        mask = np.ones(len(self), bool)
        for name in set(names):
            mask &= ~self.columns[name].missing()
        return mask


def settle(
    source: Source, blueprint: Blueprint, extra: list[Hashable]
) -> tuple[Rows, Rows, Rows, Array]:
    """All rows, those used, those that lack only their responses, and the responses: (responses, rows used)."""
    named = blueprint.scope.columns
    needed = [*(named[name] for name in blueprint.variables), *extra]
    answers = [[named[name] for name in response.variables] for response in blueprint.responses]
    everything = Rows(
        source.read([*(name for names in answers for name in names), *needed]), source.index
    )
    complete, observed = (
        everything.complete(needed),
        np.array([everything.complete(names) for names in answers]),
    )
    used = complete & observed.any(axis=0)
    if not used.any():
        counts = {name: int(column.missing().sum()) for name, column in everything.columns.items()}
        missing = ", ".join(f"{name!r} in {count}" for name, count in counts.items() if count)
        reason = (
            f"of {len(used)}, values are missing for {missing}"
            if len(used)
            else "the data are empty"
        )
        raise DataError(
            f"No rows are left to fit: {reason}. Fill the gaps, or leave those columns out."
        )
    rows = everything.where(used)
    y = np.full((len(answers), len(rows)), np.nan)
    for values, response, seen in zip(
        y, blueprint.responses, observed.compress(used, axis=1), strict=True
    ):
        if not seen.any():
            raise DataError(
                f"The response {response.name!r} has no values in the usable rows. Leave it out."
            )
        own = Rows(
            {named[name]: rows.columns[named[name]] for name in response.variables}, rows.index
        ).where(seen)
        frame = {
            name: own.columns[named[name]].finite("the response") for name in response.variables
        }
        values[slice(None) if seen.all() else seen] = response.build(
            pd.DataFrame(frame, copy=False)
        )
    return everything, rows, everything.where(complete & ~used), y
