"""The fixed effects and their Wald inference."""

from functools import cached_property

import numpy as np
import pandas as pd

from tlmm.errors import check_alpha
from tlmm.inference import wald
from tlmm.inference.satterthwaite import Satterthwaite
from tlmm.linalg.arrays import Array
from tlmm.results.base import Base


class FixedEffects(Base):
    @cached_property
    def _satterthwaite(self) -> Satterthwaite:
        return Satterthwaite(self._exact("Satterthwaite's method", "df_method='normal'"))

    def _df(self, contrasts: Array) -> Array:
        """For combinations of the standardised fixed effects."""
        return (
            np.full(len(contrasts), np.inf)
            if self._df_method == "normal"
            else self._satterthwaite.df(contrasts)
        )

    def _fixed_series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._design.fixed_names, float, copy=True)

    @property
    def params(self) -> pd.Series:
        """The fixed effects."""
        return self._fixed_series(self._problem.units.beta(self._estimate.point.beta))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the fixed effects."""
        names = self._design.fixed_names
        return pd.DataFrame(self._problem.units.cov_beta(self._estimate.cov_fixed), names, names)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self._fixed_series(
            np.sqrt(np.diag(self._problem.units.cov_beta(self._estimate.cov_fixed)))
        )

    @property
    def tvalues(self) -> pd.Series:
        """The fixed effects over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for the fixed effects."""
        return self.tidy()["pvalue"].rename(None)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The fixed effects: ``estimate, se, df, statistic, pvalue, lower, upper``."""
        check_alpha(alpha)
        tests = wald.t_tests(
            self.params.to_numpy(), self.bse.to_numpy(), self._df(self._problem.units.fixed), alpha
        )
        return pd.DataFrame(tests, self._design.fixed_names)
