"""The law of new values given the data, in standardised units.

A new error is K e plus an innovation, where e are the observed errors that it is correlated with.
A new value is then (x - K X) beta + (z - K Z) b + K y plus that innovation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tlmm.covariance.error_model import Occasions
from tlmm.covariance.structure import memory_of
from tlmm.covariance.windows import screening_rows
from tlmm.design.newdata.targets import Targets
from tlmm.fitting.estimate import Estimate
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Uncertainty
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Term

_BATCH = 4_000_000  # entries of the joint scale matrices held at once
_LONG = 60  # values in a window, from which the new errors that share it are solved together
_TOGETHER = 500  # new errors in one such solve


def _place(occasions: Occasions) -> Array:
    """Complex numbers sort by their real part first: here by block, and then by time."""
    return occasions.block + 1j * occasions.time


def _windows(problem: Problem, new: Occasions) -> tuple[Array, Array]:
    """The range of the observed values that each new error depends on."""
    old = problem.occasions
    low = np.searchsorted(old.block, new.block)
    high = np.searchsorted(old.block, new.block, "right")
    starts, screens = screening_rows(problem.errors, old)
    if not screens.any():
        return low, high
    # In a Markov process, the nearest screening run of rows on each side hides all beyond it.
    last_rows = np.flatnonzero(screens)
    first_rows = last_rows - (memory_of(problem.errors.correlation) or 1) + 1
    rows, here, count = _place(old)[starts], _place(new), problem.n_values
    run_starts = np.append(0, starts[first_rows])
    run_stops = np.append(np.append(starts, count)[last_rows + 1], count)
    low = np.maximum(low, run_starts[np.searchsorted(rows[last_rows], here)])
    high = np.minimum(high, run_stops[np.searchsorted(rows[first_rows], here, "right")])
    return low, high


def _batches(low: Array, high: Array) -> Iterator[Array]:
    """The new errors as arrays (sets, errors of a set). Those of a set share a window."""
    for length in np.unique(high - low):
        alike = np.flatnonzero(high - low == length)
        starts = np.unique(low[alike])
        if length >= _LONG and len(alike) > 2 * len(starts):
            for start in starts:
                sharing = alike[low[alike] == start]
                yield from np.array_split(sharing[None], 1 + len(sharing) // _TOGETHER, axis=1)
        else:
            n_batches = min(len(alike), 1 + len(alike) * length**2 // _BATCH)
            yield from np.array_split(alike[:, None], n_batches)


def kriging(
    problem: Problem, theta: Array, targets: Targets, replicates: bool
) -> tuple[sparse.csr_array, Array]:
    """K = R_new,old R_old^-1, and the innovations' scale.

    With `replicates`, a row at an observed time has a fresh error.
    """
    old, new = problem.occasions, targets.occasions
    low, high = _windows(problem, new)
    if replicates:
        high = np.where(np.isin(_place(new), _place(old)), low, high)
    scale = np.empty(len(low))
    rows, columns, values = [], [], []
    for chosen in _batches(low, high):
        first = chosen[:, 0]
        length = high[first[0]] - low[first[0]]
        index = low[first, None] + np.arange(length)
        joint = problem.errors.matrices(theta, old.take(index).joined(new.take(chosen)))
        with_old = joint[:, :length, length:]
        weights = np.linalg.solve(joint[:, :length, :length], with_old)
        marginal_scale = np.einsum("sjj->sj", joint[:, length:, length:])
        scale[chosen] = marginal_scale - (weights * with_old).sum(axis=1)
        rows.append(np.broadcast_to(chosen[:, None], weights.shape).ravel())
        columns.append(np.broadcast_to(index[:, :, None], weights.shape).ravel())
        values.append((weights / targets.root_weight[chosen[:, None]]).ravel())
    positions = np.concatenate(rows), np.concatenate(columns)
    matrix = sparse.csr_array(
        (np.concatenate(values), positions), shape=(len(low), problem.n_values)
    )
    return matrix, np.maximum(scale, 0) / targets.root_weight**2


def _expand(terms: Sequence[Term], effects: Sequence[Array]) -> Any:
    return sum(term.expand(b) for term, b in zip(terms, effects, strict=True))


@dataclass(frozen=True, eq=False)
class Prediction:
    """The mean of some targets. What is uncertain about them is worked out when asked for.

    Attributes
    ----------
    X, terms
        x - K X and z - K Z.
    innovations : array
        The scale of each error's innovation.
    """

    estimate: Estimate
    targets: Targets
    mean: Array
    X: Array
    terms: list[Term]
    innovations: Array

    @cached_property
    def contrast(self) -> Array:
        """The mean's slope in the fixed effects, with the random effects following."""
        if not self.terms:
            return self.X
        return self.X - _expand(self.terms, self.estimate.posterior.sensitivity)

    def _new_effects(self) -> Array:
        """The scale that each standardised effect of an unseen level adds."""
        scales = [np.zeros((0, len(self.mean)))]
        for k, unseen in enumerate(self.targets.unseen_terms):
            if unseen is not None:
                scales.append(unseen.times(self.estimate.posterior.factors[k]).Z ** 2)
        return np.vstack(scales)

    def _error_loadings(self) -> Array:
        """A row's responses share its standardised errors, as the Cholesky factor of Sigma says."""
        errors = self.estimate.problem.errors
        factor = np.linalg.cholesky(errors.sigma(self.estimate.point.errors))
        response = self.targets.occasions.cell % errors.n_responses
        return (factor.T / np.linalg.norm(factor, axis=1))[:, response] * np.sqrt(self.innovations)

    def uncertainty(self, with_errors: bool) -> Uncertainty:
        estimate, count = self.estimate, len(self.mean)
        loadings = self._error_loadings() if with_errors else np.zeros((0, count))
        return Uncertainty(
            estimates=np.einsum("in,in->n", self.contrast, estimate.cov_fixed @ self.contrast),
            effects=estimate.posterior.effect_scale(self.terms) if self.terms else np.zeros(count),
            new_effects=self._new_effects(),
            errors=loadings**2,
            subject=self.targets.subject,
            group=self.targets.shape_group,
            error_signs=np.sign(loadings),
            skew=estimate.posterior.skew_loading(self.terms, *self.targets.unseen_terms[-1:]),
        )


def prediction_of(estimate: Estimate, targets: Targets, replicates: bool = True) -> Prediction:
    """With `replicates`, a row at an observed time has a fresh error."""
    problem, point = estimate.problem, estimate.point
    targets = targets.settled(estimate.point.beta, estimate.effects)
    K, innovations = kriging(problem, point.errors, targets, replicates)

    def unexplained(new: Array, old: Array) -> Array:
        if not K.nnz:
            return new
        return new - (K @ old.reshape(-1, problem.n_values).T).T.reshape(new.shape)

    X = unexplained(targets.X, problem.X)
    terms = [
        new.with_values(unexplained(new.Z, old.Z))
        for new, old in zip(targets.terms, problem.terms, strict=True)
    ]
    mean = point.beta @ X + _expand(terms, estimate.effects) + K @ problem.y
    return Prediction(estimate, targets, mean, X, terms, innovations)


def limits(estimate: Estimate, uncertainty: Uncertainty, alpha: float) -> Array:
    """The root of each value's scale, and its interval's two limits less its mean."""
    probability = np.full(len(uncertainty.estimates), alpha / 2)
    root, upper = estimate.posterior.predictive(uncertainty, 1 - probability)
    if not estimate.problem.tails.is_skewed:
        return np.array([root, -upper, upper])
    return np.array([root, estimate.posterior.predictive(uncertainty, probability)[1], upper])
