"""Errors whose correlation falls with the distance between rows."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit

from tlmm.covariance.structure import TimeAxis
from tlmm.errors import ModelError, check_choice
from tlmm.linalg.arrays import Array

# The correlation at a distance of d ranges: Pinheiro and Bates (2000).
_KINDS: dict[str, Callable[[Array], Array]] = {
    "exponential": lambda d: np.exp(-d),
    "gaussian": lambda d: np.exp(-(d**2)),
    "spherical": lambda d: np.maximum(1 - d, 0) ** 2 * (1 + np.minimum(d, 1) / 2),
    "linear": lambda d: np.maximum(1 - d, 0),
    "rational": lambda d: 1 / (1 + d**2),
}
# The kinds that vanish past the range, and the most dimensions in which each is positive definite.
_BOUNDED = {"linear": 1, "spherical": 3}
_FIRST_NUGGET = 0.2
_SCANNED = {"linear": 200, "spherical": 60}  # ranges. The linear kind's likelihood is the rougher.


def column_names(given: Hashable | Sequence[Hashable]) -> tuple[Hashable, ...]:
    """Empty, unless they are distinct names."""
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    are_names = all(name is not None and isinstance(name, Hashable) for name in names)
    return names if are_names and len(set(names)) == len(names) else ()


def check_nugget(nugget: object) -> None:
    if not isinstance(nugget, bool | np.bool_):
        raise ModelError(f"nugget={nugget!r} is not valid. Use True to estimate one, or False.")


@dataclass(frozen=True)
class Spatial:
    """Correlation that falls with Euclidean distance. With no grouping, all rows are one field.

    Parameters
    ----------
    coordinates : str or list of str
        Columns of numbers, all in one unit.
    kind : {"exponential", "gaussian", "spherical", "linear", "rational"}
        With d the distance over `range`, the correlation is exp(-d), exp(-d ** 2),
        1 - 1.5 d + 0.5 d ** 3, 1 - d or 1 / (1 + d ** 2), as in nlme. The spherical and the linear
        are 0 past the range, and take at most three coordinates and one.
    nugget : bool
        Whether a share, `nugget`, of each error's scale is the row's own. The correlation of two
        rows is then multiplied by 1 - nugget, and they may be at one place.
    by : str, optional
        A column, constant within subjects, whose levels each get their own parameters.

    Examples
    --------
    >>> correlation = tlmm.Spatial(["latitude", "longitude"], "spherical", nugget=True)
    """

    coordinates: Hashable | Sequence[Hashable]
    kind: str = "exponential"
    nugget: bool = False
    _: KW_ONLY
    by: str | None = None
    time: ClassVar[None] = None
    clock: ClassVar[str] = "space"
    if_too_large: ClassVar[str] = "Name independent regions with groups=, or fit fewer rows."

    def __post_init__(self) -> None:
        names = column_names(self.coordinates)
        if not names:
            raise ModelError(
                "coordinates takes the name of a column, or a list of different names, as in "
                "Spatial(['x', 'y'], 'exponential')."
            )
        object.__setattr__(self, "coordinates", names)
        check_choice("kind", self.kind, tuple(_KINDS))
        check_nugget(self.nugget)
        if len(names) > _BOUNDED.get(self.kind, len(names)):
            raise ModelError(
                f"kind={self.kind!r} is not positive definite in {len(names)} dimensions. Use "
                "'exponential' or, in up to three, 'spherical'."
            )

    @property
    def description(self) -> str:
        return f"Spatial ({self.kind}{', with a nugget' if self.nugget else ''})"

    @property
    def has_kinks(self) -> bool:
        """Wherever the range equals the distance between two rows."""
        return self.kind == "linear"

    # theta is the log of the range over the typical gap, and the logit of the nugget.
    def _at_range(self, length: float, axis: TimeAxis) -> Array:
        return self.unconstrain(np.array([length, _FIRST_NUGGET]), axis)

    def start(self, axis: TimeAxis) -> Array:
        return self._at_range(axis.gap * (2.3 if self.kind in _BOUNDED else 1), axis)

    def rival_starts(self, axis: TimeAxis) -> list[Array]:
        """A grid of ranges. It is finer where the likelihood has a kink at every distance.

        There may also be a maximum at which only the closest pairs are alike.
        """
        if self.kind in _BOUNDED:
            lengths = np.geomspace(1.3 * axis.gap, 1.7 * axis.extent, 12)
        else:
            lengths = np.geomspace(0.4 * axis.gap, axis.extent, 5)
        starts = [self._at_range(length, axis) for length in lengths]
        if self.kind in _BOUNDED and 2 * axis.closest < axis.gap:
            starts.append(self._at_range(2 * axis.closest, axis))
        elif self.nugget and self.kind not in _BOUNDED:
            starts.append(self.unconstrain(np.array([2 * axis.closest, 0.05]), axis))
        return starts

    def scan(self, theta: Array, axis: TimeAxis) -> list[Array]:
        """A bounded kind may have a maximum between any two of the distances."""
        if self.kind not in _BOUNDED:
            return []
        shortest = 1.05 * max(axis.closest, axis.gap / 20)
        lengths = np.geomspace(shortest, 2 * axis.extent, _SCANNED[self.kind])
        return [np.append(log_range, theta[1:]) for log_range in np.log(lengths / axis.gap)]

    def matrix(self, theta: Array, times: Array, axis: TimeAxis) -> Array:
        """`times` has a row that tells the rows apart, and then a row for each coordinate."""
        row, *coordinates = times
        squares = sum((vector[:, :, None] - vector[:, None, :]) ** 2 for vector in coordinates)
        correlations = _KINDS[self.kind](np.sqrt(squares) / (axis.gap * np.exp(theta[0])))
        if not self.nugget:
            return correlations
        return np.where(row[:, :, None] == row[:, None, :], 1.0, expit(-theta[1]) * correlations)

    def named(self, theta: Array, axis: TimeAxis) -> dict[str, float]:
        values = {"range": axis.gap * np.exp(theta[0])}
        if self.nugget:
            values["nugget"] = expit(theta[1])
        return values

    def links(self, axis: TimeAxis) -> list[str]:
        return ["log", "log"] if self.nugget else ["log"]

    def unconstrain(self, values: Array, axis: TimeAxis) -> Array:
        log_range = np.log(values[:1] / axis.gap)
        if not self.nugget:
            return log_range
        return np.append(log_range, logit(1e-300 if values[1] == 0 else values[1]))
