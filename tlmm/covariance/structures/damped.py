"""Errors whose correlation decays more slowly, or faster, than an exponential."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit

from tlmm.covariance.structure import TimeAxis
from tlmm.covariance.structures.autoregressive import FIRST_GUESS, lags_of
from tlmm.errors import ModelError
from tlmm.linalg.arrays import Array


@dataclass(frozen=True)
class DampedExponential:
    """Rows t apart have correlation phi ** (t ** power), with `power` between 0 and 2.

    A power of 0 is compound symmetry, 1 is `CAR1`, and 2 is a Gaussian decay.

    Parameters
    ----------
    time, by
        As for `CAR1`.

    Examples
    --------
    >>> correlation = tlmm.DampedExponential(time="age")
    """

    time: str | None = None
    _: KW_ONLY
    by: str | None = None
    clock: ClassVar[str] = "continuous"
    per_unit: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.time is None:
            raise ModelError(
                "DampedExponential takes its lags from a column of times: write "
                "DampedExponential(time='years')."
            )

    # theta is the log of the decay over a typical gap, and the logit of half the power.
    def start(self, axis: TimeAxis) -> Array:
        return np.array([np.log(-np.log(FIRST_GUESS)), 0.0])

    def rival_starts(self, axis: TimeAxis) -> list[Array]:
        """A weak correlation can have a maximum at either end of the power's range."""
        return [np.array([self.start(axis)[0], logit(half_power)]) for half_power in (0.05, 0.95)]

    def matrix(self, theta: Array, times: Array, axis: TimeAxis) -> Array:
        lags = lags_of(times) / axis.gap
        power = 2 * expit(theta[1])
        return np.where(lags == 0, 1.0, np.exp(-np.exp(theta[0]) * lags**power))

    def named(self, theta: Array, axis: TimeAxis) -> dict[str, float]:
        power = 2 * expit(theta[1])
        return {"phi": np.exp(-np.exp(theta[0]) / axis.gap**power), "power": power}

    def links(self, axis: TimeAxis) -> list[str]:
        return ["log", "log"]

    def unconstrain(self, values: Array, axis: TimeAxis) -> Array:
        phi = 1e-300 if values[0] == 0 else values[0]
        power = values[1]
        share = power / 2
        if share in (0, 1):  # the limits themselves are valid
            share = np.clip(share, 1e-15, 1 - 1e-15)
        return np.array([np.log(-np.log(phi) * axis.gap**power), logit(share)])
