"""Fills in the records that the plots are drawn from."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tlmm.data.factors import Factor, factor_of
from tlmm.design.design import Design
from tlmm.diagnostics.correlogram import correlogram
from tlmm.errors import ModelError, suggestion, warn
from tlmm.inference.effects import interval_reach
from tlmm.linalg.arrays import Array
from tlmm.report import plot_records as records
from tlmm.results import (
    checks,
    effects,
    intervals,
    predictions,
    responses,
    rows,
)
from tlmm.results.fit import Fit
from tlmm.results.series import named_factor


def _pick(kind: str, name: Any, known: list[Any]) -> Any:
    if not known:
        raise ModelError(f"The model has no {kind} to plot. Add one to the formula.")
    if name is not None and name not in known:
        raise ModelError(f"There is no {kind} {name!r}. {suggestion(name, known)}")
    return known[0] if name is None else name


def _values_of(design: Design, response: str) -> Array:
    """The places of a response's observed values."""
    return np.flatnonzero(design.response == design.responses.index(response))


def _rows_of(design: Design, response: str) -> Array:
    """The row of each of a response's observed values."""
    return design.value_rows[_values_of(design, response)]


def _time_column(design: Design, name: Hashable | None) -> Hashable:
    """By default the structure's time, or a covariate: of a random term or a smooth if any."""
    blueprint = design.blueprint
    variables = [own for part in blueprint.random for own in part.stack.variables]
    variables += [own for smooth in blueprint.smooths for own in smooth.x.variables]
    variables += blueprint.variables
    covariates = [
        blueprint.scope.columns[own] for own in variables if design.frame[own].dtype.kind == "f"
    ]
    for choice in (name, design.options.time, *covariates):
        if choice is not None:
            return choice
    raise ModelError("The model has no covariate to use as time. Name a column of the data.")


def _positions(design: Design, name: Hashable, row: Array) -> records.Positions:
    column = design.other_column(name)
    if column.kind in ("text", "category"):
        levels = column.used_levels
        return records.Positions(name, levels.codes[row], levels.categories.tolist())
    if column.kind != "date":
        values = column.numbers("a time")
    elif column.values.dtype.kind == "m":
        values = (column.values / pd.Timedelta(days=1)).to_numpy()
        name = f"{name} (days)"
    else:
        values = column.values.dt.tz_localize(None).to_numpy()  # as the local clock showed them
    return records.Positions(name, values[row], [])


def _series_codes(design: Design, row: Array) -> Array:
    """The series that each row belongs to: its level of the first grouping factor."""
    factors = [term.factor for term in design.terms if term.factor]
    factor = factors[0] if factors else design.hierarchy.blocks or design.hierarchy.subject
    return np.zeros(len(row), int) if factor is None else factor.codes[row]


def _serial_factor(design: Design, groups: Hashable | None) -> Factor | None:
    """The factor named, or that of the correlation structure, or that of the first random term."""
    if groups is not None:
        return named_factor(design, groups)
    if design.hierarchy.blocks is not None:
        return design.hierarchy.blocks
    factors = [term.factor for term in design.terms if term.factor]
    if design.hierarchy.crossed:
        warn(
            f"The grouping factors are crossed, and this plot runs within {factors[0].name!r} "
            "only. Name the factor whose rows form a series with groups=."
        )
    return factors[0] if factors else design.hierarchy.subject


def _lagged_pairs(series: Array, time: Array, lags: int) -> dict[int, Array]:
    """For each lag with at least three pairs in a series, their earlier and later places."""
    places = pd.MultiIndex.from_arrays([series, time])
    pairs = {}
    for lag in range(1, lags + 1):
        later = places.get_indexer(pd.MultiIndex.from_arrays([series, time + lag]))
        earlier = np.flatnonzero(later >= 0)
        if len(earlier) > 2:
            pairs[lag] = np.array([earlier, later[earlier]])
    return pairs


@dataclass(frozen=True)
class FitPlotSource:
    """The `PlotSource` of a fit."""

    fit: Fit

    @property
    def has_weights(self) -> bool:
        return not self.fit.problem.tails.is_normal

    def units(self) -> records.Units:
        table = checks.diagnostics(self.fit, alpha=0.05)
        subject = self.fit.design.hierarchy.subject
        by_subject = self.fit.distances.of_subjects
        columns = ["distance", "distance_random", "distance_error"]
        columns += ["tau", "tau_lower", "tau_upper", "pvalue"]
        pvalues = table[["pvalue", "pvalue_random", "pvalue_error"]]
        return records.Units(
            kind=subject.name if by_subject and subject is not None else "Row",
            names=table.index,
            n_values=table["n"].to_numpy(),
            n_effects=sum(term.width for term in self.fit.problem.terms),
            smallest_pvalue=pvalues.min(axis=1).to_numpy(),
            **{name: table[name].to_numpy() for name in columns},
        )

    def observations(self, response: str | None, kind: str = "normalised") -> records.Observations:
        fit = self.fit
        design = fit.design
        name = _pick("response", response, design.responses)
        values = _values_of(design, name)
        row = design.value_rows[values]
        if fit.distances.of_subjects:
            unit = fit.problem.subjects.codes
        else:
            unit = np.argsort(np.argsort(design.value_rows, kind="stable"))
        return records.Observations(
            response=name,
            observed=design.y[design.response[values], row],
            fitted=pd.DataFrame(predictions.fitted_values(fit))[name].to_numpy()[row],
            residual=pd.DataFrame(rows.residuals(fit, kind))[name].to_numpy()[row],
            unit=unit[values],
            units=self.units(),
        )

    def trajectories(self, x: Hashable | None, response: str | None) -> records.Trajectories:
        design = self.fit.design
        x = _time_column(design, x)
        observations = self.observations(response)
        row = _rows_of(design, observations.response)
        positions = _positions(design, x, row)
        line = _series_codes(design, row)
        table = pd.DataFrame({"line": line, "x": positions.values})
        if table.duplicated().any():
            # A subject whose rows repeat a position gets a line for each level of the factors.
            factors = design.frame.select_dtypes("category").iloc[row]
            codes = [column.cat.codes.to_numpy() for _, column in factors.items()]
            line = table.groupby(["line", *codes]).ngroup().to_numpy()
        return records.Trajectories(observations, positions, line)

    def effects(self, term: str | None, column: str | None) -> records.Effects:
        fit = self.fit
        terms = fit.design.terms
        name = _pick("grouping factor", term, [own.name for own in terms if own.factor])
        table = effects.random_effects(fit)[name]
        column = _pick("random effect", column, list(table))
        values = table[column].to_numpy()
        k = [own.name for own in terms].index(name)
        reach = interval_reach(fit.estimate, k, list(table).index(column), alpha=0.05)
        variance, half_width = (line[terms[k].order] for line in reach)
        # An effect is judged under the normal law, given how much it has been shrunk.
        z = np.abs(values) / np.sqrt(np.where(variance > 0, variance, np.inf))
        return records.Effects(
            title=f"{name}, {column}",
            levels=table.index,
            values=values,
            half_width=half_width,
            pvalue=2 * special.ndtr(-z),
        )

    def reference_quantiles(self, probability: Array, of_effects: bool) -> tuple[str, Array]:
        tails, shape = self.fit.problem.tails, self.fit.point.shape
        name = tails.reference_name(shape, of_effects)
        return name, tails.quantiles(probability, shape, of_effects)

    def correlogram(
        self, time: Hashable | None, lags: int, response: str | None, groups: Hashable | None
    ) -> records.Correlogram:
        """Lags count the distinct times if subjects share them, and otherwise a subject's rows."""
        design = self.fit.design
        time = _time_column(design, time)
        observations = self.observations(response)
        values = _values_of(design, observations.response)
        row = design.value_rows[values]
        factor = _serial_factor(design, groups)
        series = np.zeros(len(row), int) if factor is None else factor.codes[row]
        column = design.other_column(time)
        if column.missing().any():
            raise ModelError(
                f"{time!r} is missing in some fitted rows. Name another column with time=."
            )
        step = factor_of({time: column}, [time]).codes[row]
        table = pd.DataFrame({"series": series, "step": step})
        has_few_times = step.max() < 3 * np.bincount(series).max()
        if has_few_times and not table.duplicated().any():
            lag_name = f"Lag, in distinct values of {time}"
        else:
            lag_name = f"Lag, in rows ordered by {time}"
            step = table.groupby("series")["step"].rank(method="first").to_numpy(int)
        pairs = _lagged_pairs(series, step, lags)
        if not pairs:
            raise ModelError(
                "No subject has several rows to correlate. Name the subject with groups=, and fit "
                "again."
            )
        tau = observations.units.tau[observations.unit]
        by_lag = correlogram(self.fit.estimate, tau, values, list(pairs.values()))
        correlation, expected, sd = np.transpose(by_lag)
        within = "" if factor is None else factor.name
        return records.Correlogram(
            within, lag_name, np.array(list(pairs)), correlation, expected, sd
        )

    def nu_profile(self, nu: Sequence[float] | None) -> records.NuProfile:
        table = intervals.profile_nu(self.fit, nu).sort_values("nu").set_index("nu")
        curves = {name: curve["llf"] for name, curve in table.groupby("parameter", sort=False)}
        return records.NuProfile(curves, self.fit.estimate.llf)

    def history(self) -> records.History:
        estimate = self.fit.estimate
        climbs = estimate.history_climbs
        return records.History(estimate.run.algorithm, np.asarray(estimate.run.history), climbs)

    def smooth(self, variable: str | None, alpha: float) -> records.Smooth:
        design = self.fit.design
        column_of = design.blueprint.scope.columns
        smooths = {column_of[own.x.variables[0]]: own for own in design.blueprint.smooths}
        name = _pick("smooth", variable, list(smooths))
        table = predictions.smooth(self.fit, name, None, alpha)
        by = smooths[name].by
        curves: list[tuple[str | None, pd.DataFrame]] = [(None, table)]
        if by is not None:
            factor = column_of[by.variables[0]]
            curves = [
                (f"{factor}: {level}", curve) for level, curve in table.groupby(factor, sort=False)
            ]
        columns = (name, "estimate", "lower", "upper")
        bands = [
            records.Band(label, *(curve[column].to_numpy() for column in columns))
            for label, curve in curves
        ]
        observations = self.observations(None)
        x = _positions(design, name, _rows_of(design, observations.response))
        return records.Smooth(" + ".join(design.responses), bands, observations, x)

    def marginal_correlation(self, time: Hashable | None, at: Any) -> pd.DataFrame:
        return responses.marginal_correlation(self.fit, time, at)

    def contamination(
        self,
        row: Hashable,
        shifts: Sequence[float] | None,
        response: str | None,
        parameter: str | None,
    ) -> list[records.ShiftedEstimate]:
        table = checks.contamination(self.fit, row, shifts, response)
        if parameter is not None and parameter not in table:
            raise ModelError(
                f"There is no parameter {parameter!r}. {suggestion(parameter, table.columns)}"
            )
        names = self.fit.design.fixed_names if parameter is None else [parameter]
        family = table.index[0][0]
        return [
            records.ShiftedEstimate(
                name, table.loc["normal", name], table.loc[family, name], family
            )
            for name in names
        ]
