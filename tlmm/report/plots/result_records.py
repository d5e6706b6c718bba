"""Fills in the records for the figures of results: means, coefficients and fitted curves."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tlmm.data.factors import Factor
from tlmm.design.design import Design
from tlmm.design.series import named_factor
from tlmm.errors import ModelError, check_choice
from tlmm.inference import response_scale, wald
from tlmm.inference.fit import Fit
from tlmm.inference.means import marginal_means
from tlmm.inference.random_effects import user_effects
from tlmm.inference.smooths import smooth
from tlmm.linalg.arrays import Array
from tlmm.report.plots import records
from tlmm.report.plots.records import (
    Band,
    Observations,
    Positions,
    coded,
    levels_of,
    pick,
    positions_of,
    rows_of,
    time_column,
    values_of,
)


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Observations with the same `line` are joined, in the order of `x`.

    Attributes
    ----------
    fitted
        The height of its line at each observation.
    by
        The factor that gives the colours, if any.
    factor
        The name of the one that gives the lines, or "".
    has_subject_effects
        Whether the lines have random effects. Without, many subjects share one fitted line.
    """

    observations: Observations
    x: Positions
    line: Array
    fitted: Array
    by: Positions | None
    factor: str
    has_subject_effects: bool


@dataclass(frozen=True, eq=False)
class Means:
    """Marginal means with their limits. Those with the same `by` form a series.

    Attributes
    ----------
    quantity
        Such as "Mean distance".
    is_ordered
        Whether `x` runs along a scale, so that a line may join a series.
    """

    quantity: str
    x: Positions
    by: Positions | None
    is_ordered: bool
    estimate: Array
    lower: Array
    upper: Array
    letters: list[str]
    was_logged: bool


@dataclass(frozen=True, eq=False)
class Smooth:
    """A smooth's curves, and the data behind them. `by` codes each observation's curve."""

    response: str
    bands: list[Band]
    observations: Observations
    x: Positions
    by: Positions | None


def _inverse(design: Design, response: str, scale: str) -> response_scale.Inverse:
    check_choice("scale", scale, ("model", "response"))
    if scale == "model":
        return response_scale.Inverse(response, ())
    return response_scale.inverse(design, design.responses.index(response))


def _mapped(
    observations: records.Observations, inverse: response_scale.Inverse
) -> records.Observations:
    return replace(
        observations,
        observed=inverse(observations.observed),
        response=inverse.name,
        was_logged=inverse.undoes_a_log,
    )


def _combined(labels: pd.DataFrame) -> records.Positions:
    """The combinations of some columns, as one factor."""
    each = [coded(name, *_codes_and_levels(column)) for name, column in labels.items()]
    combinations, codes = np.unique([axis.values for axis in each], axis=1, return_inverse=True)
    ticks = [
        ", ".join(_text(axis.ticks[code]) for axis, code in zip(each, combination, strict=True))
        for combination in combinations.T
    ]
    return records.Positions(", ".join(map(str, labels)), codes.ravel(), ticks)


def _codes_and_levels(column: pd.Series) -> tuple[Array, list[Any]]:
    codes, levels = pd.factorize(column)
    return codes, levels.tolist()


def _text(level: Any) -> str:
    return f"{level:g}" if isinstance(level, float) else str(level)


def _by_size(x: records.Positions, estimates: Array) -> records.Positions:
    """In the order of the levels' means over the series, which share one axis."""
    order = np.argsort(pd.Series(estimates).groupby(x.values).mean().to_numpy(), kind="stable")
    ticks = [x.ticks[k] for k in order]
    return records.Positions(x.name, np.argsort(order)[x.values], ticks)


def means_record(
    fit: Fit,
    factor: Any,
    by: Any,
    at: Any,
    alpha: float,
    weights: str,
    scale: str,
    response: str | None,
    letters: bool,
    sort: bool,
    adjust: str | None,
) -> Means:
    design = fit.design
    name = pick("response", response, design.responses)
    table = marginal_means(fit, factor, by, at, alpha, weights, scale, letters, sort, adjust)
    if len(design.responses) > 1:
        table = table.xs(name, level=0)
    labels = table.index.to_frame(index=False)
    n_factors = len(factor) if isinstance(factor, list | tuple) else 1
    along = labels.iloc[:, -n_factors:]  # the columns of `by` come first
    series = labels.iloc[:, :-n_factors]

    x = _combined(along)
    is_numbered = all(any(map(str.isdigit, tick)) for tick in x.ticks) and not letters
    is_ordered = n_factors == 1 and (is_numbered or x.name == design.options.time)
    numbers = np.array(along.iloc[:, 0].tolist())
    if sort:
        x, is_ordered = _by_size(x, table["estimate"].to_numpy()), False
    elif n_factors == 1 and numbers.dtype.kind in "iuf":
        x, is_ordered = records.Positions(x.name, numbers.astype(float), []), True

    inverse = _inverse(design, name, scale)
    quantity = f"{inverse.centre.capitalize()} {inverse.name}"
    return Means(
        quantity,
        x,
        _combined(series) if series.shape[1] else None,
        is_ordered,
        **{column: table[column].to_numpy() for column in ("estimate", "lower", "upper")},
        letters=table["letters"].tolist() if letters else [],
        was_logged=inverse.undoes_a_log,
    )


def _fit_of(results: Any) -> Fit:
    fit = getattr(results, "_fit", None)
    if not isinstance(fit, Fit):
        raise ModelError(
            f"beside= takes fits from tlmm.fit, alone or in a list or dict, "
            f"not {type(results).__name__}."
        )
    return fit


def _family_name(fit: Fit) -> str:
    tails = fit.problem.tails
    return "normal" if tails.is_normal else tails.law.name


def tidy_frames(fit: Fit, beside: Any, alpha: float) -> dict[str, pd.DataFrame]:
    if beside is None:
        beside = []
    if isinstance(beside, Mapping):
        named = [(str(name), _fit_of(results)) for name, results in beside.items()]
    else:
        others = beside if isinstance(beside, list | tuple) else [beside]
        named = [(_family_name(other), other) for other in map(_fit_of, others)]
    if not any(other is fit for _, other in named):
        named.insert(0, (_family_name(fit), fit))
    if len(dict(named)) < len(named):
        named = [(f"({k}) {name}", fit) for k, (name, fit) in enumerate(named, 1)]
    return {name: wald.tidy(fit, alpha) for name, fit in named}


def _line_factor(
    design: Design, groups: Hashable | None, x: records.Positions, row: Array
) -> Factor | None:
    """The factor named, the innermost of nested ones, or the crossed one that spans most of x."""

    def positions_per_level(factor: Factor) -> float:
        return pd.Series(x.values).groupby(factor.codes[row]).nunique().mean()

    if groups is not None:
        factor = named_factor(design, groups)
        if positions_per_level(factor) <= 1:
            raise ModelError(
                f"Each level of {groups!r} has one value of {x.name!r}, so there is no line to "
                "draw. Name another factor with groups=, or another column with x=."
            )
        return factor
    factors = [term.factor for term in design.terms if term.factor]
    if not factors:
        return design.hierarchy.blocks or design.hierarchy.subject
    if design.hierarchy.crossed:
        return max(factors, key=positions_per_level)
    with_lines = [factor for factor in factors if positions_per_level(factor) > 1]
    return max(with_lines or factors, key=len)


def _other_effects(fit: Fit, response: str, line: Array) -> Array:
    """Z b at a response's values, summed over the grouping factors that vary along a line."""
    design = fit.design
    values = values_of(design, response)
    row = design.value_rows[values]
    total = np.zeros(len(row))
    for term, effects in zip(design.terms, user_effects(fit.estimate), strict=True):
        if term.factor is None:
            continue
        level = term.factor.codes[row]
        if pd.Series(level).groupby(line).nunique().max() > 1:
            Z = term.stack.build(design.frame, row, design.response[values])
            if term.stack.kept is not None:
                Z = Z[term.stack.kept]
            total += (Z * effects[:, level]).sum(axis=0)
    return total


def trajectories(
    fit: Fit,
    x: Hashable | None,
    response: str | None,
    by: Hashable | None,
    groups: Hashable | None,
    scale: str,
) -> Trajectories:
    design, observations = fit.design, records.observations(fit, response)
    row = rows_of(design, observations.response)
    positions = positions_of(design, time_column(design, x), row)
    factor = _line_factor(design, groups, positions, row)
    line = np.zeros(len(row), int) if factor is None else factor.codes[row]
    fitted = observations.fitted - _other_effects(fit, observations.response, line)
    table = pd.DataFrame({"line": line, "x": positions.values})
    if table.duplicated().any():
        # A subject whose rows repeat a position gets a line for each level of the other factors.
        column_of = design.blueprint.scope.columns
        codes = [
            column.cat.codes.to_numpy()[row]
            for name, column in design.frame.select_dtypes("category").items()
            if column_of.get(name) != positions.name
        ]
        line = table.groupby(["line", *codes]).ngroup().to_numpy()
    inverse = _inverse(design, observations.response, scale)
    return Trajectories(
        observations=_mapped(observations, inverse),
        x=positions,
        line=line,
        fitted=inverse(fitted),
        by=None if by is None else levels_of(design, by, row),
        factor="" if factor is None else factor.name,
        has_subject_effects=any(term.factor for term in design.terms),
    )


def smooth_record(fit: Fit, variable: str | None, alpha: float, scale: str) -> Smooth:
    design, observations = fit.design, records.observations(fit, None)
    column_of = design.blueprint.scope.columns
    smooths = {column_of[smooth.x.variables[0]]: smooth for smooth in design.blueprint.smooths}
    name = pick("smooth", variable, list(smooths))
    table = smooth(fit, name, None, alpha)
    row = rows_of(design, observations.response)
    inverse = _inverse(design, observations.response, scale)

    def band(label: str | None, curve: pd.DataFrame) -> records.Band:
        mapped = inverse.summaries(curve)
        estimate, lower, upper = (mapped[column] for column in ("estimate", "lower", "upper"))
        return records.Band(label, curve[name].to_numpy(), estimate, lower, upper)

    by = None
    factor = smooths[name].by
    if factor is None:
        bands = [band(None, table)]
    else:
        by = levels_of(design, column_of[factor.variables[0]], row)
        bands = [band(str(level), table[table[by.name] == level]) for level in by.ticks]
    observations = _mapped(observations, inverse)
    return Smooth(observations.response, bands, observations, positions_of(design, name, row), by)
