"""The slash distribution, as a scale mixture of normals (Lange and Sinsheimer, 1993)."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from tlmm.errors import check_positive
from tlmm.families.family import Shape
from tlmm.linalg.arrays import Array


def _log_integral(power: Array, rate: Array) -> Array:
    """The log of the integral of tau^(power - 1) exp(-rate tau) from 0 to 1."""
    power, rate = np.broadcast_arrays(power, rate)
    result = np.empty(rate.shape)
    near = rate < power  # where the incomplete gamma function may underflow
    a, x = power[near], rate[near]
    result[near] = np.log(special.hyp1f1(1, a + 1, x) / a) - x
    a, x = power[~near], rate[~near]
    result[~near] = special.gammaln(a) + np.log(special.gammainc(a, x)) - a * np.log(x)
    return result


@dataclass(frozen=True)
class Slash:
    """The slash: each subject's weight is Beta(nu, 1), so that none counts for more than 1.

    Its tails fall as those of a t with 2 nu degrees of freedom. Its centre is nearer the normal.

    Parameters
    ----------
    nu : float or None
        None estimates it. Infinity is the normal.

    Examples
    --------
    >>> data = tlmm.datasets.load("orthodont")
    >>> fit = tlmm.fit("distance ~ age*Sex + (age | Subject)", data, tlmm.Slash())
    >>> fit.family_params.round(2).to_dict()
    {'nu': 1.52}
    """

    nu: float | None = None
    name: ClassVar[str] = "slash"

    def __post_init__(self) -> None:
        if self.nu is not None:
            check_positive("nu", self.nu)

    @property
    def shape(self) -> Shape:
        return Shape("nu", 2.5, lower=0.1, upper=math.inf, normal=math.inf, fixed=self.nu)

    def log_density(self, distance: Array, size: Array, shape: float) -> Array:
        integral = _log_integral(shape + size / 2, distance / 2)
        return np.log(shape) + integral - size / 2 * np.log(2 * np.pi)

    def tail(self, distance: Array, size: Array, shape: float) -> Array:
        """The normal's tail and, from integrating by parts, what the small weights add."""
        half, rate = size / 2, distance / 2
        log_excess = special.xlogy(half, rate) + _log_integral(shape + half, rate)
        return special.chdtrc(size, distance) + np.exp(log_excess - special.gammaln(half))

    def weight_quantile(
        self, probability: Array, distance: Array, size: Array, shape: float
    ) -> Array:
        """Given the data, the weight is Gamma(nu + n/2, rate d/2), cut off at 1."""
        power, rate = shape + size / 2, distance / 2
        below_one = special.gammainc(power, rate)
        with np.errstate(all="ignore"):
            exact = special.gammaincinv(power, probability * below_one) / rate
            near_one = probability ** (1 / (power - rate))  # the limit for a rate that is small
        return np.where(below_one > 1e-280, exact, near_one)

    def variance_factor(self, shape: float) -> float:
        return shape / (shape - 1) if shape > 1 else math.inf
