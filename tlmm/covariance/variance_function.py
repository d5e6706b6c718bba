"""The variance function: how the errors' scale differs from row to row."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from tlmm.linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class CovariateUnits:
    """How the covariates of a variance formula are standardised.

    Attributes
    ----------
    centre, spread
        Each covariate's mean and standard deviation.
    extremes
        The standardised covariates of the values at which one of them is least or greatest.
    """

    centre: Array = field(default_factory=lambda: np.empty(0))
    spread: Array = field(default_factory=lambda: np.empty(0))
    extremes: Array = field(default_factory=lambda: np.empty((0, 1)))

    @classmethod
    def of(cls, covariates: Array) -> "CovariateUnits":
        units = cls(covariates.mean(axis=1), covariates.std(axis=1))
        return replace(
            units, extremes=units.standardise(covariates[:, extreme_positions(covariates)])
        )

    def standardise(self, covariates: Array) -> Array:
        return (covariates - self.centre[:, None]) / self.spread[:, None]


def extreme_positions(covariates: Array) -> Array:
    """The values at which some covariate is least or greatest."""
    return np.union1d(covariates.argmin(axis=1), covariates.argmax(axis=1))


@dataclass(frozen=True, eq=False)
class VarianceFunction:
    """A multiplier of the error scale whose log is linear in `theta`.

    For a value of level k with the standardised covariates v, it is exp(a[k] + c'v), with a[0] = 0.
    `theta` holds the other a and then c. This is the product of nlme's varIdent and varExp, on the
    scale of variances (Pinheiro and Bates, 2000).
    """

    n_levels: int = 1
    units: CovariateUnits = field(default_factory=CovariateUnits)

    @property
    def n_covariates(self) -> int:
        return len(self.units.centre)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.n_levels - 1 + self.n_covariates

    def multipliers(self, theta: Array) -> Array:
        """Each level's multiplier, at the covariates' means."""
        return np.exp(np.concatenate([[0.0], theta[: self.n_levels - 1]]))

    def coefficients(self, theta: Array) -> Array:
        """Of the covariates, in the user's units."""
        return theta[self.n_levels - 1 :] / self.units.spread

    def log_at_centre(self, coefficients: Array) -> float:
        """The log of the scale at the covariates' means over the scale where they are all zero."""
        return float(coefficients @ self.units.centre)

    def unconstrain(self, multipliers: Array, coefficients: Array | None = None) -> Array:
        """The inverse of `multipliers` and of `coefficients`, which are zero by default."""
        if coefficients is None:
            coefficients = np.zeros(self.n_covariates)
        return np.concatenate([np.log(multipliers[1:]), coefficients * self.units.spread])

    def roots(self, theta: Array, levels: Array, covariates: Array | None) -> Array:
        """The square root of each value's multiplier."""
        roots = np.sqrt(self.multipliers(theta))[levels]
        if not self.n_covariates:
            return roots
        assert covariates is not None
        return roots * np.exp(np.tensordot(theta[self.n_levels - 1 :], covariates, 1) / 2)

    def log_slopes(self, levels: Array, covariates: Array | None = None) -> Array:
        """The derivative in theta of these values' log multipliers: (parameters, *levels.shape)."""
        of_levels = np.equal.outer(np.arange(1, self.n_levels), levels)
        return of_levels if covariates is None else np.concatenate([of_levels, covariates])

    def smallest_log(self, theta: Array) -> float:
        """About the log of the smallest multiplier: exactly so for levels or for one covariate."""
        of_levels = min([0.0, *theta[: self.n_levels - 1].tolist()])
        if not self.n_covariates:
            return of_levels
        return of_levels + float((theta[self.n_levels - 1 :] @ self.units.extremes).min())


@dataclass(frozen=True, eq=False)
class FittedCovariates:
    """The covariates of a variance formula that uses fitted(), as a function of the values' means.

    Attributes
    ----------
    build
        From rows and their fitted values, in the user's units, to the covariates.
    units
        How those are standardised.
    row
        Each value's row.
    base, unit
        A mean in the user's units is base + unit * (the standardised mean).
    of_population
        Whether the means leave out the groups' effects. They do for skewed errors, whose scale
        moves their mode: effects that were fitted to a row's response would help to predict it.
    """

    build: Callable[[Array, Array], Array]
    units: CovariateUnits
    row: Array
    base: Array
    unit: Array
    of_population: bool

    def at(self, means: Array, of_groups: Array) -> Array:
        """The covariates at these means, to which the effects add `of_groups`: all standardised."""
        if self.of_population:
            means = means - of_groups
        return self.units.standardise(self.build(self.row, self.base + self.unit * means))

    def take(self, index: Array) -> "FittedCovariates":
        return replace(self, row=self.row[index], base=self.base[index], unit=self.unit[index])
