"""Where a search begins."""

from contextlib import suppress

import numpy as np

from tlmm.algorithms.algorithm import Stalled
from tlmm.algorithms.newton import approach
from tlmm.errors import ModelError
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.closed_form import qr_kernel
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array, symmetric_root
from tlmm.linalg.terms import Term

_PILOT = 1000  # the fewest subjects in the pilot fit of a large problem


def robust_spread(values: Array) -> float:
    """The median size, scaled to be the standard deviation of normal data."""
    middle = len(values) // 2
    median = float(np.partition(np.abs(values), middle)[middle])
    if median > 1e-14:  # in a problem's units, less is only the rounding of tied values
        return 1.4826 * median
    return float(np.abs(values).mean()) or 1.0


def _spread(values: Array, robust: bool) -> float:
    """The standard deviation about zero, or 1 if there is none."""
    if not len(values):
        return 1.0
    if robust:
        return robust_spread(values)
    return np.sqrt(np.mean(values**2)) or 1.0


def _spreads(residuals: Array, response: Array, count: int, robust: bool) -> Array:
    """The spread of each of `count` responses."""
    if count == 1:
        return np.array([_spread(residuals, robust)])
    return np.array([_spread(residuals[response == k], robust) for k in range(count)])


def _robust_regression(problem: Problem, response: Array) -> tuple[Array, Array, Array]:
    """Beta, residuals and spreads, by least squares with Cauchy weights 1 / (s^2 + e^2)."""
    X = problem.X
    count = problem.errors.n_responses
    beta = np.zeros(len(X))
    residuals = problem.y
    spreads = _spreads(residuals, response, count, robust=True)
    for _ in range(40):
        weighted = X / (spreads[response] ** 2 + residuals**2)
        information = weighted @ X.T
        ridge = np.diag(1e-10 * np.diag(information) + 1e-100)
        beta = beta + np.linalg.solve(information + ridge, weighted @ residuals)
        residuals = problem.y - beta @ X
        before = spreads
        spreads = _spreads(residuals, response, count, robust=True)
        if (spreads > 0.8 * before).all():
            break
    return beta, residuals, spreads


def _moment_variances(term: Term, residuals: Array, spread: Array) -> Array:
    """Each column's psi from E (z'e)^2 = psi (z'z)^2 + sum z^2 s^2, kept clear of zero."""
    assert term.grouping is not None
    squares = term.Z**2
    length, noise = term.grouping.sum(np.array([squares, squares * spread**2]))
    excess = (term.collect(residuals) ** 2 - noise) / np.where(length > 0, length, 1)
    total = np.maximum(excess.sum(axis=1), 0.02 * noise.sum(axis=1))
    return total / np.maximum(length.sum(axis=1), 1e-100)


def moment_start(problem: Problem, robust: bool | None = None) -> Point:
    """Moment estimates of a diagonal Psi: for heavy tails, from a fit that outliers cannot drag."""
    robust = not problem.tails.is_normal if robust is None else robust
    errors = problem.errors
    response = problem.occasions.cell % errors.n_responses
    if robust:
        beta, residuals, spreads = _robust_regression(problem, response)
        limit = 2.5 * spreads[response]
        residuals = np.clip(residuals, -limit, limit)
    else:
        beta = np.zeros(len(problem.X))  # least squares, in the problem's units
        residuals = problem.y
        spreads = _spreads(residuals, response, errors.n_responses, robust=False)

    scales = []
    explained = np.zeros(problem.n_values)
    for term in problem.terms:
        if term.grouping is None:  # a smooth starts large: its zero variance is often a false mode
            psi = np.full(term.width, 10 * spreads.min() ** 2)
        else:
            psi = _moment_variances(term, residuals, spreads[response])
            explained += psi @ term.Z**2
        scales.append(Scale.of(np.diag(np.sqrt(psi)), term.blocks))
    counts = np.maximum(np.bincount(response, None, errors.n_responses), 1)
    mean_explained = np.bincount(response, explained, errors.n_responses) / counts
    sigma = np.maximum(spreads**2 - mean_explained, 0.15 * spreads**2)
    theta = errors.pack(np.diag(sigma), np.ones(errors.n_levels), errors.serial_start)
    return Point(beta, tuple(scales), theta, problem.tails.values, np.zeros(problem.n_skews))


def default_start(objective: Objective) -> Point:
    """Moments, or for many subjects the fit to a sample of them, which spares full-size steps."""
    problem = objective.problem
    fewest = _PILOT if problem.censored is None else _PILOT // 5  # censored subjects cost more
    if problem.n_subjects < 4 * fewest:
        return moment_start(problem)
    count = max(fewest, problem.n_subjects // 30)
    chosen = np.random.default_rng(0).choice(problem.n_subjects, count, replace=False)
    sample = problem.take(np.sort(chosen))
    start = moment_start(sample)
    with suppress(Stalled, np.linalg.LinAlgError), np.errstate(all="ignore"):
        pilot = approach(Objective(sample), start)
        if pilot is None:
            return start
        # A sample may miss a rare level, and its estimates for that level then run wild.
        is_tame = np.abs(pilot.errors - start.errors).max() < 8
        if is_tame and np.isfinite(objective.value(pilot)):
            return pilot
    return start


def subject_start(problem: Problem) -> Point:
    """Pinheiro, Liu and Wu's (4.4): moments of a regression for each subject, and nu = 40."""
    errors = problem.errors
    tails = problem.tails
    if not problem.nested or len(problem.terms) != 1 or errors.n_responses > 1:
        raise ModelError(
            "start='pinheiro' needs one response and one grouping factor. Leave start= out."
        )
    (term,) = problem.terms
    q = term.width
    columns = np.vstack([term.Z, problem.y])
    upper = qr_kernel.triangularise(columns, q, problem.starts, problem.subjects.codes)
    upper = upper.transpose(2, 0, 1)
    has_full_rank = (np.einsum("mjj->mj", upper[:, :, :q]) > 0).all(axis=1)
    usable = has_full_rank & (problem.sizes > q)
    if usable.sum() < 2:
        raise ModelError(
            f"start='pinheiro' needs subjects with more than {q} rows each. Leave start= out."
        )
    coefficients = np.linalg.solve(upper[usable, :, :q], upper[usable, :, q:])[:, :, 0]
    variances = problem.subjects.sum(columns[q] ** 2)[usable] / (problem.sizes[usable] - q)
    level = problem.occasions.cell[problem.starts][usable]
    counts = np.bincount(level, None, errors.n_levels)
    level_means = np.bincount(level, variances, errors.n_levels) / np.maximum(counts, 1)
    sigma = np.where(counts > 0, level_means, variances.mean())
    scale = Scale.of(symmetric_root(np.atleast_2d(np.cov(coefficients.T))), term.blocks)
    shape = np.where(tails.free & tails.reciprocals, 1 / 40, tails.values)
    theta = errors.pack(sigma[:1, None], sigma / sigma[0], errors.serial_start)
    return Point(np.zeros(len(problem.X)), (scale,), theta, shape, np.zeros(problem.n_skews))


def identity_start(problem: Problem) -> Point:
    """Van Dyk's: least squares without the random effects, and Psi = I in the user's units."""
    errors = problem.errors
    pairs = zip(problem.units.random, problem.terms, strict=True)
    scales = tuple(Scale.of(np.linalg.inv(transform), term.blocks) for transform, term in pairs)
    sigma = np.eye(errors.n_responses) * problem.n_values / (problem.n_values - len(problem.X))
    theta = errors.pack(sigma, np.ones(errors.n_levels), errors.serial_start)
    beta, skew = np.zeros(len(problem.X)), np.zeros(problem.n_skews)
    return Point(beta, scales, theta, problem.tails.values, skew)


def scattered_start(problem: Problem, centre: Point, rng: np.random.Generator) -> Point:
    """A random point, typically a few times larger or smaller than `centre` in each scale."""
    chart = Chart(problem, centre)
    tails = problem.tails
    step = rng.normal(size=chart.size)
    step[problem.layout.fixed] *= 0.5 * problem.errors.smallest_root(centre.errors)
    step[problem.layout.errors.start + problem.errors.serial_part.start :] *= 0.7
    point = chart.move(step)
    kappa = np.exp(rng.uniform(np.log(1 / 50), np.log(1.5), len(centre.shape)))
    shape = np.where(tails.reciprocals, np.clip(kappa, *tails.bounds), point.shape)
    return point.but(shape=np.where(tails.free, shape, centre.shape))


NAMED_STARTS = {"pinheiro": subject_start, "van-dyk": identity_start}
