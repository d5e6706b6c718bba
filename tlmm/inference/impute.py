"""`impute`: missing and censored responses given the observed ones, at the estimates."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tlmm.design.newdata import encoding as new
from tlmm.design.newdata.missing_responses import gaps
from tlmm.design.newdata.targets import Targets
from tlmm.errors import ModelError, Seed, check_choice, generator
from tlmm.families.named_families import NORMAL
from tlmm.fitting.estimate import Estimate
from tlmm.inference.fit import Fit
from tlmm.inference.labels import by_response
from tlmm.inference.new_values import kriging, prediction_of
from tlmm.linalg.arrays import Array, run_codes
from tlmm.numerics.roots import newton


def _mean(estimate: Estimate, targets: Targets) -> Array:
    return prediction_of(estimate, targets, replicates=False).mean


def _root_and_median(estimate: Estimate, targets: Targets) -> tuple[Array, Array]:
    """The root of each missing value's scale, and its median less its mean."""
    uncertainty = prediction_of(estimate, targets, replicates=False).uncertainty(with_errors=True)
    at_the_estimates = uncertainty._replace(estimates=0 * uncertainty.estimates)
    return estimate.posterior.predictive(at_the_estimates, np.full(len(targets.unit), 0.5))


def _scale(estimate: Estimate, targets: Targets) -> Array:
    """Of each missing value's law given the data."""
    return _root_and_median(estimate, targets)[0] ** 2


def _median(estimate: Estimate, targets: Targets) -> Array:
    if not estimate.problem.tails.is_skewed:
        return _mean(estimate, targets)
    return _mean(estimate, targets) + _root_and_median(estimate, targets)[1]


def median_beyond_limits(estimate: Estimate) -> Array:
    """Each censored value's median less its limit, and zero for a value that was observed."""
    likelihood, sides = estimate.likelihood, estimate.problem.censored
    assert sides is not None

    def excess(distances: Array) -> tuple[Array, Array]:
        probability, density = likelihood.further_out(estimate.point, distances)
        return np.where(sides, 0.5 - probability, distances), np.where(sides, density, 1)

    return -sides * newton(excess, np.zeros(len(sides)), rtol=1e-7)


def _joint_errors(
    estimate: Estimate, targets: Targets, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Errors for the observed values and for the missing, correlated as the model says."""
    problem = estimate.problem
    both = problem.occasions.joined(targets.occasions)
    if problem.lines is None:
        order = np.lexsort([both.cell % problem.errors.n_responses, both.time, both.block])
        both = both.take(order)
        both = replace(both, row=run_codes(both.block + 1j * both.time))
    else:
        assert both.coordinates is not None
        major = problem.lines.major
        order = np.lexsort([*both.coordinates[[1 - major, major]], both.block])
        both = both.take(order)
        both = replace(both, block=run_codes(both.block))
    whitening = problem.but(occasions=both).whitening(estimate.point.errors)
    errors = np.empty(len(order))
    innovations = problem.tails.draw(rng, estimate.point.shape, (len(order),), of_effects=False)
    errors[order] = whitening.undo(innovations)
    return errors[: problem.n_values], errors[problem.n_values :] / targets.root_weight


def _normal_data(
    estimate: Estimate, targets: Targets, rng: np.random.Generator
) -> tuple[Array, Array]:
    """A draw from the normal model, of the observed values and of the missing."""
    problem, point = estimate.problem, estimate.point
    observed, missing = _joint_errors(estimate, targets, rng)
    observed = observed + point.beta @ problem.X
    missing = missing + point.beta @ targets.X
    for k, (term, scale) in enumerate(zip(problem.terms, point.scales, strict=True)):
        effects = scale.factor @ rng.standard_normal((term.width, term.n_levels))
        observed += term.expand(effects)
        missing += targets.terms[k].expand(effects)
        unseen = targets.unseen_terms[k]
        if unseen is not None:
            standardised = rng.standard_normal((term.width, unseen.n_levels))
            missing += unseen.expand(scale.factor @ standardised)
    return observed, missing


def _draw_by_subject(estimate: Estimate, targets: Targets, rng: np.random.Generator) -> Array:
    """By the conditioning of Hoffman and Ribak (1991).

    Simulate normal data, keep the part of the missing values that the observed ones leave open,
    and divide it by the root of a weight drawn for each subject given its real data. Skewed
    effects add a shift, which is drawn with the weight.
    """
    prediction = prediction_of(estimate, targets, replicates=False)
    _, owner = np.unique(targets.owner, return_inverse=True)
    shifts, weights = estimate.posterior.draw_shared(
        prediction.uncertainty(with_errors=True), lambda: rng.random(owner.max() + 1)[owner]
    )
    observed, missing = _normal_data(estimate, targets, rng)
    normal = estimate.problem.but(y=observed, tails=NORMAL)
    twin = estimate.at(normal, estimate.point.unskewed(0).but(shape=NORMAL.values))
    return prediction.mean + shifts + (missing - _mean(twin, targets)) / np.sqrt(weights)


def _draw_by_row(estimate: Estimate, targets: Targets, rng: np.random.Generator) -> Array:
    """The effects come from the Gibbs sampler, and the errors' innovations from their t."""
    problem, point = estimate.problem, estimate.point
    prediction = prediction_of(estimate, targets, replicates=False)
    observed, missing = _joint_errors(estimate, targets, rng)
    regression, _ = kriging(problem, point.errors, targets, replicates=False)
    values = prediction.mean + missing - regression @ observed
    for k, effects in enumerate(estimate.draw(rng).effects):
        values += prediction.terms[k].expand(effects - estimate.effects[k])
        unseen = targets.unseen_terms[k]
        if unseen is not None:
            size = (unseen.width, unseen.n_levels)
            standardised = problem.tails.draw(rng, point.shape, size, of_effects=True)
            values += unseen.expand(estimate.posterior.factors[k] @ standardised)
    return values


def _draw(estimate: Estimate, targets: Targets, rng: np.random.Generator) -> Array:
    """One joint draw of the missing values."""
    targets = targets.settled(estimate.point.beta, estimate.effects)
    method = _draw_by_subject if estimate.problem.tails.is_joint else _draw_by_row
    return method(estimate, targets, rng)


def _completed(estimate: Estimate, beyond: Array) -> Estimate:
    """The same parameters, with these censored values taken as observed."""
    problem = estimate.problem.but(y=estimate.problem.y + beyond, censored=None)
    point = estimate.point
    if problem.tails.is_normal:
        problem = problem.but(tails=NORMAL)
        point = point.but(shape=NORMAL.values)
    return estimate.at(problem, point)


def _imputed(fit: Fit, targets: Targets, kind: str, seed: Seed) -> Array:
    if kind == "scale":
        return targets.unit**2 * _scale(fit.estimate, targets)
    if kind == "mean":
        values = _mean(fit.estimate, targets)
    elif kind == "median":
        values = _median(fit.estimate, targets)
    else:
        values = _draw(fit.estimate, targets, generator(seed))
    return targets.base + targets.unit * values


def _beyond_limits(fit: Fit, kind: str, rng: np.random.Generator) -> Array:
    """Each imputed value less its limit, in standardised units."""
    if kind == "draw":
        return fit.estimate.draw(rng).beyond_limits
    if kind == "median":
        return median_beyond_limits(fit.estimate)
    if kind == "scale":
        raise ModelError(
            "A censored value's law is cut off at its limit, and has no scale. Use impute('draw') "
            "to see its spread."
        )
    beyond = fit.estimate.posterior.beyond_limits(strict=True)
    if np.isnan(beyond).any():
        raise ModelError(
            "With nu of 1 or less, some censored values have no mean. Use impute('median') or "
            "impute('draw')."
        )
    return beyond


def impute(fit: Fit, kind: str, seed: Seed) -> pd.Series | pd.DataFrame:
    check_choice("kind", kind, ("mean", "median", "scale", "draw"))
    if seed is not None and kind != "draw":
        raise ModelError("seed applies to draws. Use impute('draw', seed=...).")
    targets, rows, y = gaps(fit.design)
    missing = np.isnan(y)
    filled = np.zeros_like(y) if kind == "scale" else y.copy()
    if fit.problem.censored is not None:
        seed = generator(seed)
        beyond = _beyond_limits(fit, kind, seed)
        filled[fit.design.value_rows, 0] += beyond / fit.problem.multiplier
        if kind == "draw":
            fit = replace(fit, estimate=_completed(fit.estimate, beyond))
    if missing.any():
        filled[missing] = _imputed(fit, targets, kind, seed)
    filled[missing] *= new.estimable(targets)
    order = np.arange(len(rows)) if rows.positions is None else np.argsort(rows.positions)
    return by_response(fit, filled[order], rows.index[order])
