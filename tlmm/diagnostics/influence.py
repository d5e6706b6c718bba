"""How the estimates change when one subject is left out."""

from functools import partial

import numpy as np

from tlmm.inference.estimate import Estimate, ExactEstimate
from tlmm.inference.resampling import in_parallel, refit_parameters
from tlmm.likelihood.values import component_slopes, parameters
from tlmm.linalg.arrays import Array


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


def one_step(estimate: ExactEstimate) -> Array:
    """The same from one scoring step. For the fixed effects it is exact at known scales and weights."""
    problem, state, point = estimate.problem, estimate.given_data, estimate.point
    layout, tails = problem.layout, problem.tails
    slopes = tails.slopes(state.distance, problem.sizes, point.shape)
    distance_slopes = state.derivatives(slopes.weight, None, True).distance_slopes
    assert distance_slopes is not None
    scores = np.zeros((layout.size, problem.n_subjects))
    scores[: layout.errors.stop] = -distance_slopes * slopes.weight / 2
    scores[layout.scales] -= state.subject_traces() / 2
    scores[layout.shapes] = slopes.shape * (
        tails.codes(problem.n_subjects) == np.flatnonzero(tails.free)[:, None]
    )
    rest = scores - scores.mean(axis=1, keepdims=True)  # REML's term belongs to all subjects alike
    in_components = -rest.T @ estimate.expected.matrix @ component_slopes(problem, point)

    own = state.fixed_informations() * slopes.weight[:, None, None]
    total = own.sum(axis=0) + (
        estimate.objective.prior.fixed_precision(point) if estimate.objective.prior else 0
    )
    root = np.linalg.inv(np.linalg.cholesky(total))
    values, vectors = np.linalg.eigh(root @ (total - own) @ root.T)
    values = np.where(values > 1e-9, values, np.nan)  # a subject that alone determines an effect
    pull = np.einsum("mji,jm->mi", vectors, root @ scores[layout.fixed]) / values
    return np.hstack(
        [-np.einsum("mij,mj->mi", vectors, pull) @ root @ problem.units.fixed.T, in_components]
    )


def cooks_distance(estimate: Estimate, changes: Array) -> Array:
    """The fixed effects' change in the metric of their covariance, divided by their number."""
    p = len(estimate.point.beta)
    standardised = np.linalg.inv(estimate.problem.units.fixed) @ changes[:, :p].T
    return (standardised * np.linalg.solve(estimate.cov_fixed, standardised)).sum(axis=0) / max(
        p, 1
    )
