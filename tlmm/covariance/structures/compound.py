"""Equally correlated errors."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from tlmm.covariance.structure import TimeAxis
from tlmm.linalg.arrays import Array


@dataclass(frozen=True)
class CompoundSymmetry:
    """One correlation, `rho`, between any two rows of a subject. It may be negative.

    Parameters
    ----------
    by : str, optional
        A column, constant within subjects, whose levels each get their own parameters.

    Examples
    --------
    >>> correlation = tlmm.CompoundSymmetry()
    """

    _: KW_ONLY
    by: str | None = None
    time: ClassVar[None] = None
    absorbs: ClassVar[str] = "intercept"
    if_too_large: ClassVar[str] = "Use a random intercept in place of CompoundSymmetry."

    # theta is the log of the ratio of the two eigenvalues in the longest subject.
    def start(self, axis: TimeAxis) -> Array:
        return self.unconstrain(np.array([0.3]), axis)

    def matrix(self, theta: Array, times: Array, axis: TimeAxis) -> Array:
        return np.where(times[:, :, None] == times[:, None, :], 1.0, self.named(theta, axis)["rho"])

    def named(self, theta: Array, axis: TimeAxis) -> dict[str, float]:
        return {"rho": np.expm1(theta[0]) / (np.exp(theta[0]) + axis.longest - 1)}

    def unconstrain(self, values: Array, axis: TimeAxis) -> Array:
        return np.log1p((axis.longest - 1) * values) - np.log1p(-values)
