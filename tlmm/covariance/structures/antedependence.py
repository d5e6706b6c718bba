"""Errors that depend on the past only through the visit before."""

from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np

from tlmm.covariance.structure import TimeAxis
from tlmm.covariance.structures.autoregressive import FIRST_GUESS
from tlmm.errors import ModelError
from tlmm.linalg.arrays import Array

MOST_VISITS = 40


@dataclass(frozen=True)
class AnteDependence:
    """First-order ante-dependence: a correlation, ``rho[s, t]``, for each two successive visits.

    That of any two visits is the product of those between them. With `variance_by` on the visits,
    this is PROC MIXED's ANTE(1).

    Parameters
    ----------
    time : str
        The visits, as numbers, dates or ordered categories. Only their order matters.
    by : str, optional
        A column, constant within subjects, whose levels each get their own parameters.

    Examples
    --------
    >>> correlation = tlmm.AnteDependence(time="age")
    """

    time: str | None = None
    _: KW_ONLY
    by: str | None = None
    clock: ClassVar[str] = "levels"
    ordered: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.time is None:
            raise ModelError(
                "AnteDependence needs the column of visits: write AnteDependence(time='visit')."
            )

    def start(self, axis: TimeAxis) -> Array:
        if len(axis.labels) > MOST_VISITS:
            raise ModelError(
                f"{self.time!r} has {len(axis.labels)} distinct values, and AnteDependence is "
                f"limited to {MOST_VISITS}. Group the times into visits, or use CAR1."
            )
        return np.full(len(axis.labels) - 1, np.arctanh(FIRST_GUESS))

    def rival_starts(self, axis: TimeAxis) -> list[Array]:
        """Through the fixed effects, a correlation can have a maximum on each side of zero."""
        return [np.full(len(axis.labels) - 1, np.arctanh(-0.5))]

    def matrix(self, theta: Array, times: Array, axis: TimeAxis) -> Array:
        with_previous = np.append(1, np.tanh(theta))
        is_later = ~np.tri(len(with_previous), dtype=bool)
        upper = np.cumprod(np.where(is_later, with_previous, 1), axis=1)  # 1 below the diagonal
        index = times.astype(int)
        return (upper * upper.T)[index[:, :, None], index[:, None, :]]

    def named(self, theta: Array, axis: TimeAxis) -> dict[str, float]:
        names = [f"rho[{earlier}, {later}]" for earlier, later in pairwise(axis.labels)]
        return dict(zip(names, np.tanh(theta), strict=True))

    def unconstrain(self, values: Array, axis: TimeAxis) -> Array:
        return np.arctanh(values)
