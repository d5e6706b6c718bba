"""What every part of the results shares: the estimate, its labels, and the criteria."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tlmm.design.design import Design
from tlmm.design.stated import component_names
from tlmm.errors import ModelError, warn
from tlmm.inference.estimate import Estimate, ExactEstimate, MonteCarloEstimate
from tlmm.likelihood.values import Values, parameters, to_values
from tlmm.linalg.arrays import Array


class Base:
    def __init__(self, model: Any, design: Design, estimate: Estimate, df_method: str) -> None:
        self.model = model
        self._design, self._estimate, self._problem = design, estimate, design.problem
        self._df_method = df_method

    @cached_property
    def _values(self) -> Values:
        return to_values(self._problem, self._estimate.point)

    @cached_property
    def _names(self) -> pd.Index:
        """Of the fixed effects and then of every component, reported or not."""
        return pd.Index(self._design.fixed_names + component_names(self._design))

    @cached_property
    def _free(self) -> Array:
        """Which of `_names` are estimated."""
        tails = self._problem.tails
        return np.append(np.ones(len(self._names) - len(tails.free), bool), tails.free)

    def _reported(self, values: Array) -> Array:
        """Lines of `values.parameters`, with nu in the place of 1/nu."""
        values, shapes = np.array(values), slice(-len(self._problem.tails.free), None)
        values[..., shapes] = self._problem.tails.reported(values[..., shapes])
        return values

    def _exact(self, what: str, instead: str) -> ExactEstimate:
        if not isinstance(self._estimate, ExactEstimate):
            raise ModelError(
                f"{what} needs an exact likelihood, which IndependentT lacks. Use {instead}."
            )
        return self._estimate

    def _need_fit(self, what: str) -> None:
        if not self.algorithm:
            raise ModelError(
                f"{what} needs a fit, but these results are at stated values. Use Model.fit()."
            )

    @property
    def llf(self) -> float:
        """The log-likelihood with every constant, or with `reml` the restricted one.

        With a prior it is the log-likelihood at the mode. For `IndependentT` it is estimated when first
        asked for, and is NaN if that cannot be done well.
        """
        if np.isnan(value := self._estimate.llf):
            warn(
                "The log-likelihood cannot be estimated well: there are too many dependent random effects for "
                "importance sampling. The estimates and their standard errors do not depend on it."
            )
        return value

    @property
    def llf_error(self) -> float:
        """The Monte Carlo standard error of `llf`: zero for all but `IndependentT`."""
        return (
            self._estimate.log_likelihood.error
            if isinstance(self._estimate, MonteCarloEstimate)
            else 0.0
        )

    @property
    def monte_carlo_error(self) -> pd.Series:
        """The Monte Carlo standard error of each estimate: zero for all but `IndependentT`."""
        error = np.zeros(len(self._names))
        if isinstance(self._estimate, MonteCarloEstimate):
            error, kappa = self._estimate.found.error.copy(), self._estimate.point.shape
            error[-2:] /= np.where(kappa > 0, kappa**2, np.nan)
        return pd.Series(error, self._names)[self._free]

    @property
    def n_params(self) -> int:
        """The number of estimated parameters, those on a boundary included."""
        return self._problem.layout.size

    @property
    def nobs(self) -> int:
        """The number of observed response values."""
        return self._problem.n_values

    @property
    def n_groups(self) -> int:
        """The number of subjects. With crossed or smooth terms, the levels of the largest factor, or the rows."""
        if self._problem.nested:
            return self._problem.n_subjects
        return max(
            (len(term.factor) for term in self._design.terms if term.factor),
            default=len(self._design.rows),
        )

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for missing values."""
        return self._design.n_dropped

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.n_params - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting observations as R does."""
        return float(np.log(self.nobs) * self.n_params - 2 * self.llf)

    @property
    def bic_subjects(self) -> float:
        """Schwarz's criterion, counting `n_groups`."""
        return float(np.log(self.n_groups) * self.n_params - 2 * self.llf)

    @property
    def reml(self) -> bool:
        """Whether `llf` is the restricted likelihood."""
        return (
            isinstance(self._estimate, ExactEstimate)
            and self._estimate.objective.reml
            and self.model.prior is None
        )

    @property
    def converged(self) -> bool:
        """Whether the search ended on a maximum. It is False for results at stated values."""
        return bool(self.algorithm) and self._estimate.run.converged

    @property
    def singular(self) -> bool:
        """Whether a random effect's scale is zero, or some effects or some errors are perfectly correlated."""
        return any(self._singular_terms) or self._problem.errors_are_singular(
            self._estimate.point.errors
        )

    @property
    def _singular_terms(self) -> list[bool]:
        small = 1e-7 * self._problem.errors.smallest_root(self._estimate.point.errors)
        return [bool(scale.roots.min() <= small) for scale in self._estimate.point.scales]

    @property
    def algorithm(self) -> str:
        """The name of the algorithm that made the fit."""
        return self._estimate.run.algorithm

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return len(self._estimate.run.history) - 1

    @property
    def history(self) -> pd.Series:
        """The objective at the start, iteration 0, and after each iteration.

        For `IndependentT` it is the mean over the draws of the log-density of the data and the effects.
        """
        return pd.Series(self._estimate.run.history, name="objective").rename_axis("iteration")

    @property
    def modes(self) -> pd.DataFrame:
        """The distinct maxima that the starts led to, best first, with how many led to each."""
        modes = self._estimate.run.modes
        values = np.array([parameters(self._problem, point) for _, _, point in modes]).reshape(
            -1, len(self._names)
        )
        heights = pd.DataFrame([mode[:2] for mode in modes], columns=["objective", "n_starts"])
        return pd.concat(
            [heights, pd.DataFrame(self._reported(values), columns=self._names).loc[:, self._free]],
            axis=1,
        )

    def _by_row(self, values: Array) -> pd.Series | pd.DataFrame:
        """One entry for each observed value, laid out as the caller's rows."""
        design = self._design
        table = np.full((len(design.rows), len(design.responses)), np.nan)
        table[design.value_rows, design.response] = values
        return self._by_response(table, design.rows.index)

    def _by_response(self, table: Array, index: pd.Index) -> pd.Series | pd.DataFrame:
        names = self._design.responses
        return (
            pd.Series(table[:, 0], index, name=names[0])
            if len(names) == 1
            else pd.DataFrame(table, index, names)
        )
