"""What a correlation structure must supply."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from tlmm.linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """What the data say about time. Each method of a structure receives it.

    Attributes
    ----------
    gap : float
        The median time between a subject's successive rows.
    longest : int
        The most rows that one subject has.
    labels : sequence
        The distinct times for the "levels" clock, and the subjects for the "rows" clock.
    sizes : array or None
        For the "rows" clock, how many rows each subject has in the data as given.
    """

    gap: float
    longest: int
    labels: Sequence[Hashable] = ()
    sizes: Array | None = None


@runtime_checkable
class Correlation(Protocol):
    """A structure of your own for the errors within a subject, for ``correlation=``.

    `theta` is a vector that may take any real values. Derivatives are taken numerically. Two attributes
    are optional. ``clock`` says how the time column is read: "continuous" (the default), "grid" (whole
    lags) or "levels" (0, 1, 2, ... for the distinct values). ``memory = p`` declares a stationary Markov
    process of order p, which makes the cost linear in a subject's rows.
    """

    @property
    def time(self) -> str | None:
        """The column of times. With None, a subject's rows are numbered 0, 1, 2, ..."""

    def start(self, axis: TimeAxis) -> Array:
        """The `theta` that the search starts from."""

    def matrix(self, theta: Array, times: Array, axis: TimeAxis) -> Array:
        """For times of shape (subjects, n), positive definite matrices of shape (subjects, n, n)."""

    def named(self, theta: Array, axis: TimeAxis) -> dict[str, float]:
        """The values to report, one for each entry of `theta`."""

    def unconstrain(self, values: Array, axis: TimeAxis) -> Array:
        """The inverse of `named`."""


def clock_of(structure: Correlation) -> str:
    return getattr(structure, "clock", "continuous" if structure.time is not None else "position")


def memory_of(structure: Correlation | None) -> int | None:
    return getattr(structure, "memory", None)
