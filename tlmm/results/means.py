"""Marginal means, and their differences."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tlmm.design import newdata as new
from tlmm.design.averages import averages
from tlmm.design.design import Design
from tlmm.errors import ModelError, check_alpha
from tlmm.inference import combinations, wald
from tlmm.inference.targets import Targets
from tlmm.linalg.arrays import Array
from tlmm.results.fit import Fit

At = Mapping[Hashable, Any] | None

_BATCH = 1_000_000  # entries of the differences' design held at once


@dataclass(frozen=True, eq=False)
class _Means:
    """`labels` has a row for each target."""

    targets: Targets
    labels: pd.DataFrame


def _as_list(names: Any) -> list[Any]:
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]


def _index(labels: pd.DataFrame) -> pd.Index:
    return pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])


def _means(design: Design, factors: list[Any], by: list[Any], at: At) -> _Means:
    names = by + factors
    if not factors or len(set(names)) < len(names):
        raise ModelError("Name at least one factor, and name each only once.")
    plan = averages(design, names, at)
    labels = plan.labels
    n_responses = len(design.responses)
    rows, _ = new.read_rows(design, plan.grid, new.Needs())
    weights = sparse.kron(plan.weights, sparse.identity(n_responses), format="csr")
    targets = new.encode(design, rows, new.Needs()).averaged(weights)
    if n_responses > 1:
        by_response = np.arange(len(labels) * n_responses).reshape(-1, n_responses).T.ravel()
        targets = targets.take(by_response)
        labels = pd.concat([labels] * n_responses, keys=design.responses, names=["response"])
        labels = labels.reset_index(level=0)
    return _Means(targets, labels)


def _tests(fit: Fit, targets: Targets, alpha: float) -> dict[str, Array]:
    check_alpha(alpha)
    means, se = combinations.of_targets(fit.estimate, targets)
    unit = targets.unit * new.estimable(targets, quiet=True)
    estimates = targets.base + unit * means.values
    return wald.t_tests(estimates, unit * se, fit.df(means.contrasts), alpha)


def marginal_means(fit: Fit, factor: Any, by: Any, at: At, alpha: float) -> pd.DataFrame:
    means = _means(fit.design, _as_list(factor), _as_list(by), at)
    tests = _tests(fit, means.targets, alpha)
    new.warn_of_inestimable(int(np.isnan(tests["estimate"]).sum()))
    return pd.DataFrame(tests, _index(means.labels))


def _differences(
    fit: Fit, targets: Targets, first: Array, second: Array, alpha: float
) -> dict[str, Array]:
    size = max(_BATCH // (1 + len(targets.X)), 1)
    parts = [
        _tests(fit, targets.differences(first[k : k + size], second[k : k + size]), alpha)
        for k in range(0, len(first), size)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def pairwise(
    fit: Fit, factor: Any, by: Any, at: At, adjust: str | None, alpha: float
) -> pd.DataFrame:
    factors = _as_list(factor)
    means = _means(fit.design, factors, _as_list(by), at)
    by_labels = means.labels.drop(columns=factors)
    starts = np.zeros(1, int)
    if by_labels.shape[1]:
        starts = np.flatnonzero(~by_labels.duplicated())
    counts = np.diff(starts, append=len(by_labels))
    if counts.max() < 2:
        raise ModelError(
            f"{factor!r} has one value here. For a covariate, give some with "
            f"at={{{factor!r}: [...]}}."
        )
    names = means.labels[factors].astype(str).agg(", ".join, axis=1).to_numpy(object)
    tables = []
    keys = []
    for start, count in zip(starts[counts > 1], counts[counts > 1], strict=True):
        first, second = start + np.array(np.triu_indices(count, 1))
        tests = _differences(fit, means.targets, first, second, alpha)
        new.warn_of_inestimable(int(np.isnan(tests["estimate"]).sum()))
        tables.append(pd.DataFrame(wald.adjust_pairs(tests, adjust, count, alpha)))
        keys.append(by_labels.iloc[first].assign(contrast=names[first] + " - " + names[second]))
    return pd.concat(tables).set_axis(_index(pd.concat(keys)))
