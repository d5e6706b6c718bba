"""Marginal means and slopes."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tlmm.design.design import Design
from tlmm.design.newdata import encoding as new
from tlmm.design.newdata.averages import Averages, averages
from tlmm.errors import ModelError, check_alpha
from tlmm.inference import combinations
from tlmm.inference.prediction.targets import Targets
from tlmm.inference.tests import wald
from tlmm.linalg.arrays import Array
from tlmm.report.label_record import mentioned
from tlmm.results.fit import Fit
from tlmm.results.frame_notes import described
from tlmm.results.prediction import response_scale

At = Mapping[Hashable, Any] | None


@dataclass(frozen=True, eq=False)
class Means:
    """`labels` has a row for each target, and `response` its number. `notes` are for a reader."""

    targets: Targets
    labels: pd.DataFrame
    response: Array
    notes: list[str]


def as_list(names: Any) -> list[Any]:
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]


def unused_name(name: str, labels: pd.DataFrame) -> str:
    """A name for a further column of labels, although the user's data may have taken it."""
    while name in labels:
        name += "_"
    return name


def index(labels: pd.DataFrame) -> pd.Index:
    return pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])


def encode(design: Design, plan: Averages, weights: str) -> Means:
    labels = plan.labels
    n_responses = len(design.responses)
    response = np.repeat(np.arange(n_responses), len(labels))
    rows, _ = new.read_rows(design, plan.grid, new.Needs())
    shares = sparse.kron(plan.weights, sparse.identity(n_responses), format="csr")
    targets = new.encode(design, rows, new.Needs()).averaged(shares)
    if n_responses > 1:
        by_response = np.arange(len(labels) * n_responses).reshape(-1, n_responses).T.ravel()
        targets = targets.take(by_response)
        name = unused_name("response", labels)
        labels = pd.concat([labels] * n_responses, keys=design.responses, names=[name])
        labels = labels.reset_index(level=0)
    notes = []
    if plan.averaged:
        notes.append(f"Averaged over {mentioned(*plan.averaged)}, with {weights} weights.")
    return Means(targets, labels, response, notes)


def of_factors(design: Design, factors: list[Any], by: list[Any], at: At, weights: str) -> Means:
    names = by + factors
    if not factors or len(set(names)) < len(names):
        raise ModelError("Name at least one factor, and name each only once.")
    return encode(design, averages(design, names, at, weights), weights)


def tests(fit: Fit, targets: Targets, alpha: float) -> dict[str, Array]:
    check_alpha(alpha)
    means, se = combinations.of_targets(fit.estimate, targets)
    unit = targets.unit * new.estimable(targets, quiet=True)
    estimates = targets.base + unit * means.values
    return wald.t_tests(estimates, unit * se, fit.df(means.contrasts), alpha)


def map_back(
    table: dict[str, Array], response: Array, inverses: Sequence[response_scale.Inverse | None]
) -> None:
    """Takes the estimates and their limits through their responses' inverses, in place."""
    for k, inverse in enumerate(inverses):
        if inverse is not None:
            on_model_scale = {name: column[response == k] for name, column in table.items()}
            for name, column in inverse.summaries(on_model_scale).items():
                table[name][response == k] = column


def marginal_means(
    fit: Fit,
    factor: Any,
    by: Any,
    at: At,
    alpha: float,
    weights: str = "equal",
    scale: str = "model",
) -> pd.DataFrame:
    inverses = response_scale.inverses(fit.design, scale)
    means = of_factors(fit.design, as_list(factor), as_list(by), at, weights)
    table = tests(fit, means.targets, alpha)
    new.warn_of_inestimable(int(np.isnan(table["estimate"]).sum()))
    map_back(table, means.response, inverses)
    notes = []
    for k, inverse in enumerate(inverses):
        if inverse.is_curved:
            notes.append(
                f"Estimates are {inverse.centre}s of {mentioned(inverse.name)}. Tests and "
                f"intervals are made on the scale of {mentioned(fit.design.responses[k])}."
            )
    frame = pd.DataFrame(table, index(means.labels))
    meanings = [inverse.label for inverse in inverses] if notes else []
    return described(frame, fit, "marginal_means", alpha, notes + means.notes, meanings)
