"""What the plots are drawn from, and where the rows of the data fall on their axes."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tlmm.data.factors import factor_of
from tlmm.design.design import Design
from tlmm.design.series import possible_times
from tlmm.diagnostics import outliers
from tlmm.diagnostics.factor_levels import named_levels, subject_levels
from tlmm.errors import ModelError, suggestion
from tlmm.inference.averages import as_list
from tlmm.inference.fit import Fit
from tlmm.inference.labels import of_effects
from tlmm.inference.predict import fitted_values
from tlmm.inference.random_effects import effect_intervals, random_effects
from tlmm.inference.residuals import residuals
from tlmm.linalg.arrays import Array
from tlmm.report.ordering import reading_order

# From probabilities to the name of a law and its quantiles, for a Q-Q plot.
Reference = Callable[[Array], tuple[str, Array]]


@dataclass(frozen=True, eq=False)
class Cases:
    """The subjects, or the rows where those are what is diagnosed. Each array has one entry each.

    Attributes
    ----------
    kind
        What they are, for an axis.
    n_values, n_effects
        The dimensions of a unit's responses and of its random effects.
    distance, distance_random, distance_error
        The squared Mahalanobis distance and its two parts.
    tau, tau_lower, tau_upper
        The weight, and its 95% interval.
    pvalue, smallest_pvalue
        That of the distance, and the least of those of the distance and its parts.
    """

    kind: str
    names: pd.Index
    n_values: Array
    n_effects: int
    distance: Array
    distance_random: Array
    distance_error: Array
    tau: Array
    tau_lower: Array
    tau_upper: Array
    pvalue: Array
    smallest_pvalue: Array


@dataclass(frozen=True, eq=False)
class Observations:
    """The observed values of one response. `unit` is the place of each one's among `cases`.

    `censoring` is 1 where `observed` is a limit that the value lies below, -1 if above, and else 0.
    """

    response: str
    observed: Array
    fitted: Array
    residual: Array
    unit: Array
    cases: Cases
    censoring: Array | None = None
    was_logged: bool = False  # in the model, and taken back to the response's scale


@dataclass(frozen=True, eq=False)
class Positions:
    """A column of the data at some `Observations`. A factor has codes, and `ticks` for them."""

    name: Hashable
    values: Array
    ticks: list[Any]


@dataclass(frozen=True, eq=False)
class Effects:
    """One random effect at each level, with its 95% interval and how far out it lies."""

    title: str
    factor: str
    levels: pd.Index
    values: Array
    lower: Array
    upper: Array
    pvalue: Array
    reference: Reference


@dataclass(frozen=True, eq=False)
class Band:
    """A curve with pointwise limits. `label` is None for the only curve of a plot."""

    label: str | None
    x: Array
    estimate: Array
    lower: Array
    upper: Array


def pick(kind: str, name: Any, known: list[Any]) -> Any:
    if not known:
        raise ModelError(f"The model has no {kind} to plot. Add one to the formula.")
    if name is not None and name not in known:
        raise ModelError(f"There is no {kind} {name!r}. {suggestion(name, known)}")
    return known[0] if name is None else name


def values_of(design: Design, response: str) -> Array:
    """The positions of a response's observed values."""
    return np.flatnonzero(design.response == design.responses.index(response))


def rows_of(design: Design, response: str) -> Array:
    """The row of each of a response's observed values."""
    return design.value_rows[values_of(design, response)]


def time_column(design: Design, name: Hashable | None) -> Hashable:
    for choice in (name, *possible_times(design)):
        if choice is not None:
            return choice
    raise ModelError("The model has no covariate to use as time. Name a column of the data.")


def positions_of(design: Design, name: Hashable, row: Array) -> Positions:
    column = design.other_column(name)
    if column.kind in ("text", "category"):
        levels = column.used_levels
        return coded(name, levels.codes[row], levels.categories.tolist())
    if column.kind != "date":
        values = column.numbers("a time")
    elif column.values.dtype.kind == "m":
        values = (column.values / pd.Timedelta(days=1)).to_numpy()
        name = f"{name} (days)"
    else:
        values = column.values.dt.tz_localize(None).to_numpy()  # as the local clock showed them
    return Positions(name, values[row], [])


def coded(name: Hashable, codes: Array, levels: list[Any]) -> Positions:
    """A factor's codes, with its levels put in reading order. A missing value keeps its -1."""
    order = reading_order(levels)
    positions = np.where(codes < 0, -1, np.argsort(order)[codes])
    return Positions(name, positions, [levels[k] for k in order])


def levels_of(design: Design, name: Hashable, row: Array) -> Positions:
    """Any column, taken as a factor."""
    column = design.other_column(name)
    if column.missing().any():
        raise ModelError(f"{name!r} is missing in some fitted rows. Name another column with by=.")
    factor = factor_of({name: column}, [name])
    return coded(name, factor.codes[row], factor.labels.tolist())


def _need_response(fit: Fit) -> None:
    if fit.design.no_response:
        raise ModelError("A planned study has no response to plot. Try plot.power() or means().")


def check_response(fit: Fit, response: str | None) -> None:
    pick("response", response, fit.design.responses)


def _subject_kind(fit: Fit) -> str:
    subject = fit.design.hierarchy.subject
    return "Row" if subject is None else subject.name


def _cases(fit: Fit, table: pd.DataFrame, kind: str) -> Cases:
    terms = zip(fit.design.terms, fit.problem.terms, strict=True)
    is_subject = kind == _subject_kind(fit)
    columns = ["distance", "distance_random", "distance_error"]
    columns += ["tau", "tau_lower", "tau_upper", "pvalue"]
    pvalues = table[["pvalue", "pvalue_random", "pvalue_error"]]
    return Cases(
        kind=kind,
        names=table.index,
        n_values=table["n"].to_numpy(),
        n_effects=sum(term.width for label, term in terms if is_subject or label.name == kind),
        smallest_pvalue=pvalues.min(axis=1).to_numpy(),
        **{name: table[name].to_numpy() for name in columns},
    )


def cases(fit: Fit, level: Any = None, response: str | None = None) -> Cases:
    _need_response(fit)
    design = fit.design
    check_response(fit, response)
    if len(design.responses) == 1:
        response = None
    if level is None and fit.distances.of_subjects:
        levels, kind = subject_levels(design), _subject_kind(fit)
    elif level is None or (isinstance(level, str) and level == "row"):
        table = outliers.by_value(fit, alpha=0.05)
        return _cases(fit, table if response is None else table.xs(response, level=-1), "Row")
    else:
        levels, kind = named_levels(design, level, "level"), ":".join(map(str, as_list(level)))
    if response is None:
        return _cases(fit, outliers.by_level(fit, levels, alpha=0.05), kind)
    return _cases(fit, outliers.of_response(fit, levels, response, alpha=0.05), kind)


def observations(fit: Fit, response: str | None, kind: str = "normalised") -> Observations:
    design = fit.design
    name = pick("response", response, design.responses)
    values = values_of(design, name)
    row = design.value_rows[values]
    if fit.distances.of_subjects:
        unit = fit.problem.subjects.codes
    else:
        unit = np.argsort(np.argsort(design.value_rows, kind="stable"))
    return Observations(
        response=name,
        observed=design.y[design.response[values], row],
        fitted=pd.DataFrame(fitted_values(fit))[name].to_numpy()[row],
        residual=pd.DataFrame(residuals(fit, kind))[name].to_numpy()[row],
        unit=unit[values],
        cases=cases(fit, None if fit.distances.of_subjects else "row"),
        censoring=fit.problem.censored_at(values),
    )


def effects_of(fit: Fit, term: str | None, column: str | None, response: str | None) -> Effects:
    _need_response(fit)
    terms = fit.design.terms
    name = pick("grouping factor", term, [other.name for other in terms if other.factor])
    table = random_effects(fit)[name]
    k = [other.name for other in terms].index(name)
    check_response(fit, response)
    effects = zip(table, of_effects(terms[k]), strict=True)
    known = [
        own for own, label in effects if response is None or label.response in (None, response)
    ]
    if f"{response}:{column}" in known:
        column = f"{response}:{column}"
    column = pick("random effect", column, known)
    values = table[column].to_numpy()
    j = list(table).index(column)
    limits = effect_intervals(fit.estimate, k, j, alpha=0.05)
    variance, lower, upper = limits[:, terms[k].order]
    # An effect is judged under the normal law, given how much it has been shrunk.
    z = np.abs(values) / np.sqrt(np.where(variance > 0, variance, np.inf))
    return Effects(
        title=f"{name}, {column}",
        factor=name,
        levels=table.index,
        values=values,
        lower=values + lower,
        upper=values + upper,
        pvalue=2 * special.ndtr(-z),
        reference=partial(
            fit.estimate.likelihood.effect_quantiles, fit.point, k, fit.problem.units.random[k][j]
        ),
    )
