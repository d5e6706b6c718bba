"""Distances, weights and p-values, for each subject or for each row."""

import numpy as np
from scipy import special

from tlmm.algorithms.papers.staudenmayer.latent import weights_of
from tlmm.families.student import STUDENT
from tlmm.inference.estimate import Estimate, ExactEstimate, MonteCarloEstimate
from tlmm.inference.wald import holm
from tlmm.likelihood.rowwise import Conditional, make_solver
from tlmm.linalg.arrays import Array


def _leverages(state: Conditional, stretch: float = 1.0) -> Array:
    """The diagonal of H, the share of each whitened value that the effects take up."""
    terms = [term.with_values(term.Z * np.sqrt(stretch)) for term in state.terms]
    spreads = make_solver(state.problem, terms).covariances(terms)
    parts = [
        term.with_values(term.Z * spread).flat().sum(axis=0)
        for term, spread in zip(terms, spreads, strict=True)
    ]
    return np.sum([np.zeros(state.problem.n_values), *parts], axis=0)


def _part_pvalues(state: Conditional, kappa: Array) -> Array:
    """For the errors' and the effects' distances, each a weighted sum of squares matched to an F in two moments.

    The weights are the eigenvalues of I - H and of H. tr H(I - H) is the slope of tr H in log Psi.
    """
    problem, step = state.problem, 1e-4
    below, first, above = (
        problem.subjects.sum(_leverages(state, np.exp(k * step))) for k in (-1, 0, 1)
    )
    mixed = (above - below) / (2 * step)
    means = np.array([problem.sizes - first, first])
    squares = np.maximum(means - mixed, means**2 / problem.sizes)
    present = means > 1e-8
    means, squares = np.where(present, means, 1), np.where(present, squares, 1)
    tail = special.fdtrc(
        means**2 / squares, 1 / np.maximum(kappa, 1e-9), state.distance_parts / means
    )
    return np.where(present, tail, np.nan)


def _table(
    size: Array, parts: Array, tau: Array, pvalue: Array, in_parts: Array, alpha: float
) -> dict[str, Array]:
    adjusted, stands_out = holm(pvalue), in_parts < alpha
    return {
        "n": size,
        "distance": parts.sum(axis=0),
        "distance_random": parts[1],
        "distance_error": parts[0],
        "tau": tau[0],
        "tau_lower": tau[1],
        "tau_upper": tau[2],
        "pvalue": pvalue,
        "outlier": adjusted < alpha,
        "pvalue_adjusted": adjusted,
        "pvalue_random": in_parts[1],
        "pvalue_error": in_parts[0],
        "stands_out": np.array(["", "errors", "effects", "both"])[
            stands_out[0] + 2 * stands_out[1]
        ],
    }


def by_subject(estimate: ExactEstimate, alpha: float) -> dict[str, Array]:
    problem, state, shape = estimate.problem, estimate.given_data, estimate.point.shape
    tails, unknown = problem.tails, np.full((2, problem.n_subjects), np.nan)
    tau, limits, in_parts = (
        tails.slopes(state.distance, problem.sizes, shape).weight,
        unknown,
        unknown,
    )
    if tails.is_student:
        kappa = shape[tails.codes(problem.n_subjects)]
        half = (1 / np.where(kappa > 0, kappa, 1) + problem.sizes) / 2
        distinct, back = np.unique(half, return_inverse=True)
        quantiles = special.gammaincinv(distinct, np.array([[alpha / 2], [1 - alpha / 2]]))[:, back]
        limits, in_parts = (
            np.where(kappa > 0, quantiles / half * tau, 1.0),
            _part_pvalues(state, kappa),
        )
    pvalue = tails.tail(state.distance, problem.sizes, shape)
    return _table(
        problem.sizes, state.distance_parts, np.vstack([tau, limits]), pvalue, in_parts, alpha
    )


def _row_weights(estimate: MonteCarloEstimate, alpha: float) -> Array:
    """The mean weight, and quantiles of weights drawn to go with the kept draws of the effects."""
    latent, draws, n = estimate.latent, estimate.posterior.draws, estimate.problem.n_values
    if not (kappa := latent.kappa[0]):
        return np.ones((3, n))
    half, probabilities = (1 / kappa + 1) / 2, np.array([alpha / 2, 1 - alpha / 2])
    if not draws:
        limits = (
            special.gammaincinv(half, probabilities[:, None]) / half * estimate.posterior.weights
        )
    else:
        chosen = np.linspace(0, len(draws[0]) - 1, int(np.clip(10_000_000 // n, 100, 4000))).astype(
            int
        )
        tau = weights_of(latent.residuals([u[chosen] for u in draws], len(chosen)), kappa)
        tau *= np.random.default_rng(0).standard_gamma(half, tau.shape) / half
        limits = np.quantile(tau, probabilities, axis=0)
    return np.vstack([estimate.posterior.weights, limits])


def by_row(estimate: Estimate, alpha: float) -> dict[str, Array]:
    """For the row-level t, and for normal models that have no subjects, whose residuals are studentised."""
    problem, size = estimate.problem, np.ones(estimate.problem.n_values, int)
    distance = problem.whitening(estimate.point.errors).apply(estimate.residuals) ** 2
    if isinstance(estimate, MonteCarloEstimate):
        tau = _row_weights(estimate, alpha)
    else:
        assert isinstance(estimate, ExactEstimate)
        distance, tau = (
            distance / np.maximum(1 - _leverages(estimate.given_data), 1e-12),
            np.ones((3, len(size))),
        )
    pvalue = STUDENT.tail(distance, size, estimate.point.shape[0])
    return _table(
        size,
        np.array([distance, 0 * distance]),
        tau,
        pvalue,
        np.array([pvalue, pvalue * np.nan]),
        alpha,
    )
