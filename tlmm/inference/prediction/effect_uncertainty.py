"""The uncertainty of the predicted random effects, in the user's units."""

import numpy as np
from scipy import linalg

from tlmm.families.skew_t import HALF_NORMAL_VARIANCE
from tlmm.fitting.estimate import Estimate
from tlmm.inference.prediction.predict import limits
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Uncertainty
from tlmm.likelihood.skewed.skewed_posterior import SkewedPosterior
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Grouping, Term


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


def roots(estimate: Estimate) -> list[Array]:
    """The root of each effect's scale given the data."""
    weights = _level_weights(estimate)
    return [np.sqrt(_scales(estimate, k) / weight) for k, weight in enumerate(weights)]


def _of_one_effect(estimate: Estimate, k: int, column: int) -> Uncertainty:
    problem, posterior = estimate.problem, estimate.posterior
    rows = _selectors(problem, k, problem.units.random[k][column])
    scale = np.maximum(posterior.effect_scale(rows), 0)
    zeros, none = np.zeros(len(scale)), np.zeros((0, len(scale)))
    subject = problem.owners[k].codes
    skew = posterior.loading(rows) if isinstance(posterior, SkewedPosterior) else 0.0
    return Uncertainty(zeros, scale, none, none, subject, 0 * subject, skew=skew)


def intervals(estimate: Estimate, k: int, column: int, alpha: float) -> Array:
    """For one effect of term k: the scale that the data explain, and its limits less its mean."""
    uncertainty = _of_one_effect(estimate, k, column)
    factor = estimate.point.unskewed(HALF_NORMAL_VARIANCE).scales[k].factor
    loadings = estimate.problem.units.random[k][column] @ factor
    explained = loadings @ loadings - uncertainty.effects
    return np.vstack([explained, limits(estimate, uncertainty, alpha)[1:]])


def _of_skewness(estimate: Estimate, posterior: SkewedPosterior) -> Array:
    """What the subjects' half-t variables add to the effects' joint scale."""
    problem = estimate.problem
    roots = np.diag(np.sqrt(posterior.spread / posterior.subject_weights()))
    parts = zip(problem.units.random, posterior.loadings, problem.owners, strict=True)
    slopes = np.hstack(
        [
            owner.broadcast(roots) * of_effect
            for transform, loadings, owner in parts
            for of_effect in transform @ loadings
        ]
    )
    return slopes.T @ slopes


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
    if isinstance(posterior, SkewedPosterior):
        joint[p:, p:] += _of_skewness(estimate, posterior)
    return joint
