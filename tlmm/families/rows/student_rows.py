"""Student's t as the density of a row: log p = c - (1 + kappa) log(1 + kappa e^2) / (2 kappa).

Here kappa is 1/nu. The arrays are large, so much of the arithmetic is done in place.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special

from tlmm.families.rows.density import RowLaw
from tlmm.families.rows.row_terms import Curvatures
from tlmm.families.rows.tail_areas import TailArea, TailTable
from tlmm.families.student import NU, STUDENT, reciprocal
from tlmm.linalg.arrays import Array
from tlmm.numerics.distributions import t_quantile

_ONE = np.ones(1, int)
_SERIES_BELOW = 1e-3  # in kappa, where the closed forms of its derivatives lose digits


class StudentRows:
    """A `RowDensity`. Given e, the weight tau is Gamma((nu + 1)/2, rate (nu + e^2)/2)."""

    counted = 1.0
    is_symmetric = True
    mode = 0.0

    def __init__(self, inverse_nu: float) -> None:
        self.inverse_nu = kappa = inverse_nu
        self.is_normal = not inverse_nu
        self.variance = STUDENT.variance_factor(kappa)
        self.efficiency = (1 + kappa) / (1 + 3 * kappa)
        self.efficiency_slopes = STUDENT.location_slope(_ONE, kappa)
        self._constant = STUDENT.log_density(np.zeros(1), _ONE, kappa)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return StudentRows, (self.inverse_nu,)  # without its tables

    @cached_property
    def _constant_slopes(self) -> tuple[float, float]:
        """c' and c'', in kappa."""
        slopes = STUDENT.slopes(np.zeros(1), _ONE, self.inverse_nu)
        return slopes.shape[0], slopes.shape_hessian[0]

    def _shrinkage(self, values: Array) -> Array:
        """r = 1 / (1 + kappa e^2)."""
        result = np.square(values)
        result *= self.inverse_nu
        result += 1
        return np.reciprocal(result, out=result)

    def take(self, rows: Array | slice) -> "StudentRows":
        return self

    def log_density(self, values: Array) -> Array:
        kappa, result = self.inverse_nu, np.square(values)
        if kappa < 1e-100:
            result *= -0.5
        else:
            result *= kappa
            if kappa > _SERIES_BELOW:
                result += 1
                np.log(result, out=result)  # which takes half the time
            else:
                np.log1p(result, out=result)
            result *= -(1 + kappa) / (2 * kappa)
        result += self._constant
        return result

    def mean_log_density(self, values: Array, real: Array) -> Array:
        """Over each subject's `real` rows. The log is the slowest step, so it is of a product."""
        kappa, counts = self.inverse_nu, real.sum(axis=1, keepdims=True)
        if kappa > _SERIES_BELOW:
            factors = np.square(values)
            factors *= kappa
            factors += 1
            factors[~real] = 1
            with np.errstate(over="ignore"):
                logs = np.log(factors.prod(axis=1))
            if np.isfinite(logs).all():
                return self._constant - (1 + kappa) / (2 * kappa * counts) * logs
        return self.log_density(values).sum(axis=1, where=real[..., None]) / counts

    def weights(self, values: Array) -> Array:
        result = self._shrinkage(values)
        result *= 1 + self.inverse_nu
        return result

    def influence(self, values: Array) -> Array:
        result = self.weights(values)
        result *= values
        return result

    def shape_scores(self, values: Array, log_density: Array) -> Array:
        """c' + (L - (1 + kappa)(1 - r)) / (2 kappa^2), with L = -log r."""
        kappa, (slope, _) = self.inverse_nu, self._constant_slopes
        if not kappa:
            squares = np.square(values)
            return (squares * (squares / 4 - 0.5) + slope)[None]
        if kappa < _SERIES_BELOW:
            return STUDENT.slopes(values**2, _ONE, kappa).shape[None]
        of_log = -1 / (kappa * (1 + kappa))
        of_shrinkage = (1 + kappa) / (2 * kappa**2)
        result = self._shrinkage(values)
        result *= of_shrinkage
        result += of_log * log_density
        result += slope - of_shrinkage - of_log * self._constant
        return result[None]

    def _curvature_in_kappa(self, values: Array, squared: Array, score: Array) -> Array:
        """-c'' + 2 (score - c') / kappa + (e r)^2 (2 - (1 - kappa) e^2) / (2 kappa)."""
        kappa, (slope, second) = self.inverse_nu, self._constant_slopes
        if not kappa:
            return np.square(squared) * (squared / 3 - 0.5) - second
        if kappa < _SERIES_BELOW:
            return -STUDENT.slopes(values**2, _ONE, kappa).shape_hessian
        result = np.square(values)
        result *= (kappa - 1) / (2 * kappa)
        result += 1 / kappa
        result *= squared
        result += (2 / kappa) * score
        result -= second + 2 * slope / kappa
        return result

    def curvatures(self, values: Array, shape_scores: Array) -> Curvatures:
        kappa, shrinkage = self.inverse_nu, self._shrinkage(values)
        in_value = (2 + 2 * kappa) * shrinkage
        in_value -= 1 + kappa
        in_value *= shrinkage
        damped = values * shrinkage
        squared = np.square(damped)
        mixed = damped * shrinkage
        mixed -= squared * values
        in_kappa = self._curvature_in_kappa(values, squared, shape_scores[0])
        return Curvatures(in_value, mixed[None], in_kappa[None, None])

    def weight_moments(self, values: Array) -> Array:
        mean = self.weights(values)
        return np.array([mean, mean**2 / self.efficiency])

    def error_moments(self, values: Array) -> Array:
        influence = self.influence(values)
        return np.array([values, influence, values * influence])

    def pvalues(self, values: Array) -> Array:
        return STUDENT.tail(values**2, _ONE, self.inverse_nu)

    def quantile(self, probability: Array) -> Array:
        return t_quantile(reciprocal(np.array(self.inverse_nu)), probability)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        values = rng.standard_normal(size)
        weights = STUDENT.draw_weights(rng, values.size, self.inverse_nu)
        return values / np.sqrt(weights).reshape(size)

    def as_normal_mixture(self, uniform: Array) -> tuple[Array, Array]:
        half_nu = 0.5 / max(self.inverse_nu, 1e-8)
        return 0 * uniform, half_nu / special.gammaincinv(half_nu, uniform)

    def _tail_rule(self, limits: Array) -> tuple[Array, Array]:
        """Beyond a limit the density falls by exp(-(1 + kappa) r).

        The integral over r is by Takahasi and Mori's (1974) double exponential rule.
        """
        kappa, t = self.inverse_nu, np.arange(-4.2, 3.95, 0.1)
        t = t[kappa * np.exp(t) < 250]
        r = np.exp(t - np.exp(-t))
        widths = 0.1 * r * (1 + np.exp(-t))
        growth = np.expm1(2 * kappa * r) / kappa if kappa else 2 * r
        at_limit = 1 + kappa * limits[..., None] ** 2
        nodes = np.sqrt(limits[..., None] ** 2 + at_limit * growth)
        return nodes, at_limit / nodes * (np.exp((kappa - 1) * r) * widths)

    @cached_property
    def tails(self) -> TailTable:
        return TailTable(self, self._tail_rule, step=1 / 64, n_pieces=1280)

    def censored_moments(self, area: TailArea) -> tuple[Array, Array]:
        """In closed form, from the hazard h at the limit z of a lower tail."""
        kappa, z, hazard = self.inverse_nu, area.side * area.limits, area.hazard
        excess = kappa * z * hazard
        square = (1 + 2 * kappa) * (1 + excess) + excess * self.weights(z)
        mean = -(1 + kappa * z**2) * hazard / (1 - kappa) if kappa < 1 else np.nan * z
        of_errors = [area.side * mean, -area.side * hazard, 1 - z * hazard]
        return np.array([1 + excess, square]), np.array(of_errors)


@lru_cache(maxsize=8)
def student_rows(inverse_nu: float) -> StudentRows:
    """Points with one nu share a density, and so its tables."""
    return StudentRows(inverse_nu)


def _at(shape: Array) -> StudentRows:
    return student_rows(shape.item())


STUDENT_ROWS = RowLaw("t", "a t on every row", STUDENT.variance_rule, (NU,), _at, ("nu",))
