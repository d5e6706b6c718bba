"""The start and the CM-steps of Monte Carlo ECM. See `likelihood.latent` for the notation.

The weights are integrated out of every statistic, so only the effects bring Monte Carlo error.
"""

from collections.abc import Sequence

import numpy as np

from tlmm.algorithms.driver import Settings, run
from tlmm.algorithms.newton import Newton
from tlmm.algorithms.papers.staudenmayer.latent import (
    ONE,
    Centring,
    Latent,
    LatentModel,
    shape_slopes,
    weights_of,
)
from tlmm.algorithms.starts import moment_start, robust_spread
from tlmm.families.student import KAPPA, STUDENT
from tlmm.families.tails import NORMAL
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.rowwise import make_solver
from tlmm.linalg.arrays import Array


def robust_effects(latent: Latent) -> tuple[list[Array], Array]:
    """Effects that outlying rows have not dragged, by reweighting from zero, and their residuals."""
    effects, residuals = [], latent.marginal
    for _ in range(6 if latent.terms else 0):
        root = np.sqrt(weights_of(residuals / max(robust_spread(residuals), 1), 0.3))
        effects = make_solver(latent.model.problem, latent.weighted_terms(root)).solve(
            (latent.marginal * root)[None]
        )
        residuals = latent.residuals(effects, 1)[0]
    return effects, residuals


def deterministic_start(model: LatentModel) -> Point:
    """The normal fit to data whose outlying rows have been pulled in."""
    problem = model.problem
    point = moment_start(problem, robust=True)
    for _ in range(2):
        latent = Latent(model, model.pack(point))
        residuals = robust_effects(latent)[1]
        limit = 3 * robust_spread(residuals)
        tamed = problem.y - latent.whitening.undo(residuals - np.clip(residuals, -limit, limit))
        normal = Objective(problem.but(y=tamed, tails=NORMAL))
        fitted = run(
            Newton(), normal, point.but(shape=NORMAL.values), Settings(tol=1e-4, maxiter=30)
        )
        if not fitted.converged:
            break
        least = 0.1 * problem.errors.smallest_root(fitted.point.errors)
        scales = tuple(
            Scale(basis, np.maximum(roots, least)) for basis, roots in fitted.point.scales
        )
        point = fitted.point.but(scales=scales, shape=problem.tails.values)
    return point


def _fixed_step(
    latent: Latent, effects: list[Array], residuals: Array, weights: Array, shifts: Sequence[Array]
) -> tuple[Array, Array]:
    """Weighted least squares for beta, with the effects shifting to absorb what they can, in place."""
    X = latent.X
    for term, shift in zip(latent.terms, shifts, strict=False):
        X = X - term.expand(shift)
    gram, pull = X @ (X * weights.mean(axis=0)).T, X @ (weights * residuals).mean(axis=0)
    for u, shift in zip(effects, shifts, strict=False):
        own = weights_of(u, latent.kappa[1])
        gram += np.einsum("ajl,bjl->ab", shift, shift * own.mean(axis=0))
        pull += np.tensordot(shift, (own * u).mean(axis=0))
    change = np.linalg.solve(gram, pull)
    for k, shift in enumerate(shifts):
        effects[k] = effects[k] - np.tensordot(change, shift, 1)
    return change, residuals - change @ X


def _regression_step(
    latent: Latent, effects: list[Array], residuals: Array, weights: Array
) -> tuple[Array, Array]:
    """Weighted least squares for every L, with u held fixed."""
    lines = np.array(
        [
            term.column(j, u[:, k]).ravel()
            for term, u, entries in zip(
                latent.unscaled, effects, latent.model.layout.terms, strict=True
            )
            for j, k in zip(entries.rows, entries.columns, strict=True)
        ]
    )
    weighted = lines * weights.ravel()
    change = np.linalg.lstsq(weighted @ lines.T, weighted @ residuals.ravel(), rcond=1e-13)[0]
    return change, residuals - (change @ lines).reshape(residuals.shape)


def _standardiser(u: Array, blocks: Sequence[Array], kappa: float, expand: bool) -> Array:
    """The triangular K for which K u is most like independent standard t variables."""
    matrix, weights = np.zeros((u.shape[1],) * 2), weights_of(u, kappa)
    for block in blocks:
        for place, j in enumerate(block):
            earlier = u[:, block[: place + 1]]
            moments = np.einsum("cil,cjl->ij", earlier, earlier * weights[:, j, None])
            count = weights[:, j].sum() if expand else weights[:, j].size
            matrix[j, block[: place + 1]] = np.linalg.inv(np.linalg.cholesky(moments / count))[-1]
    return matrix


def _shape_step(values: Array, kappa: float) -> tuple[float, float]:
    """The mean over chains of the score of 1/nu, and a curvature that is never too small."""
    slopes, count = shape_slopes(values, kappa), values[0].size
    expected = count * STUDENT.information(ONE, kappa).shape[0]
    return slopes.shape.sum() / len(values), max(expected, -slopes.shape_bend.sum() / len(values))


def _bounded(kappa: float, step: float) -> float:
    reach = (kappa + 0.1) / 2
    return float(np.clip(kappa + np.clip(step, -reach, reach), 0, KAPPA.upper) - kappa)


def _error_step(latent: Latent, residuals: Array) -> tuple[Array, float]:
    """One scoring step for the error parameters and their 1/nu together."""
    whitening, kappa, chains = latent.whitening, latent.kappa[0], len(residuals)
    weights, raw, logs = (
        weights_of(residuals, kappa),
        whitening.undo(residuals),
        whitening.diagonal_slopes,
    )
    score = whitening.gradient(chains, (weights * residuals, raw)) / chains
    multipliers = STUDENT.information(ONE, kappa)
    information = (3 * multipliers.scale[0] - 1) * logs @ logs.T
    if len(whitening.band) > 1:
        lagged = np.array(
            [(whitening.slope(a, raw) - line * residuals).ravel() for a, line in enumerate(logs)]
        )
        information += lagged @ (lagged * weights.ravel()).T / chains
    inverse, change = np.linalg.pinv(information, hermitian=True), 0.0
    if latent.model.problem.tails.free[0]:
        shared, (pull, own) = (
            -2 * multipliers.cross[0] * logs.sum(axis=1),
            _shape_step(residuals, kappa),
        )
        change = _bounded(
            kappa, (pull - shared @ inverse @ score) / (own - shared @ inverse @ shared)
        )
        score = score - shared * change
    step = inverse @ score
    return step / max(1, np.abs(step).max()), change


def maximise(
    latent: Latent, effects: Sequence[Array], residuals: Array, centring: Centring | None
) -> tuple[Array, list[Array]]:
    """The next parameters, and the draws that go with them. Without `centring`, nothing is expanded."""
    model, layout, vector, effects = (
        latent.model,
        latent.model.layout,
        latent.vector.copy(),
        list(effects),
    )
    free, weights = model.problem.tails.free, weights_of(residuals, latent.kappa[0])
    change, residuals = _fixed_step(
        latent, effects, residuals, weights, centring.fixed if centring else []
    )
    vector[layout.fixed] += change
    if centring and effects:
        change, residuals = _regression_step(latent, effects, residuals, weights)
        vector[layout.random] += change
    for k, (lower, entries) in enumerate(zip(model.lowers(vector), layout.terms, strict=True)):
        matrix = _standardiser(effects[k], model.terms[k].blocks, latent.kappa[1], bool(centring))
        effects[k] = matrix @ effects[k]
        vector[entries.part] = (lower @ np.linalg.inv(matrix))[entries.rows, entries.columns]
    change, in_kappa = _error_step(latent, residuals)
    vector[layout.errors] += change
    if free[0]:
        vector[layout.shapes.start] += in_kappa
    if free[1]:
        pull, own = _shape_step(
            np.hstack([u.reshape(len(u), -1) for u in effects]), latent.kappa[1]
        )
        vector[-1] += _bounded(latent.kappa[1], pull / own)
    return vector, effects
