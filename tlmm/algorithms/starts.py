"""Where a search begins."""

import numpy as np

from tlmm.errors import ModelError
from tlmm.likelihood import reduced
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array, symmetric_root


def robust_spread(values: Array) -> float:
    """The median size, scaled to be the standard deviation of normal data."""
    middle = len(values) // 2
    return (
        float(1.4826 * np.partition(np.abs(values), middle)[middle])
        or float(np.abs(values).mean())
        or 1.0
    )


def _spreads(residuals: Array, response: Array, count: int, robust: bool) -> Array:
    parts = [residuals] if count == 1 else [residuals[response == k] for k in range(count)]
    spreads = [
        (robust_spread(part) if robust else np.sqrt(np.mean(part**2))) if len(part) else 1
        for part in parts
    ]
    return np.array([spread or 1.0 for spread in spreads])


def moment_start(problem: Problem, robust: bool | None = None) -> Point:
    """Moment estimates of a diagonal Psi. For heavy tails they come from a fit that outliers cannot drag."""
    robust = not problem.tails.is_normal if robust is None else robust
    errors, X, residuals, beta = problem.errors, problem.X, problem.y, np.zeros(len(problem.X))
    response = problem.occasions.cell % errors.n_responses
    spreads = _spreads(residuals, response, errors.n_responses, robust)
    for _ in range(40 if robust else 0):
        weighted = X / (spreads[response] ** 2 + residuals**2)
        gram = weighted @ X.T
        beta = beta + np.linalg.solve(
            gram + np.diag(1e-10 * np.diag(gram) + 1e-100), weighted @ residuals
        )
        residuals, before = problem.y - beta @ X, spreads
        spreads = _spreads(residuals, response, errors.n_responses, robust)
        if (spreads > 0.8 * before).all():
            break
    spread = spreads[response]
    if robust:
        residuals = np.clip(residuals, -2.5 * spread, 2.5 * spread)

    scales, explained = [], np.zeros(problem.n_values)
    for term in problem.terms:
        if term.grouping is None:
            psi = np.full(
                term.width, 10 * spreads.min() ** 2
            )  # a smooth's zero variance is often a false mode
        else:
            squares = term.Z**2
            length, noise = term.grouping.sum(np.array([squares, squares * spread**2]))
            excess = ((term.collect(residuals) ** 2 - noise) / np.where(length > 0, length, 1)).sum(
                axis=1
            )
            psi = np.maximum(excess, 0.02 * noise.sum(axis=1)) / np.maximum(
                length.sum(axis=1), 1e-100
            )
            explained += psi @ squares
        scales.append(Scale.of(np.diag(np.sqrt(psi)), term.blocks))
    counts = np.maximum(np.bincount(response, None, errors.n_responses), 1)
    sigma = np.maximum(
        spreads**2 - np.bincount(response, explained, errors.n_responses) / counts,
        0.15 * spreads**2,
    )
    theta = errors.pack(np.diag(sigma), np.ones(errors.n_levels), errors.serial_start)
    return Point(beta, tuple(scales), theta, problem.tails.values)


def subject_start(problem: Problem) -> Point:
    """Pinheiro, Liu and Wu's (4.4): moments of a regression for each subject, and nu = 40."""
    errors, tails = problem.errors, problem.tails
    if not problem.nested or len(problem.terms) != 1 or errors.n_responses > 1:
        raise ModelError(
            "start='pinheiro' needs one response and one grouping factor. Leave start= out."
        )
    (term,), q = problem.terms, problem.terms[0].width
    columns = np.vstack([term.Z, problem.y])
    upper = reduced.triangularise(columns, q, problem.starts, problem.subjects.codes).transpose(
        2, 0, 1
    )
    usable = (np.einsum("mjj->mj", upper[:, :, :q]) > 0).all(axis=1) & (problem.sizes > q)
    if usable.sum() < 2:
        raise ModelError(
            f"start='pinheiro' needs subjects with more than {q} rows each. Leave start= out."
        )
    coefficients = np.linalg.solve(upper[usable, :, :q], upper[usable, :, q:])[:, :, 0]
    variances = problem.subjects.sum(columns[q] ** 2)[usable] / (problem.sizes[usable] - q)
    level = problem.occasions.cell[problem.starts][usable]
    counts = np.bincount(level, None, errors.n_levels)
    sigma = np.where(
        counts,
        np.bincount(level, variances, errors.n_levels) / np.maximum(counts, 1),
        variances.mean(),
    )
    scale = Scale.of(symmetric_root(np.atleast_2d(np.cov(coefficients.T))), term.blocks)
    shape = np.where(tails.free & tails.is_student, 1 / 40, tails.values)
    theta = errors.pack(sigma[:1, None], sigma / sigma[0], errors.serial_start)
    return Point(np.zeros(len(problem.X)), (scale,), theta, shape)


def identity_start(problem: Problem) -> Point:
    """Van Dyk's: least squares without the random effects, and Psi = I in the user's units."""
    errors, pairs = problem.errors, zip(problem.units.random, problem.terms, strict=True)
    scales = tuple(Scale.of(np.linalg.inv(transform), term.blocks) for transform, term in pairs)
    sigma = np.eye(errors.n_responses) * problem.n_values / (problem.n_values - len(problem.X))
    theta = errors.pack(sigma, np.ones(errors.n_levels), errors.serial_start)
    return Point(np.zeros(len(problem.X)), scales, theta, problem.tails.values)


def scattered_start(problem: Problem, centre: Point, rng: np.random.Generator) -> Point:
    """A random point, typically a few times larger or smaller than `centre` in each scale."""
    chart, tails = Chart(problem, centre), problem.tails
    step = rng.normal(size=chart.size)
    step[problem.layout.fixed] *= 0.5 * problem.errors.smallest_root(centre.errors)
    step[problem.layout.errors.start + problem.errors.serial_part.start :] *= 0.7
    if tails.is_student:
        shape = np.exp(rng.uniform(np.log(1 / 50), np.log(1.5), len(centre.shape)))
    else:
        shape = chart.move(step).shape
    return chart.move(step).but(shape=np.where(tails.free, shape, centre.shape))


def rival_starts(problem: Problem, found: Point) -> list[Point]:
    """Starts on either side of a maximum: with every random effect large, and with all but one small."""
    typical = problem.errors.smallest_root(found.errors)
    large, small = [], []
    for basis, roots in found.scales:
        top = max(roots.max(), typical)
        large.append(Scale(basis, np.full(len(roots), 3 * top)))
        small.append(Scale(basis, np.where((roots == top) & (len(roots) > 1), top, 0.03 * typical)))
    return [
        found.but(scales=tuple(scales), shape=problem.tails.values) for scales in (large, small)
    ]


NAMED_STARTS = {"pinheiro": subject_start, "van-dyk": identity_start}
