"""Marginal means, and their differences."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tlmm.design import newdata as new
from tlmm.design.design import Design
from tlmm.design.grids import reference_grid
from tlmm.errors import ModelError, check_alpha, suggestion
from tlmm.inference import combinations, wald
from tlmm.inference.targets import Targets
from tlmm.linalg.arrays import Array
from tlmm.results.fit import Fit

At = Mapping[Hashable, Any] | None


@dataclass(frozen=True, eq=False)
class _Means:
    """`labels` has a row for each target. Each level of `by` has `n_compared` in a run."""

    targets: Targets
    labels: pd.DataFrame
    n_compared: int


def _as_list(names: Any) -> list[Any]:
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]


def _index(labels: pd.DataFrame) -> pd.Index:
    return pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])


def _means(design: Design, factors: list[Any], by: list[Any], at: At) -> _Means:
    """Averages over the reference grid (Searle, Speed and Milliken, 1980)."""
    grid = reference_grid(design, design.blueprint.population_variables, at)
    names = by + factors
    for name in names:
        if name not in grid:
            raise ModelError(
                f"{name!r} is not a column in the fixed part of the model. "
                f"{suggestion(name, grid.columns)}"
            )
    if not factors or len(set(names)) < len(names):
        raise ModelError("Name at least one factor, and name each only once.")

    labels = grid[names].drop_duplicates()
    order = np.lexsort([pd.factorize(labels[name])[0] for name in names[::-1]])
    labels = labels.iloc[order]
    mean_of_row = np.argsort(order)[grid.groupby(names, sort=False).ngroup().to_numpy()]
    n_responses = len(design.responses)
    mean_of_value = mean_of_row[:, None] + len(labels) * np.arange(n_responses)

    rows, _ = new.read_rows(design, grid, new.Needs())
    targets = new.encode(design, rows, new.Needs()).averaged(mean_of_value.ravel())
    if n_responses > 1:
        labels = pd.concat([labels] * n_responses, keys=design.responses, names=["response"])
        labels = labels.reset_index(level=0)
    return _Means(targets, labels, len(grid[factors].drop_duplicates()))


def _tests(fit: Fit, targets: Targets, alpha: float) -> dict[str, Array]:
    check_alpha(alpha)
    means, se = combinations.of_targets(fit.estimate, targets)
    unit = targets.unit * new.estimable(targets)
    estimates = targets.base + unit * means.values
    return wald.t_tests(estimates, unit * se, fit.df(means.contrasts), alpha)


def marginal_means(fit: Fit, factor: Any, by: Any, at: At, alpha: float) -> pd.DataFrame:
    means = _means(fit.design, _as_list(factor), _as_list(by), at)
    return pd.DataFrame(_tests(fit, means.targets, alpha), _index(means.labels))


def pairwise(
    fit: Fit, factor: Any, by: Any, at: At, adjust: str | None, alpha: float
) -> pd.DataFrame:
    factors = _as_list(factor)
    means = _means(fit.design, factors, _as_list(by), at)
    count = means.n_compared
    if count < 2:
        raise ModelError(
            f"{factor!r} has one value here. For a covariate, give some with "
            f"at={{{factor!r}: [...]}}."
        )
    names = means.labels[factors].astype(str).agg(", ".join, axis=1).to_numpy(object)
    by_labels = means.labels.drop(columns=factors)
    tables = []
    keys = []
    for start in range(0, len(names), count):
        first, second = start + np.array(np.triu_indices(count, 1))
        tests = _tests(fit, means.targets.differences(first, second), alpha)
        tables.append(pd.DataFrame(wald.adjust_pairs(tests, adjust, count, alpha)))
        keys.append(by_labels.iloc[first].assign(contrast=names[first] + " - " + names[second]))
    return pd.concat(tables).set_axis(_index(pd.concat(keys)))
