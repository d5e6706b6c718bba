"""Fits a model whose error scale depends on the fitted values.

The likelihood is maximised with the fitted values held, they are worked out again, and so on until
they settle (Pinheiro and Bates, 2000; Davidian and Giltinan, 1995). The result is a
fixed point, and what it maximises is a pseudo-likelihood.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np

from tlmm.algorithms.algorithm import Run
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import added_by_groups

_TOLERANCE = 1e-5  # on a covariate, in its standard deviations
_MOST_ROUNDS = 100
_LEAST_STEP = 0.25
_MOST_MAXIMA = 4


class Fitted(Protocol):
    run: Run

    @property
    def problem(self) -> Problem: ...

    @property
    def effects(self) -> Sequence[Array]: ...

    @property
    def residuals(self) -> Array: ...


AnyFitted = TypeVar("AnyFitted", bound=Fitted)


def _with_like_scales(point: Point, before: Problem, after: Problem) -> Point:
    """A start whose error scales are nearest to this point's, after the covariates have moved."""
    old, new, errors = before.occasions.covariates, after.occasions.covariates, after.errors
    assert old is not None and new is not None
    part = slice(errors.level_part.stop - len(new), errors.level_part.stop)
    regressors = np.vstack([np.ones(after.n_values), new]).T
    shift, *slopes = np.linalg.lstsq(regressors, point.errors[part] @ old, rcond=None)[0]
    theta = errors.rescaled(point.errors, np.exp(shift))
    theta[part] = slopes
    return point.but(errors=theta)


def settle(
    estimate: AnyFitted, fit_again: Callable[[Problem, Point], AnyFitted], is_given: bool = False
) -> AnyFitted:
    """The estimate whose covariates are those of its own fitted values.

    Without fitted(), that is the one given. `fit_again` takes a problem and a start. With
    `is_given`, the parameters are the user's, and stay as they are.
    """
    follower = estimate.problem.fitted_covariates
    if follower is None:
        return estimate
    step = 1.0
    last_change = np.zeros(1)
    for _ in range(_MOST_ROUNDS):
        if not estimate.run.converged:
            return estimate
        problem = estimate.problem
        held = problem.occasions.covariates
        of_groups = added_by_groups(problem.terms, estimate.effects)
        change = follower.at(problem.y - estimate.residuals, of_groups) - held
        if np.abs(change).max() < _TOLERANCE:
            return estimate
        is_swinging = (change * last_change).sum() < -0.5 * (last_change**2).sum()
        if is_swinging:
            step = max(step / 2, _LEAST_STEP)
        last_change = change
        moved = problem.with_covariates(held + step * change)
        point = estimate.run.point
        estimate = fit_again(moved, point if is_given else _with_like_scales(point, problem, moved))
    trouble = f"the fitted values in variance= had not settled after {_MOST_ROUNDS} rounds"
    estimate.run = replace(estimate.run, trouble=trouble)
    return estimate


def highest(first: AnyFitted, fit_again: Callable[[Problem, Point], AnyFitted]) -> AnyFitted:
    """The best of the fixed points to which the first search's maxima lead.

    Their order can change as the fitted values do.
    """
    if first.problem.fitted_covariates is None:
        return first
    others = [fit_again(first.problem, mode.point) for mode in first.run.modes[1:_MOST_MAXIMA]]
    settled = [settle(estimate, fit_again) for estimate in [first, *others]]
    return max(settled, key=lambda estimate: (estimate.run.converged, estimate.run.height))
