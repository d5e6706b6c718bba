"""Errors with a free correlation at each lag."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import solve_toeplitz

from tlmm.covariance.structure import TimeAxis
from tlmm.covariance.structures.autoregressive import (
    FIRST_GUESS,
    autocorrelations,
    lags_of,
    levinson,
)
from tlmm.errors import ModelError, check_positive, listing
from tlmm.linalg.arrays import Array

MOST_LAGS = 30
_BY_VISIT = "To count lags in visits, give step=, or make the column an ordered categorical"


@dataclass(frozen=True)
class Toeplitz:
    """A correlation, ``rho[k]``, for each lag k up to the longest in the data.

    A forecast past that lag continues them as the autoregression of that order does.

    Parameters
    ----------
    time, step, by
        As for `AR`.

    Examples
    --------
    >>> correlation = tlmm.Toeplitz(time="age", step=2)
    """

    time: str | None = None
    _: KW_ONLY
    step: float | None = None
    by: str | None = None
    clock: ClassVar[str] = "grid"
    absorbs: ClassVar[str] = "intercept"

    def __post_init__(self) -> None:
        if self.time is None:
            raise ModelError(
                "Toeplitz takes its lags from a column of times: write Toeplitz(time='visit')."
            )
        if self.step is not None:
            check_positive("step", self.step)

    def check_lags(self, seen: Array, axis: TimeAxis, rows: str) -> None:
        if axis.extent > MOST_LAGS:
            raise ModelError(
                f"A subject spans {axis.extent:,.0f} lags of {self.time!r}, and Toeplitz is "
                f"limited to {MOST_LAGS}. {_BY_VISIT}. Or use ARMA."
            )
        unseen = np.setdiff1d(np.arange(1, int(axis.extent) + 1), seen)
        if len(unseen):
            raise ModelError(
                f"Toeplitz has a correlation for each lag of {self.time!r}, but {rows} have no "
                f"pair at the lag {listing(unseen.tolist())}. {_BY_VISIT}. Or use ARMA."
            )

    # theta is Fisher's z of the partial autocorrelations, so the matrix is positive definite.
    def start(self, axis: TimeAxis) -> Array:
        return np.append(np.arctanh(FIRST_GUESS), np.zeros(int(axis.extent) - 1))

    def rival_starts(self, axis: TimeAxis) -> list[Array]:
        """Compound symmetry: the few pairs at long lags can give a second maximum near it."""
        return [self.unconstrain(np.full(int(axis.extent), 0.7), axis)]

    def matrix(self, theta: Array, times: Array, axis: TimeAxis) -> Array:
        lags = lags_of(times).astype(int)
        return autocorrelations(np.tanh(theta), lags.max())[lags]

    def named(self, theta: Array, axis: TimeAxis) -> dict[str, float]:
        rho = levinson(np.tanh(theta))[1]
        return {f"rho[{lag}]": rho[lag] for lag in range(1, len(rho))}

    def unconstrain(self, values: Array, axis: TimeAxis) -> Array:
        """A partial autocorrelation is the last coefficient of Yule and Walker's equations."""
        rho = np.append(1, values)
        return np.arctanh([solve_toeplitz(rho[:k], rho[1 : k + 1])[-1] for k in range(1, len(rho))])
