"""The distribution of new values given the data.

A new error is K e plus an innovation, where e are the observed errors that it is correlated with. A new
value is then (x - K X) beta + (z - K Z) b + K y plus that innovation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from tlmm.covariance.errors import Occasions
from tlmm.covariance.structure import memory_of
from tlmm.covariance.windows import screening_rows
from tlmm.errors import ModelError
from tlmm.families.student import reciprocal
from tlmm.inference.estimate import Estimate, ExactEstimate
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Grouping, Term


@dataclass(frozen=True, eq=False)
class Targets:
    """Values to predict. One in the user's units is base + unit * (the standardised value).

    `terms` are zero at levels that the fit has not seen, and `strangers` at those that it has.
    """

    X: Array
    terms: tuple[Term, ...]
    strangers: tuple[Term | None, ...]
    subject: Array  # -1 for a new one
    owner: Array  # the subjects, numbered among the targets
    shape_group: Array  # of a new subject
    occasions: Occasions
    root_weight: Array
    unit: Array
    base: Array
    inestimable: Array

    def take(self, index: Array) -> "Targets":
        def part(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(part, value))
            return (
                value[..., index] if isinstance(value, np.ndarray) else value and value.take(index)
            )

        return Targets(*(part(getattr(self, field.name)) for field in fields(self)))

    def _combined(self, sample: Array, combine: Callable[[Array], Array]) -> "Targets":
        """Linear combinations of population means. `sample` has one target of each."""
        kept = self.take(sample)
        terms = tuple(
            one.with_values(combine(term.Z))
            for one, term in zip(kept.terms, self.terms, strict=True)
        )
        return replace(
            kept,
            X=combine(self.X),
            terms=terms,
            base=combine(self.base),
            inestimable=combine(self.inestimable),
        )

    def averaged(self, groups: Array) -> "Targets":
        grouping, counts = Grouping(groups, groups.max() + 1), np.bincount(groups)
        return self._combined(
            np.unique(groups, return_index=True)[1], lambda values: grouping.sum(values) / counts
        )

    def differences(self, first: Array, second: Array) -> "Targets":
        return self._combined(first, lambda values: values[..., first] - values[..., second])


def _windows(problem: Problem, new: Occasions) -> tuple[Array, Array]:
    """The range of the observed values that each new error depends on."""
    old = problem.occasions
    low, high = (
        np.searchsorted(old.block, new.block),
        np.searchsorted(old.block, new.block, "right"),
    )
    starts, screens = screening_rows(problem.errors, old)
    if screens.any():
        ends = np.flatnonzero(screens)
        begins = ends - (memory_of(problem.errors.correlation) or 1) + 1
        place, here = (
            (old.block + 1j * old.time)[starts],
            new.block + 1j * new.time,
        )  # sorts by block, then time
        low = np.maximum(low, np.append(0, starts[begins])[np.searchsorted(place[ends], here)])
        stops = np.append(np.append(starts, len(old.row))[ends + 1], len(old.row))
        high = np.minimum(high, stops[np.searchsorted(place[begins], here, "right")])
    return low, high


def kriging(
    problem: Problem, theta: Array, targets: Targets, replicates: bool
) -> tuple[sparse.csr_array, Array]:
    """K, and the innovations' scale. With `replicates`, a row at an observed time has a fresh error."""
    old, new, errors = problem.occasions, targets.occasions, problem.errors
    low, high = _windows(problem, new)
    if replicates:
        high = np.where(np.isin(new.block + 1j * new.time, old.block + 1j * old.time), low, high)
    scale, rows, columns, values = np.empty(len(low)), [], [], []
    for length in np.unique(high - low):
        alike = np.flatnonzero(high - low == length)
        for chosen in np.array_split(
            alike, min(len(alike), 1 + len(alike) * length**2 // 4_000_000)
        ):
            index = low[chosen, None] + np.arange(length)
            cells, times = (
                np.column_stack([a[index], b[chosen]])
                for a, b in ((old.cell, new.cell), (old.time, new.time))
            )
            joint = errors.matrices(theta, cells, times)
            weights = np.linalg.solve(joint[:, :-1, :-1], joint[:, :-1, -1:])[:, :, 0]
            scale[chosen] = joint[:, -1, -1] - (weights * joint[:, -1, :-1]).sum(axis=1)
            rows.append(np.repeat(chosen, length))
            columns.append(index.ravel())
            values.append((weights / targets.root_weight[chosen, None]).ravel())
    places = np.concatenate(rows), np.concatenate(columns)
    matrix = sparse.csr_array((np.concatenate(values), places), shape=(len(low), problem.n_values))
    return matrix, np.maximum(scale, 0) / targets.root_weight**2


class Prediction(NamedTuple):
    """In standardised units. The value's scale is (`effects` + `errors`) / tau, plus the fixed effects' doubt."""

    mean: Array
    contrast: Array  # the mean's slope in the fixed effects, with the random effects following
    effects: Array
    errors: Array


def _unexplained(
    problem: Problem, targets: Targets, K: sparse.csr_array
) -> tuple[Array, list[Term]]:
    def less(new: Array, old: Array) -> Array:
        return new - (K @ old.reshape(-1, old.shape[-1]).T).T.reshape(new.shape) if K.nnz else new

    terms = [
        new.with_values(less(new.Z, old.Z))
        for new, old in zip(targets.terms, problem.terms, strict=True)
    ]
    return less(targets.X, problem.X), terms


def _expand(terms: Sequence[Term], effects: Sequence[Array]) -> Any:
    return sum(term.expand(b) for term, b in zip(terms, effects, strict=True))


def predict(
    estimate: Estimate, targets: Targets, spread: bool, replicates: bool = True
) -> Prediction:
    """Without `spread`, only the mean is worked out."""
    problem, point = estimate.problem, estimate.point
    K, errors = kriging(problem, point.errors, targets, replicates)
    X, terms = _unexplained(problem, targets, K)
    mean, effects = (
        point.beta @ X + _expand(terms, estimate.effects) + K @ problem.y,
        np.zeros(len(errors)),
    )
    if spread and terms:
        X, effects = X - _expand(terms, estimate.sensitivity), estimate.effect_spread(terms)
        for term, scale in zip(targets.strangers, point.scales, strict=True):
            effects = effects + (
                0 if term is None else (term.times(scale.factor).Z ** 2).sum(axis=0)
            )
    return Prediction(mean, X, effects, errors)


def conditional_t(estimate: ExactEstimate, targets: Targets) -> tuple[Array, Array]:
    """Each target's degrees of freedom, nu + n, and the multiplier of its scale, (nu + d) / (nu + n)."""
    problem, seen = estimate.problem, targets.subject >= 0
    if not problem.tails.is_student:
        raise ModelError(
            "Intervals and imputation need the t or the normal family. For your own, use simulate()."
        )
    group = np.where(
        seen, problem.tails.codes(problem.n_subjects)[targets.subject], targets.shape_group
    )
    size, distance = (
        seen * problem.sizes[targets.subject],
        seen * estimate.given_data.distance[targets.subject],
    )
    kappa = estimate.point.shape[group]
    return reciprocal(kappa) + size, (1 + kappa * distance) / (1 + kappa * size)


def t_quantile(df: Array | float, probability: float) -> Array:
    return np.where(
        np.isinf(df), special.ndtri(probability), special.stdtrit(np.minimum(df, 1e12), probability)
    )


def _mixture_quantile(normal: Array, errors: Array, kappa: float, probability: float) -> Array:
    """Of a normal plus a t with these scales, by quadrature over the t's weight and bisection."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    tau = (
        special.gammaincinv(0.5 / kappa, ((nodes + 1) / 2) ** 3) * 2 * kappa
    )  # the cube crowds the heavy tail
    mass, root = (
        weights * 1.5 * ((nodes + 1) / 2) ** 2,
        np.sqrt(normal[:, None] + errors[:, None] / tau),
    )
    low, high = (
        np.zeros(len(normal)),
        (np.sqrt(normal) + np.sqrt(errors)) * t_quantile(1 / kappa, (1 + probability) / 2),
    )
    for _ in range(30):
        middle = (low + high) / 2
        below = special.ndtr(middle[:, None] / root) @ mass < probability
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


def interval(
    estimate: Estimate,
    targets: Targets,
    with_errors: bool,
    alpha: float,
    fixed_df: Callable[[Array], Array],
) -> tuple[Array, Array, Array]:
    """The mean, the root of its scale, and the interval's half-width, in standardised units.

    `fixed_df` gives the degrees of freedom of combinations of the fixed effects.
    """
    found, probability = predict(estimate, targets, spread=True), 1 - alpha / 2
    doubt = np.einsum("in,in->n", found.contrast, estimate.cov_fixed @ found.contrast)
    errors = found.errors * with_errors
    if isinstance(estimate, ExactEstimate):
        if not (own := found.effects + errors).any():
            return (
                found.mean,
                np.sqrt(doubt),
                t_quantile(fixed_df(found.contrast.T), probability) * np.sqrt(doubt),
            )
        df, multiplier = conditional_t(estimate, targets)
        root = np.sqrt(own * multiplier + doubt)
        return found.mean, root, t_quantile(df, probability) * root
    kappa, normal = estimate.point.shape, found.effects + doubt
    new_effects = kappa[1] and any(term is not None and term.Z.any() for term in targets.strangers)
    if new_effects or (with_errors and len(estimate.problem.windows.entries) > 1):
        raise ModelError(
            "With IndependentT, this interval is for a sum of several t variables and has no formula. "
            "Use simulate(), or the StudentT family."
        )
    root = np.sqrt(normal + errors)
    heavy = with_errors and kappa[0] > 1e-6
    return (
        found.mean,
        root,
        _mixture_quantile(normal, errors, kappa[0], probability)
        if heavy
        else special.ndtri(probability) * root,
    )
