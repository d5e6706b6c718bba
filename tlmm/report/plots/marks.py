"""Which points of a plot stand out, and which of those are named."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from tlmm.linalg.arrays import Array
from tlmm.report.plots.records import Cases, Effects, Observations

_MOST_LABELS = 6
_TINY_WEIGHT = 0.03  # so small that it stands out, even if very heavy tails explain it


@dataclass(frozen=True, eq=False)
class Marks:
    """For each point, whether it is coloured, its label or "", and any side it is censored on."""

    flagged: Array
    labels: Array
    censoring: Array | None = None

    def take(self, positions: Array) -> "Marks":
        censoring = None if self.censoring is None else self.censoring[positions]
        return Marks(self.flagged[positions], self.labels[positions], censoring)


def _text(name: Hashable) -> str:
    return ":".join(map(str, name)) if isinstance(name, tuple) else str(name)


def texts(names: pd.Index) -> list[str]:
    return [_text(name) for name in names]


def _is_small(pvalue: Array) -> Array:
    """Among many, a p-value must be below 1 / their number."""
    return pvalue < (0.05 if len(pvalue) <= 50 else 1 / len(pvalue))


def _label_most_extreme(names: pd.Index, pvalue: Array, flagged: Array) -> Marks:
    labels = np.full(len(pvalue), "", object)
    for k in np.argsort(pvalue)[:_MOST_LABELS]:
        if flagged[k]:
            labels[k] = _text(names[k])
    return Marks(flagged, labels)


def of_effects(effects: Effects) -> Marks:
    return _label_most_extreme(effects.levels, effects.pvalue, _is_small(effects.pvalue))


def of_units(units: Cases, *also_largest: Array) -> Marks:
    """The unit that is largest in each of `also_largest` is named too."""
    flagged = _is_small(units.smallest_pvalue) | (units.tau < _TINY_WEIGHT)
    marks = _label_most_extreme(units.names, units.smallest_pvalue, flagged)
    for values in also_largest:
        if pd.Series(values).nunique() > 1:
            largest = np.nanargmax(values)
            marks.labels[largest] = _text(units.names[largest])
    if units.kind == "Row":
        named = marks.labels != ""
        marks.labels[named] = "row " + marks.labels[named]
    return marks


def largest_residuals(observations: Observations) -> Array:
    """For each unit in turn, the place of its largest residual."""
    return pd.Series(np.abs(observations.residual)).groupby(observations.unit).idxmax().to_numpy()


def of_observations(observations: Observations) -> Marks:
    """Each label goes at its unit's largest residual. Other rows are coloured only if far out."""
    units, unit = observations.cases, observations.unit
    marks = of_units(units).take(unit)
    largest = largest_residuals(observations)
    labels = np.full(len(unit), "", object)
    labels[largest] = marks.labels[largest]
    if units.kind == "Row":
        return Marks(marks.flagged, labels, observations.censoring)
    sizes = np.abs(observations.residual)
    spread = np.quantile(sizes, 0.9) / special.ndtri(0.95)
    stands_out = sizes > -special.ndtri(0.5 / len(sizes)) * spread
    stands_out[labels != ""] = True
    return Marks(marks.flagged & stands_out, labels, observations.censoring)
