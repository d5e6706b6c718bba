"""The multivariate t, in terms of kappa = 1/nu, so that the normal is the ordinary point kappa = 0.

Near zero the textbook formulas lose every digit. They are written here with f(z) = log(1 + z) / z
and with Stirling's series, which do not.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from tlmm.families.family import Shape
from tlmm.families.law import Information, Slopes
from tlmm.linalg.arrays import Array
from tlmm.numerics.distributions import t_quantile

SMALLEST_NU = 0.2
"""The lower bound of an estimated nu. Below it the likelihood has spikes on single subjects."""

NU = Shape("nu", start=1 / 0.15, lower=SMALLEST_NU, upper=np.inf, normal=np.inf)
NU_WITH_MEAN = replace(NU, lower=1.1)
"""For a skewed family, which is centred on a mean that runs off to infinity as nu falls to 1."""

_STIRLING_BELOW = 1 / 40
_LOG_TWO_PI = float(np.log(2 * np.pi))


def reciprocal(value: Array) -> Array:
    """From kappa to nu or back, with 1/0 infinite."""
    with np.errstate(divide="ignore"):
        return 1 / np.asarray(value, float)


def _log_ratio_slopes(z: Array) -> tuple[Array, Array]:
    """The first two derivatives of f."""
    safe = np.maximum(z, 1e-3)
    inverse = 1 / (1 + safe)
    first = (inverse - np.log1p(safe) / safe) / safe
    second = -(inverse**2 + 2 * first) / safe
    if (small := z < 1e-3).any():
        near = z[small]
        first[small] = -1 / 2 + near * (2 / 3 + near * (-3 / 4 + near * 4 / 5))
        second[small] = 2 / 3 + near * (-3 / 2 + near * (12 / 5 - near * 10 / 3))
    return first, second


def _distinct(size: Array) -> tuple[Any, Any]:
    """A short list of sizes to compute special functions at, and the way back to the subjects."""
    smallest, largest = size.min(), size.max()
    if smallest == largest:
        return np.float64(largest), ()
    if 4 * largest < size.size:
        return np.arange(largest + 1.0), size
    return size * 1.0, slice(None)


def _stirling(u: Array | float) -> tuple[Array | float, Array | float, Array | float]:
    """The remainder of Stirling's formula for log Gamma(1/u), and its two derivatives in u."""
    return (
        u / 12 - u**3 / 360 + u**5 / 1260 - u**7 / 1680,
        1 / 12 - u**2 / 120 + u**4 / 252 - u**6 / 240,
        -u / 60 + u**3 / 63 - u**5 / 40,
    )


def _constant(n: Array, kappa: float) -> Array:
    """log Gamma((nu + n)/2) - log Gamma(nu/2) - (n/2) log(nu/2)."""
    if kappa >= _STIRLING_BELOW:
        half = 0.5 / kappa
        return special.gammaln(half + n / 2) - special.gammaln(half) - n / 2 * np.log(half)
    log = np.log1p(n * kappa)
    remainder = _stirling(2 * kappa / (1 + n * kappa))[0] - _stirling(2 * kappa)[0]
    return (log / kappa - n + (n - 1) * log) / 2 + remainder


def _constant_slopes(n: Array, kappa: float) -> tuple[Array, Array]:
    if kappa >= _STIRLING_BELOW:
        half, nu = 0.5 / kappa, 1 / kappa
        first = (special.digamma(half + n / 2) - special.digamma(half) - n * kappa) / 2
        second = (special.zeta(2, half + n / 2) - special.zeta(2, half)) / 4 + n * kappa**2 / 2
        return -(nu**2) * first, nu**4 * second + 2 * nu**3 * first
    shrink = 1 / (1 + n * kappa)
    f1, f2 = (slope.reshape(np.shape(n)) for slope in _log_ratio_slopes(np.atleast_1d(n * kappa)))
    (_, upper1, upper2), (_, lower1, lower2) = _stirling(2 * kappa * shrink), _stirling(2 * kappa)
    first = (n**2 * f1 + n * (n - 1) * shrink) / 2 + 2 * shrink**2 * upper1 - 2 * lower1
    second = (n**3 * f2 - n**2 * (n - 1) * shrink**2) / 2
    return first, second + 4 * shrink**3 * (shrink * upper2 - n * upper1) - 4 * lower2


def log_mean_spread(kappa: float) -> float:
    """log E[tau^(-1/2)], for nu above 1."""
    return float(_constant(np.array(-1.0), kappa)) if kappa > 1e-100 else 0.0


def log_mean_spread_slopes(kappa: float) -> tuple[float, float]:
    """Its first two derivatives."""
    first, second = _constant_slopes(np.array(-1.0), kappa)
    return float(first), float(second)


def _at_distinct_pairs(
    quantile: Callable[[Array, Array], Array], df: Array, probability: Array
) -> Array:
    """Quantiles are slow to compute, and most subjects share their size and the probability."""
    if np.ptp(probability) > 0:
        return quantile(df, probability)
    distinct, back = np.unique(df, return_inverse=True)
    return quantile(distinct, probability[:1])[back]


class StudentLaw:
    """The t and, at kappa = 0, the normal. Its weight tau is Gamma(nu/2, rate nu/2)."""

    name = "t"
    title = "the multivariate t"
    variance_rule = "nu / (nu - 2) times the scale"
    parameters: tuple[Shape, ...] = (NU,)
    nu_names: tuple[str, ...] = ("nu",)

    def log_density(self, distance: Array, size: Array, shape: float) -> Array:
        """The constant less (nu + n)/2 log(1 + d/nu)."""
        if shape < 1e-100:
            return -(distance + size * _LOG_TWO_PI) / 2
        n, back = _distinct(size)
        constant = _constant(n, shape) - n * (_LOG_TWO_PI / 2)
        return constant[back] - (0.5 / shape + size / 2) * np.log1p(shape * distance)

    def slopes(self, distance: Array, size: Array, shape: float) -> Slopes:
        n, back = _distinct(size)
        constant1, constant2 = _constant_slopes(n, shape)
        z = shape * distance
        inverse = 1 / (1 + z)
        weight = (1 + shape * size) * inverse
        f1, f2 = _log_ratio_slopes(z)
        squared, damped = distance**2, distance * inverse
        return Slopes(
            weight=weight,
            curvature=(shape / 2) * weight * inverse,
            shape=constant1[back] - (squared * f1 + size * damped) / 2,
            cross=(distance - size) * inverse**2 / 2,
            shape_hessian=constant2[back] - (squared * distance * f2 - size * damped**2) / 2,
        )

    def information(self, size: Array, shape: float) -> Information:
        """Lange, Little and Taylor (1989), appendix B, carried from nu to kappa."""
        n, back = _distinct(size)
        if np.isscalar(n):
            n, back = np.array([n]), np.zeros(size.shape, int)
        shrink, further = 1 / (1 + n * shape), 1 / (1 + (n + 2) * shape)
        if shape >= _STIRLING_BELOW:
            nu = 1 / shape
            trigamma = special.zeta(2, nu / 2) - special.zeta(2, (nu + n) / 2)
            about_shape = nu**4 * (
                trigamma / 4 - n * (nu + n + 4) / (2 * nu * (nu + n) * (nu + n + 2))
            )
        else:
            about_shape = (
                n * shrink * (further * (n + 2 + 2 * shrink) / 2 + (1 + shrink + shrink**2) / 3)
            )
            about_shape += -4 / 15 * shape * (1 - shrink**5) + 16 / 21 * shape**3 * (1 - shrink**7)
        efficiency = (further / shrink)[back]
        return Information(efficiency, efficiency, (shrink * further)[back], about_shape[back])

    def location(self, size: Array, shape: float) -> Array:
        """(nu + n) / (nu + n + 2)."""
        return (1 + size * shape) / (1 + (size + 2) * shape)

    def location_slope(self, size: Array, shape: float) -> Array:
        return -2 / (1 + (size + 2) * shape) ** 2

    def tail(self, distance: Array, size: Array, shape: float) -> Array:
        """d / n is F(n, nu)."""
        if shape < 1e-9:
            return special.chdtrc(size, distance)
        return special.fdtrc(size, 1 / shape, distance / size)

    def mean_weight(self, distance: Array, size: Array, shape: float) -> Array:
        """(nu + n) / (nu + d): Pinheiro, Liu and Wu (2001), equation (4.2)."""
        return (1 + shape * size) / (1 + shape * distance)

    def weight_quantile(
        self, probability: Array, distance: Array, size: Array, shape: float
    ) -> Array:
        """Given the data, tau is Gamma((nu + n)/2, rate (nu + d)/2)."""
        if shape < 1e-12:
            return np.ones(len(distance))
        half = (1 / shape + size) / 2
        quantile = _at_distinct_pairs(special.gammaincinv, half, probability)
        return quantile / half * self.mean_weight(distance, size, shape)

    def quantile(self, probability: Array, distance: Array, size: Array, shape: float) -> Array:
        """A new value is t with nu + n degrees of freedom."""
        return _at_distinct_pairs(t_quantile, reciprocal(np.array(shape)) + size, probability)

    def variance_factor(self, shape: float) -> float:
        return 1 / (1 - 2 * shape) if shape < 0.5 else np.inf

    def draw_weights(self, rng: np.random.Generator, count: int, shape: float) -> Array:
        return rng.gamma(0.5 / shape, 2 * shape, count) if shape else np.ones(count)


STUDENT = StudentLaw()
