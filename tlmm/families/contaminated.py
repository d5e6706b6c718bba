"""The contaminated normal: a mixture of two normals with one mean (Little, 1988)."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from tlmm.errors import ModelError, check_positive
from tlmm.families.family import Shape
from tlmm.linalg.arrays import Array


def _log_parts(distance: Array, size: Array, shape: Array) -> tuple[Array, Array]:
    """The log of the joint density of the data and of being an ordinary subject, or a wild one."""
    share, inflation = shape
    ordinary = np.log1p(-share) - distance / 2
    wild = np.log(share) - (distance / inflation + size * np.log(inflation)) / 2
    constant = -size / 2 * np.log(2 * np.pi)
    return ordinary + constant, wild + constant


@dataclass(frozen=True)
class ContaminatedNormal:
    """A `share` of the subjects have `inflation` times the scale of the others.

    Parameters
    ----------
    share : float or None
        Between 0 and 1. None estimates it, up to 0.95.
    inflation : float or None
        Above 1. None estimates it.

    Examples
    --------
    >>> data = tlmm.datasets.load("orthodont")
    >>> fit = tlmm.fit("distance ~ age*Sex + (age | Subject)", data, tlmm.ContaminatedNormal())
    >>> fit.family_params.round(2).to_dict()
    {'share': 0.09, 'inflation': 9.24}
    """

    share: float | None = None
    inflation: float | None = None
    name: ClassVar[str] = "contaminated normal"

    def __post_init__(self) -> None:
        limits = {"share": (self.share, 0, 1), "inflation": (self.inflation, 1, math.inf)}
        for option, (value, low, high) in limits.items():
            if value is not None:
                check_positive(option, value)
                if not low < value < high:
                    raise ModelError(
                        f"{option}={value!r} is not valid. Give a number between {low} and {high}, "
                        "or None to estimate it."
                    )

    @property
    def shape(self) -> tuple[Shape, Shape]:
        return (
            Shape("share", 0.15, lower=0, upper=0.95, normal=0, fixed=self.share),
            Shape("inflation", 6, lower=1, upper=1e15, normal=1, fixed=self.inflation),
        )

    def log_density(self, distance: Array, size: Array, shape: Array) -> Array:
        return np.logaddexp(*_log_parts(distance, size, shape))

    def tail(self, distance: Array, size: Array, shape: Array) -> Array:
        share, inflation = shape
        ordinary = special.chdtrc(size, distance)
        return (1 - share) * ordinary + share * special.chdtrc(size, distance / inflation)

    def weight_quantile(
        self, probability: Array, distance: Array, size: Array, shape: Array
    ) -> Array:
        """The weight is 1 / inflation for a wild subject, and 1 for any other."""
        ordinary, wild = _log_parts(distance, size, shape)
        return np.where(probability < special.expit(wild - ordinary), 1 / shape[1], 1.0)

    def variance_factor(self, shape: Array) -> float:
        share, inflation = shape
        return 1 + share * (inflation - 1)
