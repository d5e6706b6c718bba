"""Autoregressive moving-average errors."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from tlmm.covariance.structure import TimeAxis
from tlmm.covariance.structures.autoregressive import (
    FIRST_GUESS,
    LARGEST_ORDER,
    autocorrelations,
    lags_of,
    levinson,
    partials_of,
)
from tlmm.errors import ModelError, check_positive
from tlmm.linalg.arrays import Array


def _first_order_autocorrelations(theta: Array, lags: Array) -> Array:
    """Those of ARMA(1, 1), written so that nothing cancels where both roots are near 1.

    That is its limit of compound symmetry, at which many fits end.
    """
    of_ar, of_ma = theta
    gap = of_ar - of_ma
    first = np.sinh(gap) * np.cosh(gap) / (np.cosh(of_ma) ** 2 + np.sinh(gap) ** 2)
    later = first * np.tanh(of_ar) ** np.arange(lags.max())
    return np.append(1, later)[lags]


@dataclass(frozen=True)
class ARMA:
    """Errors e[t] = phi1 e[t - 1] + ... + a[t] + theta1 a[t - 1] + ..., for white noise a.

    The process is stationary and invertible, and the signs are those of nlme's corARMA.

    Parameters
    ----------
    p, q : int
        The autoregressive and the moving-average order. One of them may be 0.
    time, step, by
        As for `AR`.

    Examples
    --------
    >>> correlation = tlmm.ARMA(1, 1, time="age", step=2)
    """

    p: int = 1
    q: int = 1
    time: str | None = None
    _: KW_ONLY
    step: float | None = None
    by: str | None = None
    clock: ClassVar[str] = "grid"

    def __post_init__(self) -> None:
        for name, order in (("p", self.p), ("q", self.q)):
            is_whole = isinstance(order, int | np.integer) and not isinstance(order, bool)
            if not is_whole or not 0 <= order <= LARGEST_ORDER:
                raise ModelError(
                    f"{name}={order!r} is not valid. Use a whole number from 0 to {LARGEST_ORDER}."
                )
        if self.p + self.q == 0:
            raise ModelError("ARMA(0, 0) has no correlation. Leave out correlation=.")
        if self.time is None:
            raise ModelError(
                "ARMA takes its lags from a column of times: write ARMA(1, 1, time='visit')."
            )
        if self.step is not None:
            check_positive("step", self.step)

    @property
    def memory(self) -> int | None:
        return None if self.q else self.p

    @property
    def fading(self) -> int | None:
        return self.p + self.q if self.q else None

    @property
    def description(self) -> str:
        return f"ARMA({self.p}, {self.q})"

    def check_lags(self, seen: Array, axis: TimeAxis, rows: str) -> None:
        informative = seen if self.p else seen[seen <= self.q]
        if len(informative) < self.p + self.q:
            raise ModelError(
                f"{self.description} needs {self.p + self.q} distinct lags of {self.time!r}, and "
                f"{rows} have {len(informative)} that bear on it. Lower the orders, or check step=."
            )

    # theta is Fisher's z of the partial autocorrelations of each polynomial (after Jones, 1980).
    def _first_order(self, autoregressive: float, moving_average: float) -> Array:
        partial = np.zeros(self.p + self.q)
        if self.p:
            partial[0] = autoregressive
        if self.q:
            partial[self.p] = -moving_average
        return np.arctanh(partial)

    def start(self, axis: TimeAxis) -> Array:
        if not self.p:
            return self._first_order(0, FIRST_GUESS)
        return self._first_order(FIRST_GUESS ** (1 / axis.gap), 0)

    def rival_starts(self, axis: TimeAxis) -> list[Array]:
        """Where the two polynomials cancel, a ridge parts the likelihood's maxima."""
        if not (self.p and self.q):
            return []
        return [self._first_order(0.9, -0.6), self._first_order(-0.6, 0.8)]

    def _coefficients(self, theta: Array) -> tuple[Array, Array]:
        partial = np.tanh(theta)
        return levinson(partial[: self.p])[0], -levinson(partial[self.p :])[0]

    def matrix(self, theta: Array, times: Array, axis: TimeAxis) -> Array:
        """The autocovariance is the AR part's, convolved with that of the moving average."""
        lags = lags_of(times).astype(int)
        if self.p == self.q == 1:
            return _first_order_autocorrelations(theta, lags)
        shifts = np.abs(np.arange(-self.q, lags.max() + self.q + 1))
        if self.p:
            of_ar = autocorrelations(np.tanh(theta[: self.p]), shifts.max())[shifts]
        else:
            of_ar = np.where(shifts == 0, 1.0, 0.0)
        weights = np.append(1, self._coefficients(theta)[1])
        covariances = np.convolve(of_ar, np.correlate(weights, weights, "full"), "valid")
        return (covariances / covariances[0])[lags]

    def named(self, theta: Array, axis: TimeAxis) -> dict[str, float]:
        phi, moving_average = self._coefficients(theta)
        names = [f"phi{lag}" for lag in range(1, self.p + 1)]
        names += [f"theta{lag}" for lag in range(1, self.q + 1)]
        return dict(zip(names, [*phi, *moving_average], strict=True))

    def unconstrain(self, values: Array, axis: TimeAxis) -> Array:
        return np.arctanh(np.append(partials_of(values[: self.p]), partials_of(-values[self.p :])))
