"""Every question that the results ask about the family, or about the kind of estimate."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tlmm.algorithms.papers.staudenmayer.latent import weights_of
from tlmm.errors import ModelError
from tlmm.families.student import SMALLEST_NU
from tlmm.inference.estimate import Estimate, ExactEstimate, MonteCarloEstimate
from tlmm.inference.variance_shares import inflation
from tlmm.linalg.arrays import Array

# The kind of estimate


def exact(estimate: Estimate, what: str, instead: str) -> ExactEstimate:
    if not isinstance(estimate, ExactEstimate):
        raise ModelError(
            f"{what} needs an exact likelihood, which IndependentT lacks. Use {instead}."
        )
    return estimate


def is_restricted(estimate: Estimate) -> bool:
    return isinstance(estimate, ExactEstimate) and estimate.objective.reml


def history_is_objective(estimate: Estimate) -> bool:
    """Whether the history climbs to a maximum, and is not a noisy trace."""
    return not estimate.problem.tails.by_row


def llf_error(estimate: Estimate) -> float:
    return estimate.log_likelihood.error if isinstance(estimate, MonteCarloEstimate) else 0.0


def monte_carlo_error(estimate: Estimate, count: int) -> Array:
    """Of each of the `count` parameters, as reported."""
    if not isinstance(estimate, MonteCarloEstimate):
        return np.zeros(count)
    error = estimate.found.error.copy()
    kappa = estimate.point.shape
    error[-2:] /= np.where(kappa > 0, kappa**2, np.nan)
    return error


def effect_weights(estimate: Estimate) -> list[Array]:
    if not isinstance(estimate, MonteCarloEstimate):
        raise ModelError(
            "Only IndependentT weights each random effect. For a subject's weight see "
            "diagnostics()."
        )
    kappa = estimate.point.shape[1]
    return [weights_of(draws, kappa).mean(axis=0) for draws in estimate.posterior.draws]


# Who has a weight


def is_normal(estimate: Estimate) -> bool:
    return estimate.problem.tails.is_normal


def weights_each_row(estimate: Estimate) -> bool:
    return estimate.problem.tails.by_row


def diagnoses_subjects(estimate: Estimate) -> bool:
    """Whether the diagnostics have a row for each subject, not one for each observation."""
    return estimate.problem.nested and not weights_each_row(estimate)


def has_one_weight_law(estimate: Estimate) -> bool:
    """Whether all effects and errors share one law of weights, which cancels from a ratio."""
    return estimate.problem.tails.group is None and not weights_each_row(estimate)


# The family's parameters


def shape_places(estimate: Estimate) -> slice:
    """Where the shapes are among the parameters, or among the components."""
    return slice(-len(estimate.problem.tails.free), None)


def reported(estimate: Estimate, lines: Array) -> Array:
    """Lines of parameters or of components, with nu in the place of 1/nu."""
    lines = np.array(lines)
    shapes = shape_places(estimate)
    lines[..., shapes] = estimate.problem.tails.reported(lines[..., shapes])
    return lines


def reported_se(estimate: Estimate, se: Array) -> Array:
    """The shapes' standard errors as reported, by the delta method."""
    tails = estimate.problem.tails
    return se * tails.reported(estimate.point.shape) ** 2 if tails.is_student else se


def reported_limits(estimate: Estimate, limits: Array) -> Array:
    """The shapes' intervals as reported, within their bounds."""
    tails = estimate.problem.tails
    limits = tails.reported(np.clip(limits, tails.bounds.lower, tails.bounds.upper))
    return limits[:, ::-1] if tails.is_student else limits


def reported_changes(estimate: Estimate, changes: Array) -> Array:
    """Changes in the shapes as reported. From infinity to infinity is no change."""
    tails = estimate.problem.tails
    before = tails.reported(estimate.point.shape)
    after = tails.reported(np.clip(estimate.point.shape + changes, tails.bounds.lower, None))
    return np.subtract(after, before, np.zeros_like(after), where=after != before)


def shown_shapes(estimate: Estimate) -> Array:
    """All but the shapes that only say "normal"."""
    tails = estimate.problem.tails
    return tails.free | (tails.values != 0) | (tails.group is not None)


def shapes_on_bound(estimate: Estimate) -> Array:
    bounds = estimate.problem.tails.bounds
    return (estimate.point.shape <= bounds.lower) | (estimate.point.shape >= bounds.upper)


def nu(estimate: Estimate) -> Array | None:
    """Each nu, or None if the family has none."""
    tails = estimate.problem.tails
    return tails.reported(estimate.point.shape) if tails.is_student else None


def nu_random(estimate: Estimate) -> float | None:
    """The effects' own nu, or None if they have none."""
    tails = estimate.problem.tails
    return float(tails.reported(estimate.point.shape)[1]) if tails.by_row else None


def nu_profile_plan(estimate: Estimate, has_prior: bool) -> tuple[list[Any], Sequence[float]]:
    """The shapes to profile in turn, each an index or a slice of all, and the default grid."""
    tails = estimate.problem.tails
    if not tails.is_student or has_prior:
        raise ModelError(
            "profile_nu() needs a t or normal fit with no prior. Use conf_int(method='profile')."
        )
    estimated: list[Any] = list(np.flatnonzero(tails.free))
    if tails.by_row:
        return estimated or [0], [1.5, 2, 3, 4, 6, 10, 30]
    if tails.is_normal and estimate.problem.n_subjects == 1:
        raise ModelError(
            "This design has no subjects to weight. Fit it with family=tlmm.IndependentT() first."
        )
    return estimated or [slice(None)], [1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 15, 25, 50, 100, np.inf]


# What the family implies


def scales_are_variances(estimate: Estimate) -> bool:
    return estimate.problem.tails.is_student and not estimate.point.shape.any()


def variance_factors(estimate: Estimate, of_effects: bool) -> Array:
    """For each nu group, the variance over the scale, of the effects or of the errors."""
    factors = inflation(estimate.problem, estimate.point.shape)
    return factors[[int(of_effects)]] if weights_each_row(estimate) else factors


def mean_kappa(estimate: Estimate, of_effects: bool) -> float:
    """1/nu for a Q-Q plot, averaged over subjects where it differs."""
    problem = estimate.problem
    if not problem.tails.is_student:
        return 0.0
    if problem.tails.by_row:
        return float(estimate.point.shape[int(of_effects)])
    return float(estimate.point.shape[problem.tails.codes(problem.n_subjects)].mean())


def posterior_df(estimate: Estimate) -> Array:
    """For each subject, the degrees of freedom of its effects given the data."""
    problem = estimate.problem
    kappa = estimate.point.shape[problem.tails.codes(problem.n_subjects)]
    if not problem.tails.is_student:
        kappa = np.zeros_like(kappa)
    return 1 / np.maximum(kappa, 1e-12) + problem.sizes


# Words


def law_name(estimate: Estimate, family: Any) -> str:
    tails = estimate.problem.tails
    if tails.by_row:
        return "a t on every row"
    if tails.is_normal:
        return "normal effects and errors"
    return "the multivariate t" if tails.is_student else f"the family {family.name}"


def se_source(estimate: Estimate) -> str:
    if not isinstance(estimate, ExactEstimate):
        return "the observed information, by Louis's method"
    if estimate.cov_type == "sandwich":
        return "the sandwich, by subject"
    return f"the {estimate.cov_type} information"


def scale_note(estimates: Sequence[Estimate]) -> str:
    """How the scales of these fits differ from variances."""
    note = "Scales are in squared units, but are not variances"
    if not all(estimate.problem.tails.is_student for estimate in estimates):
        return f"{note}."
    note += ": the variance is nu / (nu - 2) times the scale"
    if any((estimate.point.shape >= 0.5).any() for estimate in estimates):
        note += ", or infinite for a nu of 2 or less"
    note += "."
    if any(weights_each_row(estimate) and estimate.problem.terms for estimate in estimates):
        note += (
            " With a t on every row, random effects go by nu_random, which is infinite unless it "
            "is shown."
        )
    return note


def fitting_notes(estimate: Estimate) -> list[str]:
    """What a summary says of the family's estimates, after a search."""
    tails = estimate.problem.tails
    notes = []
    if isinstance(estimate, MonteCarloEstimate):
        notes.append(
            f"The Monte Carlo error of the estimates is at most "
            f"{estimate.found.relative_error:.2g} standard errors."
        )
    if tails.is_student and (tails.free & (estimate.point.shape == 0)).any():
        notes.append("An infinite nu means that the normal distribution fits best there.")
    return notes


def bound_warning(estimate: Estimate) -> str | None:
    tails = estimate.problem.tails
    on_bound = tails.free & (estimate.point.shape >= tails.bounds.upper)
    if not tails.is_student or not on_bound.any():
        return None
    return (
        f"nu is at its lower bound of {SMALLEST_NU}, where the likelihood has spikes. Look for "
        "gross errors, or rows that the model fits exactly, or fix nu in the family."
    )
