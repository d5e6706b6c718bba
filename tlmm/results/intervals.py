"""Confidence intervals by Wald's method, by profiling and by the bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tlmm.algorithms.progress import tracked
from tlmm.errors import (
    ConvergenceWarning,
    ModelError,
    Seed,
    check_alpha,
    check_choice,
    check_keywords,
    check_positive,
    keywords,
    suggestion,
    warn,
)
from tlmm.families.named_families import check_has_mean
from tlmm.families.rows.skew_rows import SKEW_ROWS
from tlmm.inference.intervals.bootstrap import bootstrap as draw_refits
from tlmm.linalg.arrays import Array
from tlmm.results import labelling
from tlmm.results.fit import Fit
from tlmm.results.frame_notes import described, term_labels
from tlmm.results.parameters.confidence_limits import profile_limits, wald_limits


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """The refits of `Results.bootstrap`.

    Attributes
    ----------
    samples : DataFrame
        A row of estimates for each refit that succeeded.
    n_failed : int
        The number of the others.
    """

    samples: pd.DataFrame
    n_failed: int

    @property
    def se(self) -> pd.Series:
        """Each parameter's standard deviation over the refits: infinite for a nu that ever was."""
        infinite = np.isinf(self.samples).any()
        return self.samples.replace(np.inf, np.nan).std().mask(infinite, np.inf)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> list(fit.bootstrap(5).conf_int(alpha=0.5))
        ['lower', 'upper']
        """
        check_alpha(alpha)
        # A quantile cannot interpolate towards infinity, so a huge number stands in for it.
        finite = np.minimum(self.samples.to_numpy(), 1e300)
        limits = np.quantile(finite, [alpha / 2, 1 - alpha / 2], axis=0).T
        limits[limits > 1e280] = np.inf
        return pd.DataFrame(limits, self.samples.columns, ["lower", "upper"])

    def __repr__(self) -> str:
        table = pd.concat([self.se.rename("se"), self.conf_int()], axis=1)
        return f"Bootstrap: {len(self.samples)} refits, {self.n_failed} failed\n{table}"


_NU_GRID = [1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 15, 25, 50, 100, np.inf]


def bootstrap(
    fit: Fit,
    n: int = 1000,
    kind: str = "auto",
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> Bootstrap:
    samples = draw_refits(fit.estimate, n, kind, seed, n_jobs, progress)
    failed = np.isnan(samples).any(axis=1)
    if failed.all():
        raise ModelError(f"All {n} refits failed. Simplify the model.")
    if failed.mean() > 0.01:
        message = f"{failed.sum()} of {n} refits failed, and are left out."
        if kind == "subject":
            message += " A resample fails if it lacks a rare level; kind='parametric' keeps all."
        warn(message, ConvergenceWarning)
    return Bootstrap(labelling.by_parameter(fit, samples).loc[~failed], int(failed.sum()))


def _places(fit: Fit, parameters: str | Sequence[str]) -> Array:
    """Where the parameters asked for are in `fit.names`."""
    is_fixed = np.arange(len(fit.names)) < fit.n_fixed
    sets = {"fixed": is_fixed, "scale": fit.free & ~is_fixed, "all": fit.free}
    if isinstance(parameters, str) and parameters in sets:
        return np.flatnonzero(sets[parameters])
    # Backwards, so that the first of two with one name wins.
    position_of = {fit.names[k]: k for k in np.flatnonzero(fit.free)[::-1]}
    names = [parameters] if isinstance(parameters, str) else parameters
    for name in names:
        if name not in position_of:
            hint = suggestion(name, [*sets, *position_of])
            raise ModelError(f"There is no estimated parameter {name!r}. {hint}")
    return np.array([position_of[name] for name in names], int)


def conf_int(
    fit: Fit, alpha: float, method: str, parameters: str | Sequence[str], **options: Any
) -> pd.DataFrame:
    check_alpha(alpha)
    check_choice("method", method, ("wald", "profile", "bootstrap"))
    check_keywords("conf_int", options, ["alpha", "method", "parameters", *keywords(bootstrap)])
    chosen = _places(fit, parameters)
    if method == "bootstrap":
        position_among_free = np.cumsum(fit.free) - 1
        frame = bootstrap(fit, **options).conf_int(alpha).iloc[position_among_free[chosen]]
        return _described(frame, fit, alpha, method)
    progress = options.pop("progress", "auto") if method == "profile" else False
    if options:
        raise ModelError(
            f"{next(iter(options))}= applies only to method='bootstrap'. Leave it out."
        )
    if method == "wald":
        limits = wald_limits(fit, chosen, alpha)
    else:
        limits = profile_limits(fit, chosen, alpha, progress)
    tails = fit.problem.tails
    of_shapes = tails.reported(np.clip(limits[fit.shapes].T, *tails.bounds))
    limits[fit.shapes] = np.where(tails.reciprocals, of_shapes[::-1], of_shapes).T
    frame = pd.DataFrame(limits[chosen], fit.names[chosen], ["lower", "upper"])
    return _described(frame, fit, alpha, method)


def _described(frame: pd.DataFrame, fit: Fit, alpha: float, method: str) -> pd.DataFrame:
    notes = [f"{method.capitalize()} intervals."]
    return described(
        frame, fit, "conf_int", alpha, notes, labels=term_labels(fit), is_wald=method == "wald"
    )


def _profiled_nus(fit: Fit) -> dict[str, Array]:
    """The entries of the shape that each profile moves: an estimated nu, or all the fixed ones."""
    tails = fit.problem.tails
    if fit.prior is not None:
        raise ModelError("A posterior mode has no profile likelihood. Fit again without prior=.")
    of_errors = tails.entries("nu", *SKEW_ROWS.nu_names)
    if not len(of_errors):
        raise ModelError(
            "profile_nu() needs a family with a nu, or the normal. Use conf_int(method='profile')."
        )
    if tails.is_joint and fit.problem.n_subjects == 1:
        raise ModelError(
            "This design has no subjects to weight. Fit it with family=tlmm.IndependentT() first."
        )
    nus = [*of_errors, *tails.entries("nu_random")]
    estimated = {tails.labels[k]: np.array([k]) for k in nus if tails.free[k]}
    return estimated or {"nu": of_errors}


def profile_nu(fit: Fit, nu: Sequence[float] | None, progress: bool | str = "auto") -> pd.DataFrame:
    tails, rows = fit.problem.tails, []
    grid = _NU_GRID[1:] if tails.is_skewed else _NU_GRID
    grid = grid if nu is None else list(np.atleast_1d(nu))
    for value in grid:
        (check_has_mean if tails.is_skewed else check_positive)("nu", value)
    for name, entries in _profiled_nus(fit).items():
        for value in tracked(grid, progress, f"profile of {name}", len(grid)):
            held = tails.holding(entries, tails.parameters[entries[0]].working(value))
            refit = fit.estimate.refit(fit.problem.but(tails=held))
            llf = refit.llf if refit.run.converged else np.nan
            rows.append((name, value, llf, refit.llf_error))
    table = pd.DataFrame(rows, columns=["parameter", "nu", "llf", "error"])
    n_failed = table["llf"].isna().sum()
    if n_failed:
        warn(
            f"At {n_failed} of the values the fit or its likelihood failed, and llf is NaN.",
            ConvergenceWarning,
        )
    return table
