"""What a run of the sampler at fixed parameters shows: Louis's information, and the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tlmm.algorithms.papers.staudenmayer.gibbs import sweep
from tlmm.algorithms.papers.staudenmayer.latent import Centring, Latent, weights_of
from tlmm.linalg.arrays import Array

_KEPT_NUMBERS = 8_000_000  # of the draws of the effects
_HESSIAN_NUMBERS = 250_000  # rows times draws, on which the complete-data Hessian is averaged


@dataclass(frozen=True, eq=False)
class Posterior:
    vector: Array
    score: Array
    information: Array
    draws: list[Array]  # of the standardised effects
    means: list[Array]
    sensitivity: list[Array]  # how far each mean falls for a unit of beta
    weights: Array  # E[tau] of each row
    curvature: Array  # E[-d2 log density] of each row


def mean_curvature(values: Array, kappa: float) -> Array:
    weights = weights_of(values, kappa)
    return (weights * (1 - 2 * kappa / (1 + kappa) * weights * values**2)).mean(axis=0)


def _complete_hessian(
    latent: Latent, draws: Sequence[Array], count: int, centring: Centring
) -> Array:
    def score(change: Array) -> Array:
        moved, effects = (
            Latent(latent.model, latent.vector + change),
            latent.following(draws, change, centring),
        )
        return moved.scores(effects, moved.residuals(effects, count), centring).mean(axis=0)

    layout = latent.model.layout
    steps = np.full(layout.size, 1e-6)
    steps[: layout.random.stop] *= latent.model.problem.errors.smallest_root(
        latent.vector[layout.errors]
    )
    here = score(0 * steps)
    hessian = np.array([(score(change) - here) / change.sum() for change in np.diag(steps)])
    return (hessian + hessian.T) / 2


def explore(
    latent: Latent,
    effects: Sequence[Array],
    chains: int,
    sweeps: int,
    rng: np.random.Generator,
    warm_up: int = 5,
) -> Posterior:
    """The information is the complete data's, less the variance of their score."""
    centring, residuals, n = (
        latent.centring(),
        latent.residuals(effects, chains),
        latent.model.problem.n_values,
    )
    for _ in range(warm_up):
        effects, residuals = sweep(latent, effects, residuals, rng)
    every = 1 + sweeps * sum(u.size for u in effects) // _KEPT_NUMBERS
    fixed, scores, kept, rows = latent.model.layout.fixed, [], [], np.zeros((2, n))
    means, together = (
        [np.zeros(u.shape[1:]) for u in effects],
        [np.zeros_like(shift) for shift in centring.fixed],
    )
    for done in range(sweeps):
        effects, residuals = sweep(latent, effects, residuals, rng)
        scores.append(latent.scores(effects, residuals, centring))
        rows += (
            weights_of(residuals, latent.kappa[0]).mean(axis=0),
            mean_curvature(residuals, latent.kappa[0]),
        )
        for mean, total, u in zip(means, together, effects, strict=True):
            mean += u.mean(axis=0) / sweeps
            total += np.tensordot(scores[-1][:, fixed], u, (0, 0)) / (sweeps * chains)
        if done % every == 0:
            kept.append(effects)
    draws, score = (
        [np.concatenate(term) for term in zip(*kept, strict=True)],
        np.concatenate(scores),
    )
    count = min(len(kept) * chains, max(16, _HESSIAN_NUMBERS // n))
    chosen = np.linspace(0, len(kept) * chains - 1, count).astype(int)
    hessian = _complete_hessian(latent, [u[chosen] for u in draws], count, centring)
    missing = np.atleast_2d(np.cov(score.T, bias=True))
    sensitivity = [
        shift - total + score.mean(axis=0)[fixed, None, None] * mean
        for shift, total, mean in zip(centring.fixed, together, means, strict=True)
    ]
    return Posterior(
        latent.vector,
        score.mean(axis=0),
        -hessian - missing,
        draws,
        means,
        sensitivity,
        *rows / sweeps,
    )
