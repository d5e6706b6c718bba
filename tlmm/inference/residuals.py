"""`residuals` of the fitted rows, and `simulate`, which draws new ones."""

import numpy as np
import pandas as pd

from tlmm.errors import Seed, check_choice, check_count, generator
from tlmm.fitting.estimate import Estimate
from tlmm.inference.fit import Fit
from tlmm.inference.labels import by_row
from tlmm.likelihood.simulation import simulate
from tlmm.linalg.arrays import Array


def marginal_residuals(estimate: Estimate, is_smooth: list[bool]) -> Array:
    """What the fixed effects and the smooths leave of each value, in the user's units."""
    problem = estimate.problem
    residuals = problem.y - estimate.point.beta @ problem.X
    for smooth, term, effects in zip(is_smooth, problem.terms, estimate.effects, strict=True):
        if smooth:
            residuals = residuals - term.expand(effects)
    return residuals / problem.multiplier


def draw_residuals(
    estimate: Estimate, is_smooth: list[bool], count: int, rng: np.random.Generator
) -> list[Array]:
    """Draws of `marginal_residuals` from the fitted model: new effects, weights and errors."""
    problem = estimate.problem
    scales = tuple(
        scale._replace(roots=0 * scale.roots) if smooth else scale
        for smooth, scale in zip(is_smooth, estimate.point.scales, strict=True)
    )
    point = estimate.point.but(beta=0 * estimate.point.beta, scales=scales)
    whitening = problem.whitening(point.errors)
    mean = problem.y - marginal_residuals(estimate, is_smooth) * problem.multiplier
    draws = (simulate(problem, point, whitening, rng, mean) for _ in range(count))
    return [draw / problem.multiplier for draw in draws]


def _is_smooth(fit: Fit) -> list[bool]:
    return [not term.factor for term in fit.design.terms]


def population_mean(fit: Fit) -> Array:
    """The fixed effects, offsets and smooths at each observed value."""
    observed = fit.design.y[fit.design.response, fit.design.value_rows]
    return observed - marginal_residuals(fit.estimate, _is_smooth(fit))


def residuals(fit: Fit, kind: str) -> pd.Series | pd.DataFrame:
    if kind == "normalized":
        kind = "normalised"
    check_choice("kind", kind, ("conditional", "marginal", "normalised"))
    problem, estimate = fit.problem, fit.estimate
    beyond = 0.0 if problem.censored is None else estimate.posterior.beyond_limits()
    if kind == "conditional":
        values = (estimate.residuals + beyond) / problem.multiplier
    elif kind == "marginal":
        values = marginal_residuals(estimate, _is_smooth(fit)) + beyond / problem.multiplier
    else:
        values = problem.whitening(fit.point.errors).apply(estimate.residuals + beyond)
    return by_row(fit, values)


def simulated_responses(fit: Fit, n: int | None, seed: Seed) -> pd.Series | pd.DataFrame:
    if n is not None:
        check_count("n", n)
    rng = generator(seed)
    mean = population_mean(fit)
    draws = [
        by_row(fit, mean + departure)
        for departure in draw_residuals(fit.estimate, _is_smooth(fit), n or 1, rng)
    ]
    return draws[0] if n is None else pd.concat(draws, axis=1, keys=range(n))
