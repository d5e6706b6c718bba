"""The random effects given the data, and their uncertainty."""

import numpy as np
import pandas as pd
from scipy import linalg

from tlmm.design.design import Design
from tlmm.errors import ModelError
from tlmm.fitting.estimate import Estimate
from tlmm.formula.blueprint import Stack
from tlmm.inference.fit import Fit
from tlmm.inference.labels import by_level
from tlmm.inference.new_values import limits
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Uncertainty
from tlmm.likelihood.user_scale import without_skew
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Grouping, Term

_LARGEST_JOINT = 3000


def user_effects(estimate: Estimate) -> list[Array]:
    """The mean of each term's random effects given the data, in the user's units."""
    transforms = estimate.problem.units.random
    return [transform @ b for transform, b in zip(transforms, estimate.effects, strict=True)]


def _level_weights(estimate: Estimate) -> list[Array]:
    """For each term, the expected weight of each level's subject."""
    weights = estimate.posterior.subject_weights()
    return [owner.broadcast(weights) for owner in estimate.problem.owners]


def _selectors(problem: Problem, k: int, combination: Array) -> list[Term]:
    """Rows that each pick out, at one level of term k, one combination of its effects."""
    term = problem.terms[k]
    count = term.n_levels
    one_row_each = np.zeros(count, int)
    if term.grouping is not None:
        one_row_each[term.grouping.codes] = np.arange(problem.n_values)
    rows = [other.take(one_row_each).map(np.zeros_like) for other in problem.terms]
    design = np.repeat(combination[:, None], count, axis=1)
    single_rows = Term(design, Grouping(np.arange(count), count), term.blocks)
    rows[k] = single_rows if term.grouping else single_rows.spelled_out()
    return rows


def _scales(estimate: Estimate, k: int) -> Array:
    """The scale of each of term k's effects, yet to be divided by its subject's weight."""
    problem, posterior = estimate.problem, estimate.posterior
    scales = [
        posterior.effect_scale(_selectors(problem, k, combination))
        for combination in problem.units.random[k]
    ]
    return np.maximum(scales, 0)


def _roots(estimate: Estimate) -> list[Array]:
    """The root of each effect's scale given the data."""
    weights = _level_weights(estimate)
    return [np.sqrt(_scales(estimate, k) / weight) for k, weight in enumerate(weights)]


def _of_one_effect(estimate: Estimate, k: int, column: int) -> Uncertainty:
    problem, posterior = estimate.problem, estimate.posterior
    rows = _selectors(problem, k, problem.units.random[k][column])
    scale = np.maximum(posterior.effect_scale(rows), 0)
    zeros, none = np.zeros(len(scale)), np.zeros((0, len(scale)))
    subject = problem.owners[k].codes
    skew = posterior.skew_loading(rows)
    return Uncertainty(zeros, scale, none, none, subject, 0 * subject, skew=skew)


def effect_intervals(estimate: Estimate, k: int, column: int, alpha: float) -> Array:
    """For one effect of term k: the scale that the data explain, and its limits less its mean."""
    uncertainty = _of_one_effect(estimate, k, column)
    factor = without_skew(estimate.point, scales=True).scales[k].factor
    loadings = estimate.problem.units.random[k][column] @ factor
    explained = loadings @ loadings - uncertainty.effects
    return np.vstack([explained, limits(estimate, uncertainty, alpha)[1:]])


def joint_covariance(estimate: Estimate) -> Array:
    """Of (estimated beta, predicted b - b), as Henderson's (1975) for the normal model.

    It is the effects' own scale given the data, and what the error in beta adds.
    """
    problem, posterior = estimate.problem, estimate.posterior
    units, p = problem.units, len(estimate.point.beta)
    if not problem.terms:
        return units.cov_beta(estimate.cov_fixed)
    to_user, slopes = [], [units.fixed.T]
    for k, weights in enumerate(_level_weights(estimate)):
        factor = units.random[k] @ posterior.factors[k]
        to_user.append(np.kron(factor, np.diag(weights**-0.5)))
        falls = units.random[k] @ posterior.sensitivity[k]
        slopes.append(-falls.reshape(p, len(factor) * len(weights)))
    in_beta, in_effects = np.hstack(slopes), linalg.block_diag(*to_user)
    joint = in_beta.T @ estimate.cov_fixed @ in_beta
    joint[p:, p:] += in_effects @ posterior.joint_scale() @ in_effects.T
    joint[p:, p:] += posterior.skew_scale()
    return joint


def random_effects(fit: Fit) -> dict[str, pd.DataFrame]:
    return by_level(fit, user_effects(fit.estimate))


def _fingerprints(design: Design, stack: Stack) -> Array:
    """A few numbers for each column, which are equal only for equal columns."""
    columns = stack.build(design.frame, design.value_rows, design.response)
    prints = columns @ np.random.default_rng(0).normal(size=(columns.shape[1], 2))
    return prints if stack.kept is None else prints[stack.kept]


def coefficients(fit: Fit) -> dict[str, pd.DataFrame]:
    """An effect joins the fixed one that has the same column, however the two are spelled."""
    params = fit.params
    of_terms = random_effects(fit)
    fixed = _fingerprints(fit.design, fit.design.blueprint.fixed)
    tables = {}
    for term in fit.design.terms:
        if term.factor is not None:
            own = _fingerprints(fit.design, term.stack)[:, None]
            same = np.argwhere(np.isclose(own, fixed, rtol=1e-12, atol=0).all(axis=2))
            spellings = {term.columns[k]: params.index[j] for k, j in same}
            of_term = of_terms[term.name].rename(columns=spellings)
            names = params.index.union(of_term.columns, sort=False)
            shared = params.reindex(names, fill_value=0.0)
            tables[term.name] = of_term.reindex(columns=names, fill_value=0.0) + shared
    return tables


def random_effects_se(fit: Fit) -> dict[str, pd.DataFrame]:
    return by_level(fit, _roots(fit.estimate))


def random_weights(fit: Fit) -> dict[str, pd.DataFrame]:
    return by_level(fit, fit.estimate.posterior.effect_weights())


def cov_effects(fit: Fit) -> pd.DataFrame:
    count = fit.problem.n_effects
    if count > _LARGEST_JOINT:
        raise ModelError(
            f"There are {count:,} random effects, and cov_effects() is limited to "
            f"{_LARGEST_JOINT:,}. Use random_effects_se, or predict(interval='confidence')."
        )
    names = list(fit.design.fixed_names)
    for label, term in zip(fit.design.terms, fit.problem.terms, strict=True):
        levels = label.factor.labels if label.factor else range(term.n_levels)
        names += [f"{label.name}[{level}]:{column}" for column in label.columns for level in levels]
    return pd.DataFrame(joint_covariance(fit.estimate), names, names)
