"""`conditional` and `marginal_correlation`: how several responses relate to each other."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from tlmm.design.newdata import encoding as new
from tlmm.design.newdata.reference_grid import time_grid
from tlmm.design.newdata.targets import Targets
from tlmm.errors import ModelError, check_alpha, refuse_alpha, suggestion, warn
from tlmm.fitting.estimate import Estimate
from tlmm.inference import wald
from tlmm.inference.fit import Fit
from tlmm.likelihood.support import Feature
from tlmm.likelihood.user_scale import component_kinds, components
from tlmm.linalg.arrays import Array
from tlmm.numerics.differences import jacobian


def _delta_method(function: Callable[[Array], Array], at: Array, covariance: Array) -> Array:
    se = np.sqrt(np.diag(covariance))
    slopes = jacobian(function, at, 1e-5 * np.where(se > 0, se, 1))
    return slopes.T @ covariance @ slopes


@dataclass(frozen=True, eq=False)
class Regression:
    """Of `response` on the covariates and then on the other responses, in the user's units.

    `positions` holds the response and the covariate of each fixed effect.
    """

    estimate: Estimate
    positions: Array
    response: int

    @property
    def _n_others(self) -> int:
        return self.estimate.problem.errors.n_responses - 1

    def _sigma(self, values: Array) -> Array:
        """From the components. Each response is at the mean of its variance covariates."""
        problem = self.estimate.problem
        count, kinds = problem.errors.n_responses, component_kinds(problem)
        sigma = np.zeros((count, count))
        for kind, value in zip(kinds, values, strict=True):
            if kind.kind == "sigma":
                sigma[kind.row, kind.column] = sigma[kind.column, kind.row] = value
        if problem.fitted_covariates is None:  # any other multiplier is common to a row's responses
            return sigma
        assert problem.occasions.covariates is not None
        slopes = values[[kind.kind == "coefficient" for kind in kinds]]
        logs = slopes * problem.errors.covariate_units.spread @ problem.occasions.covariates
        response = problem.occasions.cell % count
        roots = np.exp(np.bincount(response, logs) / np.bincount(response) / 2)
        return sigma * roots * roots[:, None]

    def _at(self, beta: Array, values: Array) -> Array:
        """The slopes on the other responses are Sigma_oo^-1 Sigma_or."""
        sigma = self._sigma(values)
        means = np.zeros((len(sigma), self.positions[1].max() + 1))
        means[self.positions[0], self.positions[1]] = beta
        others = np.arange(len(sigma)) != self.response
        slopes = np.linalg.solve(sigma[np.ix_(others, others)], sigma[others, self.response])
        return np.concatenate([means[self.response] - slopes @ means[others], slopes])

    def _estimates(self) -> tuple[Array, Array]:
        problem, point = self.estimate.problem, self.estimate.point
        return problem.units.beta(point.beta), components(problem, point)

    def coefficients(self) -> Array:
        return self._at(*self._estimates())

    @property
    def _n_rows(self) -> int:
        """Those in which the response was observed."""
        problem = self.estimate.problem
        return int((problem.occasions.cell % problem.errors.n_responses == self.response).sum())

    @property
    def df(self) -> int:
        """The residual degrees of freedom, as in least squares."""
        return max(self._n_rows - int(self.positions[1].max() + 1) - self._n_others, 1)

    def covariance(self) -> Array:
        """By the delta method. After REML it is scaled to that of least squares on complete data.

        REML has allowed for the covariates, but not for the slopes on the other responses.
        """
        estimate, (beta, values) = self.estimate, self._estimates()
        cov_beta = estimate.problem.units.cov_beta(estimate.cov_fixed)
        from_beta = _delta_method(lambda at: self._at(at, values), beta, cov_beta)
        from_sigma = _delta_method(lambda at: self._at(beta, at), values, estimate.cov_components)
        if not estimate.objective.reml:
            return from_beta + from_sigma
        return ((self.df + self._n_others) * from_beta + self._n_rows * from_sigma) / self.df


def response_correlations(estimate: Estimate, targets: Targets) -> Array:
    """For each occasion, the correlation matrix of Z Psi Z' + Sigma over its responses."""
    errors = estimate.problem.errors
    r = errors.n_responses
    targets = targets.settled(estimate.point.beta, estimate.effects)
    scale = errors.matrices(estimate.point.errors, targets.occasions.in_sets(r))
    scale = scale / targets.root_weight[::r, None, None] ** 2
    for term, psi in zip(targets.unseen_terms, estimate.point.scales, strict=True):
        assert term is not None
        loadings = term.times(psi.factor).Z.reshape(term.width, -1, r)
        scale = scale + np.einsum("qnj,qnk->njk", loadings, loadings)
    diagonal = np.diagonal(scale, axis1=1, axis2=2)
    return scale / np.sqrt(diagonal[:, :, None] * diagonal[:, None, :])


def conditional(fit: Fit, response: str, se: bool, alpha: float) -> pd.Series | pd.DataFrame:
    check_alpha(alpha)
    if not se:
        refuse_alpha(alpha, "pass se=True")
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
    of_fixed = wald.tidy_columns(fit, alpha)["df"][is_target]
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
