"""How the estimates change when one subject, or one level of any factor, is left out."""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from tlmm.diagnostics.factor_levels import levels_to_leave_out
from tlmm.errors import ConvergenceWarning, ModelError, check_choice, warn
from tlmm.fitting.estimate import Estimate
from tlmm.inference.bootstrap import refit_parameters
from tlmm.inference.fit import Fit
from tlmm.likelihood.problem import Problem, without
from tlmm.likelihood.user_scale import component_slopes, parameters
from tlmm.linalg.arrays import Array, scaled_eigen
from tlmm.numerics.parallel import in_parallel

_BATCH = 2_000_000  # entries of the subjects' information matrices held at once
_MOST_REFITS = 100  # the most subjects for which influence() refits by default


def _n_error_parameters(problem: Problem, theta: Array) -> int:
    """How many the values determine: the rank of the derivatives of the errors' scale matrices."""
    products = np.zeros((len(theta), len(theta)))
    for patterns in problem.windows.patterns:
        is_real = patterns.real[:, :, None] & patterns.real[:, None, :]
        slopes = problem.errors.derivatives(theta, patterns.sets)[:, is_real]
        products += slopes @ slopes.T
    return int((scaled_eigen(products)[0] > 1e-10).sum())


def _loses_a_parameter(problem: Problem, reduced: Problem, theta: Array) -> bool:
    """Whether the values that are left say nothing of some scale, correlation or family's shape."""
    for term, left in zip(problem.terms, reduced.terms, strict=True):
        if left.n_levels < min(2, term.n_levels):
            return True
        columns = left.Z.reshape(left.width, -1)
        if np.linalg.matrix_rank(columns @ columns.T, hermitian=True) < left.width:
            return True
        if left.grouping and left.n_levels == reduced.occasions.row[-1] + 1:
            return True  # with one row a level, effects cannot be told from errors
    n_determined = _n_error_parameters(reduced, theta)
    if n_determined < len(theta) and n_determined < _n_error_parameters(problem, theta):
        return True
    group = problem.tails.group
    group_left = reduced.tails.group
    if group is None or group_left is None:
        return False
    return len(np.unique(group_left)) < len(np.unique(group))


def _refit_without(estimate: Estimate, codes: Array, level: int) -> Array:
    problem = estimate.problem
    reduced = without(problem, codes == level)
    if _loses_a_parameter(problem, reduced, estimate.point.errors):
        return np.full_like(parameters(problem, estimate.point), np.nan)
    return refit_parameters(estimate, reduced)


def _by_refitting(
    estimate: Estimate, codes: Array, n_jobs: int | None, progress: bool | str
) -> Array:
    """A row for each level: `user_scale.parameters` without it, less those with it.

    `codes` holds each value's level. A row is NaN where the rest of the data cannot be fitted.
    """
    refit = partial(_refit_without, estimate, codes)
    refits = in_parallel(refit, range(codes.max() + 1), n_jobs, progress, "influence")
    return np.array(refits) - parameters(estimate.problem, estimate.point)


def _fixed_changes(estimate: Estimate, scores: Array) -> Array:
    """-(J - J_i)^-1 s_i, for each subject's score s_i and its share J_i of the information J."""
    problem, posterior, prior = estimate.problem, estimate.posterior, estimate.objective.prior
    step = max(1, _BATCH // max(len(scores), 1) ** 2)
    batches = [slice(first, first + step) for first in range(0, problem.n_subjects, step)]
    total = sum(posterior.subject_information(batch).sum(axis=0) for batch in batches)
    if prior:
        total = total + prior.fixed_precision(estimate.point)
    root = np.linalg.inv(np.linalg.cholesky(total))
    changes = np.empty(scores.T.shape)
    for batch in batches:
        remaining = root @ (total - posterior.subject_information(batch)) @ root.T
        values, vectors = np.linalg.eigh(remaining)
        values = np.where(values > 1e-9, values, np.nan)  # a subject alone determines an effect
        along_axes = np.einsum("mji,jm->mi", vectors, root @ scores[:, batch]) / values
        changes[batch] = -np.einsum("mij,mj->mi", vectors, along_axes) @ root
    return changes @ problem.units.fixed.T


def _by_one_step(estimate: Estimate) -> Array:
    """The same for each subject from one scoring step.

    It is exact for the fixed effects at known scales and weights.
    """
    problem, point = estimate.problem, estimate.point
    scores = estimate.likelihood.subject_scores(point, with_scales=True)
    centred = scores - scores.mean(axis=1, keepdims=True)  # REML's term belongs to all alike
    in_components = -centred.T @ estimate.expected.matrix @ component_slopes(problem, point)
    return np.hstack([_fixed_changes(estimate, scores[problem.layout.fixed]), in_components])


def cooks_distance(estimate: Estimate, changes: Array) -> Array:
    """The fixed effects' change in the metric of their covariance, divided by their number."""
    p = len(estimate.point.beta)
    standardised = np.linalg.inv(estimate.problem.units.fixed) @ changes[:, :p].T
    return (standardised * np.linalg.solve(estimate.cov_fixed, standardised)).sum(axis=0) / max(
        p, 1
    )


def _reported_changes(fit: Fit, changes: Array) -> Array:
    """Changes in the family's parameters as reported. From infinity to infinity is no change."""
    tails = fit.problem.tails
    before = tails.reported(fit.point.shape)
    after = tails.reported(np.clip(fit.point.shape + changes, *tails.bounds))
    return np.subtract(after, before, np.zeros_like(after), where=after != before)


def influence(
    fit: Fit,
    method: str,
    n_jobs: int | None,
    progress: bool | str,
    groups: Hashable | Sequence[str] | None,
) -> pd.DataFrame:
    check_choice("method", method, ("auto", "exact", "one-step"))
    fit.need_fit("influence()")
    estimate = fit.estimate
    levels = levels_to_leave_out(fit.design, groups)
    subjects = levels.as_subjects(fit.problem)
    if subjects is not None and len(subjects) < 3:
        raise ModelError(
            "influence() needs at least three subjects to leave one out. Name another column with "
            "groups=, or use diagnostics() or contamination()."
        )
    if method == "auto":
        has_many_subjects = subjects is not None and len(subjects) > _MOST_REFITS
        method = "one-step" if has_many_subjects else "exact"
    if method == "exact":
        changes = _by_refitting(estimate, levels.codes, n_jobs, progress)
    elif subjects is None:
        raise ModelError(
            f"method='one-step' needs independent subjects, which the {levels.description} are "
            "not. Use method='exact', with n_jobs=-1 if the refits are slow."
        )
    else:
        changes = _by_one_step(estimate)[subjects]
    n_failed = np.isnan(changes).any(axis=1).sum()
    if n_failed:
        warn(
            f"Without {n_failed} of the {levels.description} the model cannot be fitted. Their "
            "rows hold NaN.",
            ConvergenceWarning,
        )
    changes[:, fit.shapes] = _reported_changes(fit, changes[:, fit.shapes])
    table = pd.DataFrame(changes, levels.labels, fit.names).loc[:, fit.free]
    distance = cooks_distance(estimate, changes)
    table.insert(0, "cooks_distance", distance, allow_duplicates=True)
    return table
