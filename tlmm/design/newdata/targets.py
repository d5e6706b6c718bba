"""New values, coded as the fitted ones were."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from tlmm.covariance.error_model import Occasions
from tlmm.covariance.variance_function import FittedCovariates
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Term, added_by_groups


@dataclass(frozen=True, eq=False)
class Targets:
    """Values to predict. One in the user's units is base + unit * (the standardised value).

    Attributes
    ----------
    X : array
        The fixed design.
    terms, unseen_terms : tuple of Term
        The random design. `terms` are zero at levels that the fit has not seen, and `unseen_terms`
        at those that it has. A smooth has no unseen levels.
    subject : array
        The fitted subject, or -1 for a new one.
    owner : array
        The subjects, numbered among the targets.
    shape_group : array
        A new subject's group, among those that share the family's parameters.
    occasions : Occasions
    root_weight : array
        The root of the known precision.
    unit, base : array
    inestimable : array
        How far each strays from each relation that made a column aliased.
    fitted_covariates : FittedCovariates or None
        How the variance function's covariates follow the means, until `settled` has set them.
    """

    X: Array
    terms: tuple[Term, ...]
    unseen_terms: tuple[Term | None, ...]
    subject: Array
    owner: Array
    shape_group: Array
    occasions: Occasions
    root_weight: Array
    unit: Array
    base: Array
    inestimable: Array
    fitted_covariates: FittedCovariates | None = None

    def with_covariates(self, covariates: Array) -> "Targets":
        occasions = replace(self.occasions, covariates=covariates)
        return replace(self, occasions=occasions, fitted_covariates=None)

    def settled(self, beta: Array, effects: Sequence[Array]) -> "Targets":
        """With the covariates of these effects' fitted values. An unseen level's effects are 0."""
        if self.fitted_covariates is None:
            return self
        means = beta @ self.X
        for term, of_term in zip(self.terms, effects, strict=True):
            means = means + term.expand(of_term)
        of_groups = added_by_groups(self.terms, effects)
        return self.with_covariates(self.fitted_covariates.at(means, of_groups))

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

    def averaged(self, weights: Any, sample: Array | None = None) -> "Targets":
        """`weights` is sparse, (targets, means). `sample` is by default the first targets."""

        def average(values: Array) -> Array:
            means = values.reshape(-1, weights.shape[0]) @ weights
            return means.reshape(*values.shape[:-1], weights.shape[1])

        return self._combined(np.arange(weights.shape[1]) if sample is None else sample, average)

    def differences(self, first: Array, second: Array) -> "Targets":
        return self._combined(first, lambda values: values[..., first] - values[..., second])

    def combined(self, weights: Any) -> "Targets":
        """`weights` is sparse by columns, (targets, combinations), and each is of one response."""
        some_member = weights.indices[np.minimum(weights.indptr[:-1], weights.nnz - 1)]
        return self.averaged(weights, some_member)
