"""How the responses relate to each other and to their own past."""

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tlmm.covariance import AR
from tlmm.covariance.error_model import Occasions
from tlmm.design.design import Design
from tlmm.design.newdata import encoding as new
from tlmm.design.newdata.reference_grid import time_grid
from tlmm.errors import ModelError, check_alpha, suggestion, warn
from tlmm.inference.parameters.regression import Regression
from tlmm.inference.prediction.marginal import response_correlations
from tlmm.inference.tests import wald
from tlmm.inference.tests.autocorrelation import score_statistic
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.support import Feature
from tlmm.likelihood.user_scale import to_point
from tlmm.results.diagnostics.series import named_factor
from tlmm.results.fit import Fit
from tlmm.results.parameters import fixed_effects


@dataclass(frozen=True, repr=False)
class ScoreTest:
    """A score test, with a chi-square law on `df` degrees of freedom."""

    statistic: float
    df: int
    pvalue: float

    def __repr__(self) -> str:
        return f"Score test: chi-square({self.df}) = {self.statistic:.2f}, p = {self.pvalue:.2g}."


def _with_covariates_of(fit: Fit, design: Design) -> Problem:
    """The problem of another design on the same rows, with fitted() as this fit left it."""
    if fit.problem.fitted_covariates is None:
        return design.problem
    position = np.empty(design.y.shape, int)
    position[fit.design.response, fit.design.value_rows] = np.arange(fit.problem.n_values)
    covariates = fit.problem.occasions.take(position[design.response, design.value_rows]).covariates
    assert covariates is not None
    errors = replace(design.problem.errors, covariate_units=fit.problem.errors.covariate_units)
    return design.problem.but(errors=errors, fitted_covariates=None).with_covariates(covariates)


def _warn_of_few_neighbours(occasions: Occasions, time: Any) -> None:
    """At phi = 0 the score comes only from rows that are one step apart."""
    gaps = np.diff(occasions.time)[np.diff(occasions.block) == 0]
    share = np.mean(gaps[gaps > 0] == 1)
    if share < 0.5:
        warn(
            f"Only {share:.0%} of successive rows are one step of {time!r} apart. The score test "
            f"sees no others, and may miss a strong correlation. Use check(time={time!r})."
        )


def autocorrelation_test(
    fit: Fit, time: Any, step: float | None, groups: Hashable | None
) -> ScoreTest:
    fit.need_fit("The score test")
    fit.design.support.require(Feature.AUTOCORRELATION)
    if fit.design.options.correlation is not None or fit.prior is not None:
        raise ModelError(
            "The score test starts from a fit with no correlation and no prior. Use tlmm.lrt()."
        )
    design = copy(fit.design)
    if groups is not None:
        design.options = replace(design.options, groups=tuple(named_factor(design, groups).columns))
    problem = _with_covariates_of(fit, design.with_correlation(AR(1, time=time, step=step)))
    null = to_point(problem, replace(fit.values, serial=np.zeros(1)))
    statistic = score_statistic(Objective(problem, fit.reml), null)
    if np.isnan(statistic):
        raise ModelError(
            f"The data hold no information on the correlation at one lag of {time!r}. Give the "
            "spacing of the visits with step=, use fewer random effects, or use "
            f"check(time={time!r})."
        )
    _warn_of_few_neighbours(problem.occasions, time)
    return ScoreTest(statistic, 1, float(special.chdtrc(1, statistic)))


def conditional(fit: Fit, response: str, se: bool, alpha: float) -> pd.Series | pd.DataFrame:
    check_alpha(alpha)
    design = fit.design
    names = design.responses
    is_plain_regression = not design.terms and not any(design.blueprint.offsets)
    if len(names) < 2:
        raise ModelError("conditional() needs several responses, as in y1 + y2 ~ x.")
    fit.problem.support.require(Feature.JOINT_RESPONSES, method="conditional()")
    if not is_plain_regression:
        raise ModelError(
            "conditional() needs a model with no random term or offset. Use impute() or "
            "marginal_correlation()."
        )
    if response not in names:
        raise ModelError(f"There is no response {response!r}. {suggestion(response, names)}")

    # Each fixed effect is named "response:covariate", and has a place in a matrix of the two.
    stack = design.blueprint.fixed
    response_of = stack.labelled([k for k, _ in stack.pieces])
    bare_names = [
        name[len(names[k]) + 1 :] for name, k in zip(stack.names, response_of, strict=True)
    ]
    covariate_of, covariates = pd.factorize(pd.Index(bare_names))
    target = names.index(response)
    regression = Regression(fit.estimate, np.array([response_of, covariate_of]), target)
    if fit.problem.fitted_covariates is not None:
        warn(
            "Each response's error scale follows its own fitted value, so the regression differs "
            "from row to row. This is the one at typical scales. impute() gives each row's own."
        )
    labels = [*covariates, *(name for name in names if name != response)]
    coefficients = regression.coefficients()
    if not se:
        return pd.Series(coefficients, labels, name=response)

    df = np.full(len(labels), np.inf if fit.df_method == "normal" else regression.df, float)
    # Where rows are correlated, a covariate's own fixed effect may have fewer.
    is_target = response_of == target
    of_fixed = fixed_effects.tidy_columns(fit, alpha)["df"][is_target]
    df[covariate_of[is_target]] = np.minimum(df[covariate_of[is_target]], of_fixed)
    errors = np.sqrt(np.diag(regression.covariance()))
    frame = pd.DataFrame(wald.t_tests(coefficients, errors, df, alpha), labels)
    frame.attrs["tlmm"] = {"kind": "conditional", "alpha": alpha, "notes": []}
    return frame


def marginal_correlation(
    fit: Fit, time: Hashable | None, at: Sequence[float] | Mapping[Hashable, Any] | None
) -> pd.DataFrame:
    design = fit.design
    names = design.responses
    if len(names) < 2:
        raise ModelError(
            "marginal_correlation() needs several responses, as in "
            "y1 + y2 ~ time + (time | subject)."
        )
    fit.problem.support.require(Feature.JOINT_RESPONSES, method="marginal_correlation()")
    grid, index = time_grid(design, time, at)
    needs = new.Needs(errors=True)
    rows, _ = new.read_rows(design, grid, needs)
    correlations = response_correlations(fit.estimate, new.encode(design, rows, needs))
    pairs = combinations(range(len(names)), 2)
    return pd.DataFrame({f"{names[j]}, {names[k]}": correlations[:, j, k] for j, k in pairs}, index)
