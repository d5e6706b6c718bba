"""The autocorrelation of the residuals, beside what the fitted model makes of it.

Predicted random effects take up part of each subject's errors, so even a right model leaves
residuals that are negatively correlated. The reference comes from normal data simulated at the
estimates.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tlmm.data.factors import Factor, factor_of
from tlmm.design.design import Design
from tlmm.design.series import default_factor, named_factor
from tlmm.errors import ModelError, warn
from tlmm.fitting.estimate import Estimate
from tlmm.inference.fit import Fit
from tlmm.likelihood.closed_form.general_kernel import Conditional
from tlmm.likelihood.support import Feature
from tlmm.linalg.arrays import Array

_SIMULATED_VALUES = 2_000_000


def _correlations(estimate: Estimate, tau: Array, values: Array, pairs: Sequence[Array]) -> Array:
    """A row for each set of pairs among `values`.

    It holds their correlation, and that correlation's mean and standard deviation under the model.
    """
    estimate = estimate.symmetric
    problem = estimate.problem
    problem.support.require(Feature.AUTOCORRELATION)
    rng = np.random.default_rng(0)
    state = Conditional(problem, estimate.point)
    count = int(np.clip(_SIMULATED_VALUES // problem.n_values, 30, 500))
    simulated = rng.standard_normal((count, problem.n_values))
    for term in state.terms:
        simulated += term.expand(rng.standard_normal((count, term.width, term.n_levels)))
    observed = state.whitening.apply(estimate.residuals)[values] * np.sqrt(tau)
    residuals = np.vstack([observed, state.split(simulated).residuals[:, values]])
    products = np.array(
        [(residuals[:, first] * residuals[:, second]).mean(axis=1) for first, second in pairs]
    )
    correlations = products / (residuals**2).mean(axis=1)
    return np.column_stack(
        [correlations[:, 0], correlations[:, 1:].mean(axis=1), correlations[:, 1:].std(axis=1)]
    )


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


@dataclass(frozen=True, eq=False)
class Correlogram:
    """The autocorrelation at each lag, and its mean and standard deviation under the fit."""

    factor: str
    lag_name: str
    lags: Array
    correlation: Array
    expected: Array
    sd: Array


def correlogram(
    fit: Fit, values: Array, tau: Array, time: Hashable, lags: int, groups: Hashable | None
) -> Correlogram:
    """Lags count the distinct times if subjects share them, and otherwise a subject's rows."""
    design = fit.design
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
    by_lag = _correlations(fit.estimate, tau, values, list(pairs.values()))
    correlation, expected, sd = np.transpose(by_lag)
    within = "" if factor is None else factor.name
    return Correlogram(within, lag_name, np.array(list(pairs)), correlation, expected, sd)
