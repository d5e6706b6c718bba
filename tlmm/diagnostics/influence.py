"""How the estimates change when one subject is left out."""

from functools import partial

import numpy as np

from tlmm.inference.estimate import Estimate
from tlmm.inference.resampling import in_parallel, refit_parameters
from tlmm.likelihood.values import component_slopes, parameters
from tlmm.linalg.arrays import Array

_BATCH = 2_000_000  # entries of the subjects' information matrices held at once


def _without(estimate: Estimate, subject: int) -> Array:
    return refit_parameters(
        estimate, estimate.problem.take(np.delete(np.arange(estimate.problem.n_subjects), subject))
    )


def exact(estimate: Estimate, n_jobs: int | None, progress: bool | str) -> Array:
    """A line for each subject: `values.parameters` without it, less those with it."""
    refits = in_parallel(
        partial(_without, estimate),
        range(estimate.problem.n_subjects),
        n_jobs,
        progress,
        "influence",
    )
    return refits - parameters(estimate.problem, estimate.point)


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
        without = root @ (total - posterior.subject_information(batch)) @ root.T
        values, vectors = np.linalg.eigh(without)
        values = np.where(values > 1e-9, values, np.nan)  # a subject alone determines an effect
        along_axes = np.einsum("mji,jm->mi", vectors, root @ scores[:, batch]) / values
        changes[batch] = -np.einsum("mij,mj->mi", vectors, along_axes) @ root
    return changes @ problem.units.fixed.T


def one_step(estimate: Estimate) -> Array:
    """The same from one scoring step, exact for the fixed effects at known scales and weights."""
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
