"""Grouping factors: codes for the combinations of some columns that occur, and their labels."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tlmm.data.columns import Column
from tlmm.linalg.arrays import Array, is_constant_within, run_codes, run_starts


@dataclass(frozen=True, eq=False)
class Factor:
    columns: tuple[Hashable, ...]
    codes: Array  # one for each kept row, in the caller's order
    labels: pd.Index

    @property
    def name(self) -> str:
        return ":".join(map(str, self.columns))

    def __len__(self) -> int:
        return len(self.labels)

    def label(self, code: int) -> Hashable:
        return self.labels[[code]].tolist()[0]

    def is_within(self, outer: "Factor") -> bool:
        return len(self) >= len(outer) and is_constant_within(outer.codes, self.codes)

    def renumbered(self, order: Array) -> "Factor":
        """The same factor, with codes that ascend when the rows are taken in this order."""
        sorted_codes, codes = self.codes[order], np.empty_like(self.codes)
        codes[order] = run_codes(sorted_codes)
        return Factor(self.columns, codes, self.labels[sorted_codes[run_starts(sorted_codes)]])

    def locate(self, columns: Mapping[Hashable, Column]) -> tuple[Array, "Factor"]:
        """The codes of new rows, -1 for a label not seen before, and the new rows' own factor."""
        new = factor_of(columns, self.columns)
        return self.labels.get_indexer(new.labels)[new.codes], new


def _coded(column: Column) -> tuple[Array, pd.Index]:
    if column.kind in ("text", "category"):
        return column.used_levels.codes.astype(np.intp), column.used_levels.categories
    values = column.plain()
    if values.dtype.kind in "iu" and values.is_monotonic_increasing:
        numbers = values.to_numpy()
        return run_codes(numbers), pd.Index(numbers[run_starts(numbers)])
    return pd.factorize(values, sort=True)


def factor_of(columns: Mapping[Hashable, Column], names: Sequence[Hashable]) -> Factor:
    parts = [_coded(columns[name]) for name in names]
    if len(parts) == 1:
        return Factor(tuple(names), parts[0][0], parts[0][1].rename(names[0]))
    codes = parts[0][0]
    for inner, labels in parts[1:]:
        codes = pd.factorize(codes * len(labels) + inner, sort=True)[0]
    sample = np.empty(codes.max() + 1, int)
    sample[codes] = np.arange(len(codes))
    labels = pd.MultiIndex(
        [part[1] for part in parts], [part[0][sample] for part in parts], names=names
    )
    return Factor(tuple(names), codes, labels)
