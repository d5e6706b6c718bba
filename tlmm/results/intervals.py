"""Confidence intervals by Wald's method, by profiling and by the bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tlmm.algorithms import driver
from tlmm.algorithms.newton import Newton
from tlmm.errors import (
    ConvergenceWarning,
    ModelError,
    check_alpha,
    check_choice,
    check_keywords,
    check_positive,
    keywords,
    suggestion,
    warn,
)
from tlmm.inference import profile, wald
from tlmm.inference.bootstrap import bootstrap
from tlmm.inference.estimate import MonteCarloEstimate
from tlmm.linalg.arrays import Array
from tlmm.results.hypotheses import Hypotheses


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """`samples` has a row of estimates for each refit that succeeded, and `n_failed` counts the others."""

    samples: pd.DataFrame
    n_failed: int

    @property
    def se(self) -> pd.Series:
        """Each parameter's standard deviation over the refits: infinite for a nu that ever was."""
        infinite = np.isinf(self.samples).any()
        return self.samples.replace(np.inf, np.nan).std().mask(infinite, np.inf)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals."""
        check_alpha(alpha)
        limits = np.quantile(
            np.minimum(self.samples.to_numpy(), 1e300), [alpha / 2, 1 - alpha / 2], axis=0
        ).T
        return pd.DataFrame(
            np.where(limits > 1e280, np.inf, limits), self.samples.columns, ["lower", "upper"]
        )

    def __repr__(self) -> str:
        table = pd.concat([self.se.rename("se"), self.conf_int()], axis=1)
        return f"Bootstrap: {len(self.samples)} refits, {self.n_failed} failed\n{table}"


class Intervals(Hypotheses):
    def bootstrap(
        self,
        n: int = 1000,
        kind: str = "parametric",
        seed: int | None = 0,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> Bootstrap:
        """Refit to `n` resampled data sets. A seed gives the same numbers whatever the number of workers.

        Parameters
        ----------
        kind : {"parametric", "subject"}
            Simulate from the fit, or draw subjects with replacement.
        n_jobs : int, optional
            As in joblib, whose ``parallel_config`` also applies.
        """
        samples = bootstrap(self._estimate, n, kind, seed, n_jobs, progress)
        failed = np.isnan(samples).any(axis=1)
        if failed.all():
            raise ModelError(f"All {n} refits failed. Simplify the model.")
        if failed.mean() > 0.01:
            warn(f"{failed.sum()} of {n} refits failed, and are left out.", ConvergenceWarning)
        table = pd.DataFrame(self._reported(samples), columns=self._names).loc[~failed, self._free]
        return Bootstrap(table, int(failed.sum()))

    def _chosen(self, parameters: str | Sequence[str]) -> Array:
        is_fixed = np.arange(len(self._names)) < len(self._design.fixed_names)
        sets = {"fixed": is_fixed, "scale": self._free & ~is_fixed, "all": self._free}
        if isinstance(parameters, str) and parameters in sets:
            return np.flatnonzero(sets[parameters])
        known = {self._names[k]: k for k in np.flatnonzero(self._free)[::-1]}
        for name in (names := [parameters] if isinstance(parameters, str) else parameters):
            if name not in known:
                raise ModelError(
                    f"There is no estimated parameter {name!r}. {suggestion(name, [*sets, *known])}"
                )
        return np.array([known[name] for name in names], int)

    def conf_int(
        self,
        alpha: float = 0.05,
        method: str = "wald",
        parameters: str | Sequence[str] = "fixed",
        **options: Any,
    ) -> pd.DataFrame:
        """Confidence intervals, in the columns `lower` and `upper`. That of nu may reach infinity.

        Parameters
        ----------
        method : {"wald", "profile", "bootstrap"}
            Wald intervals are formed on the log of a scale, on Fisher's z of a correlation and on 1/nu, and
            are NaN on a boundary. After REML the fixed effects are profiled by ML, as in lme4.
        parameters : "fixed", "scale", "all", or names
            "scale" means the estimated rows of `variance_components`.
        **options
            For `bootstrap`.
        """
        check_alpha(alpha)
        check_choice("method", method, ("wald", "profile", "bootstrap"))
        check_keywords(
            "conf_int", options, ["alpha", "method", "parameters", *keywords(Intervals.bootstrap)]
        )
        chosen = self._chosen(parameters)
        if method == "bootstrap":
            return self.bootstrap(**options).conf_int(alpha).iloc[np.cumsum(self._free)[chosen] - 1]
        if options:
            raise ModelError(
                f"{next(iter(options))}= applies only to method='bootstrap'. Leave it out."
            )
        limits = np.full((len(self._names), 2), np.nan)
        (self._wald_limits if method == "wald" else self._profile_limits)(limits, chosen, alpha)
        tails, shapes = self._problem.tails, slice(-len(self._problem.tails.free), None)
        limits[shapes] = tails.reported(
            np.clip(limits[shapes], tails.bounds.lower, tails.bounds.upper)
        )
        limits[shapes] = limits[shapes, :: -1 if tails.is_student else 1]
        return pd.DataFrame(limits[chosen], self._names[chosen], ["lower", "upper"])

    def _wald_limits(self, limits: Array, chosen: Array, alpha: float) -> None:
        p = len(self._design.fixed_names)
        if (chosen < p).any():
            limits[:p] = self.tidy(alpha)[["lower", "upper"]]
        if (chosen >= p).any():
            links = []
            for kind, name in zip(self._kinds, self._names[p:], strict=True):
                serial = kind.kind == "serial"
                logged = kind.is_variance or (serial and name.startswith("ratio["))
                links.append(
                    "log"
                    if logged
                    else "atanh"
                    if serial and name.startswith("rho[")
                    else "identity"
                )
            se = np.where(
                self._statuses() == "",
                np.sqrt(np.abs(np.diag(self._estimate.cov_components))),
                np.nan,
            )
            limits[p:] = wald.scale_intervals(self._components, se, np.array(links), alpha)
            if (k := self._lone_serial) is not None:
                reach = special.ndtri(1 - alpha / 2) * self._free_se(se[k - p])
                limits[k] = self._from_free(
                    self._estimate.point.errors[-1] + np.array([-reach, reach])
                )

    @property
    def _lone_serial(self) -> int | None:
        """The place of a structure's only parameter, whose intervals are formed on its unconstrained scale."""
        return (
            len(self._names) - len(self._values.shape) - 1
            if len(self._values.serial) == 1
            else None
        )

    def _from_free(self, free: Any) -> Array:
        errors, theta = self._problem.errors, self._estimate.point.errors
        values = [
            errors.serial_values(np.append(theta[:-1], at)).popitem()[1]
            for at in np.clip(free, -40, 40)
        ]
        return np.array(values[::-1] if values[0] > values[1] else values)

    def _free_se(self, se: float) -> float:
        slope = (
            np.ptp(self._from_free(self._estimate.point.errors[-1] + np.array([-1e-5, 1e-5])))
            / 2e-5
        )
        return se / slope if slope else np.nan

    def _profile_limits(self, limits: Array, chosen: Array, alpha: float) -> None:
        estimate, p = (
            self._exact("Profiling", "method='bootstrap', or profile_nu()"),
            len(self._design.fixed_names),
        )
        self._need_fit("Profiling")
        if self.model.prior is not None:
            raise ModelError("A posterior mode has no profile likelihood. Use method='wald'.")
        objective, by_ml = estimate.objective, (estimate.objective, estimate.point)
        if self.reml and (chosen < p).any():
            plain = objective.but(reml=False)
            by_ml = plain, driver.run(Newton(), plain, estimate.point).point
        se = np.concatenate([self.bse, np.sqrt(np.abs(np.diag(estimate.cov_components)))])
        for k in chosen:
            start = by_ml if k < p else (objective, estimate.point)
            guess = se[k] or 0.1 * (abs(self._components[k - p]) or 1)
            if k == self._lone_serial:
                guess = np.nan_to_num(self._free_se(se[k])) or 1.0
                limits[k] = self._from_free(
                    profile.interval(*start, k, 2 * guess, alpha, self._names[k], True)
                )
                continue
            limits[k] = profile.interval(*start, k, 2 * guess, alpha, self._names[k])
            if (
                k >= p
                and self._kinds[k - p].is_variance
                and limits[k, 0] < 1e-4 * self._components[k - p]
            ):
                limits[k, 0] = 0

    def profile_nu(self, nu: Sequence[float] | None = None) -> pd.DataFrame:
        """The log-likelihood at each of some values of nu, with the other parameters fitted again.

        The columns are `parameter`, `nu`, `llf` and its Monte Carlo `error`. Each estimated nu is profiled
        in turn; if none was estimated, the fixed ones move together.
        """
        tails, rows = self._problem.tails, []
        if not tails.is_student or self.model.prior is not None:
            raise ModelError(
                "profile_nu() needs a t or normal fit with no prior. Use conf_int(method='profile')."
            )
        if tails.is_normal and not tails.by_row and self._problem.n_subjects == 1:
            raise ModelError(
                "This design has no subjects to weight. Fit it with family=tlmm.IndependentT() first."
            )
        default = (
            [1.5, 2, 3, 4, 6, 10, 30]
            if tails.by_row
            else [1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 15, 25, 50, 100, np.inf]
        )
        grid = default if nu is None else list(np.atleast_1d(nu))
        for value in grid:
            check_positive("nu", value)
        groups: list[Any] = list(np.flatnonzero(tails.free)) or [0 if tails.by_row else slice(None)]
        for which in groups:
            name = "nu" if isinstance(which, slice) else self._names[which - len(tails.free)]
            for value in grid:
                found = self._estimate.refit(profile.with_shape(self._problem, which, 1 / value))
                error = found.log_likelihood.error if isinstance(found, MonteCarloEstimate) else 0.0
                rows.append((name, value, found.llf if found.run.converged else np.nan, error))
        table = pd.DataFrame(rows, columns=["parameter", "nu", "llf", "error"])
        if failed := table["llf"].isna().sum():
            warn(
                f"At {failed} of the values the fit or its likelihood failed, and llf is NaN.",
                ConvergenceWarning,
            )
        return table
