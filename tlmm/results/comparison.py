"""Compares fits by their likelihoods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tlmm.errors import ConvergenceWarning, ModelError, check_count, warn
from tlmm.inference import boundary
from tlmm.inference.bootstrap import null_statistics
from tlmm.results import Results, tails
from tlmm.results.nesting import check_comparable, nesting


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """`method` says where `pvalue` comes from. `pvalue_chi2` is always from the plain chi-square."""

    statistic: float
    df: int
    pvalue: float
    pvalue_chi2: float
    method: str


def named_fits(fits: Mapping[Any, Results] | Sequence[Results]) -> dict[Any, Results]:
    if isinstance(fits, Results):
        fits = [fits]
    named = (
        dict(fits)
        if isinstance(fits, Mapping)
        else {f"Model {k}": fit for k, fit in enumerate(fits, 1)}
    )
    if not named or not all(isinstance(fit, Results) for fit in named.values()):
        raise ModelError("Give a list of fits, or a dict of fits by name.")
    return named


def _warn_unconverged(fits: Mapping[Any, Results]) -> None:
    for name, fit in fits.items():
        if not fit.converged:
            warn(
                f"{name} did not converge, so its likelihood is too low to compare.",
                ConvergenceWarning,
            )


def lrt(
    smaller: Results,
    larger: Results,
    bootstrap: int = 0,
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> LikelihoodRatioTest:
    """The likelihood-ratio test of a model against one that contains it.

    Where the smaller model puts nu at infinity or a scale at zero, `pvalue` is from a mixture of chi-squares.

    Parameters
    ----------
    bootstrap : int
        Take `pvalue` from this many data sets simulated from the smaller fit.
    seed, n_jobs, progress
        For the bootstrap.

    Examples
    --------
    >>> data, formula = tlmm.datasets.load("orthodont"), "distance ~ age*Sex + (age | Subject)"
    >>> test = tlmm.lrt(tlmm.fit(formula, data, family=tlmm.Normal()), tlmm.fit(formula, data))
    >>> round(test.statistic, 2), test.df
    (15.35, 1)
    """
    check_count("bootstrap", bootstrap, least=0)
    places = check_comparable(smaller, larger)
    if (df := larger.n_params - smaller.n_params) < 0:
        raise ModelError(
            f"The first fit has {smaller.n_params} parameters and the second {larger.n_params}. Give the smaller first."
        )
    _warn_unconverged({"The smaller fit": smaller, "The larger fit": larger})
    statistic, found = 2 * (larger.llf - smaller.llf), nesting(smaller, larger, places)
    if np.isnan(statistic):
        raise ModelError(
            "A log-likelihood cannot be estimated well here. Use wald_test() or conf_int() instead."
        )
    if df == 0:
        warn(
            "The fits have the same number of parameters, so there is no p-value. Use tlmm.compare() for their AIC."
        )
        return LikelihoodRatioTest(statistic, 0, np.nan, np.nan, "none: zero degrees of freedom")
    if found.doubts:
        warn(
            f"The fits may not be nested: check their {' and '.join(found.doubts)}. The p-value holds only if they are."
        )
    elif statistic < -1e-3 - 8 * np.hypot(smaller.llf_error, larger.llf_error):
        warn(
            "The larger fit is lower, so it missed its maximum. Fit it with start= the smaller.",
            ConvergenceWarning,
        )
    statistic = statistic if statistic > 1e-7 else 0.0
    weights = boundary.mixture(df, len(found.boundaries), found.joint)
    pvalue, method = boundary.tail(statistic, weights), f"chi-square({df})"
    if bootstrap:
        for fit in (smaller, larger):
            tails.exact(fit._fit.estimate, "The bootstrap test", "the default p-value")
        null = null_statistics(
            smaller._estimate, larger._estimate, places, bootstrap, seed, n_jobs, progress
        )
        count = int(np.isfinite(null).sum())
        pvalue = float((1 + (null >= statistic - 1e-7).sum()) / (1 + count))
        method = f"parametric bootstrap: {count} replicates, {bootstrap - count} failed"
    elif found.boundaries:
        method = " + ".join(f"{weight:g} chi-square({k})" for k, weight in weights.items())
        method += f", a mixture for the boundary of {', '.join(found.boundaries)}"
        method += (
            " (conservative)"
            if found.joint
            else " (approximate)"
            if len(found.boundaries) > 1
            else ""
        )
    return LikelihoodRatioTest(statistic, df, pvalue, boundary.tail(statistic, {df: 1.0}), method)


def compare(fits: Mapping[Any, Results] | Sequence[Results]) -> pd.DataFrame:
    """A row for each fit: ``llf, n_params, aic, bic, bic_subjects`` and ``delta_aic``.

    Like `lrt`, it refuses fits whose likelihoods cannot be compared. With `IndependentT` there is a column
    `llf_error` too.
    """
    named = named_fits(fits)
    for fit in named.values():
        check_comparable(next(iter(named.values())), fit)
    _warn_unconverged(named)
    columns = ["llf", "n_params", "aic", "bic", "bic_subjects", "llf_error"]
    table = pd.DataFrame(
        [[getattr(fit, name) for name in columns] for fit in named.values()],
        pd.Index(list(named)),
        columns,
    )
    table.insert(5, "delta_aic", table["aic"] - table["aic"].min())
    return table if table["llf_error"].any() else table.drop(columns="llf_error")
