"""What a correlation structure must supply."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from tlmm.errors import ModelError, check_choice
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
    extent : float
        The longest time that one subject spans or, in space, the diagonal of the box around it.
    closest : float
        In space, the least distance between two places of a subject.
    """

    gap: float
    longest: int
    labels: Sequence[Hashable] = ()
    sizes: Array | None = None
    extent: float = 1.0
    closest: float = 1.0


@runtime_checkable
class Correlation(Protocol):
    """A structure of your own for the errors within a subject, for ``correlation=``.

    `theta` is a vector that may take any real values. Derivatives are taken numerically. Which
    structures lie within this one, and on which of its boundaries, `lrt` finds from `matrix`.

    Notes
    -----
    These members are optional.

    ``clock``
        How the time column is read: "continuous" (the default), "grid" (whole lags) or "levels"
        (0, 1, 2, ... for the distinct values). With "space", ``coordinates`` names the columns,
        and `matrix` gets times of shape (1 + coordinates, subjects, n), whose first line tells the
        rows apart. Two rows may then share a place only if ``nugget`` is true.
    ``ordered``
        True if the order of the "levels" matters, so that text is refused.
    ``by``
        A column whose levels each get their own `theta`.
    ``rival_starts(axis)``
        Further values of `theta` to search from, if the likelihood may have several maxima.
    ``scan(theta, axis)``
        A fine path of values of `theta`, given that of a maximum. The search starts again from the
        highest peaks along it.
    ``has_kinks``
        Whether the matrix is only piecewise smooth in `theta`, so that a maximum may be a corner.
    ``check_lags(seen, axis, rows)``
        Raises if the lags `seen` on the grid cannot estimate `theta`. `rows` says whose they are.
    ``fading``
        The order of a stationary process whose best predictor forgets the past geometrically. It
        makes the cost of a long series linear.
    ``memory``
        The order of a stationary Markov process. It makes the cost linear in a subject's rows.
    ``per_unit``
        True if `named` gives a correlation over one unit of time, so that tlmm may choose the unit.
    ``links(axis)``
        For each value of `named`, the scale of its Wald interval: "log", "atanh" or "identity".
        By default, ``ratio[...]`` gets "log", ``rho[...]`` gets "atanh", and the rest "identity".
        A structure with one parameter always has its interval formed on `theta`.
    ``absorbs``
        The random effects that cannot be told from the structure, and are refused beside it:
        "intercept", or "visit" for any function of the visit.
    ``description``
        The name in the summary. By default it is that of the class.
    """

    @property
    def time(self) -> str | None:
        """The column of times. With None, a subject's rows are numbered 0, 1, 2, ..."""

    def start(self, axis: TimeAxis) -> Array:
        """The `theta` that the search starts from."""

    def matrix(self, theta: Array, times: Array, axis: TimeAxis) -> Array:
        """For times of shape (subjects, n), positive definite matrices: (subjects, n, n)."""

    def named(self, theta: Array, axis: TimeAxis) -> dict[str, float]:
        """The values to report, one for each entry of `theta`."""

    def unconstrain(self, values: Array, axis: TimeAxis) -> Array:
        """The inverse of `named`."""


def clock_of(structure: Correlation) -> str:
    return getattr(structure, "clock", "continuous" if structure.time is not None else "position")


def is_ordered(structure: Correlation) -> bool:
    """Whether a subject's rows follow each other in time, whatever their labels and places."""
    return clock_of(structure) in ("grid", "continuous") or getattr(structure, "ordered", False)


def by_of(structure: Correlation | None) -> Hashable | None:
    return getattr(structure, "by", None)


def coordinates_of(structure: Correlation | None) -> tuple[Hashable, ...]:
    if structure is None or clock_of(structure) != "space":
        return ()
    return tuple(getattr(structure, "coordinates", ()))


def rival_starts_of(structure: Correlation | None, axis: TimeAxis) -> list[Array]:
    rival_starts = getattr(structure, "rival_starts", None)
    return list(rival_starts(axis)) if rival_starts else []


def scan_of(structure: Correlation | None, theta: Array, axis: TimeAxis) -> list[Array]:
    scan = getattr(structure, "scan", None)
    return list(scan(theta, axis)) if scan else []


def has_kinks(structure: Correlation | None) -> bool:
    return getattr(structure, "has_kinks", False)


def fading_of(structure: Correlation | None) -> int | None:
    return getattr(structure, "fading", None)


def memory_of(structure: Correlation | None) -> int | None:
    return getattr(structure, "memory", None)


def absorbs_of(structure: Correlation | None) -> str | None:
    absorbs = getattr(structure, "absorbs", None)
    if absorbs is not None:
        check_choice("absorbs", absorbs, ("intercept", "visit"))
    return absorbs


def description_of(structure: Correlation) -> str:
    description = getattr(structure, "description", type(structure).__name__)
    return str(description() if callable(description) else description)


def _default_link(name: str) -> str:
    if name.startswith("ratio["):
        return "log"
    if name.startswith("rho["):
        return "atanh"
    return "identity"


def links_of(structure: Correlation, axis: TimeAxis) -> list[str]:
    names = structure.named(structure.start(axis), axis)
    if not hasattr(structure, "links"):
        return [_default_link(name) for name in names]
    links = list(structure.links(axis))
    if len(links) != len(names):
        raise ModelError(
            f"{type(structure).__name__}.links gives {len(links)} links for {len(names)} "
            "parameters. Give one for each value of named()."
        )
    for link in links:
        check_choice("links", link, ("log", "atanh", "identity"))
    return links
