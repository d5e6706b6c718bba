"""One joint draw of the effects and the censored values given the data, by Gibbs sampling.

In turn: the weights given the errors and effects, each censored value from a truncated normal, and
all the effects together from their normal law (Chib, 1992).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from tlmm.families.row_tails import RowTails
from tlmm.families.rows.student_rows import StudentRows
from tlmm.families.rows.tail_areas import TailArea, limit_of_area
from tlmm.likelihood.integrated.row_posterior import IntegratedPosterior
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Posterior
from tlmm.likelihood.whitened import WhitenedModel, make_solver
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Term

_FEWEST_SWEEPS = 150
_MOST_SWEEPS = 5000


def _n_sweeps(terms: list[Term], is_censored: Array) -> int:
    """An effect whose rows are all censored walks, by steps whose variance is 1 / sum(c^2)."""
    sums = [term.map(np.square).collect(1.0 * is_censored).max() for term in terms]
    return int(min(_FEWEST_SWEEPS + 8 * max(sums, default=0), _MOST_SWEEPS))


def _gamma(
    rng: np.random.Generator, kappa: Array | float, count: Array | int, squares: Array
) -> Array:
    """Gamma((nu + count)/2, rate (nu + squares)/2), which is 1 for the normal."""
    nu = 1 / np.maximum(kappa, 1e-14)
    return rng.gamma((nu + count) / 2, 2 / (nu + squares))


def _weights(
    problem: Problem, point: Point, errors: Array, effects: list[Array], rng: np.random.Generator
) -> tuple[Array, list[Array]]:
    """Of each row and of each standardised effect."""
    if isinstance(problem.tails, RowTails):
        density = problem.tails.errors(point.shape)
        assert isinstance(density, StudentRows)
        inverse_nu = problem.tails.effects(point.shape).inverse_nu
        of_effects = [_gamma(rng, inverse_nu, 1, u**2) for u in effects]
        return _gamma(rng, density.inverse_nu, 1, errors**2), of_effects
    count, squares = 1.0 * problem.sizes, problem.subjects.sum(errors**2)
    for owner, u in zip(problem.owners, effects, strict=True):
        count = count + len(u) * np.bincount(owner.codes)
        squares = squares + owner.sum((u**2).sum(axis=0))
    tau = _gamma(rng, point.shape[problem.tails.codes(problem.n_subjects)], count, squares)
    pairs = zip(problem.owners, effects, strict=True)
    of_effects = [np.tile(owner.broadcast(tau), (len(u), 1)) for owner, u in pairs]
    return problem.subjects.broadcast(tau), of_effects


def _effects(
    problem: Problem,
    terms: list[Term],
    marginal: Array,
    weights: Array,
    priors: list[Array],
    rng: np.random.Generator,
) -> list[Array]:
    """Their mean given data and priors that have had noise added is a draw from their law."""
    if not terms:
        return []
    noisy = weights * marginal + np.sqrt(weights) * rng.standard_normal(len(weights))
    right = [
        (term.collect(noisy) + np.sqrt(prior) * rng.standard_normal(prior.shape))[None]
        for term, prior in zip(terms, priors, strict=True)
    ]
    return [u[0] for u in make_solver(problem, terms, weights, priors).solve_effects(right)]


class Draw(NamedTuple):
    """In standardised units."""

    effects: list[Array]  # each term's b
    beyond_limits: Array  # each value less its limit, and zero for one that was observed


def _from_normal_approximation(posterior: IntegratedPosterior, rng: np.random.Generator) -> Draw:
    """For a density that is no scale mixture of normals, and so has no weights to draw."""
    q, problem = posterior.q, posterior.problem
    priors = [np.ones(mean.shape) for mean in q.means] if q.priors is None else q.priors
    priors = [np.maximum(prior, 0.01) for prior in priors]
    weights = np.maximum(q.weights, 0)
    noise = _effects(problem, q.model.terms, np.zeros(problem.n_values), weights, priors, rng)
    effects = [mean + u for mean, u in zip(posterior.means, noise, strict=True)]
    beyond = np.zeros(problem.n_values)
    if problem.censored is not None:
        rows, table = np.flatnonzero(problem.censored), posterior.density.tails
        limits, side = q.model.residuals(effects)[rows], problem.censored[rows]
        log_area = TailArea(table, limits, side).log - rng.standard_exponential(len(rows))
        beyond[rows] = limit_of_area(table, log_area, side) - limits
    effects = [factor @ u for factor, u in zip(posterior.factors, effects, strict=True)]
    return Draw(effects, q.model.whitening.undo(beyond))


def draw(problem: Problem, point: Point, posterior: Posterior, rng: np.random.Generator) -> Draw:
    if isinstance(posterior, IntegratedPosterior) and not isinstance(
        posterior.density, StudentRows
    ):
        return _from_normal_approximation(posterior, rng)
    censoring = np.zeros(problem.n_values) if problem.censored is None else problem.censored
    rows = np.flatnonzero(censoring)
    side = censoring[rows]
    model = WhitenedModel(problem, point.beta, point.errors, posterior.factors)
    terms, limits, whitening = model.terms, model.marginal, model.whitening
    marginal = limits + whitening.apply(posterior.beyond_limits())
    effects = [
        np.linalg.pinv(factor, 1e-6) @ b
        for factor, b in zip(posterior.factors, posterior.effects, strict=True)
    ]
    for _ in range(_n_sweeps(terms, censoring != 0)):
        explained = limits - model.residuals(effects)
        weights, priors = _weights(problem, point, marginal - explained, effects, rng)
        root = np.sqrt(weights[rows])
        log_area = special.log_ndtr(side * (limits - explained)[rows] * root)
        truncated = special.ndtri_exp(log_area - rng.standard_exponential(len(rows)))
        marginal[rows] = explained[rows] + side * truncated / root
        effects = _effects(problem, terms, marginal, weights, priors, rng)
    effects = [factor @ u for factor, u in zip(posterior.factors, effects, strict=True)]
    return Draw(effects, whitening.undo(marginal - limits))
