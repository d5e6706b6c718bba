"""Fills in the records that the plots are drawn from."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tlmm.data.factors import Factor, factor_of
from tlmm.design.design import Design
from tlmm.diagnostics.correlogram import correlogram
from tlmm.errors import ModelError, suggestion, warn
from tlmm.inference.prediction import effect_uncertainty, marginal
from tlmm.linalg.arrays import Array
from tlmm.report import plot_records as records
from tlmm.results import intervals
from tlmm.results.diagnostics import outliers, sensitivity
from tlmm.results.diagnostics.factor_levels import named_levels, subject_levels
from tlmm.results.diagnostics.series import default_factor, named_factor
from tlmm.results.fit import Fit
from tlmm.results.parameters import random_effects, responses
from tlmm.results.prediction import fitted_rows, predictions
from tlmm.results.presentation import label_parts, plot_estimates
from tlmm.results.presentation.plot_positions import pick, time_column, values_of
from tlmm.results.tests.means import as_list


def _serial_factor(design: Design, groups: Hashable | None) -> Factor | None:
    if groups is not None:
        return named_factor(design, groups)
    factor = default_factor(design)
    if factor is not None and design.hierarchy.crossed and design.hierarchy.blocks is None:
        warn(
            f"The grouping factors are crossed, and this plot runs within {factor.name!r} "
            "only. Name the factor whose rows form a series with groups=."
        )
    return factor


def _lagged_pairs(series: Array, time: Array, lags: int) -> dict[int, Array]:
    """For each lag with at least three pairs in a series, their earlier and later places."""
    positions = pd.MultiIndex.from_arrays([series, time])
    pairs = {}
    for lag in range(1, lags + 1):
        later = positions.get_indexer(pd.MultiIndex.from_arrays([series, time + lag]))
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
        return not self.fit.scales_are_variances

    @property
    def responses(self) -> Sequence[str]:
        return self.fit.design.responses

    def check_response(self, response: str | None) -> None:
        pick("response", response, self.fit.design.responses)

    def units(self, level: Any = None, response: str | None = None) -> records.Units:
        fit, design = self.fit, self.fit.design
        self.check_response(response)
        if len(design.responses) == 1:
            response = None
        if level is None and fit.distances.of_subjects:
            levels, kind = subject_levels(design), self._subject_kind
        elif level is None or (isinstance(level, str) and level == "row"):
            table = outliers.by_value(fit, alpha=0.05)
            return self._units(table if response is None else table.xs(response, level=-1), "Row")
        else:
            levels, kind = named_levels(design, level, "level"), ":".join(map(str, as_list(level)))
        if response is None:
            return self._units(outliers.by_level(fit, levels, alpha=0.05), kind)
        return self._units(outliers.of_response(fit, levels, response, alpha=0.05), kind)

    @property
    def _subject_kind(self) -> str:
        subject = self.fit.design.hierarchy.subject
        return "Row" if subject is None else subject.name

    def _units(self, table: pd.DataFrame, kind: str) -> records.Units:
        terms = zip(self.fit.design.terms, self.fit.problem.terms, strict=True)
        is_subject = kind == self._subject_kind
        columns = ["distance", "distance_random", "distance_error"]
        columns += ["tau", "tau_lower", "tau_upper", "pvalue"]
        pvalues = table[["pvalue", "pvalue_random", "pvalue_error"]]
        return records.Units(
            kind=kind,
            names=table.index,
            n_values=table["n"].to_numpy(),
            n_effects=sum(term.width for label, term in terms if is_subject or label.name == kind),
            smallest_pvalue=pvalues.min(axis=1).to_numpy(),
            **{name: table[name].to_numpy() for name in columns},
        )

    def observations(self, response: str | None, kind: str = "normalised") -> records.Observations:
        fit = self.fit
        design = fit.design
        name = pick("response", response, design.responses)
        values = values_of(design, name)
        row = design.value_rows[values]
        if fit.distances.of_subjects:
            unit = fit.problem.subjects.codes
        else:
            unit = np.argsort(np.argsort(design.value_rows, kind="stable"))
        return records.Observations(
            response=name,
            observed=design.y[design.response[values], row],
            fitted=pd.DataFrame(predictions.fitted_values(fit))[name].to_numpy()[row],
            residual=pd.DataFrame(fitted_rows.residuals(fit, kind))[name].to_numpy()[row],
            unit=unit[values],
            units=self.units(None if fit.distances.of_subjects else "row"),
            censoring=fit.problem.censored_at(values),
        )

    def trajectories(
        self,
        x: Hashable | None,
        response: str | None,
        by: Hashable | None,
        groups: Hashable | None,
        scale: str,
    ) -> records.Trajectories:
        observations = self.observations(response)
        return plot_estimates.trajectories(self.fit, observations, x, by, groups, scale)

    def means(
        self,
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
    ) -> records.Means:
        return plot_estimates.marginal_means(
            self.fit, factor, by, at, alpha, weights, scale, response, letters, sort, adjust
        )

    def coefficients(self, beside: Any, alpha: float) -> dict[str, pd.DataFrame]:
        return plot_estimates.coefficients(self.fit, beside, alpha)

    def effects(
        self, term: str | None, column: str | None, response: str | None
    ) -> records.Effects:
        fit = self.fit
        terms = fit.design.terms
        name = pick("grouping factor", term, [other.name for other in terms if other.factor])
        table = random_effects.random_effects(fit)[name]
        k = [other.name for other in terms].index(name)
        self.check_response(response)
        effects = zip(table, label_parts.of_effects(terms[k]), strict=True)
        known = [
            own for own, label in effects if response is None or label.response in (None, response)
        ]
        if f"{response}:{column}" in known:
            column = f"{response}:{column}"
        column = pick("random effect", column, known)
        values = table[column].to_numpy()
        j = list(table).index(column)
        limits = effect_uncertainty.intervals(fit.estimate, k, j, alpha=0.05)
        variance, lower, upper = limits[:, terms[k].order]
        # An effect is judged under the normal law, given how much it has been shrunk.
        z = np.abs(values) / np.sqrt(np.where(variance > 0, variance, np.inf))
        return records.Effects(
            title=f"{name}, {column}",
            factor=name,
            levels=table.index,
            values=values,
            lower=values + lower,
            upper=values + upper,
            pvalue=2 * special.ndtr(-z),
            reference=partial(marginal.effect_quantiles, fit.estimate, k, j),
        )

    def error_quantiles(self, probability: Array) -> tuple[str, Array]:
        return self.fit.problem.tails.reference(probability, self.fit.point.shape, of_effects=False)

    def correlogram(
        self, time: Hashable | None, lags: int, response: str | None, groups: Hashable | None
    ) -> records.Correlogram:
        """Lags count the distinct times if subjects share them, and otherwise a subject's rows."""
        design = self.fit.design
        time = time_column(design, time)
        observations = self.observations(response)
        values = values_of(design, observations.response)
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

    def smooth(self, variable: str | None, alpha: float, scale: str) -> records.Smooth:
        return plot_estimates.smooth(self.fit, self.observations(None), variable, alpha, scale)

    def marginal_correlation(self, time: Hashable | None, at: Any) -> pd.DataFrame:
        return responses.marginal_correlation(self.fit, time, at)

    def contamination(
        self,
        row: Hashable,
        shifts: Sequence[float] | None,
        response: str | None,
        parameter: str | None,
    ) -> list[records.ShiftedEstimate]:
        table = sensitivity.contamination(self.fit, row, shifts, response)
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
