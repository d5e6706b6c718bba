"""The tables behind the plots."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tlmm.data.factors import factor_of
from tlmm.diagnostics.correlogram import correlogram
from tlmm.errors import ModelError, suggestion
from tlmm.inference.predict import t_quantile
from tlmm.linalg.arrays import Array

_MOST_LABELS = 6
_IGNORED = 0.03  # a weight so small that it stands out, even if very heavy tails explain it


def _pick(kind: str, name: Any, known: list[Any]) -> Any:
    if not known:
        raise ModelError(f"The model has no {kind} to plot. Add one to the formula.")
    if name is not None and name not in known:
        raise ModelError(f"There is no {kind} {name!r}. {suggestion(name, known)}")
    return known[0] if name is None else name


def response_name(fit: Any, response: str | None) -> str:
    return _pick("response", response, fit._design.responses)


def _by_subject(fit: Any) -> bool:
    return fit._problem.nested and not fit._problem.tails.by_row


def unit_name(fit: Any) -> str:
    subject = fit._design.hierarchy.subject
    return subject.name if _by_subject(fit) and subject is not None else "Row"


def _texts(names: pd.Index) -> Array:
    return names.map(
        lambda name: ":".join(map(str, name)) if isinstance(name, tuple) else str(name)
    ).to_numpy(object)


def _marked(names: pd.Index, pvalue: Array, also: Array | bool = False) -> tuple[Array, Array]:
    """Which stand out, and labels for the most extreme. Among many, a p-value must be below 1 / their number."""
    flagged = also | (pvalue < (0.05 if len(pvalue) <= 50 else 1 / len(pvalue)))
    labels, worst = np.full(len(pvalue), "", object), np.argsort(pvalue)[:_MOST_LABELS]
    worst = worst[flagged[worst]]
    labels[worst] = _texts(names[worst])
    return flagged, labels


def units(fit: Any) -> pd.DataFrame:
    """The diagnostics, numbered from 1, with `flagged` and `label`."""
    table = fit.diagnostics()
    pvalue = table[["pvalue", "pvalue_random", "pvalue_error"]].min(axis=1).to_numpy()
    table["name"] = _texts(table.index)
    table["flagged"], table["label"] = _marked(
        table.index, pvalue, table["tau"].to_numpy() < _IGNORED
    )
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


def rows(fit: Any, response: str | None, kind: str = "normalised") -> pd.DataFrame:
    """A line for each observed value of a response. `unit` is its line in `units`, and `line` its trajectory."""
    design, problem, name = fit._design, fit._problem, response_name(fit, response)
    own = design.response == design.responses.index(name)
    row = design.value_rows[own]
    unit = (
        problem.subjects.codes
        if _by_subject(fit)
        else np.argsort(np.argsort(design.value_rows, kind="stable"))
    )
    factors = [term.factor for term in design.terms if term.factor] or [
        design.hierarchy.blocks or design.hierarchy.subject
    ]
    table = units(fit).iloc[unit[own]][["flagged", "label", "tau"]].reset_index(drop=True)
    return table.assign(
        value=np.flatnonzero(own),
        row=row,
        unit=unit[own],
        line=0 if factors[0] is None else factors[0].codes[row],
        observed=design.y[design.response[own], row],
        fitted=pd.DataFrame(fit.fittedvalues)[name].to_numpy()[row],
        residual=pd.DataFrame(fit.residuals(kind))[name].to_numpy()[row],
    )


def with_extremes(table: pd.DataFrame, *values: pd.Series) -> pd.Series:
    """The labels of `units`, and the name of whichever is largest in each of `values`."""
    largest = table.index.isin([line.idxmax() for line in values if line.nunique() > 1])
    return table["label"].mask(largest, table["name"])


def split_lines(fit: Any, table: pd.DataFrame) -> pd.Series:
    """A subject whose rows repeat a position `x` gets a line for each level of the fixed factors."""
    frame = fit._design.frame.select_dtypes("category").iloc[table["row"]]
    if not table.duplicated(["line", "x"]).any():
        return table["line"]
    return table.groupby(
        ["line", *(column.cat.codes.to_numpy() for _, column in frame.items())]
    ).ngroup()


def worst_rows(table: pd.DataFrame) -> pd.Series:
    """Each label once, at its largest residual."""
    return table["label"].where(
        table.index.isin(table["residual"].abs().groupby(table["unit"]).idxmax()), ""
    )


def time_column(fit: Any, name: Hashable | None) -> Hashable:
    """The structure's time, or else the first covariate, those of the random terms and smooths first."""
    design, blueprint = fit._design, fit._design.blueprint
    first = [name for part in blueprint.random for name in part.stack.variables]
    first += [name for smooth in blueprint.smooths for name in smooth.x.variables]
    numeric = [
        blueprint.scope.columns[own]
        for own in first + blueprint.variables
        if design.frame[own].dtype.kind == "f"
    ]
    for choice in (name, design.options.time, *numeric):
        if choice is not None:
            return choice
    raise ModelError("The model has no covariate to use as time. Name a column of the data.")


def positions(fit: Any, name: Hashable, row: Any) -> tuple[Array, list[Any]]:
    """A column's values at these rows, and the ticks if it is a factor."""
    column = fit._design.other_column(name)
    if column.kind in ("text", "category"):
        return column.used_levels.codes[row], column.used_levels.categories.tolist()
    return (column.values.to_numpy() if column.kind == "date" else column.numbers("a time"))[
        row
    ], []


def common_kappa(fit: Any, effects: bool) -> float:
    """1/nu, averaged over subjects where it differs."""
    tails, shape = fit._problem.tails, fit._estimate.point.shape
    if not tails.is_student:
        return 0.0
    return float(
        shape[int(effects)] if tails.by_row else shape[tails.codes(fit._problem.n_subjects)].mean()
    )


def effects(fit: Any, term: str | None, column: str | None) -> tuple[pd.DataFrame, str]:
    design, problem = fit._design, fit._problem
    term = _pick("grouping factor", term, [own.name for own in design.terms if own.factor])
    k, table = [own.name for own in design.terms].index(term), fit.random_effects[term]
    column = _pick("random effect", column, list(table))
    values, se = table[column].to_numpy(), fit.random_effects_se[term][column].to_numpy()
    df, tau = np.full(len(table), np.inf), np.ones(len(table))
    if _by_subject(fit):
        owner = problem.owners[k].codes[design.terms[k].order]
        kappa = (
            fit._estimate.point.shape[problem.tails.codes(problem.n_subjects)]
            * problem.tails.is_student
        )
        df, tau = (
            (1 / np.maximum(kappa, 1e-12) + problem.sizes)[owner],
            fit.diagnostics()["tau"].to_numpy()[owner],
        )
    # An effect stands out here if it is far out under the normal law, given how much it has been shrunk.
    spread = fit.random_scale[term].loc[column, column] - se**2 * tau
    pvalue = 2 * special.ndtr(-np.abs(values) / np.sqrt(np.where(spread > 0, spread, np.inf)))
    flagged, labels = _marked(table.index, pvalue)
    reach = t_quantile(df, 0.975) * se
    return pd.DataFrame(
        {"effect": values, "reach": reach, "flagged": flagged, "label": labels}
    ), f"{term}, {column}"


def autocorrelations(
    fit: Any, time: Hashable | None, lags: int, response: str | None
) -> pd.DataFrame:
    """Lags count the distinct times if subjects share them, and otherwise each subject's own rows."""
    design, time = fit._design, time_column(fit, time)
    table = rows(fit, response)
    if design.hierarchy.blocks is not None:
        table["line"] = design.hierarchy.blocks.codes[table["row"]]
    column = design.other_column(time)
    if column.missing().any():
        raise ModelError(
            f"{time!r} is missing in some fitted rows. Name another column with time=."
        )
    table["time"] = factor_of({time: column}, [time]).codes[table["row"]]
    shared = (
        table["time"].max() < 3 * table["line"].value_counts().max()
        and not table.duplicated(["line", "time"]).any()
    )
    if not shared:
        table["time"] = table.groupby("line")["time"].rank(method="first").astype(int)
    places, pairs = pd.MultiIndex.from_frame(table[["line", "time"]]), {}
    for lag in range(1, lags + 1):
        later = places.get_indexer(pd.MultiIndex.from_arrays([table["line"], table["time"] + lag]))
        if len(earlier := np.flatnonzero(later >= 0)) > 2:
            pairs[lag] = np.array([earlier, later[earlier]])
    if not pairs:
        raise ModelError(
            "No subject has several rows to correlate. Name the subject with groups=, and fit again."
        )
    found = correlogram(
        fit._estimate, table["tau"].to_numpy(), table["value"].to_numpy(), list(pairs.values())
    )
    name = f"Lag, in distinct values of {time}" if shared else f"Lag, in rows ordered by {time}"
    return pd.DataFrame(found, list(pairs), ["correlation", "expected", "spread"]).rename_axis(name)


def smooth_columns(fit: Any, variable: str | None) -> tuple[str, Hashable | None]:
    """A smooth's column, and the one that it is by."""
    blueprint = fit._design.blueprint
    smooths = {
        blueprint.scope.columns[smooth.x.variables[0]]: smooth for smooth in blueprint.smooths
    }
    variable = _pick("smooth", variable, list(smooths))
    by = smooths[variable].by
    return variable, None if by is None else blueprint.scope.columns[by.variables[0]]
