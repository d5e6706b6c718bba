"""Compares the spans of two models' designs, however their columns are coded.

Throughout, `positions` gives each value of the second model its position among those of the first.
"""

import numpy as np

from tlmm.fitting.estimate import Estimate
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array, upper_factor
from tlmm.standard_errors.information import observed_about_fixed


def _fixed_basis(problem: Problem) -> Array:
    """The fixed design without its weights, as orthonormal lines."""
    return np.linalg.qr((problem.X / problem.multiplier).T)[0].T


def _log_volume(problem: Problem) -> float:
    """log |X'X| / 2 in the user's units, on which REML's constant depends."""
    upper = upper_factor((problem.X / problem.multiplier).T)
    return float(np.log(np.abs(np.diag(upper))).sum()) - problem.units.log_determinant


def _within_span(rows: Array, basis: Array) -> bool:
    remainders = rows - rows @ basis.T @ basis
    return bool((np.abs(remainders).max(axis=1) <= 1e-7 * np.abs(rows).max(axis=1)).all())


def same_fixed_effects(one: Problem, other: Problem, positions: Array) -> bool:
    """Whether the fixed designs have the same span."""
    is_as_large = len(one.X) == len(other.X)
    return is_as_large and _within_span(_fixed_basis(one)[:, positions], _fixed_basis(other))


def same_coding(one: Problem, other: Problem) -> bool:
    """Whether restricted likelihoods of the same fixed effects have the same constant."""
    return abs(_log_volume(one) - _log_volume(other)) <= 1e-6


def likelihood_ratio(smaller: Estimate, larger: Estimate) -> float:
    """Twice the gain. Under REML it is freed of how the fixed effects were coded."""
    gain = larger.llf - smaller.llf
    if larger.objective.reml:
        gain += _log_volume(larger.problem) - _log_volume(smaller.problem)
    return 2 * gain


def design_effect(small: Problem, larger: Estimate, positions: Array) -> float:
    """For the fixed effects that the larger adds, their robust variance over the likelihood's."""
    large = larger.problem
    shared = _fixed_basis(small)[:, positions] * large.multiplier @ large.X.T
    tested = np.linalg.svd(shared)[2][len(shared) :]
    observed = observed_about_fixed(larger.objective, larger.point)
    stated = tested @ larger.robust.cov_fixed @ tested.T
    by_model = tested @ np.linalg.solve(observed, tested.T)
    return float(np.trace(np.linalg.solve(by_model, stated))) / len(tested)


def fixed_effects_within(small: Problem, large: Problem, positions: Array, shift: Array) -> bool:
    """Whether the larger design spans the smaller, and `shift`, the difference of their offsets."""
    return _within_span(np.vstack([_fixed_basis(small)[:, positions], shift]), _fixed_basis(large))


def effects_within(small: Array, large: Array) -> bool:
    """Whether the rows of one random design are combinations of those of another."""
    return _within_span(small, np.linalg.qr(large.T)[0].T)
