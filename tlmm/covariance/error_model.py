"""The errors' scale matrix R: Sigma across responses, times a variance function and a correlation.

For the responses a and b at rows s and t of one block, R = Sigma[a, b] sqrt(g[s] g[t]) C[s, t],
where g is the variance function and C the correlation structure. One vector `theta` holds, in
order: the log of Sigma's diagonal, Sigma's correlations, the parameters of g, and those of C.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tlmm.covariance.stratified import Stratified
from tlmm.covariance.structure import Correlation, TimeAxis, description_of, links_of
from tlmm.covariance.structures.unstructured import (
    Unstructured,
    correlation_matrix,
    correlation_slopes,
    correlation_theta,
)
from tlmm.covariance.variance_function import CovariateUnits, VarianceFunction
from tlmm.linalg.arrays import Array
from tlmm.numerics.differences import jacobian


@dataclass(frozen=True, eq=False)
class Occasions:
    """Where each value sits. Observed values are sorted by block, then row, then response.

    Every array has the values on its last axis or, for sets of values, on its last two.

    Attributes
    ----------
    cell
        level * n_responses + response, for the levels of `variance_by`.
    row, block
        A row is one line of the user's data. Errors in different blocks are uncorrelated.
    time
        As the structure's clock reads it.
    stratum
        Which set of the structure's parameters applies, or None if there is one.
    coordinates, covariates
        A row for each axis of a spatial structure, and for each term of a variance formula.
    """

    cell: Array
    row: Array
    block: Array
    time: Array
    stratum: Array | None = None
    coordinates: Array | None = None
    covariates: Array | None = None

    def _arrays(self) -> dict[str, Array]:
        return {name: values for name, values in vars(self).items() if values is not None}

    def take(self, index: Array) -> "Occasions":
        """Some of the values, in the shape of `index`."""
        return replace(self, **{name: array[..., index] for name, array in self._arrays().items()})

    def in_sets(self, size: int) -> "Occasions":
        """Each run of `size` values as a set."""
        return self.take(np.arange(len(self.cell)).reshape(-1, size))

    def joined(self, other: "Occasions") -> "Occasions":
        """These values and then the other's or, for sets, each set with the other's."""
        theirs = other._arrays()
        pairs = {name: [array, theirs[name]] for name, array in self._arrays().items()}
        return replace(self, **{name: np.concatenate(two, axis=-1) for name, two in pairs.items()})

    def keys(self) -> Array:
        """For each set, a row of all that its scale matrix depends on."""
        parts = [array for name, array in self._arrays().items() if name not in ("row", "block")]
        return np.hstack(
            [vector for array in parts for vector in array.reshape(-1, *self.cell.shape)]
        )


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """From unconstrained parameters to the errors' scale matrices.

    Attributes
    ----------
    n_responses : int
        The order of Sigma.
    n_levels : int
        The number of levels of the variance function.
    across_responses : bool
        Whether Sigma has correlations.
    correlation : Correlation or None
        The structure over time. With None, rows are uncorrelated.
    axis : TimeAxis
        What the structure is told about the times.
    covariate_units : CovariateUnits
        Of the terms of a variance formula. Sigma is the scale at their means.
    """

    n_responses: int = 1
    n_levels: int = 1
    across_responses: bool = True
    correlation: Correlation | None = None
    axis: TimeAxis = TimeAxis(1.0, 1)  # noqa: RUF009 - it is immutable
    covariate_units: CovariateUnits = field(default_factory=CovariateUnits)

    @cached_property
    def variance(self) -> VarianceFunction:
        return VarianceFunction(self.n_levels, self.covariate_units)

    @property
    def is_diagonal(self) -> bool:
        """Whether there is one response with uncorrelated errors."""
        return self.correlation is None and self.n_responses == 1

    @property
    def description(self) -> str:
        """The correlation structure's name in the summary. It is empty if there is none."""
        return description_of(self.correlation) if self.correlation else ""

    @property
    def serial_links(self) -> list[str]:
        """The scale of the Wald interval of each of `serial_values`."""
        return links_of(self.correlation, self.axis) if self.correlation else []

    @cached_property
    def serial_start(self) -> Array:
        return np.asarray(self.correlation.start(self.axis) if self.correlation else [], float)

    @cached_property
    def sigma_part(self) -> slice:
        r = self.n_responses
        return slice(0, r * (r + 1) // 2 if self.across_responses else r)

    @cached_property
    def level_part(self) -> slice:
        return slice(self.sigma_part.stop, self.sigma_part.stop + self.variance.size)

    @cached_property
    def serial_part(self) -> slice:
        return slice(self.level_part.stop, self.level_part.stop + len(self.serial_start))

    @property
    def size(self) -> int:
        return self.serial_part.stop

    def sigma(self, theta: Array) -> Array:
        r = self.n_responses
        root = np.exp(theta[:r] / 2)
        if self.across_responses and r > 1:
            correlations = correlation_matrix(theta[r : self.sigma_part.stop], r)
        else:
            correlations = np.eye(r)
        return correlations * np.outer(root, root)

    def multipliers(self, theta: Array) -> Array:
        return self.variance.multipliers(theta[self.level_part])

    def serial_values(self, theta: Array) -> dict[str, float]:
        if self.correlation is None:
            return {}
        return self.correlation.named(theta[self.serial_part], self.axis)

    def pack(
        self, sigma: Array, multipliers: Array, serial: Array, coefficients: Array | None = None
    ) -> Array:
        """The theta of these values. `serial` is unconstrained already."""
        correlated = self.across_responses and len(sigma) > 1
        across = correlation_theta(sigma) if correlated else np.empty(0)
        levels = self.variance.unconstrain(multipliers, coefficients)
        return np.concatenate([np.log(np.diag(sigma)), across, levels, serial])

    def rescaled(self, theta: Array, multiplier: float) -> Array:
        """The theta of `multiplier` times R."""
        return theta + np.log(multiplier) * (np.arange(len(theta)) < self.n_responses)

    def smallest_root(self, theta: Array) -> float:
        """The square root of the smallest error scale: a yardstick for the random effects."""
        log_sigma = min(theta[: self.n_responses].tolist())
        log_multiplier = self.variance.smallest_log(theta[self.level_part])
        return math.exp((log_sigma + log_multiplier) / 2)

    def _across(self, theta: Array, sets: Occasions) -> Array:
        level, response = np.divmod(sets.cell, self.n_responses)
        root = self.variance.roots(theta[self.level_part], level, sets.covariates)
        return (
            self.sigma(theta)[response[:, :, None], response[:, None, :]]
            * root[:, :, None]
            * root[:, None, :]
        )

    def _serial(self, serial: Array, sets: Occasions) -> Array | float:
        if self.correlation is None:
            return 1.0
        times = sets.time
        if sets.coordinates is not None:
            times = np.concatenate([times[None], sets.coordinates])
        if isinstance(self.correlation, Stratified) and sets.stratum is not None:
            return self.correlation.matrix(serial, times, self.axis, sets.stratum[:, 0])
        return self.correlation.matrix(serial, times, self.axis)

    def _serial_slopes(self, serial: Array, sets: Occasions) -> Array:
        """In closed form for `Unstructured` itself: a subclass may have another matrix."""
        structure = self.correlation
        if type(structure) is Unstructured:
            return structure.slopes(serial, sets.time, self.axis)
        if isinstance(structure, Stratified) and type(structure.structure) is Unstructured:
            assert sets.stratum is not None
            by_stratum = [
                structure.structure.slopes(theta_of_stratum, sets.time, self.axis)
                * (sets.stratum[:, :1, None] == stratum)
                for stratum, theta_of_stratum in enumerate(np.split(serial, len(structure.labels)))
            ]
            return np.concatenate(by_stratum)
        return jacobian(lambda at: self._serial(at, sets), serial)

    def matrices(self, theta: Array, sets: Occasions) -> Array:
        """R for each set of values, as if they were of one block."""
        return self._across(theta, sets) * self._serial(theta[self.serial_part], sets)

    def derivatives(self, theta: Array, sets: Occasions) -> Array:
        """The derivative of `matrices` in each entry of theta."""
        serial, across = theta[self.serial_part], self._across(theta, sets)
        over_time = self._serial(serial, sets)
        level, response = np.divmod(sets.cell, self.n_responses)

        def scaling(log_slopes: Array) -> Array:
            """The derivative of R, from that of each value's log scale."""
            return (
                across * over_time * (0.5 * log_slopes[..., None] + 0.5 * log_slopes[..., None, :])
            )

        parts = [scaling(np.equal.outer(np.arange(self.n_responses), response))]
        pairs = slice(self.n_responses, self.sigma_part.stop)  # Sigma's correlations
        if pairs.stop > pairs.start:
            root = np.sqrt(np.einsum("sjj->sj", across))
            slopes = correlation_slopes(theta[pairs], self.n_responses)
            slopes = slopes[:, response[:, :, None], response[:, None, :]]
            parts.append(slopes * (root[:, :, None] * root[:, None, :] * over_time))
        parts.append(scaling(self.variance.log_slopes(level, sets.covariates)))
        if len(serial):
            parts.append(across * self._serial_slopes(serial, sets))
        return np.concatenate(parts)
