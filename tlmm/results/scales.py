"""The scale parameters, the correlation parameters and nu."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tlmm.design.stated import serial_names
from tlmm.errors import ModelError
from tlmm.families.student import SMALLEST_NU
from tlmm.inference.variance_shares import inflation, row_variances
from tlmm.likelihood.values import Component, component_kinds, components
from tlmm.linalg.arrays import Array
from tlmm.results.fixed import FixedEffects


class Scales(FixedEffects):
    @property
    def nu(self) -> float | pd.Series:
        """The degrees of freedom: a float, or a Series by level. Exactly ``inf`` where the maximum is there."""
        tails, levels = self._problem.tails, self._design.nu_levels
        if not tails.is_student:
            return np.nan
        nu = tails.reported(self._values.shape)
        return float(nu[0]) if levels is None else pd.Series(nu, levels.labels, name="nu")

    @property
    def nu_random(self) -> float | pd.Series:
        """The random effects' degrees of freedom. It differs from `nu` only for `IndependentT`."""
        tails = self._problem.tails
        return float(tails.reported(self._values.shape)[1]) if tails.by_row else self.nu

    @property
    def random_scale(self) -> dict[str, pd.DataFrame]:
        """The scale matrix of each random term. For the t, the covariance is nu / (nu - 2) times this."""
        pairs = zip(self._design.terms, self._values.psi, strict=True)
        return {
            term.name: pd.DataFrame(psi.copy(), term.columns, term.columns) for term, psi in pairs
        }

    @property
    def error_scale(self) -> float | pd.Series | pd.DataFrame:
        """The errors' scale, in squared units: a float, a Series by level, or a DataFrame by response.

        With several responses and `variance_by`, the DataFrame's rows run over levels and responses.
        """
        values, levels, names = self._values, self._design.levels, self._design.responses
        if len(names) == 1:
            scales = values.sigma[0] * values.multipliers
            return (
                float(scales[0])
                if levels is None
                else pd.Series(scales, levels.labels, name="error_scale")
            )
        index = names if levels is None else pd.MultiIndex.from_product([levels.labels, names])
        return pd.DataFrame(np.kron(values.multipliers[:, None], values.sigma), index, names)

    @property
    def correlation_params(self) -> pd.Series:
        """The parameters of the errors' correlation structure."""
        return pd.Series(self._values.serial, serial_names(self._design), float, copy=True)

    @cached_property
    def _kinds(self) -> list[Component]:
        return component_kinds(self._problem)

    @cached_property
    def _components(self) -> Array:
        """With 1/nu for nu. What is only the rounding of a zero variance is zero."""
        values = components(self._problem, self._estimate.point)
        for k, kind in enumerate(self._kinds):
            if kind.kind == "psi" and self._singular_terms[kind.term]:
                reach = np.abs(self._problem.units.random[kind.term]).sum(axis=1)
                size = (
                    reach[kind.row]
                    * reach[kind.column]
                    * self._estimate.point.scales[kind.term].roots.max() ** 2
                )
                values[k] *= abs(values[k]) > 1e-28 * size
        return values

    @cached_property
    def _shown(self) -> Array:
        """Which components are reported: all but the shapes that only say "normal"."""
        tails = self._problem.tails
        shown = tails.free | (tails.values != 0) | (tails.group is not None)
        return np.append(np.ones(len(self._kinds) - len(shown), bool), shown)

    def _statuses(self) -> Array:
        tails, shape, first = (
            self._problem.tails,
            self._values.shape,
            len(self._kinds) - len(self._values.shape),
        )
        status = np.where(np.diag(self._estimate.cov_components) > 0, "", "not determined").astype(
            object
        )
        for k, kind in enumerate(self._kinds):
            if (
                kind.kind == "psi"
                and self._singular_terms[kind.term]
                and (not self._components[k] or status[k])
            ):
                status[k] = "boundary"
        status[first:][(shape <= tails.bounds.lower) | (shape >= tails.bounds.upper)] = "boundary"
        status[first:][~tails.free] = "fixed"
        return status

    def _errors_vanish(self) -> bool:
        """Whether an error scale is negligible beside its own standard error."""
        se = np.sqrt(np.abs(np.diag(self._estimate.cov_components)))
        own = [kind.kind != "psi" and kind.is_variance for kind in self._kinds]
        return bool((self._components < 1e-4 * se)[own].any())

    def variance_components(self) -> pd.DataFrame:
        """Every parameter but the fixed effects.

        The columns are `estimate`, `se`, `root` (the square root of a scale), `correlation` (for an entry
        off the diagonal) and `status`, which says why a standard error is missing.
        """
        values, kinds, status = self._components, self._kinds, self._statuses()
        se = np.where(status == "", np.sqrt(np.abs(np.diag(self._estimate.cov_components))), np.nan)
        estimate, place = self._reported(values), {kind: k for k, kind in enumerate(kinds)}
        root, correlation = np.full((2, len(kinds)), np.nan)
        for k, kind in enumerate(kinds):
            if kind.is_variance:
                root[k] = np.sqrt(values[k])
            elif kind.kind in ("psi", "sigma"):
                both = (
                    values[place[kind._replace(row=kind.column)]]
                    * values[place[kind._replace(column=kind.row)]]
                )
                correlation[k] = np.clip(values[k] / np.sqrt(both), -1, 1) if both else np.nan
            elif kind.kind == "shape" and self._problem.tails.is_student:
                se[k] *= estimate[k] ** 2
        table = {
            "estimate": estimate,
            "se": se,
            "root": root,
            "correlation": correlation,
            "status": status,
        }
        return pd.DataFrame(table, self._names[-len(kinds) :])[self._shown]

    def variances(self) -> pd.DataFrame:
        """The variances and covariances that the scales imply, nu / (nu - 2) times each.

        There is a column for each nu group. An entry is infinite for a nu of 2 or less, and NaN for an
        error level that does not occur in that group.
        """
        problem, levels = self._problem, self._design.nu_levels
        factor = inflation(problem, self._values.shape)
        chosen = [k for k, kind in enumerate(self._kinds) if kind.kind in ("psi", "level", "sigma")]
        occurs = np.zeros((problem.errors.n_levels, len(factor)), bool)
        groups = problem.subjects.broadcast(problem.tails.codes(problem.n_subjects))
        occurs[problem.occasions.cell // problem.errors.n_responses, groups] = True
        rows = []
        for k in chosen:
            kind, value = self._kinds[k], self._components[k]
            own = factor[[int(kind.kind == "psi")]] if problem.tails.by_row else factor
            row = value * own if value else np.zeros(len(own))
            rows.append(
                np.where(occurs[kind.row, : len(own)], row, np.nan) if kind.kind == "level" else row
            )
        return pd.DataFrame(
            rows,
            self._names[-len(self._kinds) :][chosen],
            ["variance"] if levels is None else levels.labels,
        )

    def _shares(self, scales: bool) -> pd.DataFrame:
        """For each response, the variance of the population curve, of each grouping factor and of the errors."""
        design, problem, estimate = self._design, self._problem, self._estimate
        variances, curve = row_variances(problem, estimate.point, scales), self._population_mean()
        parts = {
            term.name: line
            for term, line in zip(design.terms, variances, strict=False)
            if term.factor
        }
        means = (
            pd.DataFrame(np.array([*parts.values(), variances[-1]]).T)
            .groupby(design.response)
            .mean()
        )
        spread = pd.Series(curve).groupby(design.response).var()
        return pd.DataFrame(
            np.column_stack([spread, means]), design.responses, ["fixed", *parts, "errors"]
        )

    def _population_mean(self) -> Array:
        """The fixed effects, offsets and smooths at each observed value."""
        design, problem, estimate = self._design, self._problem, self._estimate
        left = problem.y - estimate.point.beta @ problem.X
        for label, term, effects in zip(design.terms, problem.terms, estimate.effects, strict=True):
            left = left - (0 if label.factor else term.expand(effects))
        return design.y[design.response, design.value_rows] - left / problem.multiplier

    def r_squared(self, scales: bool = False) -> pd.Series | pd.DataFrame:
        """Nakagawa's marginal and conditional R-squared, with Johnson's extension to random slopes.

        With f the variance of the population predictions, r the mean over rows of the random effects'
        variance and e that of the errors, marginal = f / (f + r + e) and conditional = (f + r) / (f + r + e).
        Smooths count towards f. With `scales`, r and e leave out the t's factor nu / (nu - 2).
        """
        shares = self._shares(scales)
        total = shares.sum(axis=1)
        table = pd.DataFrame(
            {"marginal": shares.iloc[:, 0] / total, "conditional": 1 - shares.iloc[:, -1] / total}
        )
        return table.iloc[0] if len(table) == 1 else table

    def icc(self, scales: bool = False) -> pd.Series | pd.DataFrame:
        """The adjusted intraclass correlation of each grouping factor: its share of r + e, as in `r_squared`."""
        shares = self._shares(
            scales or (self._problem.tails.group is None and not self._problem.tails.by_row)
        )
        table = shares.iloc[:, 1:-1].div(shares.iloc[:, 1:].sum(axis=1), axis=0)
        if table.empty:
            raise ModelError(
                "The ICC needs a random term on a grouping factor. Add one, such as (1 | subject)."
            )
        return table.iloc[0] if len(table) == 1 else table

    def _nu_bound_note(self) -> str | None:
        tails = self._problem.tails
        if (
            not tails.is_student
            or not (tails.free & (self._estimate.point.shape >= tails.bounds.upper)).any()
        ):
            return None
        return (
            f"nu is at its lower bound of {SMALLEST_NU}, where the likelihood has spikes. Look for gross errors, or "
            "rows that the model fits exactly, or fix nu in the family."
        )

    def _as_start(self, fixed_names: Sequence[str]) -> dict[str, Any]:
        """The values, as another model might take them."""
        start = {"random_scale": self.random_scale, "error_scale": self.error_scale}
        start["correlation_params"] = self.correlation_params
        if set(self._design.fixed_names) <= set(fixed_names):
            start["params"] = self.params.reindex(fixed_names, fill_value=0.0)
        if not self._problem.tails.is_normal:
            start |= {"nu": self.nu, "nu_random": self.nu_random}
        return start
